"""What `ps.check` returns."""

import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

# Printing gives the verdicts of this many failures, the clearest first.
_SPELLED_OUT = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check:
    """One comparison of the data with the simulations.

    Attributes
    ----------
    title : str
        A heading for it.
    status : {"passed", "doubtful", "failed", "skipped"}
        It has failed if `adjusted_pvalue` is at most alpha, and is doubtful if only `pvalue` is.
    verdict : str
        Which way the model is wrong and what to try, or why the check was skipped.
    pvalue : float
        One p-value for the whole curve. NaN if the check was skipped.
    adjusted_pvalue : float
        The chance that any of the checks is this extreme.
    power : float
        The share of the alternative's data sets with a `pvalue` of at most alpha. NaN without one.
    alternative_pvalue : float
        The data's p-value when the alternative is taken as the model.
    curves : xarray.Dataset or None
        Along the dim `entry`: `observed`, the simulations `replicated` (draw, entry), their
        `median`, and the envelope `lower` to `upper`, which the data leave just when `pvalue` is at
        most alpha. With an alternative, its `alternative` (draw, entry), `alternative_median`,
        `alternative_lower` and `alternative_upper`. The attributes `axis`, `quantity` and `scale`
        describe a plot. None if the check was skipped.
    """

    title: str
    status: str
    verdict: str
    pvalue: float = np.nan
    adjusted_pvalue: float = np.nan
    power: float = np.nan
    alternative_pvalue: float = np.nan
    curves: xr.Dataset | None = None

    def __repr__(self) -> str:
        evidence = "" if self.curves is None else f" (p = {self.pvalue:.2g})"
        return f"{self.title}: {self.status}{evidence}. {self.verdict}"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CheckResult:
    """The predictive checks of a fit.

    Attributes
    ----------
    checks : dict of Check
        Every check by name, the skipped ones too.
    pvalue : float
        The p-value of all the checks together: the smallest adjusted one.
    passed : bool
        Whether no check failed.
    verdict : str
        A summary in words.
    power : float
        The share of the alternative's data sets that fail some check. NaN without an alternative.
    alpha : float
        The level of the tests.
    size : int
        The number of simulated data sets.
    converged : bool
        Whether the fit that was simulated from had converged.
    idata : xarray.DataTree
        The data and some simulations, as `y` in the groups `observed_data` and
        `posterior_predictive`, for ArviZ's predictive plots.
    """

    checks: dict[str, Check]
    pvalue: float
    power: float
    alpha: float
    size: int
    idata: xr.DataTree
    converged: bool

    @property
    def passed(self) -> bool:
        """Whether no check failed."""
        return self.pvalue > self.alpha

    @property
    def verdict(self) -> str:
        """A summary in words."""
        run, evidence = len(self.checks) - len(self._names("skipped")), f"p = {self.pvalue:.2g}"
        if self.passed:
            text = f"The model passes: {run} checks together find no misfit ({evidence})."
        else:
            text = f"The model fails {len(self._names('failed'))} of {run} checks ({evidence})."
        if not self.converged:
            text += " The fit has not converged, so this may change once it has."
        return text

    def summary(self) -> pd.DataFrame:
        """Tabulate the checks.

        Returns
        -------
        pandas.DataFrame
            A row for each check, with its `status`, `pvalue`, `adjusted_pvalue`, `power`,
            `alternative_pvalue` and `verdict`.
        """
        columns = ["status", "pvalue", "adjusted_pvalue", "power", "alternative_pvalue", "verdict"]
        rows = [[getattr(check, column) for column in columns] for check in self.checks.values()]
        return pd.DataFrame(rows, pd.Index(list(self.checks), name="check"), columns)

    def __repr__(self) -> str:
        failed = [self.checks[name] for name in self._names("failed")]
        failed.sort(key=lambda check: check.adjusted_pvalue)
        lines = [self.verdict, *(f"- {check!r}" for check in failed[:_SPELLED_OUT])]
        for status in "failed", "doubtful", "passed", "skipped":
            if names := self._names(status):
                lines.append(f"{status.capitalize()}: {', '.join(names)}.")
        if not np.isnan(self.power):
            lines.append(f"Power against the alternative: {self.power:.0%}.")
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines)

    def _names(self, status: str) -> list[str]:
        return [name for name, check in self.checks.items() if check.status == status]

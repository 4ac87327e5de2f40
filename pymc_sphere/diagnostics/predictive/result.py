"""What `ps.check` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._display import Block, Code, Displayed, Folded, Table, listed
from pymc_sphere.diagnostics.predictive.discrepancy import USES

# Printing gives the verdicts of this many failures, the most harmful first.
_SPELLED_OUT = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Check(Displayed):
    """One comparison of the data with the simulations.

    Attributes
    ----------
    title : str
        A heading for it.
    status : {"passed", "doubtful", "failed", "skipped"}
        It has failed if `adjusted_pvalue` is at most alpha, and is doubtful if only `pvalue` is.
    verdict : str
        Which way the model is wrong, by how much, what that harms and what to try; or why the
        check was skipped.
    harms : tuple of str
        Those of "maps", "intervals" and "simulations" that a failure harms. It is empty for a
        slight one, and for a user's own check.
    advice : str
        For a failure, Python that fits a changed model as `better`. It expects the checked fit as
        `fit`, and the package as `ps`. It is empty for a slight failure, or if nothing applies.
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
    harms: tuple[str, ...] = ()
    advice: str = ""

    def _blocks(self) -> list[Block]:
        evidence = "" if self.curves is None else f" (p = {self.pvalue:.2g})"
        text = f"{self.title}: {self.status}{evidence}. {self.verdict}"
        return [text, Code(self.advice)] if self.advice else [text]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CheckResult(Displayed):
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
            harmed = [use for use in USES if any(use in x.harms for x in self.checks.values())]
            text += f" That harms {listed(harmed)}." if harmed else ""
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

    def _blocks(self) -> list[Block]:
        statuses = {x: self._names(x) for x in ("failed", "doubtful", "passed", "skipped")}
        lists = [f"{x.capitalize()}: {', '.join(names)}." for x, names in statuses.items() if names]
        if not np.isnan(self.power):
            lists.append(f"Power against the alternative: {self.power:.0%}.")
        every = Folded("Every check", [checks_table(self)])
        return [self.verdict, *findings(self), " ".join(lists), every]

    def _names(self, status: str) -> list[str]:
        return [name for name, check in self.checks.items() if check.status == status]


def failures(result: CheckResult) -> list[Check]:
    """List the failed checks: the most harmful first, and among those the clearest."""
    failed = [check for check in result.checks.values() if check.status == "failed"]
    return sorted(failed, key=lambda check: (-len(check.harms), check.adjusted_pvalue))


def findings(result: CheckResult) -> list[Block]:
    """Spell the first failures out, with each piece of advice once."""
    blocks: list[Block] = []
    for check in failures(result)[:_SPELLED_OUT]:
        text, *code = check._blocks()
        blocks += [text, *(x for x in code if x not in blocks)]
    return blocks


def checks_table(result: CheckResult) -> Table:
    """Tabulate every check for a reader."""
    rows = {x.title: [x.status, x.adjusted_pvalue, x.verdict] for x in result.checks.values()}
    table = pd.DataFrame.from_dict(rows, "index", columns=["result", "adjusted p", "verdict"])
    return Table.of(table.rename_axis("check"), "These p-values allow for the number of checks.")

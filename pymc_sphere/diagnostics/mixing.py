"""Whether a fit has converged: in its parameters, its many latent variables, and its field."""

from dataclasses import dataclass

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._display import Block, Displayed, Table
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.fits.convergence import LARGEST_R_HAT, SMALLEST_ESS, without_constants
from pymc_sphere.fits.fit import Fit
from pymc_sphere.sphere.sites import Array

# Of a larger block, this many evenly spaced entries are examined.
_MOST_ENTRIES = 500
# Among hundreds of entries, a few miss the thresholds by chance.
_TOLERATED_SHARE, _INTOLERABLE_R_HAT = 0.05, 1.05
_HEADINGS = {
    "r_hat": "R-hat",
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "mcse_over_sd": "MCSE / sd",
}


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Displayed):
    """The result of `diagnose`. It prints as a verdict above its table.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each parameter and each block of latent variables.
    problems : tuple of str
        Each sign that the chains have not converged, with its remedy.
    """

    table: pd.DataFrame
    problems: tuple[str, ...]
    #: For independent draws, what their method measured of them.
    _checked: str | None = None

    @property
    def converged(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    @property
    def verdict(self) -> str:
        """The finding, in words."""
        if self._checked:
            opening = (
                "Not accurate." if self.problems else "The independent draws passed their check."
            )
            return " ".join([opening, *self.problems, self._checked])
        if self.problems:
            return " ".join(["Not converged.", *self.problems])
        return "Converged: the chains agree, and they have enough effective draws."

    def _blocks(self) -> list[Block]:
        return [self.verdict, diagnosis_table(self)]


def diagnosis_table(diagnosis: Diagnosis) -> Table:
    """Lay a diagnosis out for a reader."""
    table = diagnosis.table.round({"ess_bulk": 0, "ess_tail": 0}).rename(columns=_HEADINGS)
    if "R-hat" not in table:
        caption = (
            "The draws are independent, so there is no R-hat. MCSE is the Monte Carlo error of the "
            "mean, which more draws= would lessen."
        )
        return Table.of(table, caption)
    table["R-hat"] = table["R-hat"].map("{:.3f}".format)
    caption = (
        "R-hat should be at most 1.01, and the effective sample size (ESS) at least 400. MCSE is "
        "the Monte Carlo error of the mean. A row with many entries shows the worst of them, "
        "and a few may fail by chance."
    )
    return Table.of(table, caption)


def require_draws(fit: object) -> Fit:
    """Return `fit`, which must have chains."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"Expected a posterior, from model.fit or ps.load, but got {type(fit).__name__}. For "
            "the result of pm.sample, use ps.Fit(model, field, idata). A maximum-likelihood fit "
            "has no chains: see its .converged."
        )
    return fit


def _spread(count: int, most: int = _MOST_ENTRIES) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


def _blocks(fit: Fit) -> dict[str, Array]:
    """Return entries of each sampled latent variable and of the field, as (chain, draw, entry)."""
    posterior, blocks = fit.idata["posterior"], {}
    shape = *map(len, fit.state.samples.values()), -1
    state = fit.state
    for name in state.latents | state.model.unlisted:
        if name in posterior:
            draws = posterior[name].transpose("chain", "draw", ...).to_numpy().reshape(shape)
            blocks[name] = draws[..., _spread(draws.shape[-1])]
    # A field that was integrated out is drawn exactly, and has no chain of its own.
    if state.plan.holds_field:
        points, replicates = state.data.rows, len(state.data.values)
        sites = points[_spread(len(points), max(1, _MOST_ENTRIES // replicates))]
        blocks["field"] = state.predictor.moments(sites, [MEAN, *state.model.names])[0].reshape(
            shape
        )
    return blocks


def _statistics(draws: Array) -> pd.DataFrame:
    # ArviZ takes draws that span less than 1e-15 to be constant, so it is given unit scales.
    unit = xr.DataArray(draws / draws.std(axis=(0, 1)), dims=("chain", "draw", "entry"))
    with np.errstate(all="ignore"):
        columns = {
            "r_hat": arviz_stats.rhat(unit),
            "ess_bulk": arviz_stats.ess(unit, method="bulk"),
            "ess_tail": arviz_stats.ess(unit, method="tail", prob=(0.05, 0.95)),
            "mcse_over_sd": arviz_stats.mcse(unit),
        }
    return pd.DataFrame({name: values.to_numpy() for name, values in columns.items()})


def _row(entries: pd.DataFrame) -> dict[str, float]:
    """Summarise entries by the worst of each statistic, and count those that miss a threshold."""
    # One chain has no R-hat, which is reported once, as a problem of its own.
    passing = ~(entries["r_hat"] > LARGEST_R_HAT) & (entries["ess_bulk"] >= SMALLEST_ESS)
    worst = entries.agg(
        {"r_hat": "max", "ess_bulk": "min", "ess_tail": "min", "mcse_over_sd": "max"}
    )
    return worst.to_dict() | {"entries": len(entries), "failing": int((~passing).sum())}


def diagnose(fit: Fit) -> Diagnosis:
    """Judge convergence by ArviZ's R-hat, effective sample sizes and Monte Carlo errors.

    `fit.converged` covers the parameters. This covers the needlet coefficients, their variances and
    the field too, each summarised by its worst entry among up to 500. The independent draws of
    `method="laplace"` have no R-hat, and the verdict is that method's own.

    Parameters
    ----------
    fit : Fit
        A posterior.

    Returns
    -------
    Diagnosis
        It has `converged`, `verdict`, `problems` and `table`. The table's columns are `r_hat`,
        `ess_bulk`, `ess_tail`, `mcse_over_sd` (the error of the mean, in posterior sds), the number
        of `entries` examined, and how many are `failing` R-hat <= 1.01 or bulk ESS >= 400.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.GaussianNeedlet(levels=(2, 2), mean_degree=0)
    >>> field = ps.data.winds()[0, 2::4, ::8]
    >>> fit = model.fit(field, draws=500, tune=150, chains=2, random_seed=1, progressbar=False)
    >>> list(ps.diagnose(fit).table.index)
    ['beta[intercept]', 'sigma[2]', 'tau', 'c', 'field']
    """
    summary = require_draws(fit).summary()
    found, summary = list(fit.state.problems), without_constants(summary)
    summary = summary.assign(mcse_over_sd=summary["mcse_mean"] / summary["sd"])
    if quality := fit.state.quality:
        return Diagnosis(summary[list(_HEADINGS)[1:]], tuple(found), str(quality))
    rows = {name: _row(summary.loc[[name]]) for name in summary.index}
    for name, draws in _blocks(fit).items():
        rows[name] = row = _row(_statistics(draws))
        many = row["failing"] > _TOLERATED_SHARE * row["entries"]
        if many or row["r_hat"] > _INTOLERABLE_R_HAT:
            found.append(
                f"{row['failing']} of the {row['entries']} entries examined in {name} have R-hat "
                f"above {LARGEST_R_HAT} or an effective sample size below {SMALLEST_ESS}. Fit "
                "again with more draws."
            )
    return Diagnosis(pd.DataFrame.from_dict(rows, orient="index"), tuple(found))

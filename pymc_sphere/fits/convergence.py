"""Whether chains have converged, by the thresholds of Vehtari et al. (2021)."""

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400


class ConvergenceWarning(UserWarning):
    """A fit has not converged. The message says how, and what to do.

    Examples
    --------
    To stop a script rather than go on with such a fit:

    >>> import warnings
    >>> import pymc_sphere as ps
    >>> with warnings.catch_warnings(action="error", category=ps.ConvergenceWarning):
    ...     mle = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
    """


def summarize(parameters: xr.Dataset) -> pd.DataFrame:
    """Return ArviZ's summary, unrounded."""
    if not parameters:
        return pd.DataFrame(columns=["mean", "sd", "ess_bulk", "r_hat"], dtype=float)
    # ArviZ takes draws that span less than 1e-15 to be constant, so it is given unit scales.
    scale = parameters.std(["chain", "draw"])
    scale = scale.where(scale > 0, 1)
    with np.errstate(all="ignore"):
        table = arviz_stats.summary(
            xr.DataTree.from_dict({"posterior": parameters / scale}), round_to="none"
        )
    scales = np.concatenate([scale[name].to_numpy().ravel() for name in parameters])
    in_units = table.columns.difference(["ess_bulk", "ess_tail", "r_hat"])
    table[in_units] = table[in_units].mul(scales, axis=0)
    return pd.DataFrame(table)


def without_constants(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out a summary's entries that never change, as the first σ under decay may not."""
    return table[~(table["sd"] <= 1e-12 * table["mean"].abs())]


def problems(table: pd.DataFrame, idata: xr.DataTree) -> list[str]:
    """Describe each sign that the chains have not converged, with its remedy."""
    chains, draws = idata["posterior"].sizes["chain"], idata["posterior"].sizes["draw"]
    found = []
    table = without_constants(table) if chains > 1 else table
    if chains < 2:
        found.append("R-hat needs several chains. Fit again with chains=4.")
    elif (r_hat := table["r_hat"].fillna(np.inf)).max() > LARGEST_R_HAT:
        found.append(
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {LARGEST_R_HAT}. Fit again "
            "with more tune and draws. If it stays high, the data say little about that "
            "parameter: simplify the model, or give it a firmer prior."
        )
    if (ess := table["ess_bulk"].fillna(0)).min() < SMALLEST_ESS:
        enough = 100 * int(np.ceil(0.015 * draws * SMALLEST_ESS / max(ess.min(), chains)))
        found.append(
            f"The effective sample size is {ess.min():.0f} for {ess.idxmin()}, below "
            f"{SMALLEST_ESS}. Fit again with draws={enough} or more."
        )
    stats = idata.children.get("sample_stats", xr.DataTree())
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        found.append(
            f'NUTS had {count} divergences. Raise target_accept, or use sampler="collapsed".'
        )
    return found

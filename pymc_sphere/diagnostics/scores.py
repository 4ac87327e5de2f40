"""Proper scores of predictive draws against held-out values."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.coordinates import same_degrees, same_labels
from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array, as_floats


def score(
    draws: xr.DataArray | ArrayLike,
    observed: xr.DataArray | ArrayLike,
    *,
    quantiles: Sequence[float] = (0.05, 0.95),
    intervals: Sequence[float] = (0.5, 0.9),
) -> xr.Dataset:
    """Score predictive draws against the values that were then observed.

    Every score is a mean over the observations. Apart from coverage, smaller is better.

    Parameters
    ----------
    draws : xarray.DataArray or array_like
        What `predict` returned, with noise. A plain array has one or two leading sample axes, and
        then the shape of `observed`.
    observed : xarray.DataArray or array_like
        The values at the same sites, in the same order. Missing ones are left out.
    quantiles : sequence of float, default (0.05, 0.95)
        The probabilities of the quantile scores.
    intervals : sequence of float, default (0.5, 0.9)
        The probabilities of the central predictive intervals.

    Returns
    -------
    xarray.Dataset
        `mae` and `mspe`, the absolute and the squared error of the predictive mean; `crps`;
        `quantile_score`, along `quantile`; and `coverage` and `length`, along `interval`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000, 3))
    >>> scores = ps.score(draws, [0.1, -1.0, 2.5])
    >>> scores["coverage"].round(2).values
    array([0.33, 0.67])
    """
    quantiles = _checks.probabilities(quantiles, "quantiles")
    intervals = _checks.probabilities(intervals, "intervals")
    sample, truth = _paired(draws, observed)
    # Centring keeps the digits of data far from zero. ArviZ wants a chain axis.
    errors = (sample - truth).T[:, None]
    # With equal weights ArviZ's leave-one-out score is the plain CRPS, negated. The shift changes
    # nothing, but arviz-stats 0.8 gives NaN for draws whose mean is negative.
    shift = 2 * np.abs(errors).max(axis=(1, 2))
    crps = -array_stats.loo_score(errors + shift[:, None, None], shift, np.zeros_like(errors))
    bias, probability = errors.mean(axis=(1, 2)), np.array(quantiles)[:, None]
    excess = np.quantile(errors[:, 0], quantiles, axis=1)
    low, high = np.quantile(errors[:, 0], 0.5 + np.outer([-0.5, 0.5], intervals), axis=1)
    return xr.Dataset(
        {
            "mae": np.abs(bias).mean(),
            "mspe": np.square(bias).mean(),
            "crps": crps.mean(),
            "quantile_score": ("quantile", (((excess > 0) - probability) * excess).mean(axis=1)),
            "coverage": ("interval", ((low <= 0) & (high >= 0)).mean(axis=1)),
            "length": ("interval", (high - low).mean(axis=1)),
        },
        coords={"quantile": quantiles, "interval": intervals},
    )


def _paired(
    draws: xr.DataArray | ArrayLike, observed: xr.DataArray | ArrayLike
) -> tuple[Array, Array]:
    """Return draws with shape (sample, observation), and the observations that are not missing."""
    sample_axes = (1, 2)
    if isinstance(draws, xr.DataArray) and (
        dims := [d for d in ("chain", "draw") if d in draws.dims]
    ):
        draws, sample_axes = draws.transpose(*dims, ...), (len(dims),) * 2
        if isinstance(observed, xr.DataArray):
            observed = _aligned(observed, draws.isel(dict.fromkeys(dims, 0), drop=True))
    sample, truth = as_floats(draws, "draws"), as_floats(observed, "observed")
    leading = sample.ndim - truth.ndim
    if leading not in sample_axes or sample.shape[leading:] != truth.shape:
        raise ValueError(
            f"draws has shape {sample.shape}, but observed has shape {truth.shape}. Predict at the "
            "observed sites, so that draws has the shape (chain, draw, *observed.shape)."
        )
    present = ~np.isnan(truth.ravel())
    if not present.any():
        raise ValueError("There are no observed values to score.")
    sample, truth = sample.reshape(-1, truth.size)[:, present], truth.ravel()[present]
    if len(sample) < 2 or not (np.isfinite(sample).all() and np.isfinite(truth).all()):
        raise ValueError("Scoring needs at least two draws, and finite draws and observations.")
    if not present.all():
        warn(f"Left out {np.sum(~present)} of {present.size} observed values that are missing.")
    return sample, truth


def _aligned(observed: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Order the dims as the draws', and refuse values at other sites or times."""
    # An array that is laid out like the draws keeps every column, a repeated 360° one too.
    alike = dict(observed.sizes) == dict(like.sizes) and {"lat", "lon"} <= set(observed.coords)
    if not alike and "lat" in like.coords and set(observed.coords) - {"site", "time"}:
        observed = as_field(observed)
    if dict(observed.sizes) != dict(like.sizes):
        return observed
    for name, same in ("lat", same_degrees), ("lon", same_degrees), ("time", same_labels):
        if name in observed.coords and name in like.coords and not same(like[name], observed[name]):
            raise ValueError(
                f"draws and observed differ in {name}. Predict at observed.lat and observed.lon, "
                "or pass observed.values to pair them by position."
            )
    return observed.transpose(*like.dims)

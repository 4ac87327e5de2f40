"""Proper scores of predictions against held-out values."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere.data.clock import as_times, same_times
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.coordinates import same_degrees
from pymc_sphere.data.messages import warn
from pymc_sphere.data.objects import carries_sites
from pymc_sphere.diagnostics.errors import Wanted, normal_errors, sample_errors, site_scores
from pymc_sphere.sphere.sites import Array, as_floats


def score(
    draws: Any,
    observed: xr.DataArray | ArrayLike,
    *,
    quantiles: Sequence[float] = (0.05, 0.95),
    intervals: Sequence[float] = (0.5, 0.9),
    thresholds: float | Sequence[float] = (),
    pointwise: bool = False,
) -> xr.Dataset:
    """Score predictions against the values that were then observed.

    Every score is a mean over the observations. Apart from coverage, smaller is better.

    Parameters
    ----------
    draws : Fit, MLEFit, xarray.DataArray, array_like or xarray.Dataset
        A fit, which is scored by its own predictive distribution at the sites of the field
        `observed`. Or what `predict` returned, with noise. A plain array has one or two leading
        sample axes, and then the shape of `observed`. A Dataset with `mean` and `sd`, as from
        `predict_summary`, is scored as a normal distribution, in closed form.
    observed : xarray.DataArray or array_like
        The values at the same sites, in the same order. Missing ones are left out.
    quantiles : sequence of float, default (0.05, 0.95)
        The probabilities of the quantile scores.
    intervals : sequence of float, default (0.5, 0.9)
        The probabilities of the central predictive intervals.
    thresholds : float or sequence of float, optional
        Values whose exceedance gets a Brier score. For presence among counts, give 0.
    pointwise : bool, default False
        Whether to keep each observation's scores, with NaN where it is missing, and to add `pit`:
        the predictive probability of a smaller value, which is uniform for calibrated predictions.
        For counts it is placed at random within the probability of the value itself.

    Returns
    -------
    xarray.Dataset
        `mae` and `mspe`, the absolute and the squared error of the predictive mean; `crps`;
        `quantile_score`, along `quantile`; and `coverage` and `length`, along `interval`. Unless
        draws were given, `log_score`: minus the log density, or for counts the log probability.
        With `thresholds`, `brier`, along `threshold`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> draws = np.random.default_rng(1).normal(size=(4, 1000, 3))
    >>> scores = ps.score(draws, [0.1, -1.0, 2.5])
    >>> scores["coverage"].round(2).values
    array([0.33, 0.67])
    >>> ps.score(draws, [0.1, -1.0, 2.5], pointwise=True)["pit"].round(1).values
    array([0.5, 0.2, 1. ])
    """
    wanted = Wanted(
        _checks.probabilities(quantiles, "quantiles"),
        _checks.probabilities(intervals, "intervals"),
        _checks.thresholds(thresholds),
    )
    if hasattr(draws, "predict_summary"):
        # Scoring arrays should not have to load PyMC.
        from pymc_sphere.diagnostics.fit_scores import score_field

        truth = as_field(observed, draws.state.model.covariates)
        scores, cells = score_field(draws, truth, wanted, "observed", False)
    else:
        scores, truth = _of_arrays(draws, observed, wanted)
        cells = np.flatnonzero(~np.isnan(truth.values))
    return _laid_out(scores, truth, cells) if pointwise else scores.drop_vars("pit").mean("point")


def _of_arrays(draws: Any, observed: Any, wanted: Wanted) -> tuple[xr.Dataset, xr.DataArray]:
    observed = as_field(observed, _own_times(draws)) if carries_sites(observed) else observed
    if isinstance(draws, xr.Dataset):
        (mean, sd), truth = _paired(_moments(draws), observed)
        if not (sd > 0).all():
            raise ValueError("Every sd must be positive. Predict with noise=True.")
        if family := draws.attrs.get("family"):
            warn(f"A {family} prediction was scored as a normal one. Pass the fit itself instead.")
        errors = normal_errors(mean - _present(truth), sd)
    else:
        sample, truth = _paired(draws, observed)
        errors = sample_errors(sample - _present(truth))
    return site_scores(errors, _present(truth), wanted), truth


def _own_times(predictions: Any) -> list[str]:
    """Keep the observations a list, if the predictions have a time for each site."""
    time = getattr(predictions, "coords", {}).get("time")
    return ["time"] * (time is not None and time.dims == ("site",))


def _moments(summary: xr.Dataset) -> xr.DataArray:
    """Stack the mean and the sd as if they were two draws, so that they are paired like draws."""
    if not {"mean", "sd"} <= set(summary.data_vars):
        raise ValueError(
            f"A Dataset is scored by its variables mean and sd, but it has {list(summary)}. Pass "
            "what predict_summary returned, or one variable of draws."
        )
    return summary[["mean", "sd"]].to_dataarray("draw")


def _present(truth: xr.DataArray) -> Array:
    return truth.values[~np.isnan(truth.values)]


def _laid_out(scores: xr.Dataset, truth: xr.DataArray, cells: np.ndarray) -> xr.Dataset:
    """Put each point's scores where its observation is."""
    variables = {}
    for name, values in scores.items():
        full = np.full((*values.shape[:-1], truth.size), np.nan)
        full[..., cells] = values
        variables[name] = (
            (*values.dims[:-1], *truth.dims),
            full.reshape(full.shape[:-1] + truth.shape),
        )
    return xr.Dataset(variables, {**truth.coords, **scores.coords})


def _paired(
    draws: xr.DataArray | ArrayLike, observed: xr.DataArray | ArrayLike
) -> tuple[Array, xr.DataArray]:
    """Return draws of shape (sample, point) where a value was observed, and all the values."""
    sample_axes, like = (1, 2), None
    if isinstance(draws, xr.DataArray) and (dims := _sample_dims(draws, observed)):
        draws, sample_axes = draws.transpose(*dims, ...), (len(dims),) * 2
        like = draws.isel(dict.fromkeys(dims, 0), drop=True)
        if isinstance(observed, pd.Series) and isinstance(observed.index, pd.DatetimeIndex):
            observed = xr.DataArray(observed.to_numpy(), {"time": as_times(observed.index)})
        if isinstance(observed, xr.DataArray):
            observed = _aligned(observed, like)
    sample, truth = as_floats(draws, "draws"), as_floats(observed, "observed")
    leading = sample.ndim - truth.ndim
    if leading not in sample_axes or sample.shape[leading:] != truth.shape:
        raise ValueError(
            f"The predictions have shape {sample.shape if like is None else like.shape}, but "
            f"observed has shape {truth.shape}. Predict at the observed sites, so that draws has "
            "the shape (chain, draw, *observed.shape)."
        )
    present = ~np.isnan(truth.ravel())
    if not present.any():
        raise ValueError("There are no observed values to score.")
    sample = sample.reshape(-1, truth.size)[:, present]
    if len(sample) < 2 or not np.isfinite(sample).all() or np.isinf(truth).any():
        raise ValueError("Scoring needs at least two draws, and finite draws and observations.")
    if not present.all():
        warn(f"Left out {np.sum(~present)} of {present.size} observed values that are missing.")
    if like is None:
        like = observed if isinstance(observed, xr.DataArray) else xr.DataArray(truth)
    return sample, like.copy(data=truth)


def _sample_dims(draws: xr.DataArray, observed: xr.DataArray | ArrayLike) -> list[Hashable]:
    """Name the dims of the samples: chain and draw, or else those that lead, as in a simulation."""
    if named := [dim for dim in draws.dims if dim in ("chain", "draw")]:
        return sorted(named, key=str)
    extra = draws.ndim - np.ndim(observed)
    return list(draws.dims[:extra]) if extra in (1, 2) and "lat" in draws.coords else []


def _aligned(observed: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Order the dims as the draws', and refuse values at other sites or times."""
    # An array that is laid out like the draws keeps every column, a repeated 360° one too.
    alike = dict(observed.sizes) == dict(like.sizes) and {"lat", "lon"} <= set(observed.coords)
    if not alike and "lat" in like.coords and set(observed.coords) - {"site", "time"}:
        observed = as_field(observed, _own_times(like))
    if observed.ndim == like.ndim == 1 and observed.dims != like.dims:
        observed = observed.swap_dims({observed.dims[0]: like.dims[0]})
    if dict(observed.sizes) != dict(like.sizes):
        return observed
    for name, same in ("lat", same_degrees), ("lon", same_degrees), ("time", same_times):
        if name in observed.coords and name in like.coords and not same(like[name], observed[name]):
            raise ValueError(
                f"draws and observed differ in {name}. Predict at observed.lat and observed.lon, "
                "or pass observed.values to pair them by position."
            )
    return observed.transpose(*like.dims)

"""Residuals from a smooth trend, as in section 4 of Weller (2018)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.linalg import orth

from pymc_sphere import _checks
from pymc_sphere.data.missing import decode
from pymc_sphere.sphere.sites import Array, as_floats


def _natural_splines(x: Array, df: int) -> Array:
    """Return a basis, constant included, with knots at the ends and at equally spaced quantiles."""
    knots = np.unique(np.quantile(x, np.linspace(0, 1, df + 1)))
    if len(knots) < 2:
        return np.ones((len(x), 1))
    return CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(x)


def _column(values: Any, like: Any, shape: tuple[int, ...], name: str) -> Array:
    """Match a predictor to the values: by its dims if both have some, and otherwise by position."""
    if isinstance(values, xr.DataArray) and isinstance(like, xr.DataArray):
        values = (
            values.variable.set_dims(dict(like.sizes))
            if set(values.dims) <= set(like.dims)
            else values
        )
    if (floats := as_floats(values, name)).shape != shape:
        raise ValueError(
            f"{name} has shape {floats.shape}, and the values have {shape}. Give one for each "
            "value, as numpy.meshgrid does for a grid."
        )
    return decode(xr.Variable("site", floats.ravel()), name).values


def remove_trend(
    values: ArrayLike | xr.DataArray,
    predictors: Mapping[str, ArrayLike],
    *,
    df: int = 3,
    studentize: bool = True,
) -> Any:
    """Remove a sum of smooth functions of some predictors, which would count as anisotropy.

    Each function is a natural cubic spline, fitted by least squares, as by R's ``lm`` with ``ns``.

    Parameters
    ----------
    values : array_like or xarray.DataArray
        One field. Missing values stay missing.
    predictors : dict
        For each name, a coordinate or a covariate with one number for each value. A DataArray's
        own coordinates, such as ``field.lat``, are spread over its grid.
    df : int, default 3
        The degrees of freedom of each spline. With 1 it is a straight line.
    studentize : bool, default True
        Divide each residual by its standard error, from the fit without it, as R's ``studres``
        does. The residuals then have one variance, even at the region's edge.

    Returns
    -------
    numpy.ndarray or xarray.DataArray
        The residuals, in the form of `values`, with NaN where a predictor is missing.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> region = ps.data.winds()[0].sel(lat=slice(-12, 12), lon=slice(180, 205))
    >>> residuals = ps.isotropy.remove_trend(region, {"lat": region.lat, "lon": region.lon})
    >>> residuals.dims, round(float(residuals.std()))
    (('lat', 'lon'), 1)
    """
    df, shape = _checks.integer(df, "df", 1), np.shape(values)
    if not isinstance(predictors, Mapping) or not predictors:
        raise TypeError(
            'predictors must be a dict, such as {"x": x, "y": y} or {"height": height}.'
        )
    own = decode(values.variable, "values").values if isinstance(values, xr.DataArray) else values
    named = [("values", own), *((repr(name), x) for name, x in predictors.items())]
    table = np.array([_column(x, values, shape, name) for name, x in named])
    if np.isinf(table).any():
        raise ValueError("A value or a predictor is infinite. Replace it with NaN to leave it out.")
    y, *columns = table[:, (complete := ~np.isnan(table).any(axis=0))]
    if len(y) < (needed := df * len(columns) + 3):
        raise ValueError(
            f"Only {len(y)} values have every predictor, and df={df} needs {needed}. Lower df."
        )
    basis = orth(np.hstack([_natural_splines(x, df) for x in columns]), rcond=1e-10)
    residuals = (y := y - y.mean()) - basis @ (basis.T @ y)
    if studentize:
        free = 1 - np.sum(basis**2, axis=1)
        if residuals @ residuals <= 1e-24 * (y @ y):
            raise ValueError("The trend leaves no residuals. Lower df, or use fewer predictors.")
        # A value that the trend must pass through has no residual to judge.
        free = np.where(free > 1e-10, free, np.nan)
        variance = (residuals @ residuals - residuals**2 / free) / (len(y) - basis.shape[1] - 1)
        residuals = residuals / np.sqrt(variance * free)
    result = np.full(len(complete), np.nan)
    result[complete] = residuals
    if not isinstance(values, xr.DataArray):
        return result.reshape(shape)
    units = {} if studentize or "units" not in values.attrs else {"units": values.attrs["units"]}
    return xr.DataArray(result.reshape(shape), values.coords, values.dims, "residual", units)

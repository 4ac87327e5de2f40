"""Moment estimators along circles of latitude, by FFT."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft

from pymc_sphere.isotropy.ring_data import take_rings
from pymc_sphere.sphere.rings import ring_lags
from pymc_sphere.sphere.sites import Array


def ring_covariance(
    field: xr.DataArray | ArrayLike,
    *,
    lat: Any = None,
    correct_bias: bool = False,
    zero_mean: bool = False,
) -> xr.DataArray:
    """Estimate the covariance along a ring, or the cross-covariance of two, at every lag.

    This is the mean over longitude of X(lat1, lon + lag) X(lat2, lon), after each ring's own mean
    is taken out. That makes it too low, at every lag, by the covariance of the two rings' means,
    however fine the grid.

    Parameters
    ----------
    field : xarray.DataArray or array_like
        A field whose longitudes go all the way round in equal steps. Or a circle: a DataArray
        with no latitude, or an array of shape (lon,) or (time, lon) in eastward order.
    lat : float or (float, float), optional
        One of the field's latitudes, or a pair. The default is each latitude in turn.
    correct_bias : bool, default False
        Add the covariance of the rings' means, estimated from the replicates, which must be
        independent and share their expectation. Each replicate gets its own share of it.
    zero_mean : bool, default False
        Take the expectation to be zero, and leave the rings' means in. The estimate then has no
        bias, even from one replicate (Vanlangenberg's Remark 9).

    Returns
    -------
    xarray.DataArray
        An estimate for each replicate, over `lag` in degrees in (-180, 180], after the dims
        `time` and `lat` where they apply. Pool the replicates with ``.mean("time")``.

    See Also
    --------
    ring_variogram, ring_moments, pymc_sphere.plots.plot_rings

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.isotropy.ring_covariance([3, 1, -1, 1]).sel(lag=[0, 90, 180]).values
    array([ 2.,  0., -2.])
    >>> ps.isotropy.ring_covariance([3, 1, -1, 1], zero_mean=True).sel(lag=[0, 90, 180]).values
    array([ 3.,  1., -1.])
    >>> winds = ps.data.winds(anomalies=True)
    >>> ps.isotropy.ring_covariance(winds, lat=(30, 45), correct_bias=True).dims
    ('time', 'lag')
    """
    if correct_bias and zero_mean:
        raise ValueError("With zero_mean there is no bias to correct. Leave out correct_bias.")
    first, second = take_rings(field, lat)
    values = fft.irfft(_cross_spectrum(first, second), first.sizes["lon"], norm="forward")
    means = [ring.values.mean(axis=-1, keepdims=True) for ring in (first, second)]
    if zero_mean:
        return _labelled(values + means[0] * means[1], first, second, "zero-mean covariance")
    if not correct_bias:
        return _labelled(values, first, second, "covariance")
    if (count := first.sizes.get("time", 1)) < 2:
        raise ValueError(
            "correct_bias needs at least two replicates along time: one ring cannot show how its "
            "mean varies. Use ring_variogram, which has no bias, or zero_mean=True."
        )
    share = np.prod([mean - mean.mean(axis=0) for mean in means], axis=0) * count / (count - 1)
    return _labelled(values + share, first, second, "corrected covariance")


def ring_variogram(field: xr.DataArray | ArrayLike, *, lat: Any = None) -> xr.DataArray:
    """Estimate the semivariogram along a ring, or the cross-semivariogram of two, at every lag.

    This is half the mean over longitude of the product of the two rings' increments. Where
    the expectation is constant along the rings it has no bias, but its variance does not vanish on
    a finer grid. It is even in the lag, so only `ring_covariance` can show that east and west
    differ.

    Parameters
    ----------
    field, lat
        As for `ring_covariance`.

    Returns
    -------
    xarray.DataArray
        An estimate for each replicate, laid out as by `ring_covariance`.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.isotropy.ring_variogram([3, 1, -1, 1]).sel(lag=[0, 90, 180]).values
    array([0., 2., 4.])
    >>> ps.isotropy.ring_variogram(ps.data.winds()).dims
    ('time', 'lat', 'lag')
    """
    first, second = take_rings(field, lat)
    even = fft.irfft(_cross_spectrum(first, second).real, first.sizes["lon"], norm="forward")
    return _labelled(even[..., :1] - even, first, second, "variogram")


def lag_coordinate(n_lon: int) -> xr.Variable:
    """Label values that are in the order of a ring's FFT."""
    return xr.Variable("lag", ring_lags(n_lon), {"units": "degrees"})


def _cross_spectrum(first: xr.DataArray, second: xr.DataArray) -> np.ndarray:
    def transform(ring: xr.DataArray) -> np.ndarray:
        # Centring first keeps a large mean's rounding out of the other orders.
        return fft.rfft(ring.values - ring.values.mean(axis=-1, keepdims=True), norm="forward")

    terms = transform(first)
    return terms * (terms if second is first else transform(second)).conj()


def _labelled(values: Array, first: xr.DataArray, second: xr.DataArray, name: str) -> xr.DataArray:
    """Say what was estimated in the name and the coordinates, which outlive a mean over time."""
    n_lon = first.sizes["lon"]
    coords = {**first.coords, "lag": lag_coordinate(n_lon), "n_lon": n_lon}
    if second is not first:
        coords["lat2"] = second.lat.item()
    return xr.DataArray(values, coords, (*first.dims[:-1], "lag"), name).sortby("lag")

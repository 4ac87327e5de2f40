"""The exact mean and variance of the ring estimators, under a Gaussian model.

Each estimator is a sum over orders m of w_m U_m conj(V_m), where U and V are the two rings'
Fourier terms. With spectra A and B and cross-spectrum C, Isserlis's theorem gives its variance as
the sum of |w_m|² A_m B_m + Re (w_m C_m)². At lag h the weight is exp(imh) for the covariance and
1 - cos mh for the variogram, and order 0 is left out of both.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from pymc_sphere._checks import choice, integer
from pymc_sphere.isotropy.ring_data import latitudes
from pymc_sphere.isotropy.rings import lag_coordinate
from pymc_sphere.simulate.arguments import evaluate, on_circle, on_sphere
from pymc_sphere.simulate.fields import AxialSimulator
from pymc_sphere.sphere.rings import ring_lags

#: The names that the estimators give their results.
ESTIMATORS = ("covariance", "corrected covariance", "zero-mean covariance", "variogram")


def ring_moments(
    cov: Callable[..., Any], estimator: str, *, n_lon: int, lat: Any = None, replicates: int = 1
) -> xr.Dataset:
    """Return the exact bias and variance of a ring estimator, for a Gaussian field.

    Parameters
    ----------
    cov : callable
        The true covariance: ``cov(lat1, lat2, dlon)``, or ``cov(dlon)`` on the circle.
    estimator : {"covariance", "corrected covariance", "zero-mean covariance", "variogram"}
        `ring_covariance`, the same with `correct_bias` or `zero_mean`, or `ring_variogram`.
    n_lon : int
        The number of points on a ring.
    lat : float or (float, float), optional
        One latitude, or a pair. Leave it out for the circle.
    replicates : int, default 1
        The number of independent replicates whose estimates are averaged.

    Returns
    -------
    xarray.Dataset
        Over `lag`, in degrees in (-180, 180]: `truth`, the quantity estimated; the estimator's
        `bias`, which is its expectation less the truth; and its `variance`.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> cov = ps.simulate.AxialCovariance()
    >>> moments = ps.isotropy.ring_moments(cov, "covariance", n_lon=100, lat=(-30, 0))
    >>> at_zero = moments.sel(lag=0)
    >>> [round(at_zero[name].item(), 3) for name in ("truth", "bias", "variance")]
    [2.019, -1.034, 1.535]
    """
    choice(estimator, "estimator", ESTIMATORS)
    n_lon, corrected = integer(n_lon, "n_lon", 2), estimator == "corrected covariance"
    replicates = integer(replicates, "replicates", 2 if corrected else 1)
    cov, lats = (on_circle(cov), np.zeros(1)) if lat is None else (on_sphere(cov), latitudes(lat))
    AxialSimulator(cov, lat=lats, n_lon=n_lon)  # It refuses what is not a covariance.

    pairs = lats[[0, -1, 0], None], lats[[0, -1, -1], None]
    table = evaluate(cov, *pairs, ring_lags(n_lon))
    a, b, c = fft.fft(table, norm="forward")
    own, cross, truth = (a * b).real, c**2, table[2]
    of_means = own[0] + cross[0].real
    own[0] = cross[0] = 0
    steps = np.arange(n_lon)
    if estimator == "variogram":
        truth = truth[0] - (truth + truth[-steps]) / 2
        # (1 - cos x)² is 3/2 - 2 cos x + (cos 2x) / 2.
        sums = fft.fft(own + cross.real).real
        variance = 1.5 * sums[0] - 2 * sums + 0.5 * sums[2 * steps % n_lon]
    else:
        variance = own.sum() + fft.ifft(cross, norm="forward").real[2 * steps % n_lon]
    # The rings' means are independent of the other orders.
    variance = variance / replicates
    if corrected or estimator == "zero-mean covariance":
        variance = variance + of_means / (replicates - corrected)

    bias = np.full(n_lon, -c[0].real if estimator == "covariance" else 0.0)
    moments = {"truth": truth, "bias": bias, "variance": np.maximum(variance, 0)}
    coords = {} if lat is None else dict(zip(("lat", "lat2"), lats, strict=False))
    return xr.Dataset(
        {name: ("lag", values) for name, values in moments.items()},
        coords={"lag": lag_coordinate(n_lon), **coords},
    ).sortby("lag")

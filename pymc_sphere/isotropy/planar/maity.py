"""Maity and Sherman's test for sites in any pattern."""

from copy import deepcopy
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.stats import chi2

from pymc_sphere import _checks
from pymc_sphere.data.messages import warn
from pymc_sphere.isotropy.planar.bootstrap import Blocks
from pymc_sphere.isotropy.planar.covariances import covariances
from pymc_sphere.isotropy.planar.hypothesis import UNIT_LAGS, Hypothesis, format_lag
from pymc_sphere.isotropy.planar.results import ContrastResult, simulated
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.scattered import scattered_region
from pymc_sphere.isotropy.planar.simulation import Simulation
from pymc_sphere.isotropy.planar.windows import Tiling, warn_if_few_windows
from pymc_sphere.sphere.sites import Array

# The default lags' length, in mean spacings.
_LAG = 1.25
# Beyond this log ratio of the bandwidths times √n, their bias nears half a standard error.
_UNEVEN = 10
_REMEDY = "Use a smaller window or bandwidth, fewer contrasts, or more resamples."


def maity(
    values: ArrayLike | xr.DataArray,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    contrasts: ArrayLike | None = None,
    bandwidth: float | tuple[float, float] | None = None,
    kappa: float = 1.0,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    cells: int | tuple[int, int] | None = None,
    window: int | tuple[int, int] | None = None,
    n_resamples: int = 100,
    null: str = "published",
    n_simulations: int | None = None,
    rng: np.random.Generator | int | None = None,
) -> ContrastResult:
    """Test a field at any sites for isotropy, by its smoothed covariance and a block bootstrap.

    The field should be stationary: remove any trend first. The sites may be clustered.

    Parameters
    ----------
    values : array_like or xarray.DataArray
        One value for each site, or a regional field.
    x, y, lat, lon, lags, contrasts, xlim, ylim
        As for `guan_uniform`, but the default lags are 1.25 times as long.
    bandwidth : float or (float, float), optional
        The Epanechnikov kernel's half-width, or one for each axis. The default is the standard
        deviation of the differences along that axis times N^(-1/5), over the N ordered pairs.
        Unequal bandwidths bias the contrasts, so unless `lags` is given both axes take the
        geometric mean of the two.
    kappa : float, default 1
        A factor on the bandwidth.
    cells, window : int or (int, int), optional
        How many cells the region and a bootstrap block have along x and y. By default a block
        holds about √n of the n sites. Blocks that overhang the region are cut at its edge.
    n_resamples : int, default 100
        How many bootstrap resamples estimate Σ.
    null, n_simulations
        As for `guan_grid`. Every simulated field is resampled as the data are.
    rng : numpy.random.Generator or int, optional
        The source of randomness, or its seed.

    Returns
    -------
    ContrastResult
        With `statistic`, `pvalue` (`pvalue_chi2`, unless it is simulated), `estimate`, `sigma`
        and the settings. It prints as a verdict.

    References
    ----------
    A. Maity and M. Sherman (2012), as described by Z. D. Weller (2018), "spTest: an R package
    implementing nonparametric tests of isotropy", Journal of Statistical Software.

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> rng = np.random.default_rng(1)
    >>> x, y = 25 * rng.beta(2, 2, (2, 600))
    >>> ridges = np.sin(x) + rng.normal(0, 0.3, 600)
    >>> ps.isotropy.maity(ridges, x=x, y=y, rng=1).pvalue < 0.05
    True
    """
    n_resamples = _checks.integer(n_resamples, "n_resamples", 2)
    kappa = _checks.number(kappa, "kappa", 0)
    simulation = Simulation.asked(null, n_simulations, generator := np.random.default_rng(rng))
    sample = read_sample(values, x, y, lat, lon)
    region = scattered_region(sample, xlim, ylim, simulated=bool(simulation))
    widths = kappa * _bandwidths(bandwidth, sample.points)
    if lags is None and bandwidth is None:
        widths = np.full(2, np.sqrt(widths.prod()))
    if abs(np.log(widths[0] / widths[1])) * np.sqrt(len(sample)) > _UNEVEN and not simulation:
        warn(
            f"The bandwidths along x and y, {widths[0]:.4g} and {widths[1]:.4g}, differ enough to "
            "make an isotropic field look anisotropic. Give one for both, such as "
            f"bandwidth={np.sqrt(widths.prod()) / kappa:.4g}."
        )
    if lags is None:
        lags = _LAG * region.spacing(len(sample)) * UNIT_LAGS
    hypothesis = Hypothesis.checked(lags, contrasts)
    tiling = Tiling.choose(region, len(sample), cells, window)
    tiling.check_holds(hypothesis.lags)

    (estimate,) = covariances(sample.points, sample.values[:, None], hypothesis.lags, widths)
    if np.isnan(estimate).any():
        lag = hypothesis.lags[np.argmax(np.isnan(estimate))]
        raise ValueError(
            f"No pair of sites lies near the lag {format_lag(lag)}. Use a larger kappa or "
            "bandwidth, or other lags, in the unit of x and y or in km with lat= and lon=."
        )
    blocks, start = Blocks(sample, tiling), deepcopy(generator)

    def resampled(fields: Array, stream: np.random.Generator) -> Array:
        """Return the shape (field, resample, lag), without the resamples that miss a lag."""
        resamples = (blocks.resample(stream) for _ in range(n_resamples))
        found = np.array(
            [covariances(at, fields[k], hypothesis.lags, widths) for at, k in resamples]
        )
        return found[~np.isnan(found[:, 0]).any(axis=1)].swapaxes(0, 1)

    def statistics(fields: Array) -> Array:
        spread = resampled(fields, deepcopy(start))
        spread -= spread.mean(axis=1, keepdims=True)
        estimates = covariances(sample.points, fields, hypothesis.lags, widths)[:, None]
        sigmas = spread.mT @ spread / (len(draws) - 1)
        return hypothesis.quadratic_form(estimates, sigmas, _REMEDY)[:, 0]

    (draws,) = resampled(sample.values[:, None], generator)
    df = hypothesis.basis.shape[1]
    if len(draws) <= df:
        raise ValueError(
            f"Only {len(draws)} resamples have pairs at every lag, so Σ is singular. Use a larger "
            "n_resamples, window or bandwidth."
        )
    if len(draws) < n_resamples:
        warn(
            f"Dropped {n_resamples - len(draws)} of {n_resamples} resamples, which have no pair "
            "near one of the lags. Use a larger window or bandwidth."
        )
    sigma = np.cov(draws.T)
    statistic = hypothesis.quadratic_form(estimate[None], sigma, _REMEDY).item()
    findings = {"statistic": statistic, "pvalue": float(chi2.sf(statistic, df))}
    if simulation:
        findings |= simulated(statistic, simulation(sample, statistics))
    else:
        warn_if_few_windows(len(blocks.corners), tiling.share)
    return ContrastResult.of(
        sample,
        hypothesis,
        tiling,
        method="Maity and Sherman's test",
        estimate=estimate,
        sigma=sigma,
        n_windows=len(blocks.corners),
        n_dropped_windows=int(tiling.positions.prod()) - len(blocks.corners),
        bandwidth=tuple(widths.tolist()),
        kernel="epanechnikov",
        n_resamples=len(draws),
        **findings,
    )


def _bandwidths(bandwidth: Any, points: Array) -> Array:
    if bandwidth is not None:
        both = bandwidth if np.shape(bandwidth) == (2,) else (bandwidth, bandwidth)
        return np.array([_checks.number(width, "bandwidth", 0) for width in both])
    # Over ordered pairs the differences have mean 0, and their squares sum to 2 n² var(x).
    pairs = len(points) * (len(points) - 1)
    return np.sqrt(2 * len(points) ** 2 * points.var(axis=0) / (pairs - 1)) * pairs**-0.2

"""Guan, Sherman and Calvin's test for sites scattered uniformly over a rectangle."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.sparse import coo_array

from pymc_sphere import _checks
from pymc_sphere.isotropy.planar.hypothesis import UNIT_LAGS, Hypothesis, format_lag
from pymc_sphere.isotropy.planar.pairs import KERNELS, Index, Smoother
from pymc_sphere.isotropy.planar.results import ContrastResult, simulated
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.scattered import scattered_region
from pymc_sphere.isotropy.planar.simulation import Simulation
from pymc_sphere.isotropy.planar.subsampling import Subsampling
from pymc_sphere.isotropy.planar.windows import Tiling, warn_if_few_windows
from pymc_sphere.sphere.sites import Array

_FEWEST_IN_WINDOW = 4
# In shortest lags. Weller suggests 0.6 to 0.9 for lags of about one unit.
_BANDWIDTH = 0.7


def guan_uniform(
    values: ArrayLike | xr.DataArray,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    contrasts: ArrayLike | None = None,
    bandwidth: float | None = None,
    window_bandwidth: float | None = None,
    kernel: str = "normal",
    truncation: float = 1.5,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
    cells: int | tuple[int, int] | None = None,
    window: int | tuple[int, int] | None = None,
    finite_correction: bool = True,
    null: str = "published",
    n_simulations: int | None = None,
    rng: np.random.Generator | int | None = None,
) -> ContrastResult:
    """Test a field at uniformly scattered sites for isotropy, by its smoothed semivariogram.

    The field should be stationary: remove any trend first. `randomness_test` checks the sites.

    Parameters
    ----------
    values : array_like or xarray.DataArray
        One value for each site, or a regional field. Missing values are dropped.
    x, y : array_like, optional
        Coordinates in one unit of length, which lags, bandwidths and limits share.
    lat, lon : array_like, optional
        Degrees, in place of `x` and `y`. They are projected to km from the sites' centre.
    lags : array_like, optional
        Rows of offsets along x and y. The default is (1, 0), (0, 1), (1, 1), (-1, 1) times
        the sites' mean spacing, √(area / n).
    contrasts : array_like, optional
        Rows of weights on the lags, each zero under isotropy. The default compares the first lag
        with the second, the third with the fourth, and so on.
    bandwidth, window_bandwidth : float, optional
        The kernel's scale over the whole region, and within a window. The first defaults to
        0.7 of the shortest lag, and the second to the first.
    kernel : {"normal", "epanechnikov", "cosine", "uniform"}, default "normal"
        How a pair's weight falls off around a lag, along each axis.
    truncation : float, default 1.5
        Where the normal kernel is cut off, in bandwidths.
    xlim, ylim : (float, float), optional
        The region. The default just encloses the sites.
    cells, window : int or (int, int), optional
        How many cells the region and the sliding window have along x and y. By default a window
        holds about √n of the n sites.
    finite_correction : bool, default True
        Divide Σ by one minus the window's share of the region.
    null, n_simulations, rng
        As for `guan_grid`. With simulation, the sites may lie in any pattern.

    Returns
    -------
    ContrastResult
        With `statistic`, `pvalue` (the share of windows or simulations that reach it),
        `pvalue_chi2`, `estimate`, `sigma` and the settings. It prints as a verdict.

    See Also
    --------
    maity : A test for sites in any pattern.
    guan_grid : The test for a grid, with the references.

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> rng = np.random.default_rng(1)
    >>> x, y = rng.uniform(0, 30, (2, 900))
    >>> ridges = np.sin(x) + rng.normal(0, 0.3, 900)
    >>> ps.isotropy.guan_uniform(ridges, x=x, y=y).pvalue < 0.05
    True
    """
    kernel = _checks.choice(kernel, "kernel", KERNELS)
    truncation = _checks.number(truncation, "truncation", 0)
    simulation = Simulation.asked(null, n_simulations, rng)
    sample = read_sample(values, x, y, lat, lon)
    region = scattered_region(sample, xlim, ylim, simulated=bool(simulation))
    if lags is None:
        lags = region.spacing(len(sample)) * UNIT_LAGS
    hypothesis = Hypothesis.checked(lags, contrasts)
    if bandwidth is None:
        bandwidth = _BANDWIDTH * np.hypot(*hypothesis.lags.T).min()
    bandwidth = _checks.number(bandwidth, "bandwidth", 0)
    window_bandwidth = _checks.number(
        bandwidth if window_bandwidth is None else window_bandwidth, "window_bandwidth", 0
    )
    tiling = Tiling.choose(region, len(sample), cells, window)
    tiling.check_holds(hypothesis.lags)

    whole = Smoother.over(sample.points, bandwidth, kernel, truncation)
    local = Smoother.over(sample.points, window_bandwidth, kernel, truncation)
    located = region.locate(sample.points, tiling.cells)

    def measure(fields: Array) -> tuple[Array, Array]:
        """Take values (site, field) to estimates (field, lag), and (field, column, row, lag)."""
        estimates = [_semivariogram(whole, fields, lag) for lag in hypothesis.lags]
        windows = [_in_windows(local, fields, lag, tiling, located) for lag in hypothesis.lags]
        return np.transpose(estimates), np.transpose(windows, (3, 1, 2, 0))

    (estimate,), (windows,) = measure(sample.values[:, None])
    kept = (tiling.count(located) >= _FEWEST_IN_WINDOW) & ~np.isnan(windows).any(axis=-1)
    size, sizes = (
        region.extent.prod() * bandwidth**2,
        np.full(kept.sum(), tiling.sides.prod() * window_bandwidth**2),
    )
    subsampling = Subsampling(hypothesis, size, sizes, tiling.share, finite_correction, kept)
    findings = subsampling.findings(estimate, windows)
    if simulation:
        findings |= simulated(
            findings["statistic"], simulation(sample, lambda x: subsampling.statistics(*measure(x)))
        )
    else:
        warn_if_few_windows(findings["n_windows"], tiling.share)
    return ContrastResult.of(
        sample,
        hypothesis,
        tiling,
        method="Guan's test for uniform sites",
        n_dropped_windows=int(np.count_nonzero(~kept)),
        bandwidth=bandwidth,
        window_bandwidth=window_bandwidth,
        kernel=kernel,
        **findings,
    )


def _semivariogram(smoother: Smoother, values: Array, lag: Array) -> Array:
    total, weight = np.zeros(values.shape[1]), 0.0
    distinct = False
    for first, second, weights in smoother.pairs(lag):
        total += weights @ (values[first] - values[second]) ** 2 / 2
        weight += weights.sum()
        distinct |= bool(np.any(first != second))
    if not distinct:
        raise ValueError(
            f"No pair of sites lies near the lag {format_lag(lag)}. Use a larger bandwidth, or "
            "other lags; both are in the unit of x and y, or in km with lat= and lon=."
        )
    return total / weight


def _in_windows(
    smoother: Smoother, values: Array, lag: Array, tiling: Tiling, located: Index
) -> Array:
    """Estimate the semivariogram in every window at once; NaN where no pair has weight.

    The windows that hold a pair form a rectangle of positions. Marking its four corners, and
    summing up at the end, costs the same however many windows that is.
    """
    shape = tiling.positions + 1
    marks = np.zeros((shape.prod(), values.shape[1] + 2))
    for first, second, weights in smoother.pairs(lag):
        one, other = located[first], located[second]
        start = np.maximum(np.maximum(one, other) - tiling.window + 1, 0)
        stop = np.minimum(np.minimum(one, other) + 1, tiling.positions)
        held = np.all(start < stop, axis=1)
        start, stop, weights = start[held], stop[held], weights[held]
        squares = (values[first[held]] - values[second[held]]) ** 2 / 2
        terms = np.column_stack([weights[:, None] * squares, weights, np.ones(len(weights))])
        corners = [x[:, 0] * shape[1] + y[:, 1] for x in (start, stop) for y in (start, stop)]
        where = np.concatenate(corners), np.tile(np.arange(len(terms)), 4)
        signs = np.repeat([1.0, -1, -1, 1], len(terms))
        marks += coo_array((signs, where), (len(marks), len(terms))) @ terms
    sums = marks.reshape(*shape, -1).cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
    # The count is exact, where an empty window's weight is only zero up to rounding.
    return sums[..., :-2] / np.where(sums[..., -1:] > 0, sums[..., -2:-1], np.nan)

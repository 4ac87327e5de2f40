"""Guan, Sherman and Calvin's test for values on a grid."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_sphere.isotropy.planar.grid_lags import grid_hypothesis
from pymc_sphere.isotropy.planar.hypothesis import format_lag
from pymc_sphere.isotropy.planar.lattice import find_lattice, warn_if_rows_differ
from pymc_sphere.isotropy.planar.pairs import ROUNDING, Index
from pymc_sphere.isotropy.planar.results import ContrastResult, simulated
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.simulation import Simulation
from pymc_sphere.isotropy.planar.subsampling import Subsampling
from pymc_sphere.isotropy.planar.windows import (
    Region,
    Tiling,
    check_window,
    moving_sums,
    warn_if_few_windows,
    whole_pair,
    window_sides,
)
from pymc_sphere.sphere.sites import Array


def guan_grid(
    values: ArrayLike | xr.DataArray,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    lags: ArrayLike | None = None,
    contrasts: ArrayLike | None = None,
    window: int | tuple[int, int] | None = None,
    edge_correction: bool = True,
    window_edge_correction: bool = True,
    finite_correction: bool = True,
    null: str = "published",
    n_simulations: int | None = None,
    rng: np.random.Generator | int | None = None,
) -> ContrastResult:
    """Test a field on a regular grid for isotropy, by comparing its semivariogram across lags.

    The field should be stationary: remove any trend first, or it will count as anisotropy.

    Parameters
    ----------
    values : array_like or xarray.DataArray
        One value for each site, a grid of shape ``(len(y), len(x))``, or a regional field. The
        grid may have holes, as NaN or as absent sites.
    x, y : array_like, optional
        Coordinates in one unit of length: one of each per value, or the grid's axes.
    lat, lon : array_like, optional
        Degrees, in place of `x` and `y`. The cells' sides are then measured in km.
    lags : array_like, optional
        Rows of whole grid steps along x and y. The default is (1, 0), (0, 1), (1, 1), (-1, 1).
        If the cells are not square, it takes up to three lags along the finer axis, and
        interpolates between them to the length of a lag along the other.
    contrasts : array_like, optional
        Rows of weights on the lags, each zero under isotropy. The default compares the first lag
        with the second, the third with the fourth, and so on.
    window : int or (int, int), optional
        The sliding window's cells along x and y. The default holds about √n of the n sites.
    edge_correction : bool, default True
        Estimate from the anchors alone: the sites that have a partner at every lag. False uses
        all pairs.
    window_edge_correction : bool, default True
        A window uses its anchors, whose partners may lie outside it. False uses all the pairs
        that lie within it.
    finite_correction : bool, default True
        Divide Σ by one minus the window's share of the sites.
    null : {"published", "simulation"}, default "published"
        Where `pvalue` comes from. "simulation" compares the statistic with those of isotropic
        fields at the same sites, from a Matérn with noise that is fitted to the values. It holds
        its level on small grids, for smooth fields and at clustered sites.
    n_simulations : int, optional
        Their number. The default is 499, or 199 above 20,000 sites.
    rng : numpy.random.Generator or int, optional
        The source of their randomness, or its seed.

    Returns
    -------
    ContrastResult
        With `statistic`, `pvalue` (the share of windows or simulations that reach it),
        `pvalue_chi2`, `estimate`, `sigma` and the settings. It prints as a verdict.

    See Also
    --------
    guan_uniform, maity : Tests for scattered sites.

    References
    ----------
    Y. Guan, M. Sherman and J. A. Calvin (2004), as described by Z. D. Weller (2018), "spTest: an
    R package implementing nonparametric tests of isotropy", Journal of Statistical Software.

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> from scipy.ndimage import gaussian_filter
    >>> streaks = gaussian_filter(np.random.default_rng(1).normal(size=(30, 40)), (0.7, 1.5))
    >>> result = ps.isotropy.guan_grid(streaks, x=np.arange(40), y=np.arange(30))
    >>> result.pvalue < 0.05
    True
    """
    simulation = Simulation.asked(null, n_simulations, rng)
    sample = read_sample(values, x, y, lat, lon)
    lattice = find_lattice(sample)
    if not simulation:
        warn_if_rows_differ(sample)
    hypothesis, note = grid_hypothesis(lags, contrasts, lattice.step, len(sample))
    steps = hypothesis.lags.astype(np.intp)
    anchors = ~np.isnan(sum(_half_squares(lattice.values, lag) for lag in steps))
    if not anchors.any():
        raise ValueError(
            f"No site has a partner at every lag ({', '.join(map(format_lag, steps))}). Lags "
            "count grid steps: use shorter ones, or maity if the grid is mostly holes."
        )
    cells = np.array(anchors.shape)
    if window_edge_correction:
        box = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(anchors))
        members = anchors[box]
        # The size is the number of sites on a whole grid. With holes it falls as the anchors do.
        margin = np.ptp(np.vstack([steps, [0, 0]]), axis=0)
        size = members.mean() * np.prod(members.shape + margin)
    else:
        members, size = ~np.isnan(lattice.values), len(sample)
    room = np.array(members.shape)
    if window is None:
        sides = window_sides(cells * lattice.step, size**-0.5) / lattice.step
        least = 2 if window_edge_correction else np.abs(steps).max(axis=0) + 1
        shape = np.minimum(np.maximum(np.floor(sides + ROUNDING).astype(np.intp), least), room)
    else:
        shape = whole_pair(window, "window")
    check_window(shape, room, "the anchors'" if window_edge_correction else "the grid's")

    def measure(fields: Array) -> tuple[Array, Array]:
        """Take values (site, field) to estimates (field, lag), and (field, column, row, lag)."""
        grid, whole, local = lattice.arranged(fields), [], []
        for lag in steps:
            squares = _half_squares(grid, lag)
            whole.append(
                squares[anchors if edge_correction else ~np.isnan(squares[..., 0])].mean(0)
            )
            if window_edge_correction:
                squares[~anchors] = np.nan
                squares, lag = squares[box], 0 * lag
            local.append(_window_means(squares, shape, lag))
        return np.transpose(whole), np.transpose(local, (3, 1, 2, 0))

    (estimate,), (windows,) = measure(sample.values[:, None])
    counts = moving_sums(members, shape)
    # A window that is mostly hole would be far noisier than the rest.
    kept = (counts >= np.median(counts[counts > 0]) / 2) & ~np.isnan(windows).any(axis=-1)
    share = counts[kept].sum() / max(kept.sum(), 1) / size
    subsampling = Subsampling(hypothesis, size, counts[kept], share, finite_correction, kept)
    findings = subsampling.findings(estimate, windows)
    if simulation:
        findings |= simulated(
            findings["statistic"], simulation(sample, lambda x: subsampling.statistics(*measure(x)))
        )
    else:
        warn_if_few_windows(findings["n_windows"], share)
    low = lattice.first - lattice.step / 2
    return ContrastResult.of(
        # Where the test saw the sites, which for latitudes and longitudes is not their projection.
        replace(sample, points=lattice.points, values=lattice.values[~np.isnan(lattice.values)]),
        hypothesis,
        Tiling(Region(low, low + cells * lattice.step), cells, shape),
        method="Guan's grid test",
        n_dropped_windows=int(np.count_nonzero(~kept)),
        step=tuple(lattice.step.tolist()),
        note=note,
        **findings,
    )


def _starts(shape: tuple[int, ...], lag: NDArray) -> tuple[slice, ...]:
    """Select the cells whose partner at a lag is on the grid too."""
    return tuple(slice(max(-k, 0), max(n - max(k, 0), 0)) for n, k in zip(shape, lag, strict=False))


def _half_squares(values: Array, lag: Index) -> Array:
    """Return half the squared difference from each cell to its partner, NaN without one."""
    squares = np.full(values.shape, np.nan)
    starts, ends = _starts(values.shape, lag), _starts(values.shape, -lag)
    squares[starts] = (values[starts] - values[ends]) ** 2 / 2
    return squares


def _window_means(squares: Array, window: Index, lag: Index) -> Array:
    """Average in every window over the cells whose partner at a lag is in that window too."""
    if np.any(np.abs(lag) >= window):
        raise ValueError(
            f"A window of {window[0]} x {window[1]} cells holds no pair at the lag "
            f"{format_lag(lag)}. Use a larger window, or window_edge_correction=True."
        )
    squares, inner = squares[_starts(squares.shape, lag)], window - np.abs(lag)
    counts = moving_sums(present := ~np.isnan(squares[..., :1]), inner)
    return moving_sums(np.where(present, squares, 0), inner) / np.where(counts > 0, counts, np.nan)

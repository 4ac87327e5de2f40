"""Guan, Sherman and Calvin's test for values on a grid."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_sphere.isotropy.planar.grid_lags import grid_hypothesis
from pymc_sphere.isotropy.planar.hypothesis import format_lag
from pymc_sphere.isotropy.planar.lattice import find_lattice, warn_if_rows_differ
from pymc_sphere.isotropy.planar.pairs import ROUNDING, Index
from pymc_sphere.isotropy.planar.results import ContrastResult
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.subsampling import subsample
from pymc_sphere.isotropy.planar.windows import (
    Region,
    Tiling,
    check_window,
    moving_sums,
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

    Returns
    -------
    ContrastResult
        With `statistic`, `pvalue` (the share of windows whose statistic is as large),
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
    sample = read_sample(values, x, y, lat, lon)
    lattice = find_lattice(sample)
    warn_if_rows_differ(sample)
    hypothesis, note = grid_hypothesis(lags, contrasts, lattice.step, len(sample))
    steps = hypothesis.lags.astype(np.intp)
    squares = np.stack([_half_squares(lattice.values, lag) for lag in steps])
    anchors = ~np.isnan(squares.sum(axis=0))
    if not anchors.any():
        raise ValueError(
            f"No site has a partner at every lag ({', '.join(map(format_lag, steps))}). Lags "
            "count grid steps: use shorter ones, or maity if the grid is mostly holes."
        )
    estimate = squares[:, anchors].mean(axis=1) if edge_correction else np.nanmean(squares, (1, 2))

    cells = np.array(anchors.shape)
    if window_edge_correction:
        box = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(anchors))
        members, squares = anchors[box], np.where(anchors, squares, np.nan)[:, *box]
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

    means = [
        _window_means(table, shape, np.zeros_like(lag) if window_edge_correction else lag)
        for table, lag in zip(squares, steps, strict=True)
    ]
    window_estimates = np.stack(means, axis=-1)
    counts = moving_sums(members, shape)
    # A window that is mostly hole would be far noisier than the rest.
    kept = (counts >= np.median(counts[counts > 0]) / 2) & ~np.isnan(window_estimates).any(axis=-1)
    findings = subsample(
        hypothesis,
        estimate,
        size,
        window_estimates[kept],
        counts[kept],
        share=counts[kept].sum() / max(kept.sum(), 1) / size,
        finite_correction=finite_correction,
    )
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
    return tuple(slice(max(-k, 0), max(n - max(k, 0), 0)) for n, k in zip(shape, lag, strict=True))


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
    counts = moving_sums(~np.isnan(squares), inner)
    return moving_sums(np.nan_to_num(squares), inner) / np.where(counts > 0, counts, np.nan)

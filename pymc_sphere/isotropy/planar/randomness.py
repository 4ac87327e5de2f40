"""A check that sites are completely random, which decides between the tests for scattered data."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.stats import chisquare, norm

from pymc_sphere.isotropy.planar.lattice import NotAGridError, find_lattice
from pymc_sphere.isotropy.planar.results import count_sites
from pymc_sphere.isotropy.planar.sample import Sample, read_sites
from pymc_sphere.isotropy.planar.windows import Region, nearest_whole, window_sides
from pymc_sphere.isotropy.verdicts import LEVEL, format_pvalue, paragraph
from pymc_sphere.sphere.sites import Array


@dataclass(frozen=True, repr=False, kw_only=True)
class RandomnessResult:
    """The result of `randomness_test`. It prints as a verdict.

    Attributes
    ----------
    statistic : float
        The mean distance to the nearest neighbour, over its expectation for random sites: below
        1 for clustered sites, and above 1 for evenly spaced ones.
    pvalue_neighbours, pvalue_quadrats : float
        The p-values of that ratio, and of the counts of sites in `cells`.
    pvalue : float
        Twice the smaller of those (Bonferroni).
    recommended : {"guan_uniform", "maity", "guan_grid"}
        The test of isotropy that suits the sites.
    xlim, ylim, cells, n_sites, n_missing
        The region, its quadrats along x and y, and the sites used and dropped.
    """

    statistic: float
    pvalue: float
    pvalue_neighbours: float
    pvalue_quadrats: float
    recommended: str
    xlim: tuple[float, float]
    ylim: tuple[float, float]
    cells: tuple[int, int]
    n_sites: int
    n_missing: int

    def __repr__(self) -> str:
        finding = {
            "guan_uniform": "No evidence against uniformly random sites",
            "maity": "The sites are not uniformly random",
            "guan_grid": "The sites lie on a grid",
        }[self.recommended]
        return paragraph(
            f"{finding} ({format_pvalue(self.pvalue)}): use {self.recommended}.",
            f"Counts of {count_sites(self.n_sites, self.n_missing)} in {self.cells[0]} x "
            f"{self.cells[1]} quadrats: {format_pvalue(self.pvalue_quadrats)}.",
            f"Nearest neighbours are {self.statistic:.2f} times as far apart as random ones: "
            f"{format_pvalue(self.pvalue_neighbours)}.",
        )


def randomness_test(
    values: ArrayLike | xr.DataArray | None = None,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    xlim: tuple[float, float] | None = None,
    ylim: tuple[float, float] | None = None,
) -> RandomnessResult:
    """Test sites for complete spatial randomness, and say which test of isotropy suits them.

    `guan_uniform` assumes sites that are independent and uniform over a rectangle; `maity` does
    not. Counts in quadrats reveal an uneven density, and the distances between nearest neighbours
    reveal clusters or even spacing (Clark and Evans's ratio, with Donnelly's edge correction).

    Parameters
    ----------
    values : array_like or xarray.DataArray, optional
        Values or a regional field. They only say which sites are missing.
    x, y, lat, lon, xlim, ylim
        As for `guan_uniform`.

    Returns
    -------
    RandomnessResult
        With `statistic`, `pvalue`, and the name of the `recommended` test. It prints as a verdict.

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> x, y = np.random.default_rng(1).normal(size=(2, 300))
    >>> ps.isotropy.randomness_test(x=x, y=y).recommended
    'maity'
    """
    sample = read_sites(values, x, y, lat, lon)
    region, count = Region.around(sample.points, xlim, ylim), len(sample)
    ratio, by_neighbours = _clark_evans(sample.points - region.low, region.extent)

    # Quadrats hold about √n sites, as the windows do whose counts Guan's test takes to be alike.
    cells = nearest_whole(region.extent / window_sides(region.extent, count**-0.5), 1)
    located = np.minimum(region.locate(sample.points, cells), cells - 1)
    counts = np.bincount(np.ravel_multi_index(tuple(located.T), cells), minlength=cells.prod())
    by_quadrats = float(chisquare(counts).pvalue)

    pvalue = min(1.0, 2 * min(by_neighbours, by_quadrats))
    scattered = "maity" if pvalue < LEVEL else "guan_uniform"
    xlim_used, ylim_used = region.limits
    return RandomnessResult(
        statistic=ratio,
        pvalue=pvalue,
        pvalue_neighbours=by_neighbours,
        pvalue_quadrats=by_quadrats,
        recommended="guan_grid" if _is_gridded(sample) else scattered,
        xlim=xlim_used,
        ylim=ylim_used,
        cells=tuple(cells.tolist()),
        n_sites=count,
        n_missing=sample.n_missing,
    )


def _clark_evans(points: Array, extent: Array) -> tuple[float, float]:
    """Return the mean nearest-neighbour distance over its expectation, and a two-sided p-value."""
    n, area, perimeter = len(points), extent.prod(), 2 * extent.sum()
    observed = KDTree(points).query(points, k=[2])[0].mean()
    # Donnelly's moments for a rectangle.
    mean = 0.5 * np.sqrt(area / n) + (0.0514 + 0.041 / np.sqrt(n)) * perimeter / n
    variance = 0.0703 * area / n**2 + 0.037 * perimeter * np.sqrt(area) / n**2.5
    return float(observed / mean), float(2 * norm.sf(abs(observed - mean) / np.sqrt(variance)))


def _is_gridded(sample: Sample) -> bool:
    """Say whether the sites fill enough of a grid for many to have all their neighbours."""
    try:
        return len(sample) > 0.5 * find_lattice(sample).values.size
    except NotAGridError:
        return False

"""Sample semivariograms by direction."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.signal import correlate
from scipy.spatial import KDTree

from pymc_sphere import _checks
from pymc_sphere.isotropy.planar.lattice import Lattice, NotAGridError, find_lattice
from pymc_sphere.isotropy.planar.pairs import ROUNDING, nearby_pairs
from pymc_sphere.isotropy.planar.sample import Sample, read_sample
from pymc_sphere.isotropy.planar.windows import Region
from pymc_sphere.sphere.sites import Array, as_floats

# In mean spacings. It keeps the default's cost linear in the number of sites.
_FURTHEST = 15

# Rows of offsets, with the sum of half the squared differences and the number of pairs at each.
Batch = tuple[Array, Array, Array]


def directional_variogram(
    values: ArrayLike | xr.DataArray,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    directions: ArrayLike = (0, 45, 90, 135),
    tolerance: float = 22.5,
    max_distance: float | None = None,
    bins: int = 12,
) -> xr.Dataset:
    """Estimate the semivariogram in several directions. Under isotropy the curves coincide.

    Parameters
    ----------
    values, x, y, lat, lon
        As for `guan_grid`, but the sites may be scattered. Degrees are projected to km.
    directions : array_like, default (0, 45, 90, 135)
        Degrees anticlockwise from the x axis: 0 is east-west, and 90 is north-south.
    tolerance : float, default 22.5
        How many degrees a pair may lie off a direction. 90 takes every pair.
    max_distance : float, optional
        The default is half the region's diagonal, or 15 mean spacings if that is shorter.
    bins : int, default 12
        The number of equal intervals of distance. Each includes its upper end.

    Returns
    -------
    xarray.Dataset
        By `direction` and `bin`: the `semivariance`, the number of `pairs`, and their mean
        `distance`. A bin without pairs holds NaN. ``ps.plots.plot_variogram`` draws it.

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> x, y = np.arange(20), np.arange(15)
    >>> slope = np.tile(2.0 * x, (15, 1))
    >>> variogram = ps.isotropy.directional_variogram(slope, x=x, y=y, max_distance=2, bins=2)
    >>> variogram.semivariance.sel(direction=0).values.round(6)
    array([2., 8.])
    """
    angles = np.atleast_1d(as_floats(directions, "directions"))
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise ValueError(f"directions must be degrees, such as (0, 90); got {directions!r}.")
    if len(np.unique(angles)) < len(angles):
        raise ValueError(f"directions must differ; got {directions!r}. Drop the repeats.")
    tolerance = _checks.number(tolerance, "tolerance", 0)
    bins = _checks.integer(bins, "bins", 1)
    sample = read_sample(values, x, y, lat, lon)
    if max_distance is None:
        region = Region.around(sample.points, None, None)
        max_distance = min(np.hypot(*region.extent) / 2, _FURTHEST * region.spacing(len(sample)))
    max_distance = _checks.number(max_distance, "max_distance", 0)

    sums = np.zeros((3, len(angles), bins))
    for offsets, squares, counts in _batches(sample, max_distance * (1 + ROUNDING)):
        distance = np.hypot(*offsets.T)
        angle = np.degrees(np.arctan2(offsets[:, 1], offsets[:, 0]))
        # Repeated sites have no direction, and fall before the first bin.
        index = np.ceil(distance / max_distance * bins - ROUNDING).astype(np.intp) - 1
        binned = (index >= 0) & (index < bins)
        for row, direction in enumerate(angles):
            off = np.abs((angle - direction + 90) % 180 - 90)
            inside = np.flatnonzero(binned & (off <= tolerance + 100 * ROUNDING))
            for total, terms in zip(sums, (squares, counts * distance, counts), strict=True):
                total[row] += np.bincount(index[inside], terms[inside], bins)
    if not sums[2].any():
        raise ValueError(
            f"No two sites lie within {max_distance:g} of each other in these directions. Use a "
            "larger max_distance, in the unit of x and y or in km with lat= and lon=."
        )
    semivariance, distance = sums[:2] / np.where(sums[2] > 0, sums[2], np.nan)
    dims, length = ("direction", "bin"), {"units": sample.distance_units}
    squared = f"({sample.units})²" if len(sample.units) > 1 else sample.units and f"{sample.units}²"
    described = {"long_name": f"semivariance of {sample.name}", "units": squared}
    return xr.Dataset(
        {
            "semivariance": (dims, semivariance, described),
            "distance": (dims, distance, length),
            "pairs": (dims, sums[2].astype(np.int64)),
        },
        coords={
            "direction": ("direction", angles, {"units": "degrees"}),
            "bin": ("bin", (np.arange(bins) + 0.5) * max_distance / bins, length),
        },
        attrs={"tolerance": tolerance, "n_sites": len(sample), "n_missing": sample.n_missing},
    )


def _batches(sample: Sample, reach: float) -> Iterator[Batch]:
    """Yield every unordered pair within reach, once."""
    # The rows of a latitude-longitude grid differ in their steps, so it counts as scattered.
    if sample.globe is None:
        with suppress(NotAGridError):
            yield _by_offset(find_lattice(sample), reach)
            return
    points = sample.points - sample.points.min(axis=0)
    for first, second in nearby_pairs(KDTree(points), np.zeros(2), reach, 2):
        once = first < second
        first, second = first[once], second[once]
        squares = (sample.values[first] - sample.values[second]) ** 2 / 2
        yield points[second] - points[first], squares, np.ones(len(first))


def _by_offset(lattice: Lattice, reach: float) -> Batch:
    """Sum over all the pairs at each offset of a grid at once, by FFT."""
    present = (~np.isnan(lattice.values)).astype(float)
    centred = np.nan_to_num(lattice.values - np.nanmean(lattice.values))
    last = np.array(present.shape) - 1
    most = np.minimum(reach / lattice.step, last).astype(np.intp)
    near = tuple(slice(n - k, n + k + 1) for n, k in zip(last, most, strict=True))

    def sums(first: Array, second: Array) -> Array:
        return correlate(first, second, method="fft")[near].ravel()

    ends = sums(centred**2, present)
    squares = np.maximum((ends + ends[::-1]) / 2 - sums(centred, centred), 0)
    offsets = np.mgrid[-most[0] : most[0] + 1, -most[1] : most[1] + 1].reshape(2, -1).T
    # The second half holds the same pairs, reversed.
    half = slice(len(offsets) // 2)
    return offsets[half] * lattice.step, squares[half], sums(present, present).round()[half]

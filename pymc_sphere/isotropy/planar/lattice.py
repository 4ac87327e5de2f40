"""Recognise sites as the cells of a regular grid, which may have holes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_sphere.data.messages import warn
from pymc_sphere.isotropy.planar.projection import unwrap
from pymc_sphere.isotropy.planar.sample import Sample
from pymc_sphere.isotropy.verdicts import OFFER
from pymc_sphere.sphere.sites import EARTH_RADIUS, Array

# In steps. It admits coordinates in single precision, or printed to a few decimals.
_OFF_GRID = 0.06
# Any rounded coordinates lie on a fine enough grid, nearly all of it holes.
_LEAST_FILLED = 0.05
# The ratio of the longest east step to the shortest, over the rows of a latitude-longitude grid.
_UNEVEN_ROWS = 1.5


class NotAGridError(ValueError):
    """The sites are not the cells of a regular grid."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The sites are not on a regular grid: {cause}. Use guan_uniform or maity for "
            "scattered sites. For a rotated or projected grid, pass its own axes as x= and y=."
        )


@dataclass(frozen=True, eq=False)
class Lattice:
    """Values by column and row, NaN in the holes. `first` is the centre of the first cell."""

    values: Array
    first: Array
    step: Array
    #: The column and the row of each of the sample's sites.
    cells: tuple[NDArray[np.intp], NDArray[np.intp]]

    def arranged(self, values: Array) -> Array:
        """Put values (site, field) in their cells, with NaN in the holes."""
        grid = np.full((*self.values.shape, values.shape[1]), np.nan)
        grid[self.cells] = values
        return grid

    @property
    def points(self) -> Array:
        """The centres of the cells that hold a value."""
        return self.first + self.step * np.argwhere(~np.isnan(self.values))


def find_lattice(sample: Sample) -> Lattice:
    """Arrange a sample on its grid. A latitude-longitude grid gets its mean steps, in km."""
    globe = sample.globe
    x, y = sample.points.T if globe is None else (unwrap(globe.lon), globe.lat)
    names = ("x", "y") if globe is None else ("lon", "lat")
    (column, x0, dx), (row, y0, dy) = _axis(x, names[0]), _axis(y, names[1])
    shape = (int(column.max()) + 1, int(row.max()) + 1)
    if len(sample) < _LEAST_FILLED * shape[0] * shape[1]:
        raise NotAGridError(f"they fill only {len(sample)} of {shape[0]} x {shape[1]} cells")
    values = np.full(shape, np.nan)
    values[column, row] = sample.values
    if repeats := len(sample) - np.count_nonzero(~np.isnan(values)):
        raise NotAGridError(f"{repeats} of them repeat a cell (average those, or select one time)")
    if globe is None:
        return Lattice(values, np.array([x0, y0]), np.array([dx, dy]), (column, row))
    step = EARTH_RADIUS * np.radians([dx * np.cos(np.radians(y)).mean(), dy])
    return Lattice(values, -step * (np.array(shape) - 1) / 2, step, (column, row))


def warn_if_rows_differ(sample: Sample) -> None:
    """Warn where one mean east step cannot stand for every row of a latitude-longitude grid."""
    if sample.globe is None:
        return
    widths = np.cos(np.radians(sample.globe.lat))
    if widths.max() > _UNEVEN_ROWS * widths.min():
        warn(
            "The region is too large to treat as a regular grid: the east step of its narrowest "
            f"row is {widths.min() / widths.max():.0%} of that of its widest. Select fewer "
            "latitudes, or interpolate to a projected grid." + OFFER
        )


def _axis(coordinate: Array, name: str) -> tuple[NDArray[np.intp], float, float]:
    """Return each site's index along an axis, the position of index 0, and the step."""
    levels, inverse = np.unique(coordinate, return_inverse=True)
    gaps = np.diff(levels)
    # Rounding errors make up little of the span, so the shortest gaps beyond them are one step.
    ordered = np.sort(gaps)
    guess = ordered[np.searchsorted(np.cumsum(ordered), 2.1 * _OFF_GRID * gaps.sum())]
    guess = gaps[gaps > 0.2 * guess].min()
    guess = gaps[np.abs(gaps / guess - 1) < 0.5].mean()
    index = np.concatenate([[0], np.cumsum(np.rint(gaps / guess))])
    step, start = np.polyfit(index, levels - levels[0], 1)
    if np.abs(levels - levels[0] - start - step * index).max() > _OFF_GRID * step:
        raise NotAGridError(f"{name} is not evenly spaced")
    return index.astype(np.intp)[inverse], levels[0] + start, step

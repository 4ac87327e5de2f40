"""Sites as cells of a grid of latitudes by equally spaced longitudes that go all the way round."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.rings import ring_order
from pymc_sphere.sphere.sites import Array, Sites

Complex = NDArray[np.complex128]

# Coordinates this many degrees apart are the same, but for single precision.
_ROUNDING = 1e-4


def _levels(coordinate: Array) -> tuple[Array, Index]:
    """Return the different values, ascending, and which of them each site has."""
    values, inverse = np.unique(coordinate, return_inverse=True)
    new = np.diff(values, prepend=-np.inf) > _ROUNDING
    return values[new], (np.cumsum(new) - 1)[inverse]


@dataclass(frozen=True, eq=False)
class RingGrid:
    """A grid, and the cell of each site. Cells without a site are gaps."""

    #: The rings' latitudes, ascending.
    lat: Array
    #: The longitude of column 0. Columns run east.
    first: float
    n_lon: int
    row: Index
    column: Index

    @classmethod
    def find(cls, sites: Sites) -> Self | None:
        """Recognise a grid from its sites in any order, or return None."""
        east = sites.lon % 360
        (lat, row) = _levels(sites.lat)
        (lon, meridian) = _levels(east - 360 * (east > 360 - _ROUNDING))
        spacing = np.diff(lon, append=lon[0] + 360)
        steps = np.round(spacing / spacing[spacing < 1.5 * spacing.min()].mean()).astype(np.intp)
        if (n_lon := int(steps.sum())) > 4 * len(sites):
            return None
        # Meridians without any site are put back, to complete the ring.
        ring, column = lon[0] + 360 * np.arange(n_lon) / n_lon, np.cumsum(steps) - steps
        ring[column] = lon
        if ring_order(ring) is None:
            return None
        return cls(lat, float(lon[0]), n_lon, row, column[meridian])

    @classmethod
    def of(cls, sites: Sites) -> Self:
        """Return the grid of sites that are known to lie on one."""
        grid = cls.find(sites)
        assert grid is not None
        return grid

    def __getitem__(self, index: Index) -> Self:
        return replace(self, row=self.row[index], column=self.column[index])

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.lat) * self.n_lon

    @property
    def cell(self) -> Index:
        """Each site's position in the flattened grid."""
        return self.row * self.n_lon + self.column

    @property
    def has_repeats(self) -> bool:
        """Whether any cell holds several sites."""
        return len(np.unique(self.cell)) < len(self.cell)

    @property
    def sites(self) -> Sites:
        """The sites, free of their coordinates' rounding."""
        return Sites(self.lat[self.row], self.first + self.lags[self.column])

    @property
    def lags(self) -> Array:
        """Each column's distance east of the first, in degrees."""
        return 360 * np.arange(self.n_lon) / self.n_lon

    @cached_property
    def gaps(self) -> Self:
        """The same grid, with the empty cells as its sites."""
        row, column = np.divmod(np.setdiff1d(np.arange(self.size), self.cell), self.n_lon)
        return replace(self, row=row, column=column)

    @cached_property
    def multiplicity(self) -> Array:
        """The real terms at each order: two, but one at order 0 and at an even grid's last."""
        return np.where(2 * np.arange(self.n_lon // 2 + 1) % self.n_lon == 0, 1.0, 2.0)

    @cached_property
    def separations(self) -> tuple[Array, Index]:
        """The different distances between two rings, in degrees, and which one each pair has."""
        distance = np.abs(self.lat[:, None] - self.lat)
        _, pick, index = np.unique(distance.round(11), return_index=True, return_inverse=True)
        return distance.ravel()[pick], index.reshape(distance.shape)

    def per_ring(self, values: NDArray) -> NDArray:
        """Pick one of each ring's values, which run over the sites along the first axis."""
        return values[np.unique(self.row, return_index=True)[1]]

    def transform(self, columns: Array) -> Complex:
        """Take (site, column) to (order, ring, column) by FFT, with zeros in the gaps."""
        filled = np.zeros((self.n_lon, len(self.lat), columns.shape[1]))
        filled[self.column, self.row] = columns
        return fft.rfft(filled, axis=0)

    def restore(self, spectrum: Complex) -> Array:
        """Undo the FFT along the first axis, so that it runs over the columns."""
        return fft.irfft(spectrum, self.n_lon, axis=0)

"""A field with gaps or uneven sites, thinned to one site in each of some equal cells."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pymc_sphere._checks import fits_in_memory
from pymc_sphere._progress import working
from pymc_sphere.data.convention import sites_of
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.reading import refuse_blanks
from pymc_sphere.sphere.areas import even_sites
from pymc_sphere.sphere.sites import Array, Sites

_FEWEST_CELLS = 50
# A gap is filled from those of this many nearest sites that lie within this many cells' widths.
_NEIGHBOURS, _REACH = 6, 2.5


@dataclass(frozen=True, eq=False)
class Thinned:
    """The sites that are kept, and their values (time, site), with NaN in the gaps."""

    sites: Sites
    values: Array
    cells: int
    #: For each of the field's own sites, whether it has any value.
    observed: NDArray[np.bool_]

    @classmethod
    def of(cls, field: Replicates, cells: int, show: bool) -> Self:
        """Keep each cell's most complete site, if that has half of the times."""
        sites, blanks = sites_of(field.frame), 0
        counts = np.zeros(len(sites), int)
        with working("Finding the gaps", show):
            for _, values in field.blocks():
                present = ~np.isnan(values)
                counts += present.sum(axis=0)
                blanks += int(np.sum(~present.any(axis=1)))
        refuse_blanks(blanks)
        distance, cell = KDTree(even_sites(cells).vectors).query(sites.vectors)
        # A pole's sites differ in their longitudes alone.
        order = np.lexsort((sites.lon % 360, distance.round(12), -counts, cell))
        kept = order[np.unique(cell[order], return_index=True)[1]]
        kept = kept[2 * counts[kept] >= len(field)]
        if len(kept) < min(_FEWEST_CELLS, cells / 2):
            often = ", at half of the times or more," * (len(field) > 1)
            raise ValueError(
                f"The field has values{often} in {len(kept)} of the {cells} cells that the test "
                f"divides the globe into, and it needs {min(_FEWEST_CELLS, cells // 2)}. For a "
                "region, use a planar test such as ps.isotropy.guan_grid."
            )
        values = np.vstack([block[:, kept] for _, block in field.blocks()])
        return cls(sites[kept], values, cells, counts > 0)

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        """Where there is a value."""
        return ~np.isnan(self.values)

    @cached_property
    def _filler(self) -> csr_array:
        """Each gap's weights on the flattened values."""
        (time, site), count = np.nonzero(~self.present), len(self.sites)
        points, wanted = self.sites.vectors, range(2, min(_NEIGHBOURS + 2, count + 1))
        distance, near = (x[site] for x in KDTree(points).query(points, list(wanted)))
        width = np.sqrt(4 * np.pi / self.cells)
        weights = self.present[time[:, None], near] * (distance < _REACH * width)
        weights = weights / np.fmax(distance, width / 2) ** 2
        weights /= np.fmax(weights.sum(axis=1, keepdims=True), 1e-300)
        rows, columns = np.arange(len(site)).repeat(near.shape[1]), time[:, None] * count + near
        return csr_array((weights.ravel(), (rows, columns.ravel())), (len(site), self.values.size))

    def filled(self, anomalies: Array) -> Array:
        """Overwrite the gaps with the mean of their neighbours, or with zero."""
        if not self.present.all():
            anomalies[~self.present] = self._filler @ anomalies.ravel()
        return anomalies

    def filling_errors(self, whole: Array) -> Array:
        """Return errors like those of `filled`, by giving each time the gaps of a distant one."""
        other = np.roll(whole, len(whole) // 2, axis=0)
        return self.filled(other * self.present) - other


class SiteMeans:
    """Least squares for each site's mean, at the times that the site has."""

    def __init__(self, present: NDArray[np.bool_], basis: Array) -> None:
        self._present, self._basis, terms = present, basis, basis.shape[1]
        self._gappy = np.flatnonzero(~present.all(axis=0))
        what = f"A mean of {terms} terms at {len(self._gappy):,} sites with gaps"
        fits_in_memory(3 * len(self._gappy) * terms**2, what, "Lower harmonics.")
        grams = [basis[times].T @ basis[times] for times in present.T[self._gappy]]
        # The ridge stands in for a season that a site never has.
        self._inverses = np.linalg.inv(
            np.reshape(grams, (-1, terms, terms)) + 1e-13 * np.eye(terms)
        )

    def residuals(self, values: Array) -> Array:
        """Return finite values less their means, with zero in the gaps."""
        right = (values * self._present).T @ self._basis
        right[self._gappy] = np.einsum("sij,sj->si", self._inverses, right[self._gappy])
        return (values - self._basis @ right.T) * self._present

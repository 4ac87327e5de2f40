"""The passes over a field's values. Each holds one block of times, so the field may be on disk."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_sphere._checks import fits_in_memory
from pymc_sphere._progress import working
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.whitening import ROUNDING, detrend
from pymc_sphere.sphere.least_squares import Projection
from pymc_sphere.sphere.sites import Array


class Transformed(NamedTuple):
    """All that the tests need of a field, with the times in the order given."""

    #: With shape (harmonic, time).
    coefficients: Array
    #: The differences (pair, time) between some nearest neighbours.
    differences: Array
    #: The first replicate's largest absolute value, which sets the size of rounding errors.
    size: float

    def noise_variance(self, projection: Projection, basis: Array) -> float:
        """Bound the variance that white noise at uneven sites adds to each coefficient.

        The noise is at most the semivariance between neighbours, about a mean with this `basis`.
        """
        if not self.differences.size:
            return 0.0
        semivariance = np.mean(detrend(self.differences, basis) ** 2) / 2
        return float(semivariance * np.sum(projection.areas**2) / (4 * np.pi))


def transform(
    field: Replicates, projection: Projection, lmax: int, show: bool, sd: Array | None = None
) -> Transformed:
    """Take a field to harmonics, after dividing each site by its `sd` if that is given."""
    first, second = _neighbours(projection)
    coefficients, differences = (np.empty((n, len(field))) for n in ((lmax + 1) ** 2, len(first)))
    with working("Taking the field to harmonics", show):
        for times, block in _complete_blocks(field):
            values = block if sd is None else block / sd
            coefficients[:, times] = projection(values, lmax)
            differences[:, times] = (values[:, first] - values[:, second]).T
            if times.start == 0:
                size = float(np.abs(values[0]).max())
    return Transformed(coefficients, differences, size)


def local_sd(field: Replicates, basis: Array, show: bool) -> Array:
    """Return each site's sd about a mean with an orthonormal `basis` (time, term)."""
    terms, sites = basis.shape[1], field.frame.size // len(field)
    fits_in_memory(
        2 * terms * sites, f"M3 with {terms} terms at {sites:,} sites", "Lower harmonics."
    )
    mean, squares = np.zeros((terms, sites)), np.zeros(sites)
    # Sums of squares would save a pass, but lose a small sd to rounding under a large mean.
    with working("Finding each site's variance", show):
        for times, values in _complete_blocks(field):
            mean += basis[times].T @ values
            if times.start == 0:
                floor = ROUNDING * np.abs(values[0])
        for times, values in field.blocks():
            residuals = basis[times] @ mean
            residuals -= values
            squares += np.einsum("ts,ts->s", residuals, residuals)
    sd = np.sqrt(squares / len(field))
    if fixed := np.count_nonzero(sd <= floor):
        raise ValueError(
            f"The field never departs from its mean at {fixed} sites, so model='M3' cannot divide "
            "by their sd. Use model='M1' or 'M2'."
        )
    return sd


def _neighbours(projection: Projection) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair some sites with their nearest. Equal areas need none: their noise has no direction."""
    areas, points = projection.areas, projection.sites.vectors
    if areas.std() < 0.1 * areas.mean():
        return np.empty(0, np.intp), np.empty(0, np.intp)
    chosen = np.searchsorted(np.cumsum(areas), np.linspace(0, 4 * np.pi, 201)[1:-1])
    nearest = KDTree(points, balanced_tree=False).query(points[chosen], k=2)[1]
    # At a repeated site, the site itself need not come first.
    return chosen, np.where(nearest[:, 0] == chosen, nearest[:, 1], nearest[:, 0])


def _complete_blocks(field: Replicates) -> Iterator[tuple[slice, Array]]:
    """Yield the blocks up to the first gap. Then count the gaps, and say why they cannot stay."""
    blanks, gaps = 0, np.zeros(field.frame.size // len(field), dtype=bool)
    for times, values in field.blocks():
        if (missing := np.isnan(values)).any():
            blank = missing.all(axis=1)
            blanks, gaps = blanks + int(blank.sum()), gaps | missing[~blank].any(axis=0)
        elif not blanks and not gaps.any():
            yield times, values
    if gaps.any():
        remedy = (
            f"{gaps.sum()} of the {gaps.size} sites have gaps. If they are few and scattered, fill "
            "them, or drop those sites and pass the rest to ps.field. For a masked field, such as "
            "the ocean alone, test a region with ps.isotropy.guan_grid, which allows holes."
        )
    elif blanks:
        remedy = (
            f"{blanks} replicates are wholly missing. Drop them with "
            "field.dropna('time', how='all')."
        )
    else:
        return
    raise ValueError(
        "The field has missing values, which would make even an isotropic field's harmonics "
        f"depend on direction. {remedy}"
    )

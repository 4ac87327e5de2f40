"""The passes over a field's values. Each holds one block of times, so the field may be on disk."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere._checks import fits_in_memory
from pymc_sphere._progress import working
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.whitening import ROUNDING
from pymc_sphere.sphere.areas import even_sites
from pymc_sphere.sphere.harmonics import harmonic_matrix
from pymc_sphere.sphere.least_squares import Projection
from pymc_sphere.sphere.sites import Array

_PAIRS = 200


class IncompleteError(ValueError):
    """The field has gaps, or its sites leave too much of the globe bare for least squares."""


class Transformed(NamedTuple):
    """All that the tests need of a field, with the times in the order given."""

    #: With shape (harmonic, time).
    coefficients: Array
    #: Series (pair, time) whose variance bounds that of the noise at the sites.
    noise: Array
    #: The first replicate's largest absolute value, which sets the size of rounding errors.
    size: float


def transform(
    field: Replicates, projection: Projection, lmax: int, show: bool, sd: Array | None = None
) -> Transformed:
    """Take a field to harmonics, after dividing each site by its `sd` if that is given."""
    blocks, pairs = [], Neighbours(projection, lmax)
    with working("Taking the field to harmonics", show):
        for times, block in complete_blocks(field):
            values = block if sd is None else block / sd
            blocks.append((series := projection(values, lmax), pairs(values, series)))
            if times.start == 0:
                size = float(np.abs(values[0]).max())
    coefficients, noise = map(np.hstack, zip(*blocks, strict=True))
    return Transformed(coefficients, noise, size)


def local_sd(field: Replicates, basis: Array, show: bool) -> Array:
    """Return each site's sd about a mean with an orthonormal `basis` (time, term)."""
    terms, sites = basis.shape[1], field.frame.size // len(field)
    fits_in_memory(
        2 * terms * sites, f"M3 with {terms} terms at {sites:,} sites", "Lower harmonics."
    )
    mean, squares = np.zeros((terms, sites)), np.zeros(sites)
    # Sums of squares would save a pass, but lose a small sd to rounding under a large mean.
    with working("Finding each site's variance", show):
        for times, values in complete_blocks(field):
            mean += basis[times].T @ values
            if times.start == 0:
                floor = ROUNDING * np.abs(values[0])
        for times, values in field.blocks():
            residuals = basis[times] @ mean
            residuals -= values
            squares += np.einsum("ts,ts->s", residuals, residuals)
    sd = np.sqrt(squares / len(field))
    refuse_fixed(sd <= floor)
    return sd


def refuse_fixed(fixed: np.ndarray) -> None:
    """Refuse M3 if any site is marked as having no sd."""
    if count := np.count_nonzero(fixed):
        raise ValueError(
            f"The field never departs from its mean at {count} sites, so model='M3' cannot divide "
            "by their sd. Use model='M1' or 'M2'."
        )


def refuse_blanks(count: int) -> None:
    """Refuse replicates that have no value."""
    if count:
        raise ValueError(
            f"{count} replicates are wholly missing. Drop them with "
            "field.dropna('time', how='all')."
        )


class Neighbours:
    """Pairs of near sites. Equal areas need none, since their noise has no direction."""

    def __init__(self, projection: Projection, lmax: int) -> None:
        areas, sites = projection.areas, projection.sites
        probes = even_sites(_PAIRS).vectors[: 0 if areas.std() < 0.1 * areas.mean() else None]
        tree = KDTree(points := sites.vectors, balanced_tree=False)
        self._first = tree.query(probes)[1]
        # Leaning toward the probe breaks a grid's ties in the same way in any order of the sites.
        nearest = tree.query(0.999 * points[self._first] + 0.001 * probes, k=2)[1]
        self._second = np.where(nearest[:, 0] == self._first, nearest[:, 1], nearest[:, 0])
        self._steps = np.empty((0, (lmax + 1) ** 2))
        if len(probes):
            ends = (harmonic_matrix(sites[end], lmax) for end in (self._first, self._second))
            self._steps = np.subtract(*ends)

    def __call__(self, values: Array, coefficients: Array) -> Array:
        """Return the differences (pair, time) that the harmonics leave, over √2."""
        differences = (values[:, self._first] - values[:, self._second]).T
        return (differences - self._steps @ coefficients) / np.sqrt(2)


def complete_blocks(field: Replicates) -> Iterator[tuple[slice, Array]]:
    """Yield the blocks up to the first gap. Then count the gaps, and say why they cannot stay."""
    blanks, gaps = 0, np.zeros(field.frame.size // len(field), dtype=bool)
    for times, values in field.blocks():
        if (missing := np.isnan(values)).any():
            blank = missing.all(axis=1)
            blanks, gaps = blanks + int(blank.sum()), gaps | missing[~blank].any(axis=0)
        elif not blanks and not gaps.any():
            yield times, values
    refuse_blanks(blanks)
    if gaps.any():
        raise IncompleteError(
            f"The field has missing values: {gaps.sum()} of the {gaps.size} sites have gaps, which "
            "would make even an isotropic field's harmonics depend on direction. Fill them, or "
            "test it by simulation, as ps.isotropy.sphere_test does by default."
        )

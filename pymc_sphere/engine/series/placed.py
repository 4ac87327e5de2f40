"""A basis at rows that return to the same sites."""

from collections.abc import Callable

import numpy as np

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import BasisComponent
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.sphere.sites import Array


def rows_of(part: BasisComponent, rows: Rows) -> Callable[[Index], Array]:
    """Prepare to give F at some of the rows. It is evaluated once for each distinct site."""
    sites, place = rows.places
    _checks.fits_in_memory(
        2.0 * len(sites) * part.rank,
        f"A term in time with {part.rank:,} functions at {len(sites):,} distinct sites",
        'Use a lower last level, or ps.Matern(along=["time"]).',
    )
    matrix = part.matrix(sites)
    return lambda index: matrix[place[index]]


class Placed:
    """A term's G F at fixed rows, as a factor for each row and the functions at any of them."""

    def __init__(self, part: BasisComponent, rows: Rows) -> None:
        #: Whether the functions depend on the parameters. A weighted sum has G inside it.
        self.changes = bool(rows.weights and part.scaling.ranges)
        self._summed = part.functions(rows) if rows.weights else None
        if self._summed is None:
            self._scale, self._functions = part.scale(rows), rows_of(part.layer, rows)

    def __call__(self, parameters: Parameters) -> tuple[Array, Callable[[Index], Array]]:
        """Return both. The factor has a length of 1 if it is the same for all."""
        if self._summed is None:
            return self._scale(parameters), self._functions
        return np.ones(1), self._summed(parameters).__getitem__

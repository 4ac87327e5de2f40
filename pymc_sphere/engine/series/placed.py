"""A basis at rows that return to the same sites."""

from collections.abc import Callable

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import BasisComponent
from pymc_sphere.solvers.regression import Index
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

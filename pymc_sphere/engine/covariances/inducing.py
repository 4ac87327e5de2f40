"""Inducing points: a few places at which a term's values carry its large scales exactly.

Given its values there, a term is B z plus a residual, for standard normals z. The columns of B are
its covariances with those values, whitened. The residual's covariance is K - B B', and its range is
about the points' spacing.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.matrices import PairwiseMatrix, matrix_of
from pymc_sphere.engine.kernel import KernelComponent, locate
from pymc_sphere.solvers import linalg, unlocked
from pymc_sphere.solvers.patches import farthest
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.vecchia_blocks import central
from pymc_sphere.sphere.sites import Array, distinct_rows

# This many of the data's sites, each far from the others, outline their region.
_OUTLINE = 64
# The points that fill the gaps are picked from this many times as many.
_CANDIDATES = 8
# A term with up to this many times as many places as that has a point at each.
_COMPLETE = 2
# A point is left out if it is less correlated than the first with every other, since it then says
# little of the term around it, or if the others leave less than the second of its variance.
_LEAST_CORRELATION, _REDUNDANT = 0.3, 1e-6


def between(rows: Rows, first: Index, second: Index, shares: Array) -> Rows:
    """Return the points that lie these shares of the way between pairs of rows."""
    pairs, weights = (np.ravel(x, "F") for x in ([first, second], [1 - shares, shares]))
    matrix = csr_array((weights, pairs, np.arange(0, len(pairs) + 1, 2)), (len(first), len(rows)))
    found = Rows.weighted(rows, matrix)
    # Labels have no average, so they are those of the first.
    return Rows(found.sites, rows[first].covariates | found.covariates, found.clock)


def spanned(rows: Rows, points: Array, count: int) -> Rows:
    """Scatter sites over the region that some rows span, gaps and all. They are at `points`."""
    rng = np.random.default_rng(0)
    some = np.lexsort(points.T)[rng.integers(len(points), size=_OUTLINE**2)]
    outline = some[farthest(points[some], _OUTLINE, points.mean(axis=0, keepdims=True))]
    first, second = rng.choice(outline if len(outline) else some, (2, count))
    return between(rows, first, second, rng.random(count))


class InducingPoints(NamedTuple):
    """One term's points."""

    among: PairwiseMatrix
    #: Whether they are all the places at which the term has data, as for stations in time.
    complete: bool

    @classmethod
    def of(cls, kernel: KernelComponent, rows: Rows, count: int) -> "InducingPoints":
        """Spread half the points as the data are, and put the others where those leave gaps."""
        points, place = distinct_rows(locate(rows, kernel.stretch))
        rows = rows[np.unique(place, return_index=True)[1]]
        if len(rows) <= _COMPLETE * count:
            return cls(matrix_of(kernel, rows), True)
        dense = central(points, count // 2)
        some = np.random.default_rng(0).integers(len(rows), size=_CANDIDATES * count)
        candidates = rows[some].joined(spanned(rows, points, _CANDIDATES * count))
        gaps = farthest(locate(candidates, kernel.stretch), count - len(dense), points[dense])
        return cls(matrix_of(kernel, rows[dense].joined(candidates[gaps])), False)


class _Term(NamedTuple):
    number: int
    among: PairwiseMatrix
    #: The inverse of the Cholesky factor of the points' covariance, and the term's columns of B.
    inverse: Array
    columns: slice


class LowRankPart:
    """B at one set of parameters. It leaves out the points that would add little."""

    def __init__(self, inducing: Sequence[InducingPoints], parameters: Parameters) -> None:
        self._parameters, self._terms, self.rank = parameters, list[_Term](), 0
        for number, (among, complete) in enumerate(inducing):
            count = len(among.rows)
            among.add_among(parameters, np.ones(count), matrix := np.zeros((count, count)))
            nearest = np.abs(matrix - np.diag(matrix.diagonal())).max(axis=1)
            used = np.flatnonzero(complete | (nearest > _LEAST_CORRELATION * matrix.diagonal()))
            order, factor = linalg.pivoted_cholesky(matrix[np.ix_(used, used)], _REDUNDANT)
            if len(order):
                among = matrix_of(among.kernel, among.rows[used[order]])
                columns = slice(self.rank, self.rank + len(order))
                self._terms.append(_Term(number, among, linalg.triangular_inverse(factor), columns))
                self.rank = columns.stop

    def __call__(self, rows: Rows, profiles: Array, chosen: Collection[int]) -> Array:
        """Return B' at some rows, for the sum of the terms with these numbers."""
        basis = np.zeros((len(rows), self.rank))
        for number, among, inverse, columns in self._terms:
            if number in chosen:
                cross = np.zeros((len(rows), len(inverse)))
                among.between(rows)(
                    self._parameters, profiles[number], np.ones(len(inverse)), cross
                )
                basis[:, columns] = unlocked.times(inverse, cross.T).T
        return basis.T

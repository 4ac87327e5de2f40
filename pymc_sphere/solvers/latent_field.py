"""A Gaussian field with the precision W'W, given data that add the precision Ω at each site.

A triangle V with V'V near W'W + Ω turns the posterior into nearly white noise. For Vecchia's W it
is the incomplete Cholesky factor on W's own pattern (Schäfer, Katzfuss and Owhadi 2021, SIAM
Journal on Scientific Computing 43). Samplers count its Jacobian, so its error costs only speed.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere._compiled import compiled
from pymc_sphere.solvers import linalg, triangular
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.vecchia_blocks import Blocks
from pymc_sphere.sphere.sites import Array

# Conjugate gradients stop at this share of the squared error that they would start from at zero.
# With many sites that would leave noise in a log density, so the error also has a bound.
_TOLERANCE, _LARGEST_ERROR, _MOST_STEPS = 1e-6, 1e-2, 30
# Sites that nearly coincide can make V unstable. Adding this share of each dropped entry to the
# diagonal mends that (Ajiz and Jennings 1984), but slows the chain, so it is tried only in need.
_COMPENSATIONS, _PROBES, _STIFFEST = (0.0, 0.2, 1.0), 4, 8
# The density jumps where the compensation changes. Beyond this many sites no chain can cross such a
# jump, so one that has been chosen is kept unchecked.
_CROSSABLE = 1000

#: Ω: a sparse matrix, or the diagonal of one that has no more.
Added = Any


class DenseTriangle:
    """The inverse of a lower triangle, or unless `inverted` its transpose."""

    steadying = 0

    def __init__(self, lower: Array, *, inverted: bool) -> None:
        self._lower, self._inverted = np.asfortranarray(np.tril(lower)), inverted
        self.log_determinant = linalg.log_determinant(lower) / (-2 if inverted else 2)

    def apply(self, columns: Array, *, transposed: bool = False) -> Array:
        """Multiply columns."""
        if self._inverted:
            return linalg.whiten(self._lower, columns, transposed=transposed)
        return (self._lower if transposed else self._lower.T) @ columns

    def solve(self, columns: Array, *, transposed: bool = False) -> Array:
        """Undo `apply`."""
        if self._inverted:
            return (self._lower.T if transposed else self._lower) @ columns
        return linalg.whiten(self._lower, columns, transposed=not transposed)

    def given(self, precisions: Added, steadying: int | None = None) -> "DenseTriangle":
        """Return V."""
        total = linalg.inverse(self._lower)
        if precisions.ndim == 2:
            total += precisions.toarray()
        else:
            total.flat[:: len(total) + 1] += precisions
        return DenseTriangle(linalg.cholesky(total), inverted=False)


class SparseTriangle:
    """Vecchia's W, or a matrix with its pattern."""

    #: For a V, the compensation that should serve all the parameters nearby.
    steadying = 0

    def __init__(self, matrix: csr_array, blocks: Blocks, links: list[Index]) -> None:
        """`links` is a list, perhaps still empty, that all triangles of these blocks share."""
        self._matrix, self._blocks, self._links = matrix, blocks, links
        self.log_determinant = float(np.log(matrix.data[matrix.indptr[1:] - 1]).sum())

    def apply(self, columns: Array, *, transposed: bool = False) -> Array:
        """Multiply columns."""
        return triangular.apply(self._matrix, columns, transposed=transposed)

    def solve(self, columns: Array, *, transposed: bool = False) -> Array:
        """Undo `apply`."""
        return triangular.solve(self._matrix, columns, transposed=transposed)

    def given(self, precisions: Added, steadying: int | None = None) -> "SparseTriangle":
        """Return V, with the least compensation from this one on that makes it stable."""
        matrix = self._matrix
        if not self._links:
            self._links.append(_links(self._blocks, matrix.indices, matrix.indptr))
        last, added = matrix.indptr[1:] - 1, np.zeros(matrix.nnz + 1)
        if precisions.ndim == 2:
            added[:-1] = precisions[
                matrix.indices[last].repeat(np.diff(matrix.indptr)), matrix.indices
            ]
        else:
            added[last] = precisions[matrix.indices[last]]
        for step, share in list(enumerate(_COMPENSATIONS))[steadying:]:
            entries = added.copy()
            _eliminate(self._blocks, matrix.data, matrix.indptr, self._links[0], entries, share)
            own = csr_array((entries[:-1], matrix.indices, matrix.indptr), matrix.shape)
            found = SparseTriangle(own, self._blocks, self._links)
            if steadying is not None and len(last) > _CROSSABLE:
                break
            stiffness = _stiffness(self, found, precisions)
            found.steadying = min(step + (not stiffness < _STIFFEST / 2), len(_COMPENSATIONS) - 1)
            if stiffness < _STIFFEST:
                break
        return found


Triangle = DenseTriangle | SparseTriangle


def _precision(prior: Triangle, precisions: Array, columns: Array) -> Array:
    """Apply W'W + Ω."""
    added = precisions @ columns if precisions.ndim == 2 else precisions[:, None] * columns
    return prior.apply(prior.apply(columns), transposed=True) + added


def _stiffness(prior: Triangle, posterior: Triangle, precisions: Array) -> float:
    """Find, by power iteration, the precision of the narrowest direction that V leaves."""
    probe, size = np.sin(np.arange(1.0, precisions.shape[0] + 1) ** 2)[:, None], 0.0
    with np.errstate(all="ignore"):
        for _ in range(_PROBES):
            field = posterior.solve(probe / np.linalg.norm(probe))
            probe = posterior.solve(_precision(prior, precisions, field), transposed=True)
            size = float(np.linalg.norm(probe))
    return size


@compiled
def _links(blocks: Blocks, indices: Index, starts: Index) -> Index:
    """Find each pair of a block's given sites among W's entries. Others get the place after all."""
    rows, marks = np.empty(len(starts) - 1, np.intp), np.full(len(starts) - 1, -1)
    for row in range(len(rows)):
        rows[indices[starts[row + 1] - 1]] = row
    links, first = np.full(np.sum(blocks.given * (blocks.given + 1) // 2), len(indices)), 0
    for k in range(len(blocks.given)):
        sites = blocks.sites[blocks.edges[k] : blocks.edges[k] + blocks.given[k]]
        for a in range(len(sites)):
            marks[sites[a]] = a
        for a in range(len(sites)):
            for entry in range(starts[rows[sites[a]]], starts[rows[sites[a]] + 1]):
                b = marks[indices[entry]]
                if b >= 0:
                    links[first + max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] = entry
        marks[sites] = -1
        first += len(sites) * (len(sites) + 1) // 2
    return links


@compiled
def _eliminate(
    blocks: Blocks, data: Array, starts: Index, links: Index, entries: Array, share: float
) -> None:
    """Overwrite Ω with V, from the last block to the first. Each passes on what it learned."""
    end, first = len(starts) - 1, len(links)
    for k in range(len(blocks.given) - 1, -1, -1):
        size, given = blocks.edges[k + 1] - blocks.edges[k], blocks.given[k]
        front, end = np.zeros((size, size)), end - size + given
        first -= given * (given + 1) // 2
        diagonal = np.empty(size)
        for a in range(size):
            own = links[first + a * (a + 3) // 2] if a < given else starts[end + a - given] + a
            diagonal[a] = entries[own]
        for i in range(size - 1, given - 1, -1):
            prior, row = data[starts[end + i - given] :], entries[starts[end + i - given] :]
            learned = max(front[i, i] + row[i], 0.0)
            pivot = np.sqrt(learned + prior[i] * prior[i])
            for a in range(i):
                # What was dropped can break Cauchy and Schwarz's bound, and that error would grow.
                bound = np.sqrt(learned * max(diagonal[a] + front[a, a], 0.0))
                cross = min(max(front[i, a] + row[a], -bound), bound)
                row[a] = (cross + prior[i] * prior[a]) / pivot
            row[i] = pivot
            for a in range(i):
                into, up, down = front[a], prior[a], row[a]
                for b in range(a + 1):
                    into[b] += up * prior[b] - down * row[b]
        for a in range(given):
            for b in range(a + 1):
                link = links[first + a * (a + 1) // 2 + b]
                entries[link] += front[a, b]
                if share and link == len(entries) - 1:
                    # This is bounded and continuous, even where rounding has left no variance.
                    one, other = max(front[a, a], 0.0), max(front[b, b], 0.0)
                    extra = share * min(abs(front[a, b]) / (np.sqrt(one * other) + 1e-300), 1.0)
                    entries[links[first + a * (a + 3) // 2]] += extra * one
                    entries[links[first + b * (b + 3) // 2]] += extra * other


def conditional_means(
    prior: Triangle, posterior: Triangle, precisions: Array, right: Array, start: Array | None
) -> Array:
    """Solve (W'W + Ω) x = right by conjugate gradients, with V as the preconditioner."""
    apply = partial(_precision, prior, precisions)

    def squares(columns: Array) -> Array:
        return np.einsum("ij,ij->j", columns, columns) + 1e-300

    white = posterior.solve(right, transposed=True)
    enough, solution = (
        np.minimum(_TOLERANCE * squares(white), _LARGEST_ERROR),
        np.zeros(right.shape),
    )
    if start is not None:
        solution, white = start.copy(), posterior.solve(right - apply(start), transposed=True)
    way, size = white, squares(white)
    for _ in range(_MOST_STEPS):
        if np.all(size <= enough + 1e-299):
            break
        step = posterior.solve(way)
        turned = posterior.solve(apply(step), transposed=True)
        length = size / (np.einsum("ij,ij->j", way, turned) + 1e-300)
        solution += length * step
        white = white - length * turned
        before, size = size, squares(white)
        way = white + size / before * way
    return solution

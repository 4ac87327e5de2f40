"""Vecchia's approximation: its factor, its fields and local kriging.

The joint density is a product of conditional densities, each cut down to a few neighbours (Vecchia
1988, JRSS B 50). That is again a normal distribution, with the sparse precision W'W.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere._threads import share
from pymc_sphere.solvers import vecchia_kernels as kernels
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.noise_weights import move_weights, normals
from pymc_sphere.solvers.regression import Gradients, Index, Sequential
from pymc_sphere.solvers.tables import Tabulated
from pymc_sphere.solvers.vecchia_blocks import Blocks, NeighbourSearch, columns_of
from pymc_sphere.sphere.sites import Array, distinct_rows

# A thread's lot has at least this many sites times their blocks' size, or some milliseconds' work.
_WORK, _MOST_LOTS = 2**18, 8


def variance(tables: Any, scales: Any) -> Any:
    """Return the variance at each site, without noise. Like `noisy`, it takes tensors too."""
    return (tables[:, 0, 0][:, None] * scales**2).sum(axis=0)


def noisy(
    tables: Any, scales: Any, metric: Any, noise: Any = 0.0, jitter: float = JITTER
) -> Tabulated:
    """Return the covariance of the terms, with noise of the given variance."""
    return Tabulated(tables, scales, variance(tables, scales) * (1 + jitter) + noise, metric)


def _shared(loop: Callable, blocks: Blocks, *arguments: Any) -> list:
    """Run a loop over lots of blocks. The lots, and so the results, are the same on any machine."""
    count, work = len(blocks.given), len(blocks.sites) * blocks.largest
    lots = 2 ** int(np.log2(min(max(work // _WORK, 1), _MOST_LOTS)))
    edges = [count * k // lots for k in range(lots + 1)]
    return share(lambda ends: loop(*ends, blocks, *arguments), list(pairwise(edges)))


def whitening_matrix(blocks: Blocks, kernel: Tabulated) -> csr_array:
    """Return W, with a row for each of the blocks' own sites and a column for each point."""
    _shared(kernels.rows, blocks, kernel, data := np.empty(blocks.starts[-1]))
    shape = blocks.rows[-1], len(kernel.diagonal)
    return csr_array((data, columns_of(blocks), blocks.starts), shape=shape)


def whitened(blocks: Blocks, kernel: Tabulated, columns: Array) -> tuple[Array, Array]:
    """Return W times the columns, and the log of each row's conditional sd."""
    result, inverse = np.empty((blocks.rows[-1], columns.shape[1])), np.empty(blocks.rows[-1])
    _shared(kernels.whiten, blocks, kernel, np.ascontiguousarray(columns), result, inverse)
    with np.errstate(divide="ignore"):
        return result, -np.log(inverse)


def _definite(result: Any) -> Any:
    if not np.isfinite(result).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return result


class VecchiaFactor(Sequential):
    """The approximate covariance of the blocks' points."""

    def __init__(
        self,
        blocks: Blocks,
        kernel: Tabulated,
        tabled: np.ndarray | None = None,
        jitter: float = JITTER,
    ) -> None:
        """`gradients` differentiates the tables of the terms that are `tabled`, and the jitter."""
        self._blocks, self._kernel, self._jitter = blocks, kernel, jitter
        self._tabled = np.zeros(len(kernel.tables), bool) if tabled is None else tabled

    @cached_property
    def matrix(self) -> csr_array:
        """W."""
        matrix = whitening_matrix(self._blocks, self._kernel)
        _definite(matrix.data)
        return matrix

    def conditionals(self, columns: Array) -> tuple[Array, Array]:
        """Return W times the columns, and the log of each row's conditional sd."""
        result, logs = whitened(self._blocks, self._kernel, columns)
        return result, _definite(logs)

    def precision(self, columns: Array) -> tuple[Array, Array]:
        """Return W'W times the columns, and its diagonal."""
        matrix = self.matrix
        diagonal = _definite(np.bincount(matrix.indices, matrix.data**2))
        return matrix.T @ (matrix @ columns), diagonal

    def solver(self) -> Callable[[Array], Array]:
        """Prepare to apply W'W many times."""
        matrix, transposed = self.matrix, self.matrix.T
        return lambda columns: transposed @ (matrix @ columns)

    def move_weights(self, residuals: Array, *others: Any) -> Array:
        """Move the weights of t noise, as `DiagonalFactor` does."""
        blocks = self._blocks
        # Each block's normal, and then the reciprocal of that of its given sites.
        sizes = np.column_stack([np.diff(blocks.edges), blocks.given]).ravel()
        edges, corners = (np.append(0, np.cumsum(x)) for x in (sizes, sizes**2))
        shifts = np.repeat(np.repeat(blocks.edges[:-1], 2) - edges[:-1], sizes)
        sites, flat = blocks.sites[np.arange(edges[-1]) + shifts], np.empty(corners[-1])
        kernels.precisions(blocks, self._kernel, corners, flat)
        signs = np.tile([1.0, -1.0], len(blocks.given))
        return move_weights(normals(sites, edges, corners, signs, flat, residuals), *others)

    def gradients(self, columns: Array) -> Gradients:
        """Differentiate the log density of independent columns."""
        kernel, columns = self._kernel, np.ascontiguousarray(columns)
        white, inverse = np.empty(columns.shape), np.empty(len(columns))
        arguments = kernel, columns, white, inverse, self._tabled
        by, *others = _shared(kernels.gradients, self._blocks, *arguments)
        for other in others:
            for total, part in zip(by, other, strict=True):
                total += part
        log_density = columns.shape[1] * np.log(inverse).sum() - np.vdot(white, white) / 2
        own = kernel.scales**2 * by.diagonal * (1 + self._jitter)
        by.tables[:, 0, 0] += own.sum(axis=1)
        by_terms = kernel.scales * by.scales + 2 * kernel.tables[:, 0, :1] * own
        return Gradients(
            _definite(log_density), by.columns, by_terms, by.diagonal, (by.tables, by.metric)
        )

    def sensitivities(self, column: Array, term: int, noise: Array) -> list[Any]:
        """Differentiate each conditional mean, over its sd, and log sd, in a term's log scales."""
        kernel = self._kernel
        own, pattern = kernel.tables[term, 0, 0] * kernel.scales[term] ** 2, self.matrix
        entries, column = np.empty((2, pattern.nnz)), np.ascontiguousarray(column[:, None])
        own = own * (1 + self._jitter) + noise
        kernels.sensitivities(self._blocks, kernel, column, term, own, entries)
        return [csr_array((x, pattern.indices, pattern.indptr), pattern.shape) for x in entries]


class Neighbourhoods:
    """The data near any new sites. Values at one place count as one neighbour, by their mean."""

    def __init__(self, points: Array, neighbors: int) -> None:
        places, self._place = distinct_rows(points)
        self._search = NeighbourSearch(places, neighbors)

    def of(self, new: Array) -> tuple[Index, Index, Blocks]:
        """Return the sites that are used, each one's point in the blocks, and the blocks."""
        places, blocks = self._search(new)
        used = np.flatnonzero(np.isin(self._place, places))
        return used, np.searchsorted(places, self._place[used]), blocks


def _pooled(old: Tabulated, new: Tabulated, place: Index) -> tuple[Array, Tabulated]:
    """Return each value's share in its place's mean, and the covariance of means and new sites.

    For one term, these shares lose nothing of what the values say about the field.
    """
    add_up = csr_array((np.ones(len(place)), (place, np.arange(len(place))))).dot
    signal = variance(old.tables, old.scales)
    excess = old.diagonal - signal
    weights = np.sqrt(signal) / excess
    shares = weights / add_up(weights)[place]
    scales = add_up((shares * old.scales).T).T
    diagonal = variance(old.tables, scales) + add_up(shares**2 * excess)
    both = np.concatenate([scales, new.scales], axis=1), np.concatenate([diagonal, new.diagonal])
    return shares, Tabulated(old.tables, *both, old.metric)


def kriging_weights(
    blocks: Blocks, place: Index, old: Tabulated, new: Tabulated
) -> tuple[csr_array, Array]:
    """Return the weights (new site, used site), and the variances that they leave."""
    shares, kernel = _pooled(old, new, place)
    matrix = whitening_matrix(blocks, kernel._replace(scales=np.ascontiguousarray(kernel.scales)))
    # A row of W is (-weights, 1) / sd.
    sd = _definite(1 / matrix.data[matrix.indptr[1:] - 1])
    matrix.data *= np.repeat(-sd, np.diff(matrix.indptr))
    entries = shares, (place, np.arange(len(place)))
    return matrix @ csr_array(entries, shape=(matrix.shape[1], len(place))), sd**2

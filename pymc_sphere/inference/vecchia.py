"""The Matérn by Vecchia's approximation: its likelihood, its fields and local kriging.

The joint density is a product of conditional densities, each cut down to a few neighbours (Vecchia
1988, JRSS B 50). That is again a normal distribution, with the sparse precision W'W. Everything
here works on values divided by σ g, whose covariance is the correlation plus a diagonal excess.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere.inference import vecchia_kernels as kernels
from pymc_sphere.inference.matern_likelihood import JITTER
from pymc_sphere.inference.regression import Group, Parameters, Regression, Solved
from pymc_sphere.inference.vecchia_blocks import Blocks, Index, NeighbourSearch, ordered_blocks
from pymc_sphere.sphere.sites import Array, Sites


def excess_variance(scale: Any, noise: Any) -> Any:
    """Return what a value divided by its `scale` has on the diagonal, beyond 1."""
    return JITTER + (noise / scale) ** 2


def whitening_matrix(blocks: Blocks, table: Array, excess: Array) -> csr_array:
    """Return W, with a row for each of the blocks' own sites and a column for each point."""
    sizes = np.diff(blocks.edges)
    position = np.arange(len(blocks.sites)) - np.repeat(blocks.edges[:-1], sizes)
    starts = np.append(0, np.cumsum(position[position >= np.repeat(blocks.given, sizes)] + 1))
    data, indices = np.empty(starts[-1]), np.empty(starts[-1], np.intp)
    kernels.rows(blocks, table, excess, data, indices)
    return csr_array((data, indices, starts), shape=(len(starts) - 1, len(excess)))


def colour(matrix: csr_array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve W x = columns, or W' x = columns."""
    solve = kernels.colour_transposed if transposed else kernels.colour
    return solve(matrix.data, matrix.indices, matrix.indptr, np.ascontiguousarray(columns))


def _definite(result: Any) -> Any:
    if not np.isfinite(result).all():
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return result


class VecchiaLikelihood:
    """The approximate likelihood, with its own blocks for each pattern of gaps."""

    def __init__(self, data: Regression, neighbors: int) -> None:
        self.data = data
        self._blocks = [ordered_blocks(group.sites.vectors, neighbors) for group in data.groups]

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        table, log_determinant, moments = kernels.cubics(parameters), 0.0, []
        for group, blocks in zip(self.data.groups, self._blocks, strict=True):
            scale = parameters["sigma"] * group.profile(parameters)
            columns = np.divide(group.columns, scale[:, None], order="C")
            excess = excess_variance(scale, parameters["tau"])
            whitened, own = kernels.whiten(blocks, table, excess, columns)
            log_determinant += len(group.replicates) * (_definite(own) + 2 * np.log(scale).sum())
            moments.append(group.moments(whitened))
        return Solved(log_determinant, np.sum(moments, axis=0))

    def precision(self, parameters: Parameters, residuals: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        table, (weighted, diagonal) = kernels.cubics(parameters), np.ones((2, *residuals.shape))
        for group, blocks in zip(self.data.groups, self._blocks, strict=True):
            scale = parameters["sigma"] * group.profile(parameters)
            matrix = whitening_matrix(blocks, table, excess_variance(scale, parameters["tau"]))
            own = np.ix_(group.replicates, group.present)
            weighted[own] = (matrix.T @ (matrix @ (residuals[own] / scale).T)).T / scale
            diagonal[own] = _definite(np.bincount(matrix.indices, matrix.data**2)) / scale**2
        return weighted, diagonal


class VecchiaField:
    """The field without noise or profile. Repeated sites are one place, with one value."""

    def __init__(self, sites: Sites, neighbors: int) -> None:
        places, self.place = sites.distinct()
        self.blocks, self.excess = ordered_blocks(places, neighbors), np.full(len(places), JITTER)

    def factor(self, parameters: Parameters) -> csr_array:
        """Return the W of the field itself."""
        matrix = whitening_matrix(self.blocks, kernels.cubics(parameters), self.excess)
        matrix.data /= parameters["sigma"]
        _definite(matrix.data)
        return matrix

    def draw(self, factor: csr_array, count: int, rng: np.random.Generator) -> Array:
        """Draw fields, with shape (site, count)."""
        return colour(factor, rng.standard_normal((len(self.excess), count)))[self.place]

    def __call__(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw fields, with shape (count, site)."""
        return self.draw(self.factor(parameters), count, rng).T


class Neighbourhoods:
    """The data near any new sites. Values at one place count as one neighbour, by their mean."""

    def __init__(self, sites: Sites, neighbors: int) -> None:
        places, self._place = sites.distinct()
        self._search = NeighbourSearch(places, neighbors)

    def of(self, new: Sites) -> tuple[Index, Index, Blocks]:
        """Return the sites that are used, each one's point in the blocks, and the blocks."""
        places, blocks = self._search(new.vectors)
        used = np.flatnonzero(np.isin(self._place, places))
        return used, np.searchsorted(places, self._place[used]), blocks


class LocalKriger:
    """Kriging of each new site from its own neighbours among a group's sites."""

    def __init__(self, group: Group, neighbourhoods: Neighbourhoods, new: Sites) -> None:
        #: The group's sites that any prediction reads.
        self.used, self._place, self._blocks = neighbourhoods.of(new)
        self._profile_basis = group.profile_basis[self.used]
        self._last: tuple[Parameters, csr_array, Array] | None = None

    def weights(self, parameters: Parameters) -> tuple[csr_array, Array]:
        """Return the weights (new site, used site) and the variances. The last are remembered."""
        if self._last is None or self._last[0] is not parameters:
            sigma, place = parameters["sigma"], self._place
            profile = np.exp(self._profile_basis @ parameters["eta"])
            precision = 1 / excess_variance(sigma * profile, parameters["tau"])
            pooled = np.bincount(place, precision)
            excess = np.append(1 / pooled, np.full(len(self._blocks.given), JITTER))
            matrix = whitening_matrix(self._blocks, kernels.cubics(parameters), excess)
            # A row of W is (-weights, 1) / sd.
            sd = _definite(1 / matrix.data[matrix.indptr[1:] - 1])
            matrix.data *= np.repeat(-sd, np.diff(matrix.indptr))
            shares = precision / pooled[place] / profile, (place, np.arange(len(place)))
            pooling = csr_array(shares, shape=(len(excess), len(place)))
            self._last = parameters, matrix @ pooling, (sigma * sd) ** 2
        return self._last[1:]

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige each column of data. Return shape (new site, column), and the variance."""
        weights, variance = self.weights(parameters)
        return weights @ columns[self.used], variance

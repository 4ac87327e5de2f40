"""The needlet model's likelihood with the coefficients integrated out.

Write A = F M, where F has full column rank ρ, and let H = F'G²F. The least-squares estimate
â = H⁻¹F'Gz is normal with covariance C = M diag(V) M' + τ²H⁻¹, and the residual z - GFâ is
independent noise. So nothing larger than ρ x ρ is factored.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, eigvalsh, svd

from pymc_sphere.inference import linalg
from pymc_sphere.inference.regression import Group, Parameters, Regression, Solved
from pymc_sphere.sphere.basis import Block, NeedletBasis, multiply, multiply_transposed
from pymc_sphere.sphere.gram import HarmonicGram
from pymc_sphere.sphere.sites import Array, Sites
from pymc_sphere.sphere.windows import band

Gram = Callable[[Array], Array]

# Inverting H costs as many digits as its condition number has.
_WORST_CONDITION = 1e6
# Directions that the sites see less than this, relative to the best seen, are rounding error.
_RANK_TOLERANCE = 1e-11
# Above this many sites x columns², a Gram matrix is faster by transform than by dense product.
_DENSE_WORK = 1e8


class _ScaledGram:
    """The Gram matrix of harmonics that are each multiplied by a factor."""

    def __init__(self, gram: HarmonicGram, factor: Array) -> None:
        self.gram, self.scale = gram, np.outer(factor, factor)

    def __call__(self, weights: Array) -> Array:
        gram = self.gram(weights)
        gram *= self.scale
        return gram.T


def _harmonic_gram(matrix: Array, sites: Sites, degrees: tuple[int, int], factor: Array) -> Gram:
    """Choose the faster way to the Gram matrices of `matrix`, the harmonics times `factor`."""
    if matrix.size * matrix.shape[1] <= _DENSE_WORK:
        return partial(linalg.weighted_gram, matrix)
    return _ScaledGram(HarmonicGram(sites, degrees[1], degrees[0]), factor)


class Projected(NamedTuple):
    """Everything that depends on the parameters through η alone."""

    eta: Array
    factor: Array
    inverse: Array
    estimate: Array
    residual_moments: Array

    def less_mean(self, shift: Array) -> Array:
        """Return each replicate's â, with the mean taken out."""
        z, x = np.hsplit(self.estimate, [self.estimate.shape[1] - len(shift)])
        return z - (x @ shift)[:, None]


class GroupLikelihood:
    """The likelihood of replicates that share their sites."""

    def __init__(self, basis: NeedletBasis, group: Group, node_grams: list[Gram]) -> None:
        self.group = group
        harmonics = basis.harmonics(group.sites)
        site_gram = _harmonic_gram(
            harmonics, group.sites, (basis.lmin, basis.lmax), np.ones(basis.rank)
        )
        if len(harmonics) >= basis.rank and _well_conditioned(site_gram(np.ones(len(harmonics)))):
            self.left, self.blocks = harmonics, basis.blocks
            self.site_gram, self.node_grams = site_gram, node_grams
        else:
            # Few sites, or a region: keep only the combinations of harmonics that the sites see.
            u, s, vt = svd(harmonics, full_matrices=False)
            rank = np.count_nonzero(s > _RANK_TOLERANCE * s[0])
            self.left, right = np.ascontiguousarray(u[:, :rank]), s[:rank, None] * vt[:rank]
            self.blocks = [
                Block(slice(0, rank), columns, np.asfortranarray(right[:, rows] @ matrix))
                for rows, columns, matrix in basis.blocks
            ]
            self.site_gram = partial(linalg.weighted_gram, self.left)
            self.node_grams = [partial(linalg.weighted_gram, b.matrix.T) for b in self.blocks]
        self._projected: Projected | None = None
        self._weights: Array = np.empty(0)
        self._level_grams: Array = np.empty(0)

    def project(self, parameters: Parameters) -> Projected:
        """Fit the data by least squares."""
        if self._projected is None or not np.array_equal(self._projected.eta, parameters["eta"]):
            g, columns = self.group.profile(parameters)[:, None], self.group.columns
            factor = linalg.cholesky(self.site_gram(g[:, 0] ** 2))
            estimate = linalg.solve(factor, self.left.T @ (g * columns))
            moments = self.group.moments(columns - g * (self.left @ estimate))
            self._projected = Projected(
                parameters["eta"].copy(), factor, linalg.inverse(factor), estimate, moments
            )
        return self._projected

    def grams(self, weights: Array) -> Array:
        """Return M_j diag(w_j) M_j', flattened, with shape (row of weights, level, entry)."""
        if not np.array_equal(self._weights, weights):
            # An interruption must not leave half-written matrices on record.
            rank, self._weights = self.left.shape[1], np.empty(0)
            if len(self._level_grams) != len(weights):
                self._level_grams = np.zeros((len(weights), len(self.blocks), rank * rank))
            for grams, w in zip(self._level_grams, weights, strict=True):
                for flat, gram, block in zip(grams, self.node_grams, self.blocks, strict=True):
                    flat.reshape(rank, rank).T[block.rows, block.rows] = gram(w[block.columns])
            self._weights = weights.copy()
        return self._level_grams

    def factor(self, projected: Projected, grams: Array, parameters: Parameters) -> Array:
        """Return the Cholesky factor of one replicate's C."""
        noise, inverse = parameters["tau"] ** 2, projected.inverse
        flat = blas.dgemv(1.0, grams.T, parameters["sigma"] ** 2, noise, inverse.ravel("F"))
        return linalg.cholesky(flat.reshape(inverse.shape).T)

    def solve(self, parameters: Parameters, weights: Array) -> Solved:
        """Factor C for each row of weights. A single row stands for all the replicates."""
        projected, noise = self.project(parameters), parameters["tau"] ** 2
        count, (sites, rank) = len(self.group.replicates), self.left.shape
        share = count // len(weights)
        log_determinant = count * (
            (sites - rank) * np.log(noise) + linalg.log_determinant(projected.factor)
        )
        moments, factors = projected.residual_moments / noise, []
        for k, grams in enumerate(self.grams(weights)):
            factors.append(factor := self.factor(projected, grams, parameters))
            estimate = np.hstack(
                [projected.estimate[:, k * share : (k + 1) * share], projected.estimate[:, count:]]
            )
            moments += self.group.moments(linalg.whiten(factor, estimate), share)
            log_determinant += share * linalg.log_determinant(factor)
        return Solved(log_determinant, moments, (projected, factors))

    def precision(self, solved: Solved, tau: Array, residuals: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        # With B = H⁻¹F'G, which gives â, Σ⁻¹ = (I - GFB) / τ² + B'C⁻¹B.
        projected, factors = solved.factors
        design = self.left * self.group.profile({"eta": projected.eta})[:, None]
        estimator = linalg.solve(projected.factor, design.T)
        weighted = (residuals - residuals @ estimator.T @ design.T) / tau**2
        diagonal = np.tile(1 - np.vecdot(design, estimator.T), (len(residuals), 1)) / tau**2
        for rows, factor in zip(
            np.split(np.arange(len(residuals)), len(factors)), factors, strict=True
        ):
            root = linalg.whiten(factor, estimator)
            weighted[rows] += residuals[rows] @ root.T @ root
            diagonal[rows] += np.square(root).sum(axis=0)
        return weighted, diagonal

    def draw(
        self, solved: Solved, variance: Array, tau: Array, shift: Array, rng: np.random.Generator
    ) -> Array:
        """Draw c by Matheron's rule: a prior draw, corrected by the kriged misfit of its â."""
        projected, factors = solved.factors
        count = len(self.group.replicates)
        coefficients = np.sqrt(variance) * rng.standard_normal((count, variance.shape[1]))
        noise = rng.standard_normal((len(projected.factor), count))
        misfit = (
            projected.less_mean(shift)
            - multiply(self.blocks, coefficients).T
            - tau * linalg.whiten(projected.factor, noise, transposed=True)
        )
        parts = zip(factors, np.split(misfit, len(factors), axis=1), strict=True)
        kriged = np.hstack([linalg.solve(factor, part) for factor, part in parts])
        return coefficients + variance * multiply_transposed(self.blocks, kriged.T)


def gaussian_counterpart(parameters: Parameters) -> Parameters:
    """Give σ the t coefficients' standard deviation."""
    # The variance diverges as ν falls to 2, while that of any actual sample stays modest.
    nu = max(float(parameters["nu"]), 2.7)
    return parameters | {"sigma": parameters["sigma"] * np.sqrt(nu / (nu - 2))}


def _well_conditioned(gram: Array) -> bool:
    eigenvalues = eigvalsh(gram, lower=True)
    return eigenvalues[0] * _WORST_CONDITION > eigenvalues[-1]


class NeedletLikelihood:
    """The likelihood given the mixing weights w = V / σ², with shape (replicate, needlet).

    Without weights, the coefficients are Gaussian, with the t distribution's variance if there is
    a ν among the parameters.
    """

    def __init__(self, basis: NeedletBasis, data: Regression) -> None:
        self.basis, self.data = basis, data
        node_grams = [
            _harmonic_gram(
                block.matrix.T,
                Sites.from_vectors(nodes),
                band(level),
                window[block.rows] * np.sqrt(4 * np.pi / len(nodes)),
            )
            for (level, nodes), block, window in zip(
                basis.nodes.items(), basis.blocks, basis.harmonic_windows, strict=True
            )
        ]
        self.groups = [GroupLikelihood(basis, group, node_grams) for group in data.groups]
        self._ones = np.ones((1, basis.size))

    def solve(self, parameters: Parameters, weights: Array | None = None) -> Solved:
        """Factor the data's covariance."""
        if weights is None and "nu" in parameters:
            parameters = gaussian_counterpart(parameters)
        parts = [part.solve(parameters, self._rows(weights, part)) for part in self.groups]
        log_determinant = sum(part.log_determinant for part in parts)
        return Solved(log_determinant, np.sum([part.moments for part in parts], axis=0), parts)

    def draw(
        self,
        solved: Solved,
        parameters: Parameters,
        weights: Array | None,
        mean_coefficients: Array,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the needlet coefficients given all else, with shape (replicate, needlet)."""
        coefficients = np.empty((len(self.data.values), self.basis.size))
        scale = parameters["sigma"][self.basis.level_index] ** 2
        shift = mean_coefficients - self.data.rough
        for part, factored in zip(self.groups, solved.factors, strict=True):
            coefficients[part.group.replicates] = part.draw(
                factored, scale * self._rows(weights, part), parameters["tau"], shift, rng
            )
        return coefficients

    def precision(self, parameters: Parameters, residuals: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, given any `V_raw` among the parameters."""
        weights = parameters["V_raw"].reshape(len(residuals), -1) if "V_raw" in parameters else None
        weighted, diagonal = np.ones((2, *residuals.shape))
        for part, solved in zip(self.groups, self.solve(parameters, weights).factors, strict=True):
            own = np.ix_(part.group.replicates, part.group.present)
            weighted[own], diagonal[own] = part.precision(solved, parameters["tau"], residuals[own])
        return weighted, diagonal

    def _rows(self, weights: Array | None, part: GroupLikelihood) -> Array:
        return self._ones if weights is None else weights[part.group.replicates]

"""Two forms of the collapsed likelihood of replicates that share their sites.

The data are z = G F a + e, where a = M c has covariance K = M diag(V) M'. With H = F'G²F, neither
form factors anything larger than H.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sphere.inference import linalg
from pymc_sphere.inference.needlet_design import Design
from pymc_sphere.inference.regression import Parameters, Solved
from pymc_sphere.sphere.basis import Block, multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array

#: Maps one level's weights to the lower triangle of M_j diag(w_j) M_j'.
Gram = Callable[[Array], Array]

#: The most that rounding may move the log-likelihood, by a pessimistic estimate.
TOLERANCE = 1e-3


def less_mean(columns: Array, shift: Array) -> Array:
    """Take the mean out of each replicate's column, where the last columns are those of X."""
    count = columns.shape[1] - len(shift)
    return columns[:, :count] - (columns[:, count:] @ shift)[:, None]


def _split(columns: Array, parts: int) -> Array:
    """Split columns into equal parts, along a new first axis."""
    return columns.reshape(len(columns), parts, -1).swapaxes(0, 1)


class Form(ABC):
    """What the forms share. A single row of weights stands for all the replicates."""

    def __init__(self, design: Design, blocks: list[Block], node_grams: list[Gram]) -> None:
        self.design, self.group, self.blocks = design, design.group, blocks
        self._node_grams = node_grams
        self._total = self.group.moments(self.group.columns)
        # The last η and the last weights, with what depends on them alone.
        self._projected: dict[bytes, Any] = {}
        self._pinned: dict[bytes, Any] = {}
        self._grams: tuple[bytes | None, list[list[Array]]] = None, []

    def project(self, eta: Array) -> Any:
        """Return everything that depends on the parameters through η alone."""
        if (key := eta.tobytes()) not in self._projected | self._pinned:
            self._projected = {key: self._project(eta.copy())}
        return (self._projected | self._pinned)[key]

    def pin(self, eta: Array) -> None:
        """Keep the work for an η that is often returned to."""
        self._pinned = {eta.tobytes(): self.project(eta)}

    def _level_grams(self, weights: Array) -> list[list[Array]]:
        if self._grams[0] != weights.tobytes():
            self._grams = None, []  # Frees the old ones first.
            pairs = list(zip(self._node_grams, self.blocks, strict=True))
            grams = [[gram(w[block.columns]) for gram, block in pairs] for w in weights]
            self._grams = weights.tobytes(), grams
        return self._grams[1]

    def _add_prior(self, matrix: Array, grams: list[Array], sigma: Array) -> Array:
        """Add K to a matrix."""
        for gram, block, scale in zip(grams, self.blocks, sigma, strict=True):
            linalg.add_block(matrix, block.rows.start, gram, scale**2)
        return matrix

    def _shares(self, columns: Array, weights: Array) -> Iterator[tuple[int, Array, list[Array]]]:
        """For each row of weights, yield its number of replicates, their columns, and its grams."""
        count = len(self.group.replicates)
        share = count // len(weights)
        for k, grams in enumerate(self._level_grams(weights)):
            own = columns[:, k * share : (k + 1) * share]
            yield share, columns if share == count else np.hstack([own, columns[:, count:]]), grams

    def draw(
        self,
        solved: Solved,
        variance: Array,
        tau: Array,
        shift: Array,
        rng: np.random.Generator | None,
    ) -> Array:
        """Draw c by Matheron's rule. Without an `rng`, return its mean."""
        count = len(self.group.replicates)
        coefficients, prior = np.zeros((1, 1)), np.zeros((self.design.rank, count))
        noise = prior
        if rng is not None:
            coefficients = np.sqrt(variance) * rng.standard_normal((count, variance.shape[1]))
            prior, noise = multiply(self.blocks, coefficients).T, rng.standard_normal(prior.shape)
        dual = self._dual(solved, tau, shift, prior, noise)
        return coefficients + variance * multiply_transposed(self.blocks, dual.T)

    def precision(self, solved: Solved, tau: Array, residuals: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        projected, factors = solved.factors
        g = self.group.profile({"eta": projected.eta})
        shares = np.split(np.arange(len(residuals)), len(factors))
        diagonal, pulled = np.empty(residuals.shape), np.zeros((self.design.rank, len(residuals)))
        for part, rows in self.design.rows():
            rows = rows.T * g[part]
            pulled += rows @ residuals[:, part].T
            for own, factor in zip(shares, factors, strict=True):
                diagonal[own, part] = self._diagonal(projected, factor, tau, rows)
        series = np.hstack(
            [
                self._posterior_mean(projected, factor, tau, pulled[:, own])
                for own, factor in zip(shares, factors, strict=True)
            ]
        )
        return (residuals - g * self.design.apply(series).T) / tau**2, diagonal

    @abstractmethod
    def solve(self, parameters: Parameters, weights: Array) -> Solved:
        """Factor the covariance for each row of weights."""

    @abstractmethod
    def _project(self, eta: Array) -> Any: ...

    @abstractmethod
    def _dual(self, solved: Solved, tau: Array, shift: Array, prior: Array, noise: Array) -> Array:
        """Return K⁻¹ (a - prior), for a posterior draw of a that the `noise` decides."""

    @abstractmethod
    def _posterior_mean(self, projected: Any, factor: Any, tau: Array, right: Array) -> Array:
        """Return the mean of a, given data z for which F'G z is `right`."""

    @abstractmethod
    def _diagonal(self, projected: Any, factor: Any, tau: Array, rows: Array) -> Array:
        """Return the diagonal of Σ⁻¹ at the sites whose rows of G F are the columns of `rows`."""


class _LeastSquares(NamedTuple):
    eta: Array
    factor: Array
    inverse: Array
    estimate: Array
    residual_moments: Array


class CovarianceForm(Form):
    """For an invertible H. It stays accurate however small τ is.

    The least-squares estimate â = H⁻¹F'Gz is normal with covariance C = K + τ²H⁻¹, and the residual
    z - GFâ is independent noise. If η has not changed, only C is factored.
    """

    def _project(self, eta: Array) -> _LeastSquares:
        gram, right = self.design.normal_equations(eta)
        largest, factor = gram.diagonal().max(), linalg.cholesky(gram)
        whitened = linalg.whiten(factor, right)
        estimate = linalg.whiten(factor, whitened, transposed=True)
        moments = self._total - self.group.moments(whitened)
        # The subtraction loses the residual of a close fit, which is then formed explicitly.
        size = largest * np.square(estimate[:, : len(self.group.replicates)]).sum()
        count = len(self.group.replicates) * len(self.group.sites)
        if not moments[0, 0] * TOLERANCE > self.design.rounding * float(size) * count:
            fitted = self.group.profile({"eta": eta})[:, None] * self.design.apply(estimate)
            moments = self.group.moments(self.group.columns - fitted)
        return _LeastSquares(eta, factor, linalg.inverse(factor), estimate, moments)

    def solve(self, parameters: Parameters, weights: Array) -> Solved:
        """Factor C for each row of weights."""
        projected, noise = self.project(parameters["eta"]), parameters["tau"] ** 2
        log_determinant = len(self.group.replicates) * (
            (len(self.group.sites) - self.design.rank) * np.log(noise)
            + linalg.log_determinant(projected.factor)
        )
        moments, factors = projected.residual_moments / noise, []
        for share, estimate, grams in self._shares(projected.estimate, weights):
            covariance = self._add_prior(
                linalg.scaled(projected.inverse, noise), grams, parameters["sigma"]
            )
            factors.append(factor := linalg.cholesky(covariance))
            moments += self.group.moments(linalg.whiten(factor, estimate), share)
            log_determinant += share * linalg.log_determinant(factor)
        return Solved(log_determinant, moments, (projected, factors))

    def _dual(self, solved: Solved, tau: Array, shift: Array, prior: Array, noise: Array) -> Array:
        projected, factors = solved.factors
        error = tau * linalg.whiten(projected.factor, noise, transposed=True)
        misfit = less_mean(projected.estimate, shift) - prior - error
        parts = zip(factors, _split(misfit, len(factors)), strict=True)
        return np.hstack([linalg.solve(factor, part) for factor, part in parts])

    def _posterior_mean(self, projected: Any, factor: Any, tau: Array, right: Array) -> Array:
        estimate = linalg.solve(projected.factor, right)
        return estimate - tau**2 * linalg.solve(projected.factor, linalg.solve(factor, estimate))

    def _diagonal(self, projected: Any, factor: Any, tau: Array, rows: Array) -> Array:
        # With B = H⁻¹F'G, which gives â, Σ⁻¹ = (I - GFB) / τ² + B'C⁻¹B.
        estimator = linalg.solve(projected.factor, rows)
        unexplained = 1 - np.einsum("ij,ij->j", rows, estimator)
        return unexplained / tau**2 + np.square(linalg.whiten(factor, estimator)).sum(axis=0)


class _NormalEquations(NamedTuple):
    eta: Array
    gram: Array
    right: Array


class PrecisionForm(Form):
    """For any H, such as that of a region. It needs noise well above H's rounding error.

    Given the data, a has the precision P = K⁻¹ + H / τ².
    """

    def _project(self, eta: Array) -> _NormalEquations:
        return _NormalEquations(eta, *self.design.normal_equations(eta))

    def solve(self, parameters: Parameters, weights: Array) -> Solved:
        """Factor K and P for each row of weights."""
        projected, noise = self.project(parameters["eta"]), parameters["tau"] ** 2
        log_determinant = len(self.group.replicates) * len(self.group.sites) * np.log(noise)
        moments, factors = self._total / noise, []
        for share, right, grams in self._shares(projected.right / noise, weights):
            zeros = np.zeros(projected.gram.shape, order="F")
            prior = linalg.cholesky(self._add_prior(zeros, grams, parameters["sigma"]))
            precision = linalg.inverse(prior)
            linalg.add_block(precision, 0, projected.gram, 1 / noise)
            factors.append((prior, posterior := linalg.cholesky(precision)))
            moments -= self.group.moments(linalg.whiten(posterior, right), share)
            log_determinant += share * sum(map(linalg.log_determinant, factors[-1]))
        # An error of order one could make a wild proposal look like the best yet.
        if not np.finfo(float).eps * self._total[0, 0] < noise:
            raise np.linalg.LinAlgError("The residual is lost in rounding error.")
        return Solved(float(log_determinant), moments, (projected, factors))

    def _dual(self, solved: Solved, tau: Array, shift: Array, prior: Array, noise: Array) -> Array:
        projected, factors = solved.factors
        columns = less_mean(projected.right, shift) / tau**2, noise, prior
        duals = []
        for (of_prior, of_posterior), right, normal, drawn in zip(
            factors, *(_split(array, len(factors)) for array in columns), strict=True
        ):
            whitened = linalg.whiten(of_posterior, right) + normal
            series = linalg.whiten(of_posterior, whitened, transposed=True)
            duals.append(linalg.solve(of_prior, series - drawn))
        return np.hstack(duals)

    def _posterior_mean(self, projected: Any, factor: Any, tau: Array, right: Array) -> Array:
        return linalg.solve(factor[1], right / tau**2)

    def _diagonal(self, projected: Any, factor: Any, tau: Array, rows: Array) -> Array:
        return (1 - np.square(linalg.whiten(factor[1], rows / tau)).sum(axis=0)) / tau**2

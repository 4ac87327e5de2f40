"""A Gaussian likelihood with a low-rank part, for replicates that share their sites.

The data are z = A a + e. The noise e has the covariance τ²R, and a = M c has the covariance
K = M diag(V) M'. With H = A'R⁻¹A, neither of the two forms factors anything larger than H.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Group, Parameters, Solved, less_mean
from pymc_sphere.sphere.basis import Block, multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array

#: Maps one block's weights to the lower triangle of M_j diag(w_j) M_j'.
Gram = Callable[[Array], Array]

#: The most that rounding may move the log-likelihood, by a pessimistic estimate.
TOLERANCE = 1e-3


class Spread(NamedTuple):
    """The variances V of one block's coefficients, as scale² x weights."""

    scale: Array | float
    #: A row for each replicate, or a single row that stands for all of them.
    weights: Array

    def of(self, replicates: Any) -> "Spread":
        """Keep some of the replicates."""
        return self if len(self.weights) == 1 else Spread(self.scale, self.weights[replicates])


def variances(spreads: list[Spread]) -> Array:
    """Return V, with a row for each replicate or one for all."""
    rows = max(len(weights) for _, weights in spreads)
    return np.hstack([np.full((rows, 1), scale**2) * weights for scale, weights in spreads])


class SeriesPrior:
    """The matrix K. A block's Gram matrices are kept while its weights stay the same."""

    def __init__(self, blocks: list[Block], grams: list[Gram]) -> None:
        self.blocks, self.rank, self._grams = blocks, blocks[-1].rows.stop, grams
        self._kept: list[tuple[bytes | None, list[Array]]] = [(None, [])] * len(blocks)

    def add_to(self, matrix: Array, spreads: list[Spread], row: int) -> Array:
        """Add one replicate's K to a matrix."""
        for k, (scale, weights) in enumerate(spreads):
            if row == 0 and self._kept[k][0] != (key := weights.tobytes()):
                self._kept[k] = None, []  # Frees the old ones first.
                self._kept[k] = key, [self._grams[k](own) for own in weights]
            gram = self._kept[k][1][row % len(weights)]
            linalg.add_block(matrix, self.blocks[k].rows.start, gram, scale**2)
        return matrix

    def root(self, spreads: list[Spread], row: int) -> Array:
        """Return the Cholesky factor of one replicate's K. Rows are taken in order, from 0."""
        return linalg.cholesky(self.add_to(np.zeros((self.rank,) * 2, order="F"), spreads, row))


def shares(columns: Array, count: int, spreads: list[Spread]) -> Iterator[tuple[int, Array]]:
    """For each row of weights, yield its number of replicates, and their columns beside X."""
    share = count // max(len(weights) for _, weights in spreads)
    for start in range(0, count, share):
        own = columns[:, start : start + share]
        yield share, columns if share == count else np.hstack([own, columns[:, count:]])


class NormalEquations(NamedTuple):
    """What the likelihood needs of A and R."""

    #: The lower triangle of H, and A'R⁻¹[z X].
    gram: Array
    right: Array
    #: The moments of [z X] under R⁻¹, and log det R.
    total: Array
    log_determinant: float = 0.0


class Inverse(NamedTuple):
    """What leaving one observation out needs of A and R."""

    #: R⁻¹ times the residuals, with shape (replicate, site), and the diagonal of R⁻¹.
    weighted: Array
    diagonal: Array
    #: R⁻¹A, a block of sites at a time, and its product with columns.
    rows: Iterable[tuple[slice, Array]]
    apply: Callable[[Array], Array]


class Design(ABC):
    """The matrices A and R at one group's sites."""

    group: Group
    #: The parameters on which A and R depend.
    shaping: tuple[str, ...]
    #: The error in H, relative to its largest entries. If infinite, residuals are explicit.
    rounding: float = np.inf

    def noise(self, parameters: Parameters) -> Array | float:
        """Return τ, unless R holds all the noise."""
        return parameters["tau"]

    @abstractmethod
    def normal_equations(self, parameters: Parameters) -> NormalEquations:
        """Project the data."""

    @abstractmethod
    def inverse(self, parameters: Parameters, residuals: Array) -> Inverse:
        """Solve with R."""

    def residuals(self, parameters: Parameters, series: Array) -> Array:
        """Return [z X] - A series, whitened by R. Only the covariance form needs this."""
        raise NotImplementedError


def _split(columns: Array, parts: int) -> Array:
    """Split columns into equal parts, along a new first axis."""
    return columns.reshape(len(columns), parts, -1).swapaxes(0, 1)


class Form(ABC):
    """What the forms share."""

    def __init__(self, design: Design, prior: SeriesPrior) -> None:
        self.design, self.group, self.prior = design, design.group, prior
        self._count = len(self.group.replicates)
        self._projected: dict[bytes, Any] = {}
        self._pinned: dict[bytes, Any] = {}

    def _key(self, parameters: Parameters) -> bytes:
        return b"".join(
            np.asarray(parameters.get(name, 0)).tobytes() for name in self.design.shaping
        )

    def project(self, parameters: Parameters) -> Any:
        """Return everything that depends on A and R alone. The last result is kept."""
        if (key := self._key(parameters)) not in self._projected | self._pinned:
            self._projected = {key: self._project(parameters)}
        return (self._projected | self._pinned)[key]

    def pin(self, parameters: Parameters) -> None:
        """Keep the work for parameters that are often returned to."""
        self._pinned = {self._key(parameters): self.project(parameters)}

    def draw(
        self,
        solved: Solved,
        variance: Array,
        tau: Array | float,
        shift: Array,
        rng: np.random.Generator | None,
    ) -> Array:
        """Draw c by Matheron's rule. Without an `rng`, return its mean."""
        blocks = self.prior.blocks
        coefficients, prior = np.zeros((1, 1)), np.zeros((self.prior.rank, self._count))
        noise = prior
        if rng is not None:
            coefficients = np.sqrt(variance) * rng.standard_normal((self._count, variance.shape[1]))
            prior, noise = multiply(blocks, coefficients).T, rng.standard_normal(prior.shape)
        dual = self._dual(solved, tau, shift, prior, noise)
        return coefficients + variance * multiply_transposed(blocks, dual.T)

    def precision(
        self, solved: Solved, parameters: Parameters, residuals: Array
    ) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        (projected, factors), tau = solved.factors, self.design.noise(parameters)
        inverse = self.design.inverse(parameters, residuals)
        pairs = list(zip(np.split(np.arange(len(residuals)), len(factors)), factors, strict=True))
        diagonal = np.tile(inverse.diagonal / tau**2, (len(residuals), 1))
        pulled = np.zeros((self.prior.rank, len(residuals)))
        for part, rows in inverse.rows:
            pulled += rows.T @ residuals[:, part].T
            for own, factor in pairs:
                diagonal[own, part] -= self._explained(projected, factor, tau, rows.T)
        means = [self._mean(projected, factor, tau, pulled[:, own]) for own, factor in pairs]
        return (inverse.weighted - inverse.apply(np.hstack(means)).T) / tau**2, diagonal

    @abstractmethod
    def solve(self, parameters: Parameters, spreads: list[Spread]) -> Solved:
        """Factor the covariance for each row of weights."""

    @abstractmethod
    def resolve(self, factor: Any, columns: Array) -> Array:
        """Return A'Σ⁻¹A times columns, from one row of weights' entry in the solved factors."""

    @abstractmethod
    def _project(self, parameters: Parameters) -> Any: ...

    @abstractmethod
    def _dual(self, solved: Solved, tau: Any, shift: Array, prior: Array, noise: Array) -> Array:
        """Return K⁻¹ (a - prior), for a posterior draw of a that the `noise` decides."""

    @abstractmethod
    def _mean(self, projected: Any, factor: Any, tau: Any, right: Array) -> Array:
        """Return the mean of a, given data z for which A'R⁻¹z is `right`."""

    @abstractmethod
    def _explained(self, projected: Any, factor: Any, tau: Any, rows: Array) -> Array:
        """Return the diagonal of R⁻¹ / τ² - Σ⁻¹, for sites with these columns of A'R⁻¹."""


class _LeastSquares(NamedTuple):
    factor: Array
    inverse: Array
    estimate: Array
    residual_moments: Array
    log_determinant: float


class CovarianceForm(Form):
    """For an invertible H. It stays accurate however small τ is.

    The least-squares estimate â = H⁻¹A'R⁻¹z is normal with covariance C = K + τ²H⁻¹, and the
    residual z - Aâ is independent noise. If A and R have not changed, only C is factored.
    """

    def _project(self, parameters: Parameters) -> _LeastSquares:
        gram, right, total, log_determinant = self.design.normal_equations(parameters)
        largest, factor = gram.diagonal().max(), linalg.cholesky(gram)
        whitened = linalg.whiten(factor, right)
        estimate = linalg.whiten(factor, whitened, transposed=True)
        moments = total - self.group.moments(whitened)
        # The subtraction loses the residual of a close fit, which is then formed explicitly.
        size = largest * np.square(estimate[:, : self._count]).sum()
        count = self._count * len(self.group.present)
        if not moments[0, 0] * TOLERANCE > self.design.rounding * float(size) * count:
            moments = self.group.moments(self.design.residuals(parameters, estimate))
        log_determinant += linalg.log_determinant(factor)
        return _LeastSquares(factor, linalg.inverse(factor), estimate, moments, log_determinant)

    def solve(self, parameters: Parameters, spreads: list[Spread]) -> Solved:
        """Factor C for each row of weights."""
        projected, noise = self.project(parameters), self.design.noise(parameters) ** 2
        log_determinant = self._count * (
            (len(self.group.present) - self.prior.rank) * np.log(noise) + projected.log_determinant
        )
        moments, factors = projected.residual_moments / noise, []
        for row, (share, estimate) in enumerate(shares(projected.estimate, self._count, spreads)):
            covariance = self.prior.add_to(noise * projected.inverse, spreads, row)
            factors.append(factor := linalg.cholesky(covariance))
            moments += self.group.moments(linalg.whiten(factor, estimate), share)
            log_determinant += share * linalg.log_determinant(factor)
        return Solved(log_determinant, moments, (projected, factors))

    def resolve(self, factor: Any, columns: Array) -> Array:
        """Solve with C."""
        return linalg.solve(factor, columns)

    def _dual(self, solved: Solved, tau: Any, shift: Array, prior: Array, noise: Array) -> Array:
        projected, factors = solved.factors
        error = tau * linalg.whiten(projected.factor, noise, transposed=True)
        misfit = less_mean(projected.estimate, shift) - prior - error
        parts = zip(factors, _split(misfit, len(factors)), strict=True)
        return np.hstack([linalg.solve(factor, part) for factor, part in parts])

    def _mean(self, projected: Any, factor: Any, tau: Any, right: Array) -> Array:
        estimate = linalg.solve(projected.factor, right)
        return estimate - tau**2 * linalg.solve(projected.factor, linalg.solve(factor, estimate))

    def _explained(self, projected: Any, factor: Any, tau: Any, rows: Array) -> Array:
        # With B = H⁻¹A'R⁻¹, which gives â, Σ⁻¹ = (R⁻¹ - R⁻¹AB) / τ² + B'C⁻¹B.
        estimator = linalg.solve(projected.factor, rows)
        leverage = np.einsum("ij,ij->j", rows, estimator)
        return leverage / tau**2 - np.square(linalg.whiten(factor, estimator)).sum(axis=0)


class PrecisionForm(Form):
    """For any H, such as that of a region. It needs noise well above H's rounding error.

    Given the data, a has the precision P = K⁻¹ + H / τ².
    """

    def _project(self, parameters: Parameters) -> NormalEquations:
        return self.design.normal_equations(parameters)

    def solve(self, parameters: Parameters, spreads: list[Spread]) -> Solved:
        """Factor K and P for each row of weights."""
        projected, noise = self.project(parameters), self.design.noise(parameters) ** 2
        log_determinant = self._count * (
            len(self.group.present) * np.log(noise) + projected.log_determinant
        )
        moments, factors = projected.total / noise, []
        for row, (share, right) in enumerate(shares(projected.right / noise, self._count, spreads)):
            precision = linalg.inverse(prior := self.prior.root(spreads, row))
            linalg.add_block(precision, 0, projected.gram, 1 / noise)
            factors.append((prior, posterior := linalg.cholesky(precision)))
            moments -= self.group.moments(linalg.whiten(posterior, right), share)
            log_determinant += share * sum(map(linalg.log_determinant, factors[-1]))
        # An error of order one could make a wild proposal look like the best yet.
        if not np.finfo(float).eps * projected.total[0, 0] < noise:
            raise np.linalg.LinAlgError("The residual is lost in rounding error.")
        return Solved(float(log_determinant), moments, (projected, factors))

    def resolve(self, factor: Any, columns: Array) -> Array:
        """Apply K⁻¹ - K⁻¹P⁻¹K⁻¹."""
        solved = linalg.solve(factor[0], columns)
        return solved - linalg.solve(factor[0], linalg.solve(factor[1], solved))

    def _dual(self, solved: Solved, tau: Any, shift: Array, prior: Array, noise: Array) -> Array:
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

    def _mean(self, projected: Any, factor: Any, tau: Any, right: Array) -> Array:
        return linalg.solve(factor[1], right / tau**2)

    def _explained(self, projected: Any, factor: Any, tau: Any, rows: Array) -> Array:
        return np.square(linalg.whiten(factor[1], rows / tau**2)).sum(axis=0)

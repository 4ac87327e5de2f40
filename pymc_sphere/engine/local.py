"""The likelihood of the local variances' weights η, with its gradient, given all else.

If one g scales the only kernel term and the noise, then R = G R₀ G, and a gradient needs no new
factor. Otherwise each one differentiates the factor.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise, starmap
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import block_diag

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.covariances.base import Covariance, Rescaled
from pymc_sphere.engine.families.noise import NOISE_BETA
from pymc_sphere.engine.residuals import Residuals
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import WEIGHTS, Likelihood, Parameters
from pymc_sphere.sphere.sites import Array

# The information is estimated from at most this many sites' distributions.
_SAMPLE = 50_000
_DIFFERENCE = 1e-7


class Linearization(NamedTuple):
    """The log-likelihood at one η, and its first derivatives."""

    log_density: float
    by_eta: Array
    #: Returns the gradient in the `differentiated` parameters, in any weights of the noise, and
    #: under "beta" in the mean's coefficients.
    by_parameters: Callable[[], Parameters]


class Given(Protocol):
    """The log-likelihood as a function of η alone, up to a constant."""

    def __call__(self, eta: Array) -> Linearization:
        """Return it with its derivatives."""

    def log_density(self, eta: Array) -> float:
        """Return it alone."""

    def curvature(self, eta: Array) -> Array:
        """Approximate minus the Hessian. Only a sampler's speed depends on it."""

    def latents(self, eta: Array) -> dict[str, Array]:
        """Return the model's own variables that change with η."""


def information(factor: Rescaled, columns: Array, term: int, noise: Array, basis: Array) -> Array:
    """Add up Fisher's information on a term's η, from each site given the earlier ones."""
    total, stride = np.zeros((basis.shape[1],) * 2), -(-len(basis) // _SAMPLE)
    for column in columns.T:
        mean, log_sd = (x[::stride] @ basis for x in factor.sensitivities(column, term, noise))
        total += stride * (linalg.gram(mean) + 2 * linalg.gram(log_sd))
    return total


class LocalVariances(ABC):
    """What the moves of η need of a model. All the terms' η are one vector."""

    #: The parameters whose gradient costs little more than η's.
    differentiated: Sequence[str] = ()

    def __init__(self, model: BoundModel) -> None:
        self.bases = {part: part.scale(model.rows).basis for part in model.locals}
        self.prefixes = [part.prefix for part in model.locals]
        #: The parameters of η's prior.
        self.spreads = [k + name for k in self.prefixes for name in ("eta_sd", "eta_range")]
        edges = np.cumsum([0, *(basis.shape[1] for basis in self.bases.values())])
        self._spans = list(starmap(slice, pairwise(edges)))
        #: The length scales of local terms that could swap roles with another kernel term.
        self.lengths = [k + "length_scale" for k in self.prefixes if len(model.kernels) > 1]

    def plain(self, parameters: Parameters) -> Any:
        """Return the parameters with every local g at 1."""
        return parameters | {prefix + "eta": None for prefix in self.prefixes}

    def split(self, eta: Array, name: str = "eta") -> Parameters:
        """Share a vector out among the terms."""
        return {k + name: eta[span] for k, span in zip(self.prefixes, self._spans, strict=True)}

    def sd(self, parameters: Parameters) -> Array:
        """Return the prior standard deviations."""
        return np.concatenate([part.scaling.sd(part.own(parameters)) for part in self.bases])

    def pullback(self, parameters: Parameters, sd: Array, by_logs: Array) -> Parameters:
        """Take a gradient in the logarithms of those, which are `sd` here, to their parameters."""
        found = Parameters()
        for prefix, span in zip(self.prefixes, self._spans, strict=True):
            name, step = prefix + "eta_range", _DIFFERENCE * parameters[prefix + "eta_range"]
            moved = self.sd(parameters | {name: parameters[name] + step})
            found[name] = by_logs @ np.log(moved / sd) / step
            found[prefix + "eta_sd"] = by_logs[span].sum() / parameters[prefix + "eta_sd"]
        return found

    @abstractmethod
    def given_at(self, mean: Array, latents: dict[str, Array]) -> Callable[[Parameters], Given]:
        """Hold the mean and the latent variables, and then the parameters."""


class LocalLikelihood(LocalVariances):
    """The same where the kernel terms are integrated out."""

    def __init__(
        self,
        model: BoundModel,
        covariance: Covariance,
        likelihood: Likelihood,
        shared: bool,
        differentiated: Sequence[str],
    ) -> None:
        """`shared` says that R = G R₀ G, for the g of the noise or for none."""
        super().__init__(model)
        self.data, self.covariance, self.shared = likelihood.data, covariance, shared
        self.follows, self.kernels = model.source.follows, model.kernels
        self.differentiated, self._explicit = differentiated, bool(model.bases)
        self.penalised, noise = bool(model.mean.effects), model.source.noise
        self.noise_columns = None if noise is None else noise(model.rows)
        self._residuals = Residuals(model, likelihood.data)
        #: Each group's cells among (site, replicate), and its sites. Slices spare the copies.
        self.cells: list[tuple[Any, Any]] = [(np.s_[:, :], np.s_[:])]
        if len(self.data.groups) > 1:
            self.cells = [(np.ix_(g.present, g.replicates), g.present) for g in self.data.groups]

    def given_at(self, mean: Array, latents: dict[str, Array]) -> Callable[[Parameters], Given]:
        """Hold the mean and the basis terms' `c_raw`, and then the parameters and any weights."""
        held = None if self._explicit else self._residuals({}, mean, latents)
        return lambda at: _Given(
            self, at, *(held or self._residuals(at, mean, latents, self.bases))
        )


class _Given:
    def __init__(
        self, whole: LocalLikelihood, parameters: Parameters, residuals: Array, scaled: dict
    ) -> None:
        self._whole, self._parameters = whole, parameters
        self._residuals, self._scaled = residuals, scaled
        self._groups = whole.cells
        plain, covariance = whole.plain(parameters), whole.covariance
        self._noise, self._known = self._noises(plain)
        self._solvers: list[Any] = [
            covariance.factor(group.own(plain), group.present).solver()
            if whole.shared
            else covariance.rescaler(plain, group.present)
            for group in whole.data.groups
        ]

    def _noises(self, parameters: Parameters) -> tuple[list[Array], list[Array]]:
        """Return each group's noise for g = 1, and the known part of it, which g does not scale."""
        covariance, groups = self._whole.covariance, self._whole.data.groups

        def noise(at: Parameters) -> list[Array]:
            return [covariance.noise(group.own(at))[group.present] for group in groups]

        return noise(parameters), noise(parameters | {"tau": np.zeros(())})

    def _at(self, eta: Array) -> tuple[dict[Component, Array], Array]:
        """Return each log g, and the residuals that R has to explain."""
        pairs = zip(self._whole.bases.items(), self._whole.split(eta).values(), strict=True)
        logs = {part: basis @ own for (part, basis), own in pairs}
        fields = (np.exp(logs[part])[:, None] * field for part, field in self._scaled.items())
        return logs, self._residuals - sum(fields)

    def _scales(self, k: int, logs: dict[Component, Array]) -> tuple[Array, Array]:
        """Return the factors on the terms' sd, and the noise's variance, in one group."""
        whole, present = self._whole, self._groups[k][1]
        g: dict[Component | None, Any] = {part: np.exp(log[present]) for part, log in logs.items()}
        factors = np.empty((len(whole.kernels), len(self._noise[k])))
        for row, kernel in enumerate(whole.kernels):
            factors[row] = g.get(kernel, 1.0)
        scaled = (self._noise[k] - self._known[k]) * g.get(whole.follows, 1.0) ** 2
        return factors, self._known[k] + scaled

    def log_density(self, eta: Array) -> float:
        """Return the log-likelihood alone."""
        if self._whole.shared:
            return self(eta)[0]
        (logs, residuals), total = self._at(eta), 0.0
        for k, (cells, _) in enumerate(self._groups):
            whitened, log_determinant = self._solvers[k](*self._scales(k, logs)).whiten(
                residuals[cells]
            )
            total -= (np.square(whitened).sum() + whitened.shape[1] * log_determinant) / 2
        return total

    def __call__(self, eta: Array) -> Linearization:
        """Return the log-likelihood and its derivatives."""
        whole, (logs, residuals) = self._whole, self._at(eta)
        log_density, by_residuals = 0.0, np.zeros(residuals.shape)
        by_logs = {part: np.zeros(len(residuals)) for part in logs}
        found = []
        for k, (cells, present) in enumerate(self._groups):
            count = (own := residuals[cells]).shape[1]
            if whole.shared:
                log_g = logs[whole.follows][present] if whole.follows else np.zeros(len(own))
                standard = own * (shrink := np.exp(-log_g)[:, None])
                solved = self._solvers[k](standard)
                products, by_residuals[cells] = np.vecdot(standard, solved), -solved * shrink
                log_density -= products.sum() / 2 + count * log_g.sum()
                by_noise = products - count
            else:
                factors, noise = self._scales(k, logs)
                gradients = self._solvers[k](factors, noise).gradients(own)
                log_density = log_density + gradients.log_density
                by_residuals[cells] = gradients.by_columns
                by_noise = 2 * gradients.by_diagonal * (noise - self._known[k])
                found.append((factors, gradients, noise, by_noise))
                for kernel, by_log in zip(whole.kernels, gradients.by_terms, strict=True):
                    if kernel in logs:
                        by_logs[kernel][present] += by_log
            if whole.follows:
                by_logs[whole.follows][present] += by_noise
        for part, field in self._scaled.items():
            by_logs[part] -= np.exp(logs[part]) * np.vecdot(by_residuals, field)

        parts = [by_logs[part] @ basis for part, basis in whole.bases.items()]
        return Linearization(
            log_density, np.concatenate(parts), partial(self._by_parameters, found, by_residuals)
        )

    def _by_parameters(self, found: list[tuple], by_residuals: Array) -> Parameters:
        at, total = self._parameters, defaultdict[str, Any](float)
        if self._whole.penalised:
            total["beta"] = -by_residuals.sum(axis=1) @ self._whole.data.mean_basis
        if WEIGHTS in at:
            total[WEIGHTS] = np.zeros(at[WEIGHTS].shape)
        for group, solver, (factors, gradients, noise, by_noise) in zip(
            self._whole.data.groups, self._solvers, found, strict=True
        ):
            for name, gradient in solver.pullback(factors, gradients).items():
                total[name] += gradient
            total["tau"] += by_noise.sum() / at["tau"]
            if (columns := self._whole.noise_columns) is not None:
                total[NOISE_BETA] += by_noise @ columns[group.present]
            if WEIGHTS in at:
                cells = group.replicates[0], group.present
                total[WEIGHTS][cells] = gradients.by_diagonal * noise / at[WEIGHTS][cells]
        return total

    def curvature(self, eta: Array) -> Array:
        """Approximate minus the Hessian. Only a sampler's speed depends on it."""
        whole, (logs, residuals), blocks = self._whole, self._at(eta), []
        at = self._parameters | whole.split(eta)
        counts = np.sum(~np.isnan(whole.data.values), axis=0)
        for part, basis in whole.bases.items():
            if part in self._scaled or whole.shared:
                # Gauss and Newton's: how the whitened residuals move with log g.
                block = linalg.weighted_gram(basis, counts)
                moved = np.exp(logs[part])[:, None] * self._scaled.get(part, 0.0)
                moved = moved + residuals * (part is whole.follows)
                for group, (cells, present) in zip(whole.data.groups, self._groups, strict=True):
                    factor = whole.covariance.factor(group.own(at), group.present)
                    for column in moved[cells].T:
                        block += linalg.gram(factor.whiten(column[:, None] * basis[present])[0])
            else:
                block = self._information(part, logs, residuals)
            blocks.append(np.tril(block))
        lower = block_diag(*blocks)
        return lower + np.tril(lower, -1).T

    def _information(
        self, part: Component, logs: dict[Component, Array], residuals: Array
    ) -> Array:
        whole, blocks = self._whole, []
        term = [kernel is part for kernel in whole.kernels].index(True)
        for k, (cells, present) in enumerate(self._groups):
            factors, noise = self._scales(k, logs)
            factor = self._solvers[k](factors, noise)
            scaled = (noise - self._known[k]) * (part is whole.follows)
            blocks.append(
                information(factor, residuals[cells], term, scaled, whole.bases[part][present])
            )
        return np.sum(blocks, axis=0)

    def latents(self, eta: Array) -> dict[str, Array]:
        """Return nothing, since the coefficients are held as they are."""
        return {}

"""The mean's coefficients, held while a trajectory moves the parameters.

Held as they are, the effects of a smooth or of groups would pin their sd. So they are held as
standard scores under their posterior for one fixed covariance, and follow the sd. That is exact
for any such reference, and costs no factorisation of the data's covariance.
"""

from functools import partial

import numpy as np

from pymc_sphere.engine.local import Given, Linearization, LocalVariances
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.solvers.mean import NormalMean
from pymc_sphere.solvers.regression import Parameters, Solved
from pymc_sphere.sphere.sites import Array

_DIFFERENCE = 1e-6


class HeldMean:
    """Takes the parameters to the log density of η. A mean without effects stays as it is."""

    def __init__(
        self,
        marginal: Marginal,
        local: LocalVariances,
        reference: Solved,
        vector: Array,
        mean: Array,
        latents: dict[str, Array],
    ) -> None:
        self._hyper, self._data, self._reference = marginal.hyper, marginal.data, reference
        self._local, self._latents, self._mean = local, latents, mean
        self.sds = self._hyper.effect_sds
        if self.sds:
            self._scores = self._posterior(self._hyper.prior(vector)[1]).whitened(mean)
        else:
            self._given_at = local.given_at(mean, latents)

    def _posterior(self, parameters: Parameters) -> NormalMean:
        return NormalMean(self._data, self._reference, self._hyper.mean_prior(parameters))

    def at(self, parameters: Parameters) -> tuple[Array, float]:
        """Return the coefficients at some parameters, and the log prior of what is held."""
        if not self.sds:
            return self._mean, 0.0
        posterior = self._posterior(parameters)
        return (mean := posterior.coloured(self._scores)), posterior.log_prior(mean)

    def __call__(self, parameters: Parameters) -> Given:
        """Hold the parameters too."""
        if not self.sds:
            return self._given_at(parameters)
        mean, log_prior = self.at(parameters)
        given = self._local.given_at(mean, self._latents)(parameters)
        return _WithEffects(self, given, parameters, mean, log_prior)


class _WithEffects:
    """Adds the effects' prior to a log density, and their sds to its gradient."""

    def __init__(
        self, held: HeldMean, given: Given, parameters: Parameters, mean: Array, log_prior: float
    ) -> None:
        self._held, self._given, self._parameters = held, given, parameters
        self._mean, self._log_prior = mean, log_prior

    def __call__(self, eta: Array) -> Linearization:
        found = self._given(eta)
        by_parameters = partial(self._by_parameters, found)
        return Linearization(found.log_density + self._log_prior, found.by_eta, by_parameters)

    def _by_parameters(self, found: Linearization) -> Parameters:
        by = dict(found.by_parameters())
        by_mean = by.pop("beta")
        for name in self._held.sds:
            step = _DIFFERENCE * self._parameters[name]
            mean, log_prior = self._held.at(
                self._parameters | {name: self._parameters[name] + step}
            )
            by[name] = np.array(by_mean @ (mean - self._mean) + log_prior - self._log_prior) / step
        return by

    def log_density(self, eta: Array) -> float:
        return self._given.log_density(eta) + self._log_prior

    def curvature(self, eta: Array) -> Array:
        return self._given.curvature(eta)

    def latents(self, eta: Array) -> dict[str, Array]:
        return self._given.latents(eta)

"""The density under which the parameters move."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pymc_sphere.inference.hyperparameters import Hyperparameters
from pymc_sphere.solvers.regression import Parameters, Regression
from pymc_sphere.sphere.sites import Array


class Evaluation(NamedTuple):
    """The log density at a vector of parameters, and the work behind it."""

    log_density: float
    vector: Array
    parameters: Parameters
    solved: Any = None
    #: The `NormalMean` of the mean's coefficients, if they were integrated out.
    mean: Any = None


class Target(ABC):
    """The prior times the likelihood, given whatever `hyper` holds."""

    hyper: Hyperparameters
    data: Regression
    #: The whitened field that is held, where the field is sampled.
    z: Array | None = None

    def evaluate(self, vector: Array, solved: Any = None) -> Evaluation:
        """Evaluate the log density. An earlier evaluation's `solved` may be known to hold."""
        log_prior, parameters = self.hyper(vector)
        # Wild proposals overflow or lose definiteness. Their density is zero for all purposes.
        try:
            with np.errstate(all="ignore"):
                if np.isfinite(log_prior):
                    found = self._evaluate(vector, parameters, solved)
                    if np.isfinite(found.log_density):
                        return found._replace(log_density=log_prior + found.log_density)
        except np.linalg.LinAlgError:
            pass
        return Evaluation(-np.inf, vector, parameters)

    def log_density(self, vector: Array) -> float:
        """Return the log density alone."""
        return self.evaluate(vector).log_density

    def current(self, vector: Array, last: Evaluation | None) -> Evaluation:
        """Evaluate at a chain's own vector, unless its `last` evaluation is known to hold."""
        return self.evaluate(vector)

    @abstractmethod
    def _evaluate(self, vector: Array, parameters: Parameters, solved: Any) -> Evaluation:
        """Evaluate the log-likelihood."""

    @abstractmethod
    def draw(
        self, at: Evaluation, rng: np.random.Generator | None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the mean's coefficients, and the terms' latent variables, given what is held."""

    @abstractmethod
    def mean_posterior(self, at: Evaluation) -> tuple[Array, Array]:
        """Return the mean and the covariance of the mean's coefficients, under a normal prior."""

    @abstractmethod
    def modes(self, *, rough: bool = False) -> list[Array]:
        """Search for the modes, and return them, highest first."""

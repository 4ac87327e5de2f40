"""The posterior of the hyperparameters, with all that is Gaussian integrated out."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_sphere.inference.optimize import maximize
from pymc_sphere.inference.scoring import Conditionals, score
from pymc_sphere.inference.structure import Hyperparameters
from pymc_sphere.solvers import regression
from pymc_sphere.solvers.regression import NormalMean, Parameters, Solved
from pymc_sphere.sphere.sites import Array

# Scoring stops when a step would gain less than this: for an estimate, and for a start.
_SETTLED, _ROUGH = 1e-4, 0.3
# The step of the finite differences behind the prior's curvature.
_PUSH = 1e-2


class Evaluation(NamedTuple):
    """The log density at a vector of hyperparameters, and the work behind it."""

    log_density: float
    vector: Array
    parameters: Parameters
    solved: Any = None
    mean: NormalMean | None = None

    def draw_mean(self, rng: np.random.Generator) -> Array:
        """Draw the mean coefficients, unless they are among the hyperparameters."""
        return self.parameters["mean"] if self.mean is None else self.mean.draw(rng)


def _no_penalty(parameters: Parameters) -> float:
    return 0.0


class Marginal:
    """A model's marginal posterior and likelihood, as functions of the unconstrained vector."""

    def __init__(
        self,
        hyperparameters: Hyperparameters,
        likelihood: Any,
        log_penalty: Callable[[Parameters], float] = _no_penalty,
    ) -> None:
        """`log_penalty` is added to the profile likelihood."""
        self.hyperparameters, self.likelihood = hyperparameters, likelihood
        self._log_penalty = log_penalty

    def posterior(self, vector: Array, condition: Any = None) -> Evaluation:
        """Evaluate the log posterior. `condition` maps parameters to named mixing weights."""
        log_prior, parameters = self.hyperparameters(vector)
        impossible = Evaluation(-np.inf, vector, parameters)
        if not np.isfinite(log_prior):
            return impossible
        data, prior = self.likelihood.data, self.hyperparameters.normal_mean
        # Wild proposals overflow or lose definiteness. Their density is zero for all purposes.
        try:
            with np.errstate(all="ignore"):
                parameters |= {} if condition is None else condition(parameters)
                solved = self.likelihood.solve(parameters)
                if prior is None:
                    mean, value = None, regression.log_likelihood(data, solved, parameters["mean"])
                else:
                    mean = NormalMean(data, solved, *prior)
                    value = mean.log_evidence
        except np.linalg.LinAlgError:
            return impossible
        if not np.isfinite(value):
            return impossible
        return Evaluation(log_prior + value, vector, parameters, solved, mean)

    def log_posterior(self, vector: Array) -> float:
        """Evaluate the log posterior of the model, or of its Gaussian counterpart."""
        return self.posterior(vector).log_density

    def draw(
        self, state: Evaluation, rng: np.random.Generator, tune: bool = False
    ) -> tuple[Array, dict[str, Array]]:
        """Draw the mean's coefficients, and then those of any basis terms."""
        mean, draw = state.draw_mean(rng), getattr(self.likelihood, "draw", None)
        return mean, {} if draw is None else draw(state.solved, state.parameters, mean, rng)

    def best_mean(self, parameters: Parameters, solved: Solved) -> tuple[Array, Array]:
        """Return the mean coefficients that maximise the likelihood, and their covariance."""
        if "mean" in parameters:
            return parameters["mean"], np.zeros((len(parameters["mean"]),) * 2)
        return regression.least_squares(self.likelihood.data, solved)

    def _profiled(self, at: Evaluation) -> float:
        coefficients = self.best_mean(at.parameters, at.solved)[0]
        log_likelihood = regression.log_likelihood(self.likelihood.data, at.solved, coefficients)
        return log_likelihood + self._log_penalty(at.parameters)

    def profile_likelihood(self, vector: Array) -> float:
        """Evaluate the log-likelihood at the best mean coefficients."""
        return -np.inf if (at := self.posterior(vector)).solved is None else self._profiled(at)

    def _conditionals(self, prior: bool, vector: Array) -> Conditionals | None:
        if (at := self.posterior(vector)).solved is None:
            return None
        mean = at.parameters["mean"] if at.mean is None else at.mean.centre
        height = at.log_density if prior else self._profiled(at)
        return Conditionals(height, *self.likelihood.conditionals(at.solved, mean))

    def _prior_precision(self, prior: bool, vector: Array) -> Array:
        """Return the curvature along each axis, of the log prior or else of the penalty."""

        def density(at: Array) -> float:
            log_prior, parameters = self.hyperparameters(at)
            return log_prior if prior else self._log_penalty(parameters)

        steps, here = _PUSH * np.eye(len(vector)), density(vector)
        sides = [[density(vector + x) for x in way] for way in (steps, -steps)]
        return np.nan_to_num(2 * here - np.sum(sides, axis=0), posinf=0).clip(0) / _PUSH**2

    def climb(self, start: Array, *, prior: bool = True, rough: bool = False) -> tuple[Array, bool]:
        """Find a mode of the posterior or the profile likelihood, and say whether that settled."""
        density = self.log_posterior if prior else self.profile_likelihood
        # Condensed data change with these, so their conditionals would misstate the information.
        shaping = getattr(self.likelihood, "condensed_by", ())
        if (
            len(start)
            and hasattr(self.likelihood, "conditionals")
            and not any(map(self.hyperparameters.varies, shaping))
        ):
            precision = partial(self._prior_precision, prior)
            evaluate = partial(self._conditionals, prior)
            if found := score(evaluate, precision, start, _ROUGH if rough else _SETTLED):
                return found
        return maximize(density, start, self.likelihood.data.count, rough=rough)

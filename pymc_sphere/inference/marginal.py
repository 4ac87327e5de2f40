"""The posterior of the parameters, with all that is Gaussian integrated out."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_sphere.inference.hyperparameters import Hyperparameters
from pymc_sphere.inference.optimize import inverted, laplace_covariance, maximize
from pymc_sphere.inference.ridge import scan_for_modes
from pymc_sphere.inference.scoring import Conditionals, gradient_and_information, score
from pymc_sphere.inference.target import Evaluation, Target
from pymc_sphere.solvers.mean import BestMean, NormalMean
from pymc_sphere.solvers.regression import Likelihood, Parameters, Solved
from pymc_sphere.sphere.sites import Array

# Scoring stops when a step would gain less than this: for an estimate, and for a start.
_SETTLED, _ROUGH = 1e-4, 0.3
# The step of the finite differences behind the prior's curvature.
_DIFFERENCE = 1e-2


def _no_penalty(parameters: Parameters) -> float:
    return 0.0


class Marginal(Target):
    """A model's marginal posterior and likelihood, as functions of the unconstrained vector."""

    def __init__(
        self,
        hyper: Hyperparameters,
        likelihood: Likelihood,
        log_penalty: Callable[[Parameters], float] = _no_penalty,
    ) -> None:
        """`log_penalty` is added to the profile likelihood."""
        self.hyper, self.likelihood, self.data = hyper, likelihood, likelihood.data
        self._log_penalty = log_penalty

    def _evaluate(self, vector: Array, parameters: Parameters, solved: Solved | None) -> Evaluation:
        solved = solved or self.likelihood.solve(parameters)
        mean = NormalMean(self.data, solved, self.hyper.mean_prior(parameters))
        return Evaluation(mean.log_evidence, vector, parameters, solved, mean)

    def current(self, vector: Array, last: Evaluation | None) -> Evaluation:
        """Keep the last evaluation, if it depends on no latent variable."""
        # A vector comes back from PyMC's point changed by rounding, under other coordinates.
        if last is None or self.hyper.given or np.any(np.abs(last.vector - vector) > 1e-10):
            return self.evaluate(vector)
        return last

    def draw(
        self, at: Evaluation, rng: np.random.Generator | None
    ) -> tuple[Array, dict[str, Array]]:
        """Draw the mean's coefficients, and then any basis terms'. With no `rng`, their means."""
        mean = at.mean.centre if rng is None else at.mean.draw(rng)
        return mean, self.likelihood.draw(at.solved, at.parameters, mean, rng)

    def mean_posterior(self, at: Evaluation) -> tuple[Array, Array]:
        """Return it exactly, given what is held."""
        return at.mean.centre, at.mean.covariance

    def best_mean(self, parameters: Parameters, solved: Solved) -> BestMean:
        """Return the mean's coefficients that maximise the likelihood."""
        sd = self.hyper.declared_mean.spreads(parameters)
        return BestMean(self.data, solved, parameters.get("mean"), sd)

    def _profiled(self, at: Evaluation) -> float:
        best = self.best_mean(at.parameters, at.solved)
        return best.log_likelihood + self._log_penalty(at.parameters)

    def profile_likelihood(self, vector: Array) -> float:
        """Evaluate the log-likelihood at the best mean coefficients."""
        return -np.inf if (at := self.evaluate(vector)).solved is None else self._profiled(at)

    def _conditionals(self, prior: bool, vector: Array) -> Conditionals | None:
        if (at := self.evaluate(vector)).solved is None:
            return None
        value = at.log_density if prior else self._profiled(at)
        scores, logs = self.likelihood.conditionals(at.solved, at.mean.centre)
        # Each penalised coefficient tells of its sd as a value does, as far as the data fix it.
        count = sum(self.hyper.declared_mean.sizes.values())
        effects = at.mean.narrowing[len(at.mean.narrowing) - count :]
        return Conditionals(value, np.append(scores, 0 * effects), np.append(logs, effects))

    def _prior_precision(self, prior: bool, vector: Array) -> Array:
        """Return the curvature along each axis, of the log prior or else of the penalty."""

        def density(at: Array) -> float:
            log_prior, parameters = self.hyper(at)
            return log_prior if prior else self._log_penalty(parameters)

        steps, here = _DIFFERENCE * np.eye(len(vector)), density(vector)
        sides = [[density(vector + x) for x in way] for way in (steps, -steps)]
        return np.nan_to_num(2 * here - np.sum(sides, axis=0), posinf=0).clip(0) / _DIFFERENCE**2

    def maximize(
        self, start: Array, *, prior: bool = True, rough: bool = False
    ) -> tuple[Array, bool]:
        """Find a mode of the posterior or the profile likelihood, and say whether that settled."""
        if len(start) and self.likelihood.sequential(self.hyper.varies):
            precision = partial(self._prior_precision, prior)
            evaluate = partial(self._conditionals, prior)
            if found := score(evaluate, precision, start, _ROUGH if rough else _SETTLED):
                return found
        density = self.log_density if prior else self.profile_likelihood
        return maximize(density, start, self.data.count, rough=rough)

    def covariance(self, estimate: Array) -> Array:
        """Return that of the maximum of the profile likelihood, from the information there."""
        sequential = len(estimate) and self.likelihood.sequential(self.hyper.varies)
        evaluate = partial(self._conditionals, False)
        if not sequential or (here := evaluate(estimate)) is None:
            return laplace_covariance(self.profile_likelihood, estimate)
        information = gradient_and_information(evaluate, estimate, here)[1]
        return inverted(information + np.diag(self._prior_precision(False, estimate)))

    def modes(self, *, rough: bool = False) -> list[Array]:
        """Search from each of the terms' guesses, scanning any parameter that can have several."""
        hyper, density, modes = self.hyper, self.log_density, []
        distinct = map(np.array, dict.fromkeys(tuple(hyper.placed(x)) for x in hyper.guesses))
        starts = [start for start in distinct if np.isfinite(density(start))] or [hyper.initial]
        if hyper.scan is not None:
            modes = scan_for_modes(density, starts, self.data.count, *hyper.scan)
        modes = modes or [self.maximize(start, rough=rough)[0] for start in starts]
        return sorted(modes, key=density, reverse=True) if len(modes) > 1 else modes

"""How the mixing weights displace the mode of the other parameters.

The score of the collapsed likelihood at one fixed point is a function of the weights alone, so a
sampler may centre its moves on a Newton step from there. Only the sampler's speed depends on it.
"""

from typing import Any

import numpy as np

from pymc_sphere.inference import linalg
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.needlet_likelihood import GroupLikelihood, gaussian_counterpart
from pymc_sphere.inference.regression import Parameters
from pymc_sphere.sphere.sites import Array

_STEP = 1e-4


class _GroupScore:
    """The gradient of log N(â; 0, C) for the replicates of one group."""

    def __init__(self, part: GroupLikelihood, points: list[Parameters], shift: Array) -> None:
        """`points` are the fixed point, and then a small step along each coordinate."""
        self.part, self._at = part, points[0]
        projections = [part.project(point) for point in points]
        self._projected, self._estimate = projections[0], projections[0].less_mean(shift)
        # Summing a lower triangle with these weights sums the whole symmetric matrix.
        rank = len(self._estimate)
        self._triangle = np.asfortranarray(np.tri(rank) + np.tri(rank, k=-1))

        def slopes(values: list[Array]) -> Array:
            return np.array([(value - values[0]).ravel("F") / _STEP for value in values[1:]])

        pairs = zip(points, projections, strict=True)
        self._noise_slope = slopes([at["tau"] ** 2 * projected.inverse for at, projected in pairs])
        self._estimate_slope = slopes([projected.less_mean(shift) for projected in projections])
        self._sigma_slope = slopes([at["sigma"] ** 2 for at in points])

    def __call__(self, weights: Array, unit: float) -> Array:
        """Return the score, where the weights are in units of `unit`."""
        at = self._at | {"sigma": self._at["sigma"] / np.sqrt(unit)}
        score, solutions = np.zeros(len(self._sigma_slope)), []
        for grams, estimate in zip(self.part.grams(weights), self._estimate.T, strict=True):
            factor = self.part.factor(self._projected, grams, at)
            solutions.append(solution := linalg.solve(factor, estimate))
            excess = np.outer(solution, solution).T
            excess -= linalg.inverse(factor)
            excess *= self._triangle
            flat = excess.ravel("F")
            score += self._noise_slope @ flat + self._sigma_slope @ (grams @ flat) / unit
        return score / 2 - self._estimate_slope @ np.concatenate(solutions)


class WeightScore:
    """The part of the score at `vector` that depends on the mixing weights."""

    def __init__(self, marginal: Marginal, vector: Array) -> None:
        state = marginal.posterior(vector)
        self._parameters = state.parameters
        mean = state.parameters["mean"] if state.mean is None else state.mean.centre
        nearby = vector + _STEP * np.eye(len(vector) + 1, len(vector), k=-1)
        # The derivatives are those of the Gaussian counterpart, to match its Laplace covariance.
        points = [gaussian_counterpart(marginal.hyperparameters(at)[1]) for at in nearby]
        self._unit = (points[0]["sigma"][0] / self._parameters["sigma"][0]) ** 2
        shift = mean - marginal.likelihood.data.rough
        self._groups = [_GroupScore(part, points, shift) for part in marginal.likelihood.groups]

    def __call__(self, condition: Any) -> Array:
        """Return the score for the weights that `condition` gives."""
        weights = condition(self._parameters)
        scores = [score(weights[score.part.group.replicates], self._unit) for score in self._groups]
        return np.sum(scores, axis=0)

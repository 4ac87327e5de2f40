"""Elliptical slice sampling about a Student-t approximation that is learned during tuning.

The method is that of Nishihara, Murray and Adams (2014, JMLR 15). With a good approximation it
makes independent draws at one evaluation each. With a poor one it takes shorter steps, where an
independence proposal would stick. Either way it leaves the target invariant.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.sphere.sites import Array

_DEGREES_OF_FREEDOM = 10
# The Laplace approximation counts as this many tuning draws.
_LAPLACE_WEIGHT = 20
# After this many shrinkages the angle is below rounding error.
_MAX_EVALUATIONS = 100


class Approximation(NamedTuple):
    """A t distribution whose centre is linear in features of what is conditioned on."""

    intercept: Array
    slope: Array
    factor: Array

    def centre(self, features: Array) -> Array:
        """Return the centre."""
        return self.intercept + features @ self.slope


def learn(vectors: Array, features: Array, laplace: Array) -> Approximation:
    """Fit the approximation to tuning draws by ridge regression."""
    x, y = features - features.mean(axis=0), vectors - vectors.mean(axis=0)
    gram = x.T @ x
    ridge = np.diag(gram) * 10 / len(x) + 1e-12
    slope = np.linalg.solve(gram + np.diag(ridge), x.T @ y)
    residual = y - x @ slope
    spare = max(len(x) - x.shape[1], len(x) / 2)
    covariance = (residual.T @ residual + _LAPLACE_WEIGHT * laplace) / (spare + _LAPLACE_WEIGHT)
    intercept = vectors.mean(axis=0) - features.mean(axis=0) @ slope
    return Approximation(intercept, slope, np.linalg.cholesky(covariance))


def slice_step(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    centre: Array,
    factor: Array,
    rng: np.random.Generator,
) -> tuple[Evaluation, int]:
    """Make one transition, and return the new state and the number of evaluations."""
    here = np.linalg.solve(factor, current.vector - centre)
    shape = (_DEGREES_OF_FREEDOM + len(here)) / 2

    def log_ratio(state: Evaluation, whitened: Array) -> float:
        return state.log_density + shape * np.log1p(whitened @ whitened / _DEGREES_OF_FREEDOM)

    variance = (_DEGREES_OF_FREEDOM + here @ here) / 2 / rng.gamma(shape)
    across = np.sqrt(variance) * rng.standard_normal(len(here))
    height = log_ratio(current, here) - rng.exponential()
    angle = rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    for count in range(1, _MAX_EVALUATIONS + 1):
        there = here * np.cos(angle) + across * np.sin(angle)
        proposal = evaluate(centre + factor @ there)
        if log_ratio(proposal, there) > height:
            return proposal, count
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return current, _MAX_EVALUATIONS

"""Slice sampling against a skewed Student-t approximation that is learned during tuning.

Write the target as the approximation times a ratio, and draw a height under the ratio. The target
is then the approximation restricted to the slice above that height. We first try to hit the slice
with independent draws, and otherwise shrink along an ellipse (Nishihara, Murray and Adams 2014,
JMLR 15). The chance of falling back depends on the height alone, so the mixture is exact. A good
approximation gives independent draws, and a poor one takes short steps but never sticks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import skew

from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.sphere.sites import Array

# Tails this heavy cost little on a near-normal posterior, and much help a weakly identified one.
_DEGREES_OF_FREEDOM = 5
_INDEPENDENT_TRIES = 5
# The Laplace approximation counts as this many tuning draws.
_LAPLACE_WEIGHT = 20
# After this many shrinkages the angle is below rounding error.
_MAX_SHRINKAGES = 100


def _warp(x: Array, power: Array) -> tuple[Array, Array]:
    """Return the Yeo-Johnson transform and its log Jacobian."""
    exponent, log_size = np.where(x < 0, 2 - power, power), np.log1p(np.abs(x))
    return np.sign(x) * np.expm1(exponent * log_size) / exponent, ((exponent - 1) * log_size).sum(
        -1
    )


def _unwarp(y: Array, power: Array) -> Array:
    exponent = np.where(y < 0, 2 - power, power)
    return np.sign(y) * np.expm1(np.log1p(exponent * np.abs(y)) / exponent)


class Approximation(NamedTuple):
    """Each coordinate is standardised and warped to symmetry, and the result is multivariate t."""

    location: Array
    scale: Array
    power: Array
    centre: Array
    factor: Array

    @classmethod
    def laplace(cls, mode: Array, covariance: Array) -> "Approximation":
        """Start from the curvature at the mode."""
        ones = np.ones(len(mode))
        return cls(mode, ones, ones, 0 * ones, np.linalg.cholesky(covariance))

    @classmethod
    def learn(cls, draws: Array, laplace: Array) -> "Approximation":
        """Fit tuning draws, leaning on the Laplace covariance while they are few."""
        weight = len(draws) / (len(draws) + _LAPLACE_WEIGHT)
        location = np.median(draws, axis=0)
        scale = np.sqrt(weight * draws.var(axis=0) + (1 - weight) * laplace.diagonal())
        x = (draws - location) / scale
        # Skewness within its sampling error is left alone.
        skewness = np.nan_to_num(skew(x))
        skewness *= skewness**2 / (skewness**2 + 20 / len(draws))
        power = np.clip(1 - 0.55 * skewness, 0.2, 1.8)
        y = _warp(x, power)[0]
        residual = y - y.mean(axis=0)
        covariance = weight * residual.T @ residual / len(y) + (1 - weight) * laplace / np.outer(
            scale, scale
        )
        return cls(location, scale, power, y.mean(axis=0), np.linalg.cholesky(covariance))

    def whiten(self, vector: Array) -> tuple[Array, Array]:
        """Map to a standard t variable, and give the log density up to a constant."""
        y, log_jacobian = _warp((vector - self.location) / self.scale, self.power)
        z = np.linalg.solve(self.factor, y - self.centre)
        shape = (_DEGREES_OF_FREEDOM + len(z)) / 2
        return z, log_jacobian - shape * np.log1p(z @ z / _DEGREES_OF_FREEDOM)

    def colour(self, z: Array) -> Array:
        """Undo `whiten`."""
        return self.location + self.scale * _unwarp(self.centre + self.factor @ z, self.power)


def slice_step(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    approximation: Approximation,
    rng: np.random.Generator,
) -> tuple[Evaluation, int]:
    """Make one transition, and return the new state and the number of evaluations."""
    here, log_reference = approximation.whiten(current.vector)
    height = current.log_density - log_reference - rng.exponential()

    def attempt(z: Array) -> Evaluation | None:
        vector = approximation.colour(z)
        proposal = evaluate(vector)
        return proposal if proposal.log_density - approximation.whiten(vector)[1] > height else None

    def normal(degrees: float, squares: float) -> Array:
        return np.sqrt(squares / rng.chisquare(degrees)) * rng.standard_normal(len(here))

    for count in range(1, _INDEPENDENT_TRIES + 1):
        if proposal := attempt(normal(_DEGREES_OF_FREEDOM, _DEGREES_OF_FREEDOM)):
            return proposal, count
    across = normal(_DEGREES_OF_FREEDOM + len(here), _DEGREES_OF_FREEDOM + float(here @ here))
    angle = rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    for count in range(_INDEPENDENT_TRIES + 1, _MAX_SHRINKAGES):
        if proposal := attempt(here * np.cos(angle) + across * np.sin(angle)):
            return proposal, count
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return current, _MAX_SHRINKAGES

"""Slice sampling against a skewed, heavy-tailed approximation that is learned during tuning.

Write the target as the approximation times a ratio, and draw a height under the ratio. The target
is then the approximation restricted to the slice above that height. We first try to hit the slice
with independent draws, and otherwise shrink along an ellipse (Nishihara, Murray and Adams 2014,
JMLR 15). The chance of falling back depends on the height alone, so the mixture is exact. A good
approximation gives independent draws, and a poor one takes short steps but never sticks.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax
from scipy.stats import skew

from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.sphere.sites import Array

_INDEPENDENT_TRIES = 4
# The Laplace approximation counts as this many tuning draws.
_LAPLACE_WEIGHT = 20
# After this many shrinkages the angle is below rounding error.
_MAX_SHRINKAGES = 100


def _warp(x: Array, power: Array) -> Array:
    """Return the Yeo-Johnson transform."""
    exponent = np.where(x < 0, 2 - power, power)
    return np.sign(x) * np.expm1(exponent * np.log1p(np.abs(x))) / exponent


class _Component(NamedTuple):
    """A t distribution whose coordinates share one mixing variance, or have one each."""

    share: float
    degrees: float
    shared: bool

    def _squares(self, z: Array) -> tuple[Array, int]:
        """Return the sum of squares under each mixing variance, and how many terms it has."""
        return (np.array([z @ z]), len(z)) if self.shared else (z**2, 1)

    def log_density(self, z: Array) -> float:
        """Return the log of the share times the density, up to a constant common to all."""
        (squares, size), nu = self._squares(z), self.degrees
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu)
        return np.log(self.share) + np.sum(constant - (nu + size) / 2 * np.log1p(squares / nu))

    def draw(self, size: int, rng: np.random.Generator, given: Array | None = None) -> Array:
        """Draw a point: independently, or with the same mixing variances as a `given` one."""
        squares, seen = (0.0, 0) if given is None else self._squares(given)
        chi = rng.chisquare(self.degrees + seen, 1 if self.shared else size)
        return np.sqrt((self.degrees + squares) / chi) * rng.standard_normal(size)


# The first fits a near-normal posterior with few wasted draws. The others reach what tuning may not
# have seen: the arms of a weakly identified posterior, and the one long tail of a scale near zero.
_MIXTURE = _Component(0.7, 20, True), _Component(0.15, 2.5, True), _Component(0.15, 2.5, False)


def _log_components(z: Array) -> list[float]:
    return [component.log_density(z) for component in _MIXTURE]


class Approximation(NamedTuple):
    """Each coordinate is standardised and warped to symmetry, and the result is a t mixture."""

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
        y = _warp(x, power)
        residual = y - y.mean(axis=0)
        covariance = weight * residual.T @ residual / len(y) + (1 - weight) * laplace / np.outer(
            scale, scale
        )
        return cls(location, scale, power, y.mean(axis=0), np.linalg.cholesky(covariance))

    def whiten(self, vector: Array) -> Array:
        """Map to the standard mixture."""
        y = _warp((vector - self.location) / self.scale, self.power)
        return np.linalg.solve(self.factor, y - self.centre)

    def colour(self, z: Array) -> tuple[Array, float]:
        """Undo `whiten`, and give the log density there, up to a constant."""
        y = self.centre + self.factor @ z
        exponent = np.where(y < 0, 2 - self.power, self.power)
        log_size = np.log1p(exponent * np.abs(y)) / exponent
        vector = self.location + self.scale * np.sign(y) * np.expm1(log_size)
        return vector, float(np.logaddexp.reduce(_log_components(z)) + (exponent - 1) @ log_size)


def slice_step(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    approximation: Approximation,
    rng: np.random.Generator,
) -> tuple[Evaluation, int]:
    """Make one transition, and return the new state and the number of evaluations."""
    here = approximation.whiten(current.vector)
    height = current.log_density - approximation.colour(here)[1] - rng.exponential()

    def attempt(z: Array) -> Evaluation | None:
        vector, log_reference = approximation.colour(z)
        proposal = evaluate(vector)
        return proposal if proposal.log_density - log_reference > height else None

    def pick(shares: list[float]) -> _Component:
        return _MIXTURE[rng.choice(len(_MIXTURE), p=shares)]

    prior_shares = [component.share for component in _MIXTURE]
    for count in range(1, _INDEPENDENT_TRIES + 1):
        if proposal := attempt(pick(prior_shares).draw(len(here), rng)):
            return proposal, count
    # Given its component and its mixing variances, the approximation is normal.
    across = pick(softmax(_log_components(here))).draw(len(here), rng, given=here)
    angle = rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    for count in range(_INDEPENDENT_TRIES + 1, _MAX_SHRINKAGES):
        if proposal := attempt(here * np.cos(angle) + across * np.sin(angle)):
            return proposal, count
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return current, _MAX_SHRINKAGES

"""Slice sampling against a skewed, heavy-tailed approximation that is learned during tuning.

Write the target as the approximation times a ratio, and draw a level under the ratio. The target
is then the approximation restricted to the slice above that level. We first try to hit the slice
with independent draws, and otherwise shrink along an ellipse (Nishihara, Murray and Adams 2014,
JMLR 15). The chance of falling back depends on the level alone, so the mixture is exact. A good
approximation gives independent draws, and a poor one takes short steps but never sticks.

Where the approximation is good, a second move does better than independent draws. It steps to the
far side of the approximation, and on from there until it lands in the slice (sequential proposals:
Park and Atchadé 2020, Statistics and Computing 30). Each step is reversible for the approximation,
so the path is as likely backwards as forwards, and this move is exact too.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from pymc_sphere._compiled import compiled
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.sphere.sites import Array

_TRIES = 4
# The Laplace approximation counts as at least the first of these many tuning draws, and the second
# many of those as one independent draw.
_LAPLACE_WEIGHT, _CHANCE = 20, 3
# After this many shrinkages the angle is below rounding error.
_MAX_SHRINKAGES = 100


def _warp(x: Array, power: Array) -> Array:
    """Return the Yeo-Johnson transform."""
    exponent = np.where(x < 0, 2 - power, power)
    return np.sign(x) * np.expm1(exponent * np.log1p(np.abs(x))) / exponent


@compiled
def _unwarp(y: Array, power: Array) -> tuple[Array, float]:
    """Undo `_warp`, and give its log Jacobian."""
    x, log_jacobian = np.empty(len(y)), 0.0
    for k in range(len(y)):
        exponent = 2 - power[k] if y[k] < 0 else power[k]
        log_size = math.log1p(exponent * abs(y[k])) / exponent
        x[k] = math.copysign(math.expm1(log_size), y[k])
        log_jacobian += (exponent - 1) * log_size
    return x, log_jacobian


def _curve(y: Any) -> Any:
    """Return a parabola whose arms turn straight, where tuning has seen little."""
    return (4 + y * y) ** 0.5 - 2


def _fit_parabola(y: Array) -> tuple[int, Array]:
    """Find the coordinate along whose curve the others' ridge curves the most, and by how much."""
    (count, size), best = y.shape, (0.0, 0, np.zeros(y.shape[1]))
    for k in range(size if count > 5 * size > 5 else 0):
        design, others = np.column_stack([np.ones(count), y[:, k]]), np.arange(size) != k
        both = np.column_stack([_curve(y[:, k]), y[:, others]])
        curve, rest = np.hsplit(both - design @ np.linalg.lstsq(design, both)[0], [1])
        coefficients = np.linalg.lstsq(curve, rest)[0]
        with np.errstate(all="ignore"):
            logs = [np.linalg.slogdet(x.T @ x)[1] for x in (rest, rest - curve @ coefficients)]
            # Draws with heavy tails and some autocorrelation show this much by chance.
            chance, gain = 4 * size / count, logs[0] - logs[1]
        if max(chance, best[0]) < gain < np.inf:
            best = gain, k, np.insert(coefficients[0], k, 0) * (1 - (chance / gain) ** 2)
    return best[1:]


def _trust(draws: Array, laplace: Array) -> float:
    """Return the draws' share in the covariance: as much as they differ by more than chance."""
    (count, size), centred = draws.shape, draws - draws.mean(axis=0)
    white = np.linalg.solve(np.linalg.cholesky(laplace), centred.T)
    misfit = np.square(white @ white.T / count - np.eye(size)).sum()
    chance = _CHANCE * size * (size + 1) / count
    return min(misfit**2 / (misfit**2 + chance**2 or 1), count / (count + _LAPLACE_WEIGHT))


class _Component(NamedTuple):
    """A t distribution whose coordinates share one mixing variance, or have one each."""

    share: float
    degrees: float
    shared: bool

    def draw(self, size: int, rng: np.random.Generator, given: Array | None = None) -> Array:
        """Draw a point: independently, or with the same mixing variances as a `given` one."""
        squares: Array | float = 0.0
        seen = 0
        if given is not None:
            squares, seen = (given @ given, size) if self.shared else (given**2, 1)
        chi = rng.chisquare(self.degrees + seen, None if self.shared else size)
        return np.sqrt((self.degrees + squares) / chi) * rng.standard_normal(size)

    def log_density(self, squares: list[float]) -> float:
        """Return the log of the share times the density, up to a constant common to all."""
        sums, size = ([sum(squares)], len(squares)) if self.shared else (squares, 1)
        nu = self.degrees
        tails = sum([math.log1p(square / nu) for square in sums])
        return math.log(self.share) + len(sums) * _t_constant(nu, size) - (nu + size) / 2 * tails


@cache
def _t_constant(nu: float, size: int) -> float:
    return math.lgamma((nu + size) / 2) - math.lgamma(nu / 2) - size / 2 * math.log(nu)


# The first fits a near-normal posterior with few wasted draws. The others reach what tuning may not
# have seen: the arms of a weakly identified posterior, and the one long tail of a scale near zero.
_NEAR_NORMAL = _Component(0.7, 20, True)
_MIXTURE = _NEAR_NORMAL, _Component(0.15, 2.5, True), _Component(0.15, 2.5, False)


def _squares(z: Array) -> list[float]:
    # At this size plain floats are several times as fast as NumPy.
    return (z * z).tolist()


def _components(squares: list[float]) -> tuple[float, list[float]]:
    """Return the mixture's log density, and each component's share of it."""
    logs = [component.log_density(squares) for component in _MIXTURE]
    shares = [math.exp(value - max(logs)) for value in logs]
    return max(logs) + math.log(sum(shares)), shares


def _log_mixture(squares: list[float]) -> float:
    return _components(squares)[0]


def _pick(shares: list[float], rng: np.random.Generator) -> _Component:
    left = rng.random() * sum(shares)
    for component, share in zip(_MIXTURE, shares, strict=True):
        if (left := left - share) < 0:
            return component
    return _MIXTURE[-1]


class Approximation(NamedTuple):
    """Each coordinate is standardised and warped to symmetry, and the result is a t mixture.

    Its ridge may curve along one coordinate, the pivot, as it does along a τ near zero.
    """

    location: Array
    scale: Array
    power: Array
    centre: Array
    factor: Array
    pivot: int
    quadratic: Array

    @classmethod
    def laplace(cls, mode: Array, covariance: Array) -> "Approximation":
        """Start from the curvature at the mode."""
        ones = np.ones(len(mode))
        return cls(mode, ones, ones, 0 * ones, np.linalg.cholesky(covariance), 0, 0 * ones)

    @classmethod
    def learn(cls, draws: Array, laplace: Array) -> "Approximation":
        """Fit tuning draws, leaning on the Laplace covariance while they are few."""
        weight = _trust(draws, laplace)
        location = np.median(draws, axis=0)
        scale = np.sqrt(weight * draws.var(axis=0) + (1 - weight) * laplace.diagonal())
        x = (draws - location) / scale
        # Skewness within its sampling error is left alone.
        centred = x - x.mean(axis=0)
        skewness = np.mean(centred**3, axis=0) / np.maximum(x.var(axis=0), 1e-100) ** 1.5
        skewness *= skewness**2 / (skewness**2 + 20 / len(draws))
        power = np.clip(1 - 0.55 * skewness, 0.2, 1.8)
        pivot, quadratic = _fit_parabola(y := _warp(x, power))
        y = y - quadratic * _curve(y[:, pivot : pivot + 1])
        residual = y - y.mean(axis=0)
        covariance = weight * residual.T @ residual / len(y) + (1 - weight) * laplace / np.outer(
            scale, scale
        )
        return cls(
            location, scale, power, y.mean(axis=0), np.linalg.cholesky(covariance), pivot, quadratic
        )

    def draw(self, rng: np.random.Generator) -> tuple[Array, float]:
        """Draw from the near-normal component. Also return its log density, up to a constant."""
        vector, log_jacobian = self.colour(z := _NEAR_NORMAL.draw(len(self.centre), rng))
        return vector, _NEAR_NORMAL.log_density(_squares(z)) + log_jacobian

    def whiten(self, vector: Array) -> Array:
        """Map to the standard mixture."""
        y = _warp((vector - self.location) / self.scale, self.power)
        y -= self.centre + self.quadratic * _curve(y[self.pivot : self.pivot + 1])
        return blas.dtrsv(self.factor, y, lower=True) if len(y) else y

    def colour(self, z: Array) -> tuple[Array, float]:
        """Undo `whiten`, and give its log Jacobian there, up to a constant."""
        y = self.centre + self.factor @ z
        x, log_jacobian = _unwarp(
            y + self.quadratic * _curve(y[self.pivot : self.pivot + 1]), self.power
        )
        return self.location + self.scale * x, log_jacobian


def _slice(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    approximation: Approximation,
    log_reference: Callable[[list[float]], float],
    rng: np.random.Generator,
) -> tuple[Array, Callable[[Array], Evaluation | None]]:
    """Draw a level. Return the whitened state, and a test of whether a point is in the slice."""
    here = approximation.whiten(current.vector)
    log_jacobian = approximation.colour(here)[1]
    level = current.log_density - log_jacobian - log_reference(_squares(here)) - rng.exponential()

    def attempt(z: Array) -> Evaluation | None:
        vector, log_jacobian = approximation.colour(z)
        proposal = evaluate(vector)
        inside = proposal.log_density - log_jacobian - log_reference(_squares(z)) > level
        return proposal if inside else None

    return here, attempt


def reflected_step(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    approximation: Approximation,
    rng: np.random.Generator,
    correlation: float = -0.5,
) -> tuple[Evaluation, int]:
    """Make one transition, or stay. Return the state and the number of evaluations."""
    z, attempt = _slice(evaluate, current, approximation, _NEAR_NORMAL.log_density, rng)
    for count in range(1, _TRIES + 1):
        z = correlation * z + math.sqrt(1 - correlation**2) * _NEAR_NORMAL.draw(len(z), rng, z)
        if proposal := attempt(z):
            return proposal, count
    return current, _TRIES


def slice_step(
    evaluate: Callable[[Array], Evaluation],
    current: Evaluation,
    approximation: Approximation,
    rng: np.random.Generator,
) -> tuple[Evaluation, int]:
    """Make one transition, and return the new state and the number of evaluations."""
    here, attempt = _slice(evaluate, current, approximation, _log_mixture, rng)
    prior_shares = [component.share for component in _MIXTURE]
    for count in range(1, _TRIES + 1):
        if proposal := attempt(_pick(prior_shares, rng).draw(len(here), rng)):
            return proposal, count
    # Given its component and its mixing variances, the approximation is normal.
    across = _pick(_components(_squares(here))[1], rng).draw(len(here), rng, given=here)
    angle = rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    for count in range(_TRIES + 1, _MAX_SHRINKAGES):
        if proposal := attempt(here * np.cos(angle) + across * np.sin(angle)):
            return proposal, count
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
    return current, _MAX_SHRINKAGES

"""Hamiltonian dynamics, and the estimation of their mass."""

from typing import NamedTuple, Protocol

import numpy as np

from pymc_sphere.inference.optimize import Differentiable, guarded
from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Array

_MOST_STEPS = 40
# A guess at the precision counts as this many draws.
_GUESS_WEIGHT = 3


class Dynamics(Protocol):
    """The part of a trajectory that is solved exactly, between two kicks by the gradient."""

    def force(self, position: Array, gradient: Array) -> Array:
        """Return what kicks the momentum."""

    def drift(self, position: Array, momentum: Array, step: float) -> tuple[Array, Array]:
        """Return the position and the momentum a step later."""


class Leapfrog(NamedTuple):
    """Straight drifts. The mass has this lower Cholesky factor, which sets only the speed."""

    factor: Array

    def force(self, position: Array, gradient: Array) -> Array:
        """Whiten the gradient."""
        return linalg.whiten(self.factor, gradient)

    def drift(self, position: Array, momentum: Array, step: float) -> tuple[Array, Array]:
        """Move in a straight line."""
        return position + step * linalg.whiten(self.factor, momentum, transposed=True), momentum


class SplitNormal:
    """For a target near the standard normal (Shahbaba et al. 2014, Statistics and Computing 24)."""

    def force(self, position: Array, gradient: Array) -> Array:
        """Leave out the normal's part, so that only the rest limits the step."""
        return gradient + position

    def drift(self, position: Array, momentum: Array, step: float) -> tuple[Array, Array]:
        """Rotate, as the normal's own dynamics do."""
        cos, sin = np.cos(step), np.sin(step)
        return cos * position + sin * momentum, cos * momentum - sin * position


class SplitAbout(NamedTuple):
    """The same for a normal with this mean, and a precision with this lower Cholesky factor."""

    centre: Array
    factor: Array

    def force(self, position: Array, gradient: Array) -> Array:
        """Whiten the gradient, and leave out the normal's part."""
        white = linalg.multiply(self.factor, position - self.centre)
        return linalg.whiten(self.factor, gradient) + white

    def drift(self, position: Array, momentum: Array, step: float) -> tuple[Array, Array]:
        """Rotate in whitened coordinates."""
        white = linalg.multiply(self.factor, position - self.centre)
        white, momentum = SplitNormal().drift(white, momentum, step)
        return self.centre + linalg.whiten(self.factor, white, transposed=True), momentum


def transition(
    density: Differentiable,
    dynamics: Dynamics,
    start: Array,
    step: float,
    length: float,
    rng: np.random.Generator,
) -> tuple[Array, float, float]:
    """Follow a trajectory. Return the new state, its log density, and the chance of acceptance."""
    count = min(int(np.ceil(length / step)), _MOST_STEPS)
    step, (first, gradient) = step * rng.uniform(0.7, 1.3), guarded(density, start)
    momentum, new, last = rng.standard_normal(len(start)), start, first
    energy, force = momentum @ momentum / 2 - first, dynamics.force(start, gradient)
    with np.errstate(all="ignore"):
        for _ in range(count):
            new, momentum = dynamics.drift(new, momentum + step / 2 * force, step)
            last, gradient = guarded(density, new)
            if last == -np.inf:
                return start, first, 0.0
            momentum = momentum + step / 2 * (force := dynamics.force(new, gradient))
        gain = np.nan_to_num(energy + last - momentum @ momentum / 2, nan=-np.inf)
    chance = float(np.exp(np.minimum(gain, 0)))
    return (new, last, chance) if rng.random() < chance else (start, first, chance)


def sheared_mass(factor: Array, cross: Array, precision: Array) -> Array:
    """Return the Cholesky factor of a mass for latent variables, followed by parameters.

    `factor` is that of the latent variables' precision, whose gradient changes with the parameters
    by `cross`. `precision` is the parameters', with the latent variables integrated out.
    """
    cross = linalg.whiten(factor, cross) if cross.size else cross
    mass, size = np.zeros((sum(cross.shape),) * 2, order="F"), len(cross)
    mass[:size, :size], mass[size:, :size] = factor, -cross.T
    mass[size:, size:] = np.linalg.cholesky(precision)
    return mass


def moments(draws: Array, gradients: Array, precision: Array) -> tuple[Array, Array]:
    """Estimate the covariances of centred draws and of their gradients, from a guess."""
    count = len(draws) + _GUESS_WEIGHT
    covariance = draws.T @ draws + _GUESS_WEIGHT * np.linalg.inv(precision)
    return covariance / count, (gradients.T @ gradients + _GUESS_WEIGHT * precision) / count


def balanced_precision(covariance: Array, information: Array) -> Array:
    """Return the geometric mean of the draws' precision and their gradients' covariance.

    For a normal the two agree. Otherwise the first sets how far to go, and the second how long a
    step can be. Nutpie adapts its mass in this way.
    """

    def power(matrix: Array, exponent: float) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * values**exponent @ vectors.T

    root, inverse = power(covariance, 0.5), power(covariance, -0.5)
    return inverse @ power(root @ information @ root, 0.5) @ inverse

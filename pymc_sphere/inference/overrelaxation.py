"""Metropolis moves of a coordinate to the far side of its conditional distribution.

Two blocks that are drawn in turn creep along their ridge. Overshooting in one of them about halves
the time that takes (Adler 1981, Physical Review D 23).
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_sphere.sphere.sites import Array

_CORRELATION = -0.9
# The coordinates are logarithms or the like, in which a parabola holds over this distance.
_NEAR = 0.2
_DIFFERENCE, _LONGEST_STEP, _NEWTON_STEPS = 1e-3, 1.0, 12


def _normal_fit(log_density: Callable[[float], float], x: float) -> tuple[float, float] | None:
    """Return the mean and sd of a normal approximation, by Newton's method from x."""
    for _ in range(_NEWTON_STEPS):
        left, middle, right = (log_density(x + h) for h in (-_DIFFERENCE, 0, _DIFFERENCE))
        if not math.isfinite(left + middle + right):
            return None
        gradient = (right - left) / (2 * _DIFFERENCE)
        curvature = max((2 * middle - left - right) / _DIFFERENCE**2, 1e-2)
        step, sd = gradient / curvature, curvature**-0.5
        if abs(step) < min(3 * sd, _NEAR):
            return x + step, sd
        x += math.copysign(min(abs(step), _LONGEST_STEP), step)
    return None


def overrelax(
    log_density: Callable[[float], float], x: float, guess: float, rng: np.random.Generator
) -> float:
    """Move x, or stay. The move is exact if the `guess` at the mode does not depend on x."""
    if (fit := _normal_fit(log_density, guess)) is None:
        return x
    mean, sd = fit
    here = (x - mean) / sd
    there = _CORRELATION * here + math.sqrt(1 - _CORRELATION**2) * rng.standard_normal()
    proposal = mean + sd * there
    gain = log_density(proposal) - log_density(x) + (there**2 - here**2) / 2
    return proposal if gain > -rng.exponential() else x


def reflect_gammas(values: Array, shape: Array, rng: np.random.Generator) -> Array:
    """Move standard gamma variables, whose cube roots are nearly normal (Wilson and Hilferty)."""
    mean, sd = np.cbrt(shape) * (1 - 1 / (9 * shape)), np.cbrt(shape) / (3 * np.sqrt(shape))
    here = ((roots := np.cbrt(values)) - mean) / sd
    noise = math.sqrt(1 - _CORRELATION**2) * rng.standard_normal(values.shape)
    there = _CORRELATION * here + noise
    proposal = np.maximum(mean + sd * there, 1e-100)
    gain = (
        (3 * shape - 1) * np.log(proposal / roots) - proposal**3 + values + (there**2 - here**2) / 2
    )
    return np.where(gain > -rng.exponential(size=values.shape), proposal**3, values)

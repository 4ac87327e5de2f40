"""Fisher scoring, for a likelihood that is a product of conditional normal densities.

With z = (y - μ) / s for each, the information is the sum of (dμ / s)² + 2 (d log s)², and
dμ / s = -dz - z d log s. So the differences that give the gradient give the information too, for
any covariance. Guinness (2021, Statistics and Computing 31) has it in closed form for Vecchia's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_sphere.inference.optimize import damped_step
from pymc_sphere.sphere.sites import Array

_DIFFERENCE, _MOST_STEPS = 1e-5, 100
# The coordinates are logarithms or the like. No step is longer than the first, and steps shorter
# than the second measure the curvature here.
_LONGEST, _NEAR = 2.0, 0.5


class Conditionals(NamedTuple):
    """A log density, and each value's z and log s."""

    log_density: float
    scores: Array
    log_sds: Array


def gradient_and_information(
    evaluate: Callable, at: Array, here: Conditionals
) -> tuple[Array, Array]:
    """Differentiate the conditionals, which are `here` at this point."""
    gradient, (means, logs) = np.zeros(len(at)), np.zeros((2, len(at), len(here.scores)))
    for k, way in enumerate(np.eye(len(at))):
        if (there := evaluate(at + _DIFFERENCE * way)) is not None:
            gradient[k] = there.log_density - here.log_density
            logs[k] = there.log_sds - here.log_sds
            means[k] = there.scores - here.scores + here.scores * logs[k]
    information = (means @ means.T + 2 * logs @ logs.T) / _DIFFERENCE**2
    # A forward difference is the gradient half a step on.
    return gradient / _DIFFERENCE + _DIFFERENCE / 2 * information.diagonal(), information


def score(
    evaluate: Callable[[Array], Conditionals | None],
    prior_precision: Callable[[Array], Array],
    start: Array,
    tolerance: float,
) -> tuple[Array, bool] | None:
    """Maximise until a step would gain less than `tolerance`, and say whether that happened.

    `evaluate` returns None where the density is zero, and so does this if that is at the start.
    """
    at, here, reach = start, evaluate(start), _LONGEST
    if here is None:
        return None
    step, before = np.full(len(start), np.inf), 0 * start
    for _ in range(_MOST_STEPS):
        assert here is not None
        gradient, curvature = gradient_and_information(evaluate, at, here)
        curvature += np.diag(prior_precision(at))
        # Where the model is wrong the information is not the curvature, which the last step saw.
        if np.abs(step).max() < _NEAR and (turn := before - gradient) @ step > 0:
            foreseen = curvature @ step
            curvature += np.outer(turn, turn) / (turn @ step)
            curvature -= np.outer(foreseen, foreseen) / (foreseen @ step)
        while True:
            step = damped_step(gradient, curvature, reach)
            hope, there = step @ (gradient - curvature @ step / 2), evaluate(at + step)
            gain = -np.inf if there is None else there.log_density - here.log_density
            if not hope > tolerance:
                return at + step * (gain > 0), True
            reach = min(2 * reach, _LONGEST) if gain > hope / 4 else np.abs(step).max() / 2.5
            if gain > 0:
                break
        at, here, before = at + step, there, gradient
    return at, False

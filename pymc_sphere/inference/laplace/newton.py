"""Newton's method on a density whose standardised latent variables z are averaged out.

At each centre, exact draws of z give its gradient, as the mean of theirs (Fisher's identity). Its
curvature is theirs, less their gradients' covariance (Louis 1982, JRSS B 44).
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from pymc_sphere.inference.laplace.nested import Nested
from pymc_sphere.inference.optimize import inverted
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.sphere.sites import Array

# The most steps, and the lengths that are tried for each.
_MOST_STEPS, _TRIALS = 15, 3
# In standard deviations, the longest step, and a negligible one.
_LONGEST, _SETTLED = 3.0, 0.3
# At most this share of the curvature counts as missing, since a few draws can make it look larger.
_MOST_MISSING = 0.8
# A fall counts as no deeper than this, and the draws that measure each cross term are this many.
_DEEPEST, _FOR_CROSS_TERMS = 10.0, 4

Objective = Callable[[Evaluation], float]
#: Takes a step from the centre to the rise of the objective, for each of the first so many draws.
Rise = Callable[[Array, int], Array]


def _riser(nested: Nested, objective: Objective, states: int) -> Rise:
    """Draw z so many times, and prepare to compare the objective elsewhere with the centre's."""
    held = [nested.hold(nested.advance()) for _ in range(states)]

    def values(step: Array, count: int) -> Array:
        return np.array([objective(nested.evaluate(x, nested.centre + step)) for x in held[:count]])

    here = values(0 * nested.centre, states)
    return lambda step, count: values(step, count) - here[:count]


def _differences(rise: Rise, axes: Array, states: int) -> tuple[Array, Array]:
    """Return each draw's gradient, as a column, and their mean curvature, per step on the axes."""

    def rises(step: Array, count: int) -> Array:
        return np.maximum([rise(step, count), rise(-step, count)], -_DEEPEST)

    up, down = np.stack([rises(axis, states) for axis in axes], axis=1)
    curvature, drops = np.diag(-(up + down).mean(axis=1)), -(up + down)[:, :_FOR_CROSS_TERMS]
    for i, j in combinations(range(len(axes)), 2):
        both = -rises(axes[i] + axes[j], _FOR_CROSS_TERMS).sum(axis=0)
        curvature[i, j] = curvature[j, i] = np.mean(both - drops[i] - drops[j]) / 2
    return (up - down) / 2, curvature


def newton(
    nested: Nested, objective: Objective, covariance: Array, states: int, difference: float
) -> tuple[Array, bool]:
    """Take the centre to a maximum. Return the covariance there, and whether the steps settled.

    Each takes `states` draws of z, and differences over `difference` sds.
    """
    for _ in range(_MOST_STEPS):
        axes = difference * np.linalg.cholesky(covariance).T
        gradients, curvature = _differences(rise := _riser(nested, objective, states), axes, states)
        back = np.linalg.inv(axes)
        given = np.linalg.cholesky(inverted(back @ curvature @ back.T))
        scores = given.T @ back @ gradients
        missing, turn = np.linalg.eigh(np.atleast_2d(np.cov(scores)))
        stretch = turn / np.sqrt(1 - np.minimum(missing, _MOST_MISSING))
        root, scores = given @ stretch, stretch.T @ scores
        step, covariance = scores.mean(axis=1), root @ root.T
        # Where the likelihood is flat the curvature is mostly noise, so a step has to prove itself.
        longest = root @ step / max(1, np.linalg.norm(step) / _LONGEST)
        for way in (longest / 3**k for k in range(_TRIALS)):
            if (gain := np.median(rise(way, states))) > 0:
                nested.move_to(nested.centre + way)
                break
        if (
            gain < _SETTLED**2 / 2
            or step @ step < _SETTLED**2 + 3 * scores.var(axis=1).sum() / states
        ):
            return covariance, True
    return covariance, False

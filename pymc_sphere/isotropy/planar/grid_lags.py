"""Lags on a grid, chosen so that a contrast compares equal distances even on oblong cells."""

from itertools import count

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import block_diag

from pymc_sphere.isotropy.planar.hypothesis import UNIT_LAGS, Hypothesis
from pymc_sphere.isotropy.planar.windows import nearest_whole
from pymc_sphere.sphere.sites import Array, as_floats


def same_length(first: float, second: float, sites: int) -> bool:
    """Say whether two lengths differ by less than this many sites could reveal."""
    # A contrast's relative standard error is about 2/√n.
    return bool(abs(first / second - 1) * np.sqrt(sites) < 0.1)


def grid_hypothesis(
    lags: ArrayLike | None, contrasts: ArrayLike | None, step: Array, sites: int
) -> tuple[Hypothesis, str]:
    """Check or choose the lags and contrasts, with a note for the verdict."""
    if lags is not None:
        rows = as_floats(lags, "lags")
        if np.any(np.abs(rows - rows.round()) > 1e-6):
            raise ValueError(
                f"lags on a grid count whole steps; got {lags!r}. Divide distances by the grid's "
                f"spacing, which is {step[0]:g} x {step[1]:g}."
            )
        return Hypothesis.checked(rows.round(), contrasts, step), ""
    if same_length(step[0], step[1], sites):
        return Hypothesis.checked(UNIT_LAGS, contrasts), ""
    cells = f"The cells are {step[0]:.4g} x {step[1]:.4g}, not square"
    if contrasts is not None:
        raise ValueError(f"{cells}, which changes the default lags. Give lags= with contrasts=.")

    fine, coarse = np.eye(2)[np.argsort(step)]
    multiple, nodes, weights = _matching_steps(step.max() / step.min(), sites)
    hypothesis = Hypothesis(
        np.vstack([np.outer(nodes, fine), multiple * coarse, UNIT_LAGS[2:]]),
        block_diag([*weights, -1], [1, -1]),
    )
    how = "compared" if len(nodes) == 1 else "compared by interpolation"
    return (
        hypothesis,
        f"{cells}, so x and y are {how} at a distance of {multiple * step.max():.4g}.",
    )


def _matching_steps(ratio: float, sites: int) -> tuple[int, Array, Array]:
    """Find the fewest long steps whose semivariogram the short steps can stand in for.

    Return their number, and the numbers of short steps with their weights. A parabola through
    three is exact for a nugget plus linear and quadratic terms.
    """
    for multiple in count(1):
        target = multiple * ratio
        if same_length(target, round(target), sites):
            return multiple, np.array([round(target)]), np.ones(1)
        nodes = nearest_whole(np.array(target), 2) + np.array([-1.0, 0, 1])
        # Under a tenth of this bounds the relative error of powers and exponentials of distance.
        remainder = multiple * np.abs(np.prod(1 - nodes / target))
        if remainder * np.sqrt(sites) < 5:
            break
    return multiple, nodes, BarycentricInterpolator(nodes, np.eye(3), wi=[0.5, -1, 0.5])(target)

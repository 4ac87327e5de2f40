"""Draws from a normal distribution too large to factor, one block of its values at a time."""

from collections.abc import Callable

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.vecchia_blocks import Blocks
from pymc_sphere.sphere.sites import Array

# The shares of the largest variance that are added in turn, if rounding leaves a block indefinite.
_NUDGES = 1e-10, 1e-7, 1e-4


def nudged_factor(matrix: Array) -> Array:
    """Return the Cholesky factor of a covariance that rounding may have left indefinite."""
    largest, identity = np.abs(matrix.diagonal()).max(), np.eye(len(matrix), order="F")
    for nudge in _NUDGES:
        try:
            return np.tril(linalg.cholesky(np.asfortranarray(matrix + nudge * largest * identity)))
        except np.linalg.LinAlgError:
            continue
    raise np.linalg.LinAlgError("The matrix is not positive definite.")


def draw_by_blocks(
    blocks: Blocks, covariance: Callable[[Index], Array], count: int, rng: np.random.Generator
) -> Array:
    """Draw each block given its neighbours. Return shape (count, point).

    This is Vecchia's approximation for any covariance, which gives its matrix among some points.
    """
    draws = np.empty((len(blocks.points), count))
    for k, given in enumerate(blocks.given):
        members = blocks.sites[blocks.edges[k] : blocks.edges[k + 1]]
        factor, white = nudged_factor(covariance(members)), np.empty((len(members), count))
        if given:
            white[:given] = linalg.whiten(factor[:given, :given], draws[members[:given]])
        white[given:] = rng.standard_normal((len(members) - given, count))
        draws[members[given:]] = factor[given:] @ white
    return draws.T

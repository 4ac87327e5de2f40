"""Drawing from Laplace's approximation, or from a better one if that is found wanting."""

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.inference.laplace.importance import by_rejection
from pymc_sphere.inference.laplace.nested import Nested
from pymc_sphere.inference.laplace.quality import Quality
from pymc_sphere.inference.laplace.refinement import by_sweeps
from pymc_sphere.inference.optimize import nearly_normal
from pymc_sphere.inference.sweeper import Sweeper


def draw_posterior(
    sweeper: Sweeper, start: PointType, draws: int, rng: np.random.Generator, show: bool
) -> tuple[list[PointType], Quality]:
    """Return independent draws as PyMC's points, and what was measured of their error."""
    (mode, covariance, _), point = sweeper.mode, sweeper.sweep(start, rng, tune=True)[0]
    assert covariance is not None
    if all(move.nests for move in sweeper.moves) and nearly_normal(
        sweeper.target.log_density, mode, covariance
    ):
        nested = Nested(sweeper.target, sweeper.moves, sweeper.read(point, rng, tune=True))
        nested.move_to(mode)
        if found := by_rejection(nested, covariance, draws, show):
            return [sweeper.write(chain, point) for chain in found[0]], found[1]
    return by_sweeps(sweeper, point, draws, rng, show)

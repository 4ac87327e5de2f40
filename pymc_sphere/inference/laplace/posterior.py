"""Drawing from Laplace's approximation, or from a better one if that is found wanting."""

from operator import attrgetter

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.inference.laplace.importance import by_rejection
from pymc_sphere.inference.laplace.nested import Nested
from pymc_sphere.inference.laplace.newton import newton
from pymc_sphere.inference.laplace.quality import Quality
from pymc_sphere.inference.laplace.refinement import by_sweeps
from pymc_sphere.inference.optimize import falls
from pymc_sphere.inference.sweeper import Sweeper
from pymc_sphere.sphere.sites import Array

# The draws of the latent variables for each step toward the mode.
_STATES = 12
# Three sds out, a normal's log density has fallen by 4.5. In a long tail it is less than this.
_LEAST_FALL = 2.0


def has_long_tail(nested: Nested, covariance: Array) -> bool:
    """Look for a tail that the proposals would seldom reach, and their weights so fail to show."""
    held = nested.hold(nested.advance())
    found = falls(lambda x: nested.evaluate(held, x).log_density, nested.centre, covariance)
    return any(fall < _LEAST_FALL for fall in found)


def draw_posterior(
    sweeper: Sweeper, start: PointType, draws: int, rng: np.random.Generator, show: bool
) -> tuple[list[PointType], Quality]:
    """Return independent draws as PyMC's points, and what was measured of their error."""
    (mode, covariance, _), point = sweeper.mode, sweeper.sweep(start, rng, tune=True)[0]
    assert covariance is not None
    if all(move.nests for move in sweeper.moves):
        nested = Nested(sweeper.target, sweeper.moves, sweeper.read(point, rng, tune=True))
        nested.move_to(mode)
        if nested.has_latents and len(mode):
            # The search held one z, whose mode and curvature are not quite the posterior's.
            density = attrgetter("log_density")
            covariance = newton(nested, density, covariance, _STATES, 1.0)[0]
        found = not has_long_tail(nested, covariance) and by_rejection(
            nested, covariance, draws, show
        )
        if found:
            return [sweeper.write(chain, point) for chain in found[0]], found[1]
    return by_sweeps(sweeper, point, draws, rng, show)

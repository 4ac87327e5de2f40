"""The variances of the mean's smooths and groups, which change without a new factorisation."""

import numpy as np

from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Chain, Move

# The width of a slice's bracket, in the logarithm of an sd.
_WIDTH = 4.0


class EffectScaleMove(Move):
    """Slice sampling of each sd in turn, with the effects integrated out (Neal 2003)."""

    description = "Move the sd of each smooth and each group effect by slice sampling"

    def __init__(self, target: Marginal) -> None:
        self._target, self._positions = target, target.hyper.moving_only(*target.hyper.effect_sds)

    def step(self, chain: Chain) -> None:
        """Shrink a bracket until it gives a point on the slice."""
        here, rng = chain.evaluation, chain.rng
        for axis in np.eye(len(here.vector))[self._positions]:
            level, ends = (
                here.log_density - rng.exponential(),
                _WIDTH * (np.arange(2) - rng.random()),
            )
            while True:
                step = rng.uniform(*ends)
                there = self._target.evaluate(here.vector + step * axis, here.solved)
                if there.log_density > level or abs(step) < 1e-9:
                    break
                ends[int(step > 0)] = step
            here = there
        chain.evaluation, chain.vector = here, here.vector

    def step_latents(self, chain: Chain) -> None:
        """Do nothing, since it has none."""

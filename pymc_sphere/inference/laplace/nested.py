"""A posterior in two layers: the few parameters θ, and the latent variables given those.

Standardised by an approximation to their posterior, the latent variables z hardly depend on θ. So z
is drawn at one centre θ̂, where that is cheap, and p(θ, z) / p(θ̂, z) is then an unbiased estimate of
p(θ) / p(θ̂).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_sphere.inference.hyperparameters import Condition
from pymc_sphere.inference.moves.base import LEARN_EVERY, Chain, Move
from pymc_sphere.inference.target import Evaluation, Target
from pymc_sphere.sphere.sites import Array


class Held(NamedTuple):
    """One draw of z, and the log density at the centre given it."""

    given: dict[str, Condition]
    z: Array | None
    log_density: float


class Nested:
    """Runs some moves with the parameters held, and evaluates their target elsewhere."""

    def __init__(self, target: Target, moves: Sequence[Move], chain: Chain) -> None:
        """Take the chain's vector for the centre."""
        self.target, self.moves, self.rng, self._chain = target, moves, chain.rng, chain

    @property
    def centre(self) -> Array:
        """The parameters at which the latent variables are drawn."""
        return self._chain.vector

    @property
    def has_latents(self) -> bool:
        """Whether there is any z. Otherwise the target is the parameters' own posterior."""
        return bool(self.target.hyper.given) or self.target.z is not None

    def move_to(self, centre: Array) -> None:
        """Take z to another centre, if the density there is not zero, and tune its moves."""
        if np.isfinite((found := self.evaluate(self.hold(self._chain), centre)).log_density):
            self._chain = self.complete(found)
        self._chain.tune = True
        for _ in range(LEARN_EVERY * self.has_latents):
            self.advance()
        self._chain.tune = False

    def advance(self) -> Chain:
        """Move the latent variables at the centre, and return a copy of them."""
        for move in self.moves:
            move.hold(self._chain)
        for move in self.moves:
            move.step_latents(self._chain)
        return replace(self._chain, latents=dict(self._chain.latents))

    def hold(self, chain: Chain) -> Held:
        """Standardise latent variables that were drawn at the centre."""
        for move in self.moves:
            move.hold(chain)
        log_density = self.target.log_density(chain.vector)
        return Held(dict(self.target.hyper.given), self.target.z, log_density)

    def evaluate(self, held: Held, vector: Array) -> Evaluation:
        """Evaluate the log density of θ and z."""
        self.target.hyper.given, self.target.z = dict(held.given), held.z
        return self.target.evaluate(vector)

    def complete(self, last: Evaluation) -> Chain:
        """Return all the variables at the last evaluation, drawing those that it integrated out."""
        mean, drawn = self.target.draw(last, self.rng)
        held = {k: last.parameters.get(k, x) for k, x in self._chain.latents.items()}
        return replace(self._chain, vector=last.vector, mean=mean, latents=held | drawn)

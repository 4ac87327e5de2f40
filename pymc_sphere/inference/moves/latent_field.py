"""The move of a sampled field, by Hamiltonian dynamics whose normal part is solved exactly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sphere.inference.hamiltonian import SplitNormal, transition
from pymc_sphere.inference.latent import LatentTarget, pseudo_data
from pymc_sphere.inference.moves.base import LEARN_EVERY, Chain, Mode, Move
from pymc_sphere.solvers.regression import PseudoData
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE = 0.75


@dataclass
class _Tuning:
    pseudo: PseudoData
    #: Running means of the link, and of the likelihood's gradient and curvature.
    means: Array
    step_size: float
    sweeps: int = 0


class LatentFieldMove(Move):
    """Moves z, and with it the mean, the coefficients and the kernel terms' field."""

    description = "Move the whole field by Hamiltonian dynamics, about a normal approximation"
    tuning: _Tuning
    _fresh = False

    def __init__(self, target: LatentTarget) -> None:
        self._target = target

    def approach(self, mode: Mode) -> Mode:
        """Find the parameters' mode, and the pseudo-data there."""
        (vector,) = self._target.modes()
        self._first, self._typical = self._target.pseudo, self._target.z
        return Mode(vector, self._target.covariance)

    def reset(self) -> None:
        """Go back to the pseudo-data at the mode."""
        means = np.zeros((3, *self._first.values.shape))
        self.tuning = _Tuning(self._first, means, self._target.step_size)

    def hold(self, chain: Chain) -> None:
        """Hold z while the parameters move."""
        self._target.pseudo = self.tuning.pseudo
        self._target.pending = chain.mean, dict(chain.latents)

    def disperse(self, chain: Chain) -> None:
        """Start z at the typical value that the search found."""
        target = self._target
        target.pseudo, target.z, target.pending = self.tuning.pseudo, self._typical, None

    def restart(self, chain: Chain) -> None:
        """Keep the last draw's z. Its approximation can be poor, and its moves forget quickly."""
        self._target.pseudo, self._target.pending, self._fresh = self.tuning.pseudo, None, True

    def step(self, chain: Chain) -> None:
        """Follow about a quarter of an orbit. For a fresh draw do so twice, against a rejection."""
        colouring, target = chain.evaluation.solved, self._target
        z = start = np.zeros(colouring.size) if target.z is None else target.z
        for _ in range(1 + self._fresh):
            z, _, self._accepted = transition(
                colouring, SplitNormal(), z, self.tuning.step_size, np.pi / 2, chain.rng
            )
        target.z, self._fresh, self.memory = z, False, float(z @ start / (start @ start + 1e-300))
        chain.mean, latents = target.draw(chain.evaluation, chain.rng)
        chain.latents |= latents

    def step_latents(self, chain: Chain) -> None:
        """After tuning, make a fresh draw."""
        self._fresh = not chain.tune
        super().step_latents(chain)

    def bridge(self, chains: Sequence[Chain]) -> Iterator[float]:
        """Take the standard normal for z's approximation."""
        target = self._target
        for chain in chains:
            self.hold(chain)
            z = target.evaluate(chain.vector).solved.whiten(chain.mean, chain.latents)
            for target.z in z, chain.rng.standard_normal(len(z)):
                yield -float(target.z @ target.z) / 2

    def adapt(self, chain: Chain) -> None:
        """Average the link and the likelihood's derivatives, which beats their values at a mode."""
        tuning, colouring, target = self.tuning, chain.evaluation.solved, self._target
        tuning.sweeps += 1
        change = (self._accepted - _ACCEPTANCE) / np.sqrt(3 + tuning.sweeps)
        tuning.step_size = min(tuning.step_size * np.exp(change), 0.8)
        link = colouring.colour(target.z)[2]
        found = np.array(
            [link, *target.likelihood.relative_derivatives(link, chain.evaluation.parameters)]
        )
        tuning.means += (found - tuning.means) / min(tuning.sweeps, 1 + tuning.sweeps / 2)
        if tuning.sweeps % LEARN_EVERY == 0:
            link, gradient, curvature = tuning.means
            starts, steadying = colouring.given.means, tuning.pseudo.steadying
            tuning.pseudo = pseudo_data(link, gradient, curvature, starts, steadying)

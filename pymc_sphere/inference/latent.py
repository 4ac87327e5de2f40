"""The posterior of a field that cannot be integrated out, in the guise of one that can.

The parameters move while the field's whitened distance z from a normal approximation is held. Then
z moves by Hamiltonian dynamics, whose normal part is solved exactly.
"""

from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state

from pymc_sphere.inference.gradients import orbit
from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.inference.optimize import maximize
from pymc_sphere.solvers.regression import Parameters, PseudoData
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE, _LEARN_EVERY = 0.75, 20
# Newton's method moves no link further than this in a step, and stops when all move little.
_LONGEST, _SETTLED, _NEWTON_STEPS = 2.0, 0.05, 25
# The search alternates this often between the parameters and the pseudo-data.
_ROUNDS = 2


@dataclass_state
class LatentState(DataClassState):
    """A chain's adaptive state."""

    pseudo: PseudoData
    step_size: float
    sums: Array
    sweeps: int


class LatentMarginal(WithSamplingState):
    """Stands in for `Marginal`."""

    _state_class: ClassVar[type] = LatentState

    def __init__(self, hyperparameters: Any, likelihood: Any) -> None:
        self.hyperparameters, self.likelihood = hyperparameters, likelihood
        self._held: tuple[Array, dict[str, Array]] | None = None
        self._z: Array | None = None

    def _colouring(self, parameters: Parameters) -> Any:
        return self.likelihood.colouring(parameters, self.pseudo, self.hyperparameters.normal_mean)

    def posterior(self, vector: Array, condition: Any = None) -> Evaluation:
        """Evaluate the log density with z held. Before any is, z is zero."""
        log_prior, parameters = self.hyperparameters(vector)
        try:
            with np.errstate(all="ignore"):
                if np.isfinite(log_prior):
                    parameters |= {} if condition is None else condition(parameters)
                    colouring = self._colouring(parameters)
                    if self._held is not None:
                        self._z, self._held = colouring.whiten(*self._held), None
                    z = np.zeros(colouring.size) if self._z is None else self._z
                    if np.isfinite(height := log_prior + colouring(z, slope=False)[0]):
                        return Evaluation(height, vector, parameters, colouring)
        except np.linalg.LinAlgError:
            pass
        return Evaluation(-np.inf, vector, parameters)

    def log_posterior(self, vector: Array) -> float:
        """Evaluate the log density."""
        return self.posterior(vector).log_density

    def _linearise(
        self, starts: list, link: Array, slopes: Array, bends: Array, *, steadying: int = 0
    ) -> None:
        values = link + slopes / np.maximum(bends, 1e-12)
        self.pseudo = PseudoData(values, bends, starts or [None] * len(link), steadying)

    def _newton(self, vector: Array, link: Array) -> Array:
        """Find the field's mode, and take the pseudo-data there."""
        parameters, starts = self.hyperparameters(vector)[1], list[Array]()
        for _ in range(_NEWTON_STEPS):
            self._linearise(starts, link, *self.likelihood.measure(link, parameters)[1:])
            colouring = self._colouring(parameters)
            step, starts = (
                colouring.colour(np.zeros(colouring.size))[2] - link,
                colouring.given.means,
            )
            link = link + np.clip(step, -_LONGEST, _LONGEST)
            if np.abs(step).max() < _SETTLED:
                break
        # Where the steadying changes the density jumps, and with many sites no chain can cross.
        steadying = max((root.steadying for root in colouring.given.roots), default=0)
        _, slopes, bends = self.likelihood.measure(link, parameters)
        self._linearise(starts, link, slopes, bends, steadying=steadying)
        # At zero, an error in the approximation's determinant would displace the mode.
        self._z = np.random.default_rng(0).standard_normal(colouring.size)
        return link

    def find_mode(self) -> Array:
        """Return roughly the parameters' mode, given a typical z."""
        vector, self._z = self.hyperparameters.initial, None
        link = self._newton(vector, self.likelihood.rough)
        for _ in range(_ROUNDS):
            vector = maximize(self.log_posterior, vector, self.likelihood.data.count, rough=True)[0]
            link = self._newton(vector, link)
        self._start = self.pseudo
        return vector

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        self.pseudo, self.step_size, self.sweeps = self._start, 0.3, 0
        self.sums, self._z, self._held = np.zeros((3, *self._start.values.shape)), None, None

    def hold(self, mean: Array, latents: dict[str, Array]) -> None:
        """Take z from the model's variables, at the parameters that are evaluated next."""
        self._held = mean, latents

    def draw(
        self, state: Evaluation, rng: np.random.Generator, tune: bool
    ) -> tuple[Array, dict[str, Array]]:
        """Move z, and return the mean's coefficients and the latent variables."""
        colouring = state.solved
        start = np.zeros(colouring.size) if self._z is None else self._z
        self._z, accepted = orbit(colouring, start, self.step_size, rng)
        if tune:
            self.sweeps += 1
            change = (accepted - _ACCEPTANCE) / np.sqrt(3 + self.sweeps)
            self.step_size = min(self.step_size * np.exp(change), 0.8)
            self._learn(colouring, state.parameters)
        return colouring.variables(self._z, rng)

    def _learn(self, colouring: Any, parameters: Parameters) -> None:
        """Average the link and the likelihood's derivatives, which beats their values at a mode."""
        link = colouring.colour(self._z)[2]
        found = np.array([link, *self.likelihood.measure(link, parameters)[1:]])
        self.sums += (found - self.sums) / min(self.sweeps, 1 + self.sweeps / 2)
        if self.sweeps % _LEARN_EVERY == 0:
            steadying = self.pseudo.steadying
            self._linearise(colouring.given.means, *self.sums.copy(), steadying=steadying)

"""The move of all the parameters together, and the draw of what it integrates out."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pymc.exceptions import SamplingError

from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import LEARN_EVERY, Chain, Mode, Move
from pymc_sphere.inference.optimize import laplace_covariance
from pymc_sphere.inference.ridge import Ridge
from pymc_sphere.inference.slice_sampling import Approximation, reflected_step, slice_step
from pymc_sphere.inference.target import Evaluation, Target
from pymc_sphere.sphere.sites import Array

# The slice step never sticks, so it keeps this share of the sweeps however good reflection is.
_FEWEST_SLICES = 0.1
# About how many reflected steps are remembered.
_MEMORY = 50


@dataclass
class _Tuning:
    approximation: Approximation
    history: list[Array] = field(default_factory=list)
    #: The running share of reflected steps that went nowhere.
    stuck: float = 0.2


class ParameterMove(Move):
    """Slice sampling of the parameters, against an approximation that tuning learns."""

    description = "Move the parameters together by slice sampling"
    #: The correlation of a reflected step with its start. Its square is small, so that tails mix.
    reflection = -0.5
    #: How fast the share of slice steps grows with that of the reflected steps that went nowhere.
    caution = 6
    tuning: _Tuning

    def __init__(self, target: Target, share: float = 1.0) -> None:
        """In all but a `share` of its steps it only evaluates the target, for the next move."""
        self.target, self._share = target, share

    def approach(self, mode: Mode) -> Mode:
        """Find the mode, unless another move has. Several modes are straightened into one."""
        if mode.covariance is not None:
            return mode
        density, hyper, modes = self.target.log_density, self.target.hyper, self.target.modes()
        if hyper.scan is None:
            return Mode(modes[0], laplace_covariance(density, modes[0]))
        hyper.coordinates = ridge = Ridge.trace(density, modes, *hyper.scan)
        return Mode(np.zeros(len(modes[0])), ridge.covariance)

    def start(self, mode: Mode) -> None:
        """Keep the normal approximation."""
        assert mode.covariance is not None
        self.mode, self.laplace, self._dispersion = mode.vector, mode.covariance, mode.dispersion

    def reset(self) -> None:
        """Start from the curvature at the mode."""
        self.tuning = _Tuning(Approximation.laplace(self.mode, self.laplace))
        self._last: Evaluation | None = None

    def disperse(self, chain: Chain) -> None:
        """Draw a start from a widened normal approximation."""
        noise = np.linalg.cholesky(self.laplace) @ chain.rng.standard_normal(len(self.mode))
        start = chain.vector + self._dispersion * noise
        chain.vector = start if np.isfinite(self.target.log_density(start)) else self.mode

    def restart(self, chain: Chain) -> None:
        """Draw from the approximation, unless another move draws the parameters."""
        if self._dispersion and np.isfinite(
            self.target.log_density(vector := self.tuning.approximation.draw(chain.rng)[0])
        ):
            chain.vector = vector

    def shift(self) -> Array | float:
        """Foresee how the latent variables that are held displace the parameters' mode."""
        return 0.0

    def step(self, chain: Chain) -> None:
        """Take a slice step or a reflected one."""
        chain.evaluation = state = self.target.current(chain.vector, self._last)
        if not np.isfinite(state.log_density):
            raise SamplingError(
                f"The posterior density is zero at {state.parameters}. Leave out `initvals`, or "
                "choose values that the priors allow."
            )
        chain.stats["n_evaluations"], tuning = 1, self.tuning
        if self._share < 1 and chain.rng.random() >= self._share:
            return
        # The shift has an unknown constant part until the first lesson.
        shift, aimed = self.shift(), tuning.approximation
        if len(tuning.history) >= LEARN_EVERY:
            aimed = aimed._replace(location=aimed.location + shift)
        # Tuning tries both steps, and the draws that are kept favour reflection where it worked.
        share = 0.5 if chain.tune else max(_FEWEST_SLICES, self.caution * tuning.stuck - 0.2)
        reflect = len(tuning.history) >= 2 * LEARN_EVERY and chain.rng.random() > share
        step = partial(reflected_step, correlation=self.reflection) if reflect else slice_step
        new, chain.stats["n_evaluations"] = step(self.target.evaluate, state, aimed, chain.rng)
        self._last, chain.evaluation, chain.vector = new, new, new.vector
        if chain.tune:
            memory = min(_MEMORY, max(len(tuning.history) / 2 - 10, 10))
            tuning.stuck += reflect * ((new is state) - tuning.stuck) / memory
            self.learn(new.vector - shift)

    def step_latents(self, chain: Chain) -> None:
        """Only evaluate the target, for the next move."""
        chain.evaluation = self.target.evaluate(chain.vector)

    def learn(self, vector: Array) -> None:
        """Add a tuning draw to those that the approximation is fitted to."""
        (history := self.tuning.history).append(vector)
        if len(history) % LEARN_EVERY == 0:
            # The first draws are still on their way to the posterior.
            start = min(len(history) // 2, 40 + len(history) // 10)
            self.tuning.approximation = Approximation.learn(np.array(history[start:]), self.laplace)


class CoefficientDraw(Move):
    """Draws what the move of the parameters integrated out."""

    description = "Draw the coefficients of the mean, and of any basis terms, exactly"

    def __init__(self, target: Marginal) -> None:
        self._target = target

    def step(self, chain: Chain) -> None:
        """Draw them from their normal distribution."""
        chain.mean, coefficients = self._target.draw(chain.evaluation, chain.rng)
        chain.latents |= coefficients

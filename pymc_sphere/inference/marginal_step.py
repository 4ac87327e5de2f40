"""The step method for a model whose field is integrated out."""

from copy import deepcopy
from functools import partial
from typing import Any, ClassVar

import numpy as np
from pymc.blocking import PointType
from pymc.exceptions import SamplingError
from pymc.step_methods.state import dataclass_state

from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.inference.optimize import nearly_normal
from pymc_sphere.inference.slice_sampling import Approximation, reflected_step, slice_step
from pymc_sphere.inference.step_base import SphereStep, Sweeper, SweeperState, Swept
from pymc_sphere.inference.structure import Structure, UnsupportedModelError
from pymc_sphere.sphere.sites import Array

_LEARN_EVERY = 20
# The slice step never sticks, so it keeps this share of the sweeps however good reflection is.
_FEWEST_SLICES = 0.1
# About how many reflected steps are remembered.
_MEMORY = 50
# A rehearsal has at least the first of these many sweeps, or the second for each parameter. Each
# chain then needs the third to forget its start.
_FEWEST_SWEEPS, _FOR_EACH, BURN_IN = 80, 28, 30
# It stops when its last sweeps made few evaluations, and counts if they had little autocorrelation.
RECENT, _CHEAP, _QUICK = 60, 2.4, 0.75
# The correlation of a reflected step with its start. Its square is small, so that the tails still
# mix. Mixing weights stir the tails, and bring a correlation of their own, which it must offset.
_REFLECTION, _WITH_WEIGHTS = -0.5, -0.72


def autocorrelation(draws: list[Array]) -> float:
    """Return the largest of any coordinate, at a lag of one. A drift counts too."""
    # Half the mean squared jump, over the variance, is one less the autocorrelation.
    jumps = np.square(np.diff(draws, axis=0)).mean(axis=0) / 2
    return 1 - np.min(jumps / np.maximum(np.var(draws, axis=0), 1e-300), initial=1)


@dataclass_state
class MarginalSweeperState(SweeperState):
    """A chain's adaptive state."""

    approximation: Approximation
    history: list[Array]
    stuck: float


class MarginalSweeper(Sweeper):
    """Moves the hyperparameters, and then draws all that was integrated out."""

    _state_class: ClassVar[type] = MarginalSweeperState

    def check(self, structure: Structure) -> None:
        """Refuse a model that is not Gaussian."""
        if structure.mixing:
            raise UnsupportedModelError("For t needlets, the step is ps.NeedletStep().")

    def rehearse(self, point: PointType, most: int) -> None:
        """Tune once for all the chains, in at most so many sweeps, where that is safe."""
        # Trajectories find their own way, but proposals can miss a tail that one chain has missed.
        steered = bool((self.local or self.field) and not self.mixing)
        fewest = most if steered else max(_FEWEST_SWEEPS, _FOR_EACH * len(self.mode))
        if most < max(fewest, _FEWEST_SWEEPS) or not (steered or self.simple()):
            return
        vectors, costs = list[Array](), list[int]()
        while len(costs) < most:
            point, stats = self.advance(point)
            vectors.append(self.hyper.ravel(point))
            costs.append(stats["n_evaluations"])
            learned = len(costs) >= fewest and len(costs) % _LEARN_EVERY == 0
            if learned and np.mean(costs[-RECENT:]) < _CHEAP:
                break
        # A slow chain would not forget its start in time.
        if steered or autocorrelation(vectors[-RECENT:]) < _QUICK:
            self.rehearsal = deepcopy(self.sampling_state)
        self.restart()

    def simple(self) -> bool:
        """Say whether the posterior is near normal, and every sweep moves in the same way."""
        return not (self.local or self.field or self.move_weights) and nearly_normal(
            self.marginal.log_posterior, self.mode, self.laplace
        )

    def advance(self, point: PointType) -> tuple[PointType, dict]:
        """Make one sweep. After a rehearsal, tuning is only a short wait for the chain to mix."""
        if self.rehearsal and self.tune and self.iteration >= BURN_IN:
            # PyMC cannot be told that tuning is over.
            return point, {"n_evaluations": 0}
        return super().advance(point)

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        super().reset_tuning()
        self.approximation = Approximation.laplace(self.mode, self.laplace)
        self.history: list[Array] = []
        #: The running share of reflected steps that went nowhere.
        self.stuck = 0.2
        self._last: Evaluation | None = None

    def sweep(self, vector: Array, point: PointType) -> Swept:
        """Update every variable."""
        state, stats = self.update(vector, None, 0.0)
        return state.vector, *self.draw_given(state), stats

    def collapses(self) -> bool:
        """Say whether this sweep moves the hyperparameters with the field integrated out."""
        return True

    def draw_given(self, state: Evaluation) -> tuple[Array, dict[str, Array]]:
        """Draw the mean's coefficients, and then those of any basis terms."""
        return self.marginal.draw(state, self.rng, self.tune)

    def update(
        self, vector: Array, condition: Any, shift: Array | float
    ) -> tuple[Evaluation, dict]:
        """Move the hyperparameters. `shift` foresees how `condition` displaces their mode."""
        state = None if self.local or self.field or self.move_weights else self._last
        # A vector comes back from PyMC's point changed by rounding, if a ridge was straightened.
        if condition is not None or state is None or np.any(np.abs(state.vector - vector) > 1e-10):
            state = self.marginal.posterior(vector, condition)
        if not np.isfinite(state.log_density):
            raise SamplingError(
                f"The posterior density is zero at {state.parameters}. Leave out `initvals`, or "
                "choose values that the priors allow."
            )
        if not self.collapses():
            return state, {"n_evaluations": 1}
        # The shift has an unknown constant part until the first lesson.
        aim = shift if len(self.history) >= _LEARN_EVERY else 0.0
        aimed = self.approximation._replace(location=self.approximation.location + aim)
        # Tuning tries both moves, and the draws that are kept favour reflection where it worked.
        share = 0.5 if self.tune else max(_FEWEST_SLICES, 6 * self.stuck - 0.2)
        reflect = len(self.history) >= 2 * _LEARN_EVERY and self.rng.random() > share
        turn = partial(reflected_step, correlation=_WITH_WEIGHTS if self.mixing else _REFLECTION)
        self._last, count = (turn if reflect else slice_step)(
            lambda at: self.marginal.posterior(at, condition), state, aimed, self.rng
        )
        if self.tune:
            memory = min(_MEMORY, max(len(self.history) / 2 - 10, 10))
            self.stuck += reflect * ((self._last is state) - self.stuck) / memory
            self.learn(self._last.vector - shift)
        return self._last, {"n_evaluations": count}

    def learn(self, vector: Array) -> None:
        """Add a tuning draw to those that the approximation is fitted to."""
        self.history.append(vector)
        if len(self.history) % _LEARN_EVERY == 0:
            # The first draws are still on their way to the posterior.
            start = min(len(self.history) // 2, 40 + len(self.history) // 10)
            self.approximation = Approximation.learn(np.array(self.history[start:]), self.laplace)


class MarginalStep(SphereStep, sweeper=MarginalSweeper):
    """Sample a model of Gaussian terms without gradients, with its mean and field integrated out.

    The few remaining parameters move together by slice sampling. Chains start dispersed
    around the posterior mode, and adapt during tuning only.

    Parameters
    ----------
    vars : list, optional
        Leave this out: the step updates all the model's variables.
    model : pymc.Model, optional
        A model made by `build`. The default is the one in context.
    rng : int or numpy.random.Generator, optional
        The random state. `pm.sample` replaces it for each chain.
    progressbar : bool, default False
        Whether to show the search for the mode.
    threads : int, default 1
        The BLAS threads of each chain. Only large matrices use more than one.

    Raises
    ------
    ValueError
        If the model has been changed in a way that the step cannot honour.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 40:60:2, :20:2]
    >>> with ps.Matern().build(field):
    ...     idata = pm.sample(200, tune=200, cores=1, step=ps.MarginalStep(), quiet=True)
    >>> idata.posterior["kappa"].shape
    (2, 200)
    """

    name = "marginal"
    stats_dtypes_shapes: ClassVar[dict] = {"n_evaluations": (int, [])}

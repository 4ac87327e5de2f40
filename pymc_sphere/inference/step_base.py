"""What the package's step methods share: PyMC's protocol, and where a chain starts."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_sphere import _checks
from pymc_sphere._progress import working
from pymc_sphere._threads import chain_threads, loop_threads, sharing
from pymc_sphere.inference.latent import LatentMarginal, LatentState
from pymc_sphere.inference.local import LocalMoves, LocalState
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.optimize import laplace_covariance
from pymc_sphere.inference.ridge import Ridge, Straightened, find_modes
from pymc_sphere.inference.structure import (
    Hyperparameters,
    Structure,
    UnsupportedModelError,
    initial_values,
)
from pymc_sphere.inference.weighted import Weighted
from pymc_sphere.solvers.regression import WEIGHTS, Likelihood
from pymc_sphere.sphere.sites import Array

# Chains start this many posterior standard deviations apart, so that R-hat means something.
_DISPERSION = 2.0
# Tuning finishes the search for a local variance's mode, so a few rounds of it are enough.
_ROUNDS = 3

#: The statistic in which the last sweep of a resumable chain reports its `Checkpoint`.
CHECKPOINT = "checkpoint"
#: The hyperparameters, the mean's coefficients, the latent variables by name, and statistics.
Swept = tuple[Array, Array, dict[str, Array], dict]


@dataclass_state
class SweeperState(DataClassState):
    """A chain's adaptive state."""

    iteration: int
    local: LocalState | None
    field: LatentState | None


class Sweeper(WithSamplingState, ABC):
    """The algorithm behind a step method. The step sets `rng` and `tune` before each sweep."""

    rng: np.random.Generator
    tune: bool
    #: The state in which a rehearsal ended, if the chains start from one.
    rehearsal: Any = None

    def __init__(self, model: pm.Model) -> None:
        structure = Structure.of(model)
        self.check(structure)
        if structure.latent and structure.local:
            raise UnsupportedModelError("There is no step method for counts with a local variance.")
        self.latent_names = {
            name: model.rvs_to_values[variable].name for name, variable in structure.latents.items()
        }
        self.hyper: Any = Hyperparameters(model)
        self._whole: Any = Weighted(self.hyper) if structure.weights else self.hyper
        self._local, self._weights, self._latent = (
            structure.local,
            structure.weights,
            structure.latent,
        )
        self.mixing = structure.mixing
        if self.hyper.normal_mean is not None:
            self.mean_name = model.rvs_to_values[structure.parameters["mean"]].name
        self.prepare(model, structure)
        self.target(structure.likelihood)

    @abstractmethod
    def check(self, structure: Structure) -> None:
        """Refuse a kind of model that this algorithm does not fit."""

    def prepare(self, model: pm.Model, structure: Structure) -> None:
        """Compute what every sweep needs from the model."""

    def target(self, likelihood: Likelihood) -> None:
        """Take up the data, and find where chains start."""
        self.local = self._local and LocalMoves(self._whole, self._local(likelihood))
        self.hyper = self.local.hyper if self.local else self._whole
        self.field = LatentMarginal(self.hyper, likelihood) if self._latent else None
        self.marginal: Any = self.field or Marginal(self.hyper, likelihood)
        self.data, density = likelihood.data, self.marginal.log_posterior
        self.move_weights = self._weights and self._weights(likelihood)
        if self.move_weights:
            self._find_outliers()
        if self.field:
            modes = [self.field.find_mode()]
        else:
            modes = (
                [self.local.climb(self.marginal, _ROUNDS)[0]]
                if self.local
                else find_modes(self.marginal)
            )
        if self.move_weights:
            self._first_weights = self._weights_at(modes[0])
        if self.local and self.local.joint:
            self.hyper.unbend(modes[0])
            self.mode, self.laplace = modes[0], np.linalg.inv(self.local.geometry.precision)
        elif self.hyper.scan is None or self.field:
            self.mode, self.laplace = modes[0], laplace_covariance(density, modes[0])
        else:
            ridge = Ridge.trace(density, modes, *self.hyper.scan)
            self.hyper = Straightened(self.hyper, ridge)
            self.marginal = Marginal(self.hyper, likelihood)
            self.mode, self.laplace = np.zeros(len(modes[0])), ridge.covariance
        self.reset_tuning()

    def _weights_at(self, vector: Array) -> tuple[Array, Array]:
        parameters = self.hyper(vector)[1]
        return parameters[WEIGHTS], parameters["noise_nu"]

    def _find_outliers(self) -> None:
        """Weigh the data before the search for the mode, which outliers would lead astray."""
        assert self.move_weights is not None
        self._whole.hold(None)
        vector, rng = self.hyper.initial, np.random.default_rng(0)
        for _ in range(_ROUNDS):
            vector = self.marginal.climb(vector, rough=True)[0]
            for _ in range(_ROUNDS):
                at = self.marginal.posterior(vector)
                weights = self.move_weights(at.parameters, *self.marginal.draw(at, rng), rng)
                self._whole.hold(weights, at.parameters["noise_nu"])

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        self.iteration = 0
        if moves := self.local or self.field:
            moves.reset_tuning()

    def restart(self) -> None:
        """Forget what a chain has learned since any rehearsal."""
        self.reset_tuning()
        if self.rehearsal:
            self.sampling_state, self.iteration = deepcopy(self.rehearsal), 0

    def _hold(self, vector: Array, point: PointType) -> None:
        """Take up the latent variables that are held while the parameters move."""
        if self.move_weights:
            self._whole.hold(np.exp(self.latent(point, WEIGHTS)), self.hyper(vector)[1]["noise_nu"])
        if self.local:
            held = [point[self.latent_names[x + "eta_raw"]] for x in self.local.local.prefixes]
            self.local.hold(self.local.local.sd(self.hyper(vector)[1]) * np.concatenate(held))
        if self.field:
            fixed = self.hyper.normal_mean is None
            mean = self.hyper(vector)[1]["mean"] if fixed else point[self.mean_name]
            self.field.hold(mean, {name: self.latent(point, name) for name in self.latent_names})

    def advance(self, point: PointType) -> tuple[PointType, dict]:
        """Make one sweep from a PyMC point. Return the new one, and statistics."""
        vector = self.hyper.ravel(point)
        # PyMC does not jitter the start of a custom step. A start that the user chose stands.
        first = self.tune and self.iteration == 0
        if first and np.allclose(vector, self.hyper.initial, rtol=0, atol=1e-7):
            vector = self._dispersed_start()
        else:
            self._hold(vector, point)
        vector, mean, latents, stats = self.sweep(vector, point)
        weights = {name: np.exp(latents[name]) for name in self.mixing}
        if self.local:
            given_at = self.local.given_at(mean, latents, weights)
            vector, raw = self.local.move(vector, given_at, self.rng, self.tune)
            latents |= self.local.local.split(raw, "eta_raw")
        if self.move_weights:
            parameters = self.hyper(vector)[1] | weights
            latents[WEIGHTS] = np.log(self.move_weights(parameters, mean, latents, self.rng))
        self.iteration += 1
        updates = self.hyper.unravel(vector)
        updates |= {self.latent_names[name]: value for name, value in latents.items()}
        if self.hyper.normal_mean is not None:
            updates[self.mean_name] = mean
        # PyMC passes the values on by position, so the keys keep their order.
        new = {
            name: np.array(updates[name], old.dtype, order="C").reshape(old.shape)
            for name, old in point.items()
        }
        return new, stats

    def rehearse(self, point: PointType, most: int) -> None:
        """Tune once for all the chains, if the algorithm can."""

    def _dispersed_start(self) -> Array:
        if self.move_weights:
            self._whole.hold(*self._first_weights)
        start = self.local.disperse(self.mode, self.rng) if self.local else self.mode
        if not (self.local and self.local.joint):
            noise = np.linalg.cholesky(self.laplace) @ self.rng.standard_normal(len(self.mode))
            start = start + _DISPERSION * noise
        return start if np.isfinite(self.marginal.log_posterior(start)) else self.mode

    def latent(self, point: PointType, name: str) -> Array:
        """Read a latent variable's unconstrained value, with shape (replicate, coefficient)."""
        return point[self.latent_names[name]].reshape(len(self.data.values), -1)

    @abstractmethod
    def sweep(self, vector: Array, point: PointType) -> Swept:
        """Update every variable."""


@dataclass_state
class SphereStepState(StepMethodState):
    """A chain's adaptive state."""

    tune: bool
    sweeper: SweeperState


@dataclass(frozen=True)
class Checkpoint:
    """All that a chain needs to go on as if it had never stopped."""

    #: The spawn key of the chain's random stream. PyMC does not tell a step which chain it runs.
    chain: tuple[int, ...]
    point: PointType
    state: SphereStepState


class Run(NamedTuple):
    """Where chains start, if from checkpoints, and the sweep at which they report new ones."""

    starts: Sequence[Checkpoint] = ()
    length: int | None = None


class SphereStep(BlockedStep):
    """A step method that updates every variable of a model made by `build`.

    A subclass names its algorithm, as in ``class MyStep(SphereStep, sweeper=MySweeper)``.
    """

    _state_class: ClassVar[type] = SphereStepState
    _algorithm: ClassVar[type]
    default_blocked = True

    def __init_subclass__(cls, sweeper: type[Sweeper] | None = None) -> None:
        cls._algorithm = sweeper or cls._algorithm

    def __init__(
        self,
        vars: Any = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        progressbar: bool = False,
        threads: int = 1,
    ) -> None:
        model = pm.modelcontext(model)
        if vars is not None and {*get_value_vars_from_user_vars(vars, model)} != {
            *model.value_vars
        }:
            raise ValueError(f"{type(self).__name__} updates all the variables. Leave out `vars`.")
        self.vars, self.rng, self.tune = model.value_vars, get_random_generator(rng), True
        self._threads = _checks.integer(threads, "threads", 1)
        self.run, self._sweeps = Run(), 0
        # No chain runs yet, so the compiled loops may have every core.
        loops = loop_threads()
        with (
            working("Finding the posterior mode", progressbar),
            chain_threads(threads),
            sharing(loops),
        ):
            self.sweeper = self._algorithm(model)

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this between chains that share a process."""
        self._sweeps = 0
        self.sweeper.restart()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Make one sweep."""
        if self.run.starts and not self._sweeps:
            (start,) = (x for x in self.run.starts if x.chain == self._chain())
            point, self.sampling_state = start.point, start.state
        self.sweeper.rng, self.sweeper.tune = self.rng, self.tune
        with chain_threads(self._threads):
            new, stats = self.sweeper.advance(point)
        self._sweeps += 1
        if self._sweeps == self.run.length:
            stats = stats | {CHECKPOINT: Checkpoint(self._chain(), new, self.sampling_state)}
        return new, [stats]

    def _chain(self) -> tuple[int, ...]:
        return self.rng.bit_generator.seed_seq.spawn_key


def make_resumable(step: SphereStep, length: int, starts: Iterable[Checkpoint] = ()) -> None:
    """Have each chain report a checkpoint after `length` sweeps, and go on from any that it has.

    Chains find their checkpoints by their streams, so every run must have the same `random_seed`.
    """
    step.run = Run(tuple(starts), length)
    # Statistics are all that PyMC brings back from a chain's process, besides the point.
    step.stats_dtypes = [step.stats_dtypes[0] | {CHECKPOINT: object}]
    step.stats_dtypes_shapes = step.stats_dtypes_shapes | {CHECKPOINT: (object, [])}


def rehearsed(kind: Any, model: pm.Model, tune: int, threads: int, show: bool) -> Any:
    """Make a step, and tune it for all the chains at once if that will do."""
    step = kind(model=model, progressbar=show, threads=threads)
    point = {value.name: x for value, x in initial_values(model, model.free_RVs).items()}
    step.sweeper.rng, step.sweeper.tune = np.random.default_rng(0), True
    loops = loop_threads()
    with working("Tuning", show), chain_threads(threads), sharing(loops):
        step.sweeper.rehearse(point, tune)
    return step

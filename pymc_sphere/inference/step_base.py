"""What the package's step methods share: PyMC's protocol, and where a chain starts."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_sphere import _checks
from pymc_sphere._progress import working
from pymc_sphere._threads import chain_threads
from pymc_sphere.inference.local import LocalMoves, LocalState
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.optimize import laplace_covariance
from pymc_sphere.inference.ridge import Ridge, Straightened, find_modes
from pymc_sphere.inference.structure import Hyperparameters, Structure
from pymc_sphere.solvers.regression import Likelihood
from pymc_sphere.sphere.sites import Array

# Chains start this many posterior standard deviations apart, so that R-hat means something.
_DISPERSION = 2.0
# Tuning finishes the search for a local variance's mode, so a few rounds of it are enough.
_ROUNDS = 3

#: The hyperparameters, the mean's coefficients, the latent variables by name, and statistics.
Swept = tuple[Array, Array, dict[str, Array], dict]


@dataclass_state
class SweeperState(DataClassState):
    """A chain's adaptive state."""

    iteration: int
    local: LocalState | None


class Sweeper(WithSamplingState, ABC):
    """The algorithm behind a step method. The step sets `rng` and `tune` before each sweep."""

    rng: np.random.Generator
    tune: bool

    def __init__(self, model: pm.Model) -> None:
        structure = Structure.of(model)
        self.check(structure)
        self.latent_names = {
            name: model.rvs_to_values[variable].name for name, variable in structure.latents.items()
        }
        self.hyper: Any = Hyperparameters(model)
        self._whole, self._local, self.mixing = self.hyper, structure.local, structure.mixing
        #: Whether there are basis terms, whose coefficients each sweep draws.
        self.has_coefficients = any(name.endswith("c_raw") for name in structure.latents)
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
        self.marginal, self.data = Marginal(self.hyper, likelihood), likelihood.data
        density = self.marginal.log_posterior
        modes = (
            [self.local.climb(self.marginal, _ROUNDS)[0]]
            if self.local
            else find_modes(self.marginal)
        )
        if self.local and self.local.joint:
            self.hyper.unbend("tau", modes[0])
            self.mode, self.laplace = modes[0], np.linalg.inv(self.local.geometry.precision)
        elif self.hyper.scan is None:
            self.mode, self.laplace = modes[0], laplace_covariance(density, modes[0])
        else:
            ridge = Ridge.trace(density, modes, *self.hyper.scan)
            self.hyper = Straightened(self.hyper, ridge)
            self.marginal = Marginal(self.hyper, likelihood)
            self.mode, self.laplace = np.zeros(len(modes[0])), ridge.covariance
        self.reset_tuning()

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        self.iteration = 0
        if self.local:
            self.local.reset_tuning()

    def advance(self, point: PointType) -> tuple[PointType, dict]:
        """Make one sweep from a PyMC point. Return the new values, and statistics."""
        vector = self.hyper.ravel(point)
        # PyMC does not jitter the start of a custom step. A start that the user chose stands.
        if self.tune and self.iteration == 0 and np.array_equal(vector, self.hyper.initial):
            vector = self._dispersed_start()
        elif self.local:
            held = [point[self.latent_names[x + "eta_raw"]] for x in self.local.local.prefixes]
            self.local.hold(self.local.local.sd(self.hyper(vector)[1]) * np.concatenate(held))
        vector, mean, latents, stats = self.sweep(vector, point)
        if self.local:
            weights = {name: np.exp(latents[name]) for name in self.mixing}
            given_at = self.local.given_at(mean, latents, weights)
            vector, raw = self.local.move(vector, given_at, self.rng, self.tune)
            latents |= self.local.local.split(raw, "eta_raw")
        self.iteration += 1
        updates = self.hyper.unravel(vector)
        updates |= {self.latent_names[name]: value for name, value in latents.items()}
        if self.hyper.normal_mean is not None:
            updates[self.mean_name] = mean
        return updates, stats

    def _dispersed_start(self) -> Array:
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
        with working("Finding the posterior mode", progressbar), chain_threads(threads):
            self.sweeper = self._algorithm(model)

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this between chains that share a process."""
        self.sweeper.reset_tuning()

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Make one sweep."""
        self.sweeper.rng, self.sweeper.tune = self.rng, self.tune
        with chain_threads(self._threads):
            updates, stats = self.sweeper.advance(point)
        # PyMC passes the values on by position, so the keys keep their order.
        new = {
            name: np.array(updates[name], old.dtype, order="C").reshape(old.shape)
            for name, old in point.items()
        }
        return new, [stats]

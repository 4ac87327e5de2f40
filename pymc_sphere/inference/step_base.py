"""What the package's step methods share: PyMC's protocol, and where a chain starts."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType, StatsType
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from pymc_sphere import _checks
from pymc_sphere._progress import working
from pymc_sphere._threads import chain_threads
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.optimize import laplace_covariance
from pymc_sphere.inference.regression import Likelihood
from pymc_sphere.inference.ridge import Ridge, Straightened, find_modes
from pymc_sphere.inference.structure import Hyperparameters, Structure, UnsupportedModelError
from pymc_sphere.sphere.sites import Array

# Chains start this many posterior standard deviations apart, so that R-hat means something.
_DISPERSION = 2.0


@dataclass_state
class SphereStepState(StepMethodState):
    """A chain's adaptive state."""

    tune: bool
    iteration: int


class SphereStep(BlockedStep):
    """A step method that updates every variable of a model made by `build`."""

    _state_class: ClassVar[type] = SphereStepState
    default_blocked = True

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
        structure = Structure.of(model)
        self._check(structure)
        self._latent_names = {
            name: model.rvs_to_values[variable].name for name, variable in structure.latents.items()
        }
        with working("Finding the posterior mode", progressbar), chain_threads(threads):
            self._hyper: Any = Hyperparameters(model)
            if self._hyper.normal_mean is not None:
                self._mean_name = model.rvs_to_values[structure.parameters["mean"]].name
            self._prepare(model, structure)
            self._target(structure.likelihood)

    def _target(self, likelihood: Likelihood) -> None:
        """Take up the data, and find where chains start."""
        self._marginal, self._data = Marginal(self._hyper, likelihood), likelihood.data
        density, modes = self._marginal.log_posterior, find_modes(self._marginal)
        if self._hyper.scan is None:
            self._mode, self._laplace = modes[0], laplace_covariance(density, modes[0])
        else:
            ridge = Ridge.trace(density, modes, *self._hyper.scan)
            self._hyper = Straightened(self._hyper, ridge)
            self._marginal = Marginal(self._hyper, likelihood)
            self._mode, self._laplace = np.zeros(len(modes[0])), ridge.covariance
        self.reset_tuning()

    def _check(self, structure: Structure) -> None:
        """Refuse a kind of model that this step does not fit."""
        if structure.latents:
            raise UnsupportedModelError("For a needlet model, the step is ps.NeedletStep().")

    def _prepare(self, model: pm.Model, structure: Structure) -> None:
        """Compute what every sweep needs from the model."""

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this between chains that share a process."""
        self.iteration = 0

    def step(self, point: PointType) -> tuple[PointType, StatsType]:
        """Make one sweep."""
        with chain_threads(self._threads):
            vector = self._hyper.ravel(point)
            # PyMC does not jitter the start of a custom step. A start that the user chose stands.
            if self.tune and self.iteration == 0 and np.array_equal(vector, self._hyper.initial):
                vector = self._dispersed_start()
            vector, mean, latents, stats = self._sweep(vector, point)
        self.iteration += 1
        updates = self._hyper.unravel(vector)
        updates |= {self._latent_names[name]: value for name, value in latents.items()}
        if self._hyper.normal_mean is not None:
            updates[self._mean_name] = mean
        # PyMC passes the values on by position, so the keys keep their order.
        new = {
            name: np.array(updates[name], old.dtype, order="C").reshape(old.shape)
            for name, old in point.items()
        }
        return new, [stats]

    def _dispersed_start(self) -> Array:
        noise = np.linalg.cholesky(self._laplace) @ self.rng.standard_normal(len(self._mode))
        start = self._mode + _DISPERSION * noise
        return start if np.isfinite(self._marginal.log_posterior(start)) else self._mode

    def _latent(self, point: PointType, name: str) -> Array:
        """Read a latent variable's unconstrained value, with shape (replicate, needlet)."""
        return point[self._latent_names[name]].reshape(len(self._data.values), -1)

    @abstractmethod
    def _sweep(
        self, vector: Array, point: PointType
    ) -> tuple[Array, Array, dict[str, Array], dict]:
        """Return the hyperparameters, the mean coefficients, the latent values and statistics."""

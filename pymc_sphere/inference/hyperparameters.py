"""A model's parameters as one vector, with their prior as a NumPy function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.traversal import ancestors
from scipy.optimize import brentq

from pymc_sphere.engine.component import Rugged
from pymc_sphere.engine.declaration import Declared
from pymc_sphere.engine.tape import FlatFunction, constants
from pymc_sphere.inference.coordinates import Coordinates
from pymc_sphere.solvers.mean import MeanPrior
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# How far from its initial value a coordinate may be placed.
_PLACING_RANGE = np.array([-30.0, 30.0])
# The step of the prior's finite differences.
_DIFFERENCE = 1e-5


class UnsupportedModelError(ValueError):
    """A step method cannot sample this model's posterior."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason} Use NUTS: call pm.sample() without step=.")
        self.reason = reason


class Condition(ABC):
    """Latent variables that are held, in some form, while the parameters move."""

    @abstractmethod
    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return the log density of what is held, and the variables at these parameters."""

    def pullback(self, parameters: Parameters, by: Parameters) -> Parameters:
        """Take a gradient in the variables to the parameters, and add that of the log density."""
        return by


class Constant(Condition):
    """Latent variables that are held as they are."""

    def __init__(self, values: Parameters) -> None:
        self._values = values

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        """Return the variables."""
        return 0.0, self._values


def parameter_names(model: pm.Model, declared: Declared) -> list[str]:
    """Name the free variables of a model made by `build`, but for the latent ones."""
    latents = set(declared.latents.values())
    return [variable.name for variable in model.free_RVs if variable not in latents]


def interpreted() -> AbstractContextManager:
    """Run PyTensor graphs in Python. Compiling small ones takes longer than a whole fit saves."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def free_ancestors(model: pm.Model, tensors: Iterable[pt.TensorVariable]) -> set:
    """Return the free variables that the tensors are functions of."""
    return set(ancestors(tensors, blockers=model.basic_RVs)) & set(model.free_RVs)


def initial_values(model: pm.Model, variables: list) -> dict[pt.TensorVariable, Array]:
    """Return where PyMC starts some free variables, by their value variables, without compiling."""
    starts = make_initial_point_expression(
        free_rvs=variables,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    pairs = zip(variables, constants(starts), strict=True)
    return {model.rvs_to_values[variable]: np.asarray(start) for variable, start in pairs}


def _fixed_normal(model: pm.Model, variable: pt.TensorVariable) -> tuple[Array, Array] | None:
    """Return the mean and sd of a free variable that is plainly normal, or else None."""
    if variable not in model.free_RVs or not isinstance(variable.owner.op, pm.Normal.rv_type):
        return None
    moments = variable.owner.op.dist_params(variable.owner)
    if model.rvs_to_transforms[variable] is not None or free_ancestors(model, moments):
        return None
    mu, sd = (x.astype(float) for x in constants([pt.full_like(variable, x) for x in moments]))
    return mu, sd


class Hyperparameters:
    """The model's few non-latent variables as one unconstrained vector, with their log prior.

    The prior is compiled from the model's own terms, so replaced priors and added potentials are
    honoured. A model that this would misrepresent is refused.

    Moves may change the vector's `coordinates`, set some variables `aside` to move them apart, and
    leave latent variables in `given`.
    """

    coordinates: Coordinates
    aside: Array
    given: dict[str, Condition]

    def __init__(
        self, model: pm.Model, declared: Declared, hints: Parameters, rugged: Rugged | None
    ) -> None:
        """`hints` are rough values of some parameters, a better start than their priors' centre."""
        parameters, hidden = dict(declared.parameters), set(declared.latents.values())
        self.declared_mean = declared.mean
        #: The sds of the mean's penalised columns.
        self.effect_sds = [f"{stem}_sd" for stem in declared.mean.sizes]
        #: The prior of the mean's fixed coefficients, if they can be integrated out.
        self.normal_mean = _fixed_normal(model, parameters["mean"])
        if self.normal_mean is not None:
            hidden.add(parameters.pop("mean"))
        known = hidden | set(declared.observed)
        terms = [term for term in model.basic_RVs + model.potentials if term not in known]
        self.variables = [variable for variable in model.free_RVs if variable not in hidden]
        _refuse_additions(model, self.variables, terms, hidden, parameters.values())

        #: Sets of rough values, from each of which a search starts.
        self.guesses: Sequence[Mapping[str, Any]] = [hints] if rugged is None else rugged.guesses
        self._rugged, initial = rugged, initial_values(model, self.variables)
        self._point_layout = _layout({value.name: x.shape for value, x in initial.items()})
        self._initial = np.concatenate([np.empty(0), *initial.values()], axis=None)
        log_prior = model.logp(vars=terms) if terms else pt.constant(0.0)
        outputs = [*model.replace_rvs_by_values(list(parameters.values())), log_prior]
        self._function = FlatFunction(initial, outputs)
        self._outputs = _layout(dict(zip(parameters, self._function.shapes, strict=False)))
        self._sources = {name: free_ancestors(model, [t]) for name, t in parameters.items()}
        self._release()

    def _release(self) -> None:
        self.coordinates, self.given = Coordinates(), {}
        self._free, self.aside = np.ones(len(self._initial), bool), np.empty(0)

    def fresh(self) -> "Hyperparameters":
        """Return a copy that no move has changed."""
        (new := copy(self))._release()
        return new

    def set_aside(self, *names: str) -> None:
        """Take the named parameters out of the vector, and keep their values in `aside`."""
        own = set().union(*(self._sources[name] for name in names))
        if any(own & sources for name, sources in self._sources.items() if name not in names):
            raise UnsupportedModelError(f"{list(names)} share a prior with another parameter.")
        self._free = ~np.isin(np.arange(len(self._initial)), self.moving_only(*names))
        self.aside = self._initial[~self._free]

    @property
    def initial(self) -> Array:
        """Where PyMC starts."""
        return self.coordinates.from_model(self._initial[self._free])

    def _whole(self, vector: Array, aside: Array | None = None) -> tuple[Array, Any]:
        """Return all the model's own coordinates, and the log Jacobian. Vectors may be stacked."""
        own, log_jacobian = self.coordinates.to_model(vector)
        if not len(self.aside):
            return own, log_jacobian
        whole = np.empty((*own.shape[:-1], len(self._free)))
        whole[..., self._free] = own
        whole[..., ~self._free] = self.aside if aside is None else aside
        return whole, log_jacobian

    def prior(self, vector: Array, aside: Array | None = None) -> tuple[float, Parameters]:
        """Return the log prior, Jacobian included, and the parameters."""
        whole, log_jacobian = self._whole(vector, aside)
        (flat,) = self._function(np.array(whole, float, ndmin=2))
        parameters = {k: flat[span].reshape(shape) for k, (span, shape) in self._outputs.items()}
        return float(flat[-1] + log_jacobian), parameters

    def __call__(self, vector: Array, aside: Array | None = None) -> tuple[float, Parameters]:
        """Return the same, with the latent variables that are `given`."""
        log_prior, parameters = self.prior(vector, aside)
        for condition in self.given.values():
            log_density, latents = condition(parameters)
            log_prior, parameters = log_prior + log_density, parameters | latents
        return log_prior, parameters

    def mean_prior(self, parameters: Parameters) -> MeanPrior:
        """Return the prior of all the mean's coefficients."""
        location, sd = self.normal_mean or (np.empty(0), np.empty(0))
        if self.effect_sds:
            spreads = self.declared_mean.spreads(parameters)
            location, sd = np.append(location, 0 * spreads), np.append(sd, spreads)
        return MeanPrior(parameters.get("mean", np.empty(0)), location, sd)

    def gradient(
        self, vector: Array, parameters: Parameters, by: Parameters, *, aside: bool = False
    ) -> Array:
        """Return the gradient of the log prior, plus a function whose own gradient is `by`.

        With `aside`, the gradient in what is set aside follows that in the vector.
        """
        for condition in self.given.values():
            by = condition.pullback(parameters, by)
        both, count = np.append(vector, self.aside), len(vector)
        axes = _DIFFERENCE * np.eye(len(both) if aside else count, len(both))
        moved = both + np.vstack([axes, -axes])
        whole, log_jacobian = self._whole(moved[:, :count], moved[:, count:])
        weights = np.zeros((results := self._function(whole)).shape[1])
        weights[-1], results[:, -1] = 1, results[:, -1] + log_jacobian
        for name, gradient in by.items():
            weights[self._outputs[name][0]] = gradient
        return (results[: len(axes)] - results[len(axes) :]) @ weights / (2 * _DIFFERENCE)

    def ravel(self, point: PointType) -> Array:
        """Gather the vector from a PyMC point, and keep what is set aside."""
        whole = np.concatenate([np.empty(0), *(point[k] for k in self._point_layout)], axis=None)
        self.aside = whole[~self._free]
        return self.coordinates.from_model(whole[self._free])

    def unravel(self, vector: Array) -> PointType:
        """Split the vector, with what is set aside, into entries of a PyMC point."""
        whole = self._whole(vector)[0]
        return {k: whole[span].reshape(shape) for k, (span, shape) in self._point_layout.items()}

    def placed(self, values: Mapping[str, Any]) -> Array:
        """Return the initial vector, with parameters moved to values that they can take."""
        vector = self.initial.copy()

        def miss(coordinate: float, position: int, name: str, entry: int) -> float:
            moved = vector.copy()
            moved[position] = coordinate
            return float(np.ravel(self.prior(moved)[1][name] - values[name])[entry])

        for variable in self.variables:
            for name in (name for name in values if self._sources.get(name) == {variable}):
                # The prior chooses the transform, so it is inverted numerically.
                for entry, position in enumerate(self._positions({variable})):
                    ends, where = vector[position] + _PLACING_RANGE, (position, name, entry)
                    if miss(ends[0], *where) * miss(ends[1], *where) < 0:
                        vector[position] = brentq(miss, *ends, args=where, xtol=1e-9)
        return vector

    @cached_property
    def scan(self) -> tuple[int, Array] | None:
        """The rugged parameter's position in the vector and its values there, if it is inferred."""
        if self._rugged is None or len(own := self.moving_only(self._rugged.name)) != 1:
            return None
        placed = [self.placed({self._rugged.name: x})[own[0]] for x in self._rugged.values]
        # A narrow prior may hold few of the values.
        nearby = self.initial[own[0]] + np.arange(-3, 4)
        return own[0], np.unique(np.append(placed, nearby).round(8))

    def _positions(self, variables: set) -> list[int]:
        spans = (span for span, _ in self._point_layout.values())
        marks = np.zeros(len(self._free), bool)
        for variable, span in zip(self.variables, spans, strict=True):
            marks[span] = variable in variables
        return np.flatnonzero(marks[self._free]).tolist()

    def moving_only(self, *names: str) -> list[int]:
        """Return the vector's positions that change the named parameters and no others."""
        own = set().union(*(self._sources[name] for name in names if name in self._sources))
        others = set().union(*(v for name, v in self._sources.items() if name not in names))
        return self._positions(own - others)

    def varies(self, name: str) -> bool:
        """Say whether a parameter is inferred."""
        return bool(self._sources.get(name))


def _layout(shapes: dict[str, tuple[int, ...]]) -> dict[str, tuple[slice, tuple[int, ...]]]:
    layout, start = {}, 0
    for name, shape in shapes.items():
        layout[name] = slice(start, start := start + math.prod(shape)), shape
    return layout


def _refuse_additions(
    model: pm.Model, variables: list, terms: list, hidden: set, parameters: Iterable
) -> None:
    needed = set(ancestors(parameters))
    if extra := [v.name for v in variables if v not in needed]:
        raise UnsupportedModelError(f"The model has variables that `build` did not add: {extra}.")
    if discrete := [value.name for value in model.discrete_value_vars]:
        raise UnsupportedModelError(f"The priors of {discrete} are discrete.")
    for term in terms:
        inputs = [term] if term in model.potentials else term.owner.inputs
        if used := sorted(variable.name for variable in free_ancestors(model, inputs) & hidden):
            raise UnsupportedModelError(
                f"The term {term.name!r} depends on {used}, which this step method draws from "
                "conditional distributions that the term would change."
            )

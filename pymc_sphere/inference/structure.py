"""What a step method must know about a PyMC model, and the model's prior as a NumPy function."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.blocking import PointType
from pymc.initial_point import make_initial_point_expression
from pytensor.graph.traversal import ancestors
from scipy.optimize import brentq

from pymc_sphere.engine.tape import FlatFunction, constants
from pymc_sphere.solvers.regression import Likelihood, Parameters
from pymc_sphere.sphere.sites import Array

# How far from its initial value a coordinate may be placed.
_PLACING_RANGE = np.array([-30.0, 30.0])
# The step of the prior's finite differences.
_NUDGE = 1e-5


class UnsupportedModelError(ValueError):
    """A step method cannot sample this model's posterior."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason} Use NUTS: call pm.sample() without step=.")
        self.reason = reason


class Rugged(NamedTuple):
    """How to search a posterior that can have several modes along one scalar parameter."""

    name: str
    #: Ascending values of that parameter, close enough together to show its modes.
    values: Array
    #: Rough values of other scalar parameters. A search starts from each set of them.
    guesses: list[dict[str, float]]


@dataclass(eq=False)
class Structure:
    """The parts of a model that `build` declared. It is kept on the `pm.Model` itself."""

    observed: list[pt.TensorVariable]
    #: The tensors that the likelihood reads. The mean's coefficients are under "mean".
    parameters: dict[str, pt.TensorVariable]
    #: The free variables that the likelihood integrates out or conditions on.
    latents: dict[str, pt.TensorVariable]
    #: Those of them that it conditions on.
    mixing: list[str]
    #: `beta` is offset + matrix @ the mean's coefficients.
    offset: Array
    matrix: Array
    #: The data, with shape (replicate, site), and the likelihood of any values with their gaps.
    #: That takes `exact=True` for the solver that predictions use.
    values: Array
    likelihood_of: Callable[..., Likelihood]
    #: Takes a likelihood to that of the local variances, if there are any.
    local: Callable[[Likelihood], Any] | None = None
    #: Takes a likelihood to the moves of the weights of t noise, if there are any.
    weights: Callable[[Likelihood], Any] | None = None
    #: Whether the field cannot be integrated out, and whether the family is the plain normal.
    latent: bool = False
    plain: bool = True
    rugged: Rugged | None = None
    #: Rough values of some parameters, which are a better start than their priors' centres.
    hints: Parameters = field(default_factory=dict)
    #: The variables that grow with time, and those of them that a fit keeps for a few draws.
    bulky: Sequence[str] = ()
    kept: Sequence[str] = ()

    @cached_property
    def likelihood(self) -> Likelihood:
        """The NumPy likelihood, made on first use because NUTS does not need it."""
        return self.likelihood_of(self.values)

    def attach(self, model: pm.Model) -> None:
        """Keep this on the model. A copy made by `pm.do` or `pm.observe` rightly loses it."""
        model.sphere_structure = self

    @staticmethod
    def of(model: pm.Model) -> "Structure":
        """Return what was attached to the model."""
        if not hasattr(model, "sphere_structure"):
            raise UnsupportedModelError("This step method needs a model made by `build(field)`.")
        return model.sphere_structure


def parameter_names(model: pm.Model) -> list[str]:
    """Name the free variables of a model made by `build`, but for the latent ones."""
    latents = set(Structure.of(model).latents.values())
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
    """

    def __init__(self, model: pm.Model) -> None:
        structure = Structure.of(model)
        parameters, hidden = dict(structure.parameters), set(structure.latents.values())
        #: The mean coefficients' prior, if they can be integrated out.
        self.normal_mean = _fixed_normal(model, parameters["mean"])
        if self.normal_mean is not None:
            hidden.add(parameters.pop("mean"))
        declared = hidden | set(structure.observed)
        terms = [term for term in model.basic_RVs + model.potentials if term not in declared]
        self.variables = [variable for variable in model.free_RVs if variable not in hidden]
        _refuse_additions(model, self.variables, terms, hidden, parameters.values())

        self.rugged, self.hints = structure.rugged, structure.hints
        initial = initial_values(model, self.variables)
        self._point_layout = _layout({value.name: x.shape for value, x in initial.items()})
        self.initial = self.ravel({value.name: x for value, x in initial.items()})
        log_prior = model.logp(vars=terms) if terms else pt.constant(0.0)
        outputs = [*model.replace_rvs_by_values(list(parameters.values())), log_prior]
        self._function = FlatFunction(initial, outputs)
        self._outputs = _layout(dict(zip(parameters, self._function.shapes, strict=False)))
        axes = _NUDGE * np.eye(len(self.initial))
        self._nudges = np.vstack([axes, -axes])
        self._sources = {name: free_ancestors(model, [t]) for name, t in parameters.items()}

    def __call__(self, vector: Array) -> tuple[float, Parameters]:
        """Return the log prior, Jacobian included, and the parameters."""
        (flat,) = self._function(np.array(vector, float, ndmin=2))
        parts = self._outputs.items()
        return float(flat[-1]), {name: flat[span].reshape(shape) for name, (span, shape) in parts}

    def slope(self, vector: Array, by: Parameters) -> Array:
        """Return the gradient of the log prior, plus a function whose own gradient is `by`."""
        results, count = self._function(vector + self._nudges), len(vector)
        weights = np.zeros(results.shape[1])
        weights[-1] = 1
        for name, gradient in by.items():
            weights[self._outputs[name][0]] = gradient
        return (results[:count] - results[count:]) @ weights / (2 * _NUDGE)

    def ravel(self, point: PointType) -> Array:
        """Gather the vector from a PyMC point."""
        return np.concatenate(
            [np.empty(0), *(np.ravel(point[name]) for name in self._point_layout)]
        )

    def unravel(self, vector: Array) -> PointType:
        """Split the vector into entries of a PyMC point."""
        return {
            name: vector[span].reshape(shape) for name, (span, shape) in self._point_layout.items()
        }

    def placed(self, values: Mapping[str, Any]) -> Array:
        """Return the initial vector, with parameters moved to values that they can take."""
        vector = self.initial.copy()

        def miss(coordinate: float, position: int, name: str, entry: int) -> float:
            moved = vector.copy()
            moved[position] = coordinate
            return float(np.ravel(self(moved)[1][name] - values[name])[entry])

        for variable, (span, _) in zip(self.variables, self._point_layout.values(), strict=True):
            for name in (name for name in values if self._sources.get(name) == {variable}):
                # The prior chooses the transform, so it is inverted numerically.
                for entry, position in enumerate(range(span.start, span.stop)):
                    ends, where = vector[position] + _PLACING_RANGE, (position, name, entry)
                    if miss(ends[0], *where) * miss(ends[1], *where) < 0:
                        vector[position] = brentq(miss, *ends, args=where, xtol=1e-9)
        return vector

    @cached_property
    def scan(self) -> tuple[int, Array] | None:
        """The rugged parameter's position in the vector and its values there, if it is inferred."""
        if self.rugged is None or len(own := self.moving_only(self.rugged.name)) != 1:
            return None
        placed = [self.placed({self.rugged.name: value})[own[0]] for value in self.rugged.values]
        # A narrow prior may hold few of the values.
        return own[0], np.unique(
            np.append(placed, self.initial[own[0]] + np.arange(-3, 4)).round(8)
        )

    def moving_only(self, *names: str) -> list[int]:
        """Return the vector's positions that change the named parameters and no others."""
        own = set().union(*(self._sources[name] for name in names if name in self._sources))
        others = set().union(*(v for name, v in self._sources.items() if name not in names))
        return [
            position
            for variable, (span, _) in zip(self.variables, self._point_layout.values(), strict=True)
            if variable in own - others
            for position in range(span.start, span.stop)
        ]

    def separate(self, *names: str) -> bool:
        """Say whether the named parameters share no variable with the others."""
        own = set().union(*(self._sources[name] for name in names))
        return not any(
            own & sources for name, sources in self._sources.items() if name not in names
        )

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

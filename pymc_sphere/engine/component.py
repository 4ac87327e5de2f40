"""A term at work. Users hold terms, which are only options; the package holds their components."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import cached_property, lru_cache, singledispatch
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.distributions import is_distribution
from pymc_sphere.engine.multipliers import Multiplier, by_formula
from pymc_sphere.engine.priors import Range, Scope, Tensor, Tensors, fixed_values, range_under
from pymc_sphere.engine.profiles import Scale, scaling_of
from pymc_sphere.solvers.regression import Parameters, Regression
from pymc_sphere.sphere.sites import EARTH_RADIUS, Array, Sites, extent_of

#: For each variable, the labels along each of its dims.
Layout = dict[str, dict[str, Any]]

_RESERVED = "tau", "beta", "eta", "eta_sd", "eta_range", "eta_raw", "mean", "c", "c_raw", "raw"


class Rugged(NamedTuple):
    """How to search a posterior that can have several modes along one scalar parameter."""

    name: str
    #: Ascending values of that parameter, close enough together to show its modes.
    values: Array
    #: Rough values of other scalar parameters. A search starts from each set of them.
    guesses: list[dict[str, float]]


class Company(NamedTuple):
    """What a term's automatic options may depend on."""

    rows: Rows
    #: Whether the model has a kernel term.
    beside_kernel: bool
    automatic_mean: bool
    quiet: bool
    #: The data at the rows, with shape (replicate, site), if there are any.
    values: Array | None


class Quantity(NamedTuple):
    """One number of a fit, for each set of parameters, and what it means."""

    values: Array
    meaning: str


@lru_cache(maxsize=256)
def _with_prefix(prefix: str, names: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(name.removeprefix(prefix), name) for name in names if name.startswith(prefix)]


class Component(ABC):
    """A term in a model. Its parameters are known to the model by `prefix` and their own name."""

    #: The further step methods that `fit` offers, by name, for a model of this term alone.
    steps: ClassVar[dict[str, type]] = {}
    #: The sampled variables given which the term is Gaussian.
    mixing: ClassVar[tuple[str, ...]] = ()
    #: The least noise that the default prior allows, as a share of the priors' scale.
    noise_floor: ClassVar[float] = 1e-7
    #: What a printed fit says of each parameter.
    meanings: ClassVar[dict[str, str]] = {
        "eta": "a coefficient of the variance profile",
        "eta_sd": "how uneven its sd is, in logs",
        "sigma": "scale of the field",
    }
    #: The parameters that `correlation_ranges` restates.
    lengths: ClassVar[tuple[str, ...]] = ("eta_range",)

    def __init__(self, term: Any, prefix: str = "", position: int = 0) -> None:
        """`position` counts the earlier terms of the same class, with or without time alike."""
        self.term, self.prefix, self.position = term, prefix, position
        self.scaling = scaling_of(term.profile)
        #: The option `by` at work, once the model is bound to its data.
        self.by: Multiplier | None = None

    def default_priors(self, scale: float, sites: Sites | None) -> dict[str, Tensor]:
        """Return the priors of the term's own parameters. Without sites, only their kinds count."""
        extent = 1.0 if sites is None else extent_of(sites.vectors)
        # Like terms would otherwise be interchangeable, and swap roles between chains.
        priors = self.term.default_priors(scale, extent / 10**self.position)
        if not isinstance(priors, Mapping) or not all(
            isinstance(name, str) and name not in _RESERVED and is_distribution(x) and x.ndim == 0
            for name, x in priors.items()
        ):
            raise TypeError(
                f"{type(self.term).__name__}.default_priors must map names, other than "
                f"{list(_RESERVED)}, to distributions of one number, as in "
                '{"sigma": pm.HalfNormal.dist(scale)}.'
            )
        return dict(priors)

    @cached_property
    def ranges(self) -> dict[str, Range]:
        """The term's own parameters that take a prior, with the values that they can take."""
        return {name: range_under(x) for name, x in self.default_priors(1.0, None).items()}

    def declare(self, scope: Scope, rows: Rows) -> Tensors:
        """Declare the term's own parameters."""
        priors = self.default_priors(scope.scale, rows.sites)
        return {name: scope.parameter(name, prior) for name, prior in priors.items()}

    @property
    def layout(self) -> Layout:
        """What a posterior holds of the term's own parameters, unless they are fixed."""
        return {name: {} for name in self.ranges}

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that have a fixed value, and so are not in the posterior."""
        return fixed_values(self.term.priors)

    @property
    def scale_covariates(self) -> tuple[str, ...]:
        """The coordinates that its profile and `by` read."""
        return *self.scaling.covariates, *by_formula(self.term.by).names

    @property
    def covariates(self) -> tuple[str, ...]:
        """The coordinates of the field that the term reads."""
        return self.scale_covariates

    @property
    def shaping(self) -> list[str]:
        """The parameters on which a basis term's functions, or a kernel term, depend."""
        return ["eta"]

    def settled(self, company: Company) -> Any:
        """Return the term with its automatic options settled."""
        return replace(self.term, profile=self.scaling.settled(company.rows))

    @property
    def mean_degrees(self) -> tuple[int, int]:
        """The degree that an automatic mean should reach, and that of its zonal terms."""
        return 0, 0

    @property
    def saved(self) -> dict[str, Any]:
        """The options that a file holds."""
        return {option.name: getattr(self.term, option.name) for option in fields(self.term)}

    def alone(self, data: Observations, *, quiet: bool) -> Observations:
        """Return the data that a model of this term alone uses, or refuse them."""
        return data

    def rugged(self, sites: Sites, data: Callable[[], Regression]) -> Rugged | None:
        """Say how to search the posterior, if the term can give it several modes."""
        return None

    def hints(self, rows: Rows) -> Parameters:
        """Return rough values of some parameters, by their names in the model, to search from."""
        return {}

    def log_penalty(self, parameters: Parameters) -> float:
        """Return what a point estimate adds to the log-likelihood, to steady the term."""
        replaced = self.scaling.replaced_prior(self.term.priors)
        return 0.0 if replaced else self.scaling.log_penalty(self.own(parameters))

    def at_bounds(self, parameters: Parameters) -> list[str]:
        """Describe each of its estimates that has run into a limit, with the remedy."""
        return []

    @property
    def description(self) -> str:
        """What the term is, as the end of a sentence."""
        kind = type(self.term)
        line = inspect.cleandoc(kind.__doc__ or "").partition("\n")[0].removesuffix(".")
        # A dataclass without a docstring gets its signature for one.
        own = line and not line.startswith(kind.__name__ + "(")
        return f"of the kind {kind.__name__}" + (f": {line[0].lower()}{line[1:]}" if own else "")

    def correlation_ranges(self, sets: Parameters, rows: Rows) -> dict[str, Quantity]:
        """Turn its own `lengths` into the distances at which the correlation is about 0.1."""
        if not self.scaling.local:
            return {}
        # The logarithm of a local sd is a Matérn field with κ = 1.5.
        km = 2 * EARTH_RADIUS * np.arcsin(np.minimum(np.sqrt(12) * sets["eta_range"] / 2, 1))
        return {"variance range (km)": Quantity(km, "how far its sd is alike")}

    def own(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Return this term's parameters by their own names, from among the model's."""
        if not (prefix := self.prefix):
            return parameters
        return {own: parameters[name] for own, name in _with_prefix(prefix, tuple(parameters))}

    def bind(self, rows: Rows, shared: bool) -> None:
        """Take up the option `by` at the fitted rows. Other kernel terms may be `shared`."""
        if self.term.by is not None:
            self.by = Multiplier(self.term.by, rows, shared)

    def profile(self, rows: Rows) -> Scale:
        """Return the profile at the rows."""
        return Scale(self.scaling.basis(rows), self.prefix + "eta")

    def scale(self, rows: Rows) -> Scale:
        """Return all that multiplies the field there: the profile, and any covariate."""
        factor = self.by.factor(rows) if self.by else None
        return Scale(self.scaling.basis(rows), self.prefix + "eta", factor)

    @abstractmethod
    def variance(self, parameters: Parameters, rows: Rows) -> float:
        """Return the field's average variance over some rows, without its profile."""


@singledispatch
def component_of(term: Any, prefix: str = "", position: int = 0) -> Any:
    """Return a term's component. Each kind of term registers its own."""
    raise TypeError(
        f"{type(term).__name__} is no kind of term. Derive it from ps.KernelTerm or ps.BasisTerm."
    )


@singledispatch
def gaussian_twin(term: Any, name: str) -> Any:
    """Return the term that maximum likelihood fits in place of this one, which is called `name`."""
    return term

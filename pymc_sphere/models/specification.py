"""The options that the models share, and the hooks by which a subclass defines its field."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.inference.regression import Likelihood, Parameters, Regression
from pymc_sphere.inference.structure import Rugged
from pymc_sphere.models.declaration import Extend, Layout, Surface, Tensors
from pymc_sphere.models.mean import DeclaredMean, LinearMean
from pymc_sphere.models.observations import Observations, Points
from pymc_sphere.models.priors import (
    POSITIVE,
    SIGNED,
    Priors,
    Range,
    Scope,
    check_priors,
    describe_priors,
    fixed_values,
)
from pymc_sphere.models.profiles import ConstantProfile, Profile
from pymc_sphere.models.settings import Settings
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.models.predictors import Predictor

#: Draws a number of zero-mean fields without their profile, with shape (count, site).
Simulator = Callable[[Parameters, int, np.random.Generator], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Specification(Settings, ABC):
    """A random field on the sphere: mean + g x (zero-mean field), observed with noise τ."""

    profile: Profile = field(default_factory=ConstantProfile)
    mean_degree: int | Literal["auto"] | None = "auto"
    covariates: Sequence[str] = ()
    priors: Priors = None

    #: The step methods that `fit` offers besides NUTS.
    _steps: ClassVar[dict[str, type]]
    #: The ranges of the model's own parameters that are not simply positive.
    _ranges: ClassVar[dict[str, Range]] = {}
    #: The sampled variables given which the field is Gaussian.
    _mixing: ClassVar[tuple[str, ...]] = ()
    #: The least τ by default, as a share of the priors' scale. It keeps the posterior proper for
    #: data that the model can fit exactly.
    _noise_floor: ClassVar[float] = 1e-7

    def __post_init__(self) -> None:
        if self.profile is None:
            self._set(profile=ConstantProfile())
        if not isinstance(self.profile, Profile):
            raise TypeError(
                "profile must be ps.ConstantProfile(), ps.LatitudeSpline(...), "
                f"ps.NaturalSpline(...) or ps.CovariateProfile(...); got {self.profile!r}."
            )
        if self.mean_degree is not None and str(self.mean_degree) != "auto":
            name = 'mean_degree, unless "auto" or None,'
            self._set(mean_degree=_checks.integer(self.mean_degree, name, 0))
        self._set(covariates=_checks.names(self.covariates, "covariates"))
        known = [*self._own_parameters(), "tau"]
        known += [] if isinstance(self.profile, ConstantProfile) else ["eta"]
        known += [] if self.mean_degree is None and not self.covariates else ["beta"]
        ranges = {"eta": SIGNED, "beta": SIGNED, **self._ranges}
        self._set(priors=check_priors(self.priors, {k: ranges.get(k, POSITIVE) for k in known}))

    def _observations(self, field: xr.DataArray, *, quiet: bool = False) -> Observations:
        """Return the part of a field that the model uses, or refuse the field."""
        return Observations.of(field, self._covariate_names, quiet=quiet)

    def _declare_parameters(self, scope: Scope, points: Points) -> tuple[Tensors, DeclaredMean]:
        mean, eta = self._mean.declare(scope, points), pt.zeros(0)
        if terms := self.profile._terms:
            dims = (scope.dim("profile_term", terms),)
            eta = scope.parameter("eta", pm.Normal.dist(0, 2), dims)
        return {"eta": eta, **self._declare_own_parameters(scope, points.sites)}, mean

    def _surface(self, points: Points, parameters: Tensors, mean: DeclaredMean) -> Surface:
        def combine(basis: Array, coefficients: pt.TensorVariable) -> pt.TensorVariable:
            return pt.dot(basis, coefficients) if basis.size else pt.zeros(len(basis))

        log_profile = combine(self.profile._basis(points), parameters["eta"])
        return Surface(
            points.sites, combine(self._mean.basis(points), mean.beta), pt.exp(log_profile)
        )

    def _regression(self, data: Observations, mean: DeclaredMean | None = None) -> Regression:
        """Arrange the data for a likelihood: in the mean's raw coefficients, or else in beta."""
        basis, values = self._mean.basis(data.points), data.values
        if mean is not None:
            basis, values = basis @ mean.matrix, values - basis @ mean.offset
        profile = self.profile._basis(data.points), self.profile._latitude_basis
        return Regression(data.points.sites, values, basis, *profile)

    @property
    def _mean(self) -> LinearMean:
        assert self.mean_degree != "auto"
        return LinearMean(self.mean_degree, tuple(self.covariates))

    @property
    def _covariate_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.covariates, *self.profile._covariates]))

    def _resolved(self, points: Points) -> Self:
        """Settle the options that depend on the data."""
        degree = 0 if self.mean_degree == "auto" else self.mean_degree
        return replace(self, profile=self.profile._resolved(points), mean_degree=degree)

    def _describe(self) -> dict[str, Any]:
        return super()._describe() | {"priors": describe_priors(self.priors)}

    def _fixed(self) -> dict[str, Any]:
        """Return the parameters that have a fixed value, and so are not in the posterior."""
        return fixed_values(self.priors)

    def _parameter_layout(self) -> Layout:
        """Return the parameters that are learned, with the labels along their dims."""
        layout: Layout = {
            "beta": {"mean_term": self._mean.terms},
            "eta": {"profile_term": self.profile._terms},
        }
        layout = {name: dims for name, dims in layout.items() if all(dims.values())}
        layout |= {name: {} for name in [*self._own_parameters(), "tau"]}
        return {name: dims for name, dims in layout.items() if name not in self._fixed()}

    def _latent_layout(self, data: Observations) -> Layout:
        """Return the other variables that prediction reads from a posterior."""
        return {}

    def _rugged(self, data: Observations) -> Rugged | None:
        """Say how to search the posterior, if it can have several modes."""
        return None

    @abstractmethod
    def _own_parameters(self) -> list[str]:
        """Name the zero-mean field's parameters that take a prior."""

    @abstractmethod
    def _declare_own_parameters(self, scope: Scope, sites: Sites) -> Tensors:
        """Declare the zero-mean field's parameters."""

    @abstractmethod
    def _declare_field(
        self, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
    ) -> tuple[pt.TensorVariable, Extend]:
        """Declare the latent field."""

    @abstractmethod
    def _declare_data(
        self, scope: Scope, parameters: Tensors, at: Surface, data: Observations, leading: tuple
    ) -> tuple[Tensors, Extend]:
        """Declare the observed variable, and return the latent variables behind it."""

    @abstractmethod
    def _likelihood(self, data: Regression) -> Likelihood:
        """Return the likelihood with the field integrated out."""

    @abstractmethod
    def _simulator(self, sites: Sites) -> Simulator:
        """Prepare to draw fresh fields at the sites."""

    @abstractmethod
    def _predictor(
        self, data: Observations, draws: Parameters, posterior: xr.Dataset
    ) -> "Predictor":
        """Prepare to predict from the posterior draws."""

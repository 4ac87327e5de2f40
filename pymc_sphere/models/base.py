"""What the models share: their options, and declaring them in PyMC."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field
from pymc_sphere.inference.regression import Likelihood, Parameters, Regression
from pymc_sphere.inference.structure import Structure
from pymc_sphere.models import declaration, sampling
from pymc_sphere.models.declaration import Extend, Layout, Surface, Tensors, Term
from pymc_sphere.models.fit import Fit
from pymc_sphere.models.mean import DeclaredMean, LinearMean
from pymc_sphere.models.observations import Covariates, Observations, Points, points_at
from pymc_sphere.models.priors import (
    Priors,
    Scope,
    check_priors,
    describe_priors,
    fixed_values,
    refuse_foreign_variables,
)
from pymc_sphere.models.profiles import ConstantProfile, Profile
from pymc_sphere.models.settings import Settings
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.models.predictors import Predictor

#: Draws a number of zero-mean fields without their profile, with shape (count, site).
Simulator = Callable[[Parameters, int, np.random.Generator], Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class SphereModel(Settings, ABC):
    """A random field on the sphere: mean + g x (isotropic field), observed with noise τ.

    A model is an unchanging set of options. Data and draws live in other objects.
    """

    profile: Profile = field(default_factory=ConstantProfile)
    mean_degree: int | Literal["auto"] | None = "auto"
    covariates: Sequence[str] = ()
    priors: Priors = None

    #: The step methods that `fit` offers besides NUTS.
    _steps: ClassVar[dict[str, type]]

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
        self._set(priors=check_priors(self.priors, known))

    def build(self, field: xr.DataArray) -> pm.Model:
        """Declare the model for a field.

        Parameters
        ----------
        field : xarray.DataArray
            The data. Replicates along `time` share the parameters and the mean. Missing values are
            dropped.

        Returns
        -------
        pymc.Model
            An ordinary model, whose observed variable is `y`.

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0, 2::4, ::8]
        >>> with ps.Needlet(levels=(2, 2)).build(field):
        ...     prior = pm.sample_prior_predictive(10, random_seed=1)
        >>> prior.prior_predictive["y"].dims
        ('chain', 'draw', 'site')
        """
        return self._build(Observations.of(as_field(field), self._covariate_names))[1]

    def fit(
        self,
        field: xr.DataArray,
        *,
        draws: int = 1000,
        tune: int = 500,
        chains: int = 4,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        sampler: str = "collapsed",
        **sample_kwargs: Any,
    ) -> Fit:
        """Sample the posterior, and warn if the chains have not converged.

        Parameters
        ----------
        field : xarray.DataArray
            The data, as for `build`.
        draws, tune, chains : int
            The draws to keep and the draws to tune with, in each chain, and the number of chains.
        cores : int, optional
            How many chains run at once. The default is one for each core.
        random_seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        progressbar : bool, default True
            Whether to show progress.
        sampler : {"collapsed", "nuts", "gibbs"}, default "collapsed"
            The package's own sampler, PyMC's NUTS, or, for `Needlet`, Fan's Algorithm 1.
        **sample_kwargs
            Passed to `pymc.sample`, such as ``nuts_sampler="nutpie"``.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0, 2::4, ::8]
        >>> fit = ps.Needlet(levels=(2, 2)).fit(field, random_seed=1, progressbar=False)
        >>> fit.idata.posterior["sigma"].dims
        ('chain', 'draw', 'level')
        """
        _checks.choice(sampler, "sampler", [*self._steps, "nuts"])
        options = sampling.check_options(draws, tune, chains, cores, random_seed, sample_kwargs)
        field = as_field(field)
        resolved, pm_model = self._build(Observations.of(field, self._covariate_names))
        idata = sampling.sample(pm_model, self._steps.get(sampler), progressbar, options)
        fit = Fit(resolved, field, idata)
        fit._warn_if_unconverged()
        return fit

    def prior(
        self,
        name: str,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        covariates: Covariates | None = None,
        replicates: int | None = None,
        scale: float = 1.0,
    ) -> pt.TensorVariable:
        """Add the field, with its mean and without noise, to the `pm.Model` in context.

        Parameters
        ----------
        name : str
            The field's name. Its parameters and dims are called `<name>_sigma`, `<name>_site` and
            so on.
        lat, lon : array_like
            The sites, in degrees.
        covariates : dict, optional
            The values of the model's covariates at the sites.
        replicates : int, optional
            The number of fields that share the parameters, along a leading axis.
        scale : float, default 1
            A generous guess at the field's standard deviation, which sets the default priors. The
            default suits a log or logit link.

        Returns
        -------
        pytensor.tensor.TensorVariable
            Shape (site,), or (replicate, site).

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_sphere as ps
        >>> with pm.Model() as counts:
        ...     f = ps.Needlet(levels=(1, 2)).prior("f", lat=[0, 20, 40], lon=[0, 5, 10])
        ...     y = pm.Poisson("y", pm.math.exp(f), observed=[3, 0, 7])
        >>> counts.named_vars_to_dims["f"]
        ('f_site',)
        """
        terms = declaration.declared_terms()
        if isinstance(self.priors, Mapping) and "tau" in self.priors:
            raise ValueError('`prior` adds no noise, so it cannot use priors["tau"]. Leave it out.')
        points = points_at(lat, lon, covariates, self._covariate_names)
        model = self._resolved(points)
        scope = Scope(f"{name}_", self.priors, 0.0, _checks.number(scale, "scale", 0))
        leading: tuple[str, ...] = ()
        if replicates is not None:
            leading = (scope.dim("time", range(_checks.integer(replicates, "replicates", 1))),)
        parameters, mean = model._declare_parameters(scope, points)
        surface = model._surface(points, parameters, mean)
        values, extend = model._declare_field(scope, parameters, surface, leading)
        variable = pm.Deterministic(
            name, values, dims=(*leading, scope.dim("site", range(len(points))))
        )
        terms.append(Term(self, model, variable, parameters, mean, leading, extend))
        return variable

    def conditional(
        self,
        name: str,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        covariates: Covariates | None = None,
        given: pt.TensorVariable | None = None,
    ) -> pt.TensorVariable:
        """Add the same field at new sites, for `pm.sample_posterior_predictive` to draw.

        Parameters
        ----------
        name : str
            The new variable's name.
        lat, lon : array_like
            The new sites, in degrees.
        covariates : dict, optional
            The values of the model's covariates there.
        given : pytensor.tensor.TensorVariable, optional
            What `prior` returned. Needed only if this object declared several fields in the model.

        Returns
        -------
        pytensor.tensor.TensorVariable
            The field without noise, with shape (site,) or (replicate, site).

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_sphere as ps
        >>> needlet = ps.Needlet(levels=(1, 2))
        >>> with pm.Model():
        ...     f = needlet.prior("f", lat=[0, 20, 40], lon=[0, 5, 10])
        ...     f_new = needlet.conditional("f_new", lat=[10, 30], lon=[2, 7])
        >>> pm.draw(f_new, random_seed=1).shape
        (2,)
        """
        term = declaration.find_term(self, given)
        points = points_at(lat, lon, covariates, term.resolved._covariate_names)
        declaration.current_model().add_coord(f"{name}_site", range(len(points)))
        surface = term.resolved._surface(points, term.parameters, term.mean)
        return term.extend(name, surface, (*term.replicate_dims, f"{name}_site"))

    def _build(self, data: Observations) -> tuple[Self, pm.Model]:
        """Return the model with its automatic options settled, and its `pm.Model`."""
        refuse_foreign_variables(self.priors)
        model = self._resolved(data.points)
        if (terms := len(model._mean.terms)) >= len(data.points):
            raise ValueError(
                f"The mean has {terms} terms, and there are only {len(data.points)} sites. Lower "
                "mean_degree, or use fewer covariates."
            )
        # Without an intercept, the field itself has to reach the data's level.
        location = 0.0 if model.mean_degree is None else float(np.nanmean(data.values))
        scale = 3 * float(np.sqrt(np.nanmean((data.values - location) ** 2)))
        scope = Scope("", self.priors, location, scale)
        with pm.Model(model=None) as pm_model:
            scope.dim("site", data.positions)
            leading = () if data.times is None else (scope.dim("time", data.times),)
            parameters, mean = model._declare_parameters(scope, data.points)
            # The floor keeps the posterior proper for data that the model can fit exactly.
            noise = pm.Truncated.dist(pm.HalfNormal.dist(scale), lower=1e-7 * scale)
            parameters["tau"] = scope.parameter("tau", noise)
            surface = model._surface(data.points, parameters, mean)
            latents, extend = model._declare_data(scope, parameters, surface, data, leading)
            observed = list(pm_model.observed_RVs)
            term = Term(self, model, observed[0], parameters, mean, leading, extend)
            declaration.declared_terms().append(term)
        Structure(
            observed,
            parameters | {"mean": mean.raw},
            latents,
            lambda: model._likelihood(model._regression(data, mean)),
        ).attach(pm_model)
        return model, pm_model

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
        return Regression(data.points.sites, values, basis, self.profile._basis(data.points))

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

    @abstractmethod
    def _own_parameters(self) -> list[str]:
        """Name the isotropic field's parameters that take a prior."""

    @abstractmethod
    def _declare_own_parameters(self, scope: Scope, sites: Sites) -> Tensors:
        """Declare the isotropic field's parameters."""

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

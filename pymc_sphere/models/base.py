"""What every model can do: be declared in PyMC, and be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field
from pymc_sphere.inference.structure import Structure
from pymc_sphere.models import declaration, sampling
from pymc_sphere.models.declaration import Term
from pymc_sphere.models.fit import Fit
from pymc_sphere.models.observations import Covariates, Observations, points_at
from pymc_sphere.models.priors import Scope, refuse_foreign_variables
from pymc_sphere.models.specification import Specification


@dataclass(frozen=True, kw_only=True, eq=False)
class SphereModel(Specification):
    """A model is an unchanging set of options. Data and draws live in other objects."""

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
        return self._build(self._observations(as_field(field)))[1]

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
        data = self._observations(field)
        resolved, pm_model = self._build(data)
        idata = sampling.sample(pm_model, self._steps.get(sampler), progressbar, options)
        fit = Fit._of(resolved, field, data, idata)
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
            noise = pm.Truncated.dist(pm.HalfNormal.dist(scale), lower=self._noise_floor * scale)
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
            model._rugged(data),
        ).attach(pm_model)
        return model, pm_model

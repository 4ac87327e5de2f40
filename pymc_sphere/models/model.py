"""Models, and what every model and term can do: be declared in PyMC, be fitted, and add."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.data.targets import Covariates, points_at
from pymc_sphere.engine import declaration
from pymc_sphere.engine.assembly import Assembly
from pymc_sphere.engine.component import Company, Component, component_of, gaussian_twin
from pymc_sphere.engine.families.choice import family_of
from pymc_sphere.engine.mean import checked_timing
from pymc_sphere.engine.options import expression, keywords, settle
from pymc_sphere.engine.priors import SIGNED, Priors, Range, check_priors, fixed_values
from pymc_sphere.engine.sum import covariates_of
from pymc_sphere.fits import sampling
from pymc_sphere.fits.fit import Fit, posterior_fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.fits.parts import bind, reads
from pymc_sphere.models.least_noise import flat_noise, least_noise
from pymc_sphere.models.merging import merge, merge_family

# A field is flat enough for a warning if steadying it would take noise of this share of its sd.
_NOTABLY_FLAT = 0.01


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Declarable:
    """A model, or a term that stands for a model of itself alone.

    It is an unchanging set of options. Data and draws live in other objects.
    """

    mean_degree: int | Literal["auto"] | None = "auto"
    covariates: Sequence[str] = ()
    trend: bool = False
    season: str | float | Sequence[str | float] | None = ()
    priors: Priors = None

    def __post_init__(self) -> None:
        if self.mean_degree is not None and str(self.mean_degree) != "auto":
            name = 'mean_degree, unless "auto" or None,'
            settle(self, mean_degree=_checks.integer(self.mean_degree, name, 0))
        settle(self, covariates=_checks.names(self.covariates, "covariates"))
        settle(self, **checked_timing(self))
        settle(self, priors=_checked_priors(self))

    def __repr__(self) -> str:
        return expression(self)

    def __add__(self, other: "Declarable") -> "Model":
        return Model([self, other]) if isinstance(other, Declarable) else NotImplemented

    def build(self, field: xr.DataArray) -> pm.Model:
        """Declare the model for a field.

        Parameters
        ----------
        field : xarray.DataArray
            The data. Unless the model has time, replicates along `time` are independent, and share
            the parameters and the mean. Missing values are dropped.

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
        parts, data = bind(self, as_field(field, needs(self)))
        return parts.build(data, self)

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
        executor: Any = None,
        **sample_kwargs: Any,
    ) -> Fit:
        """Sample the posterior, and warn if the chains have not converged.

        Parameters
        ----------
        field : xarray.DataArray
            The data, as for `build`.
        draws, tune, chains : int
            The draws to keep and the draws to tune with, in each chain, and the number of chains.
            Where the posterior is near normal, the package's sampler needs less tuning, and stops.
        cores : int, optional
            How many chains run at once. The default is one for each core.
        random_seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        progressbar : bool, default True
            Whether to show progress.
        sampler : {"collapsed", "nuts", "gibbs"}, default "collapsed"
            The package's own sampler, PyMC's NUTS, or, for `Needlet` alone, Fan's Algorithm 1.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Shares the chains among its workers. The result does not depend on it.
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
        sample_kwargs["executor"] = executor
        options = sampling.check_options(draws, tune, chains, cores, random_seed, sample_kwargs)
        parts, data = bind(self, field := as_field(field, needs(self)))
        _checks.choice(sampler, "sampler", [*parts.steps, "nuts"])
        ready = sampling.prepare(parts.build(data), parts.steps.get(sampler), progressbar, options)
        return posterior_fit(parts, data, field, sampling.sample(ready))

    def fit_mle(self, field: xr.DataArray, *, progressbar: bool = True) -> MLEFit:
        """Estimate the parameters by maximum likelihood.

        Values that `priors` fixes stay fixed. Its distributions play no part. Needlets with t
        coefficients have no likelihood in closed form, so their Gaussian twin takes their place.
        With a local variance, the estimates are penalised by the default priors. A `LatitudeSpline`
        and a bounded κ are penalised by their own. An estimate at a bound has not converged.

        Parameters
        ----------
        field : xarray.DataArray
            The data, as for `build`.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        MLEFit
            The estimates, with kriging and the parametric bootstrap.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0, 2::4, ::8]
        >>> mle = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field)
        >>> sorted(mle.estimates)
        ['beta', 'sigma', 'tau']
        """
        return MLEFit(self, as_field(field, needs(self)), progressbar)

    def prior(
        self,
        name: str,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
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
        time : array_like, optional
            For a model with time, that of each site.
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
        declaration.current_model()
        parts = list(components_of(self).values())
        if isinstance(self.priors, Mapping) and "tau" in self.priors:
            raise ValueError('`prior` adds no noise, so it cannot use priors["tau"]. Leave it out.')
        rows, scale = (
            points_at(lat, lon, covariates, covariates_of(self, parts, family=False), time),
            _checks.number(scale, "scale", 0),
        )
        if rows.clock and replicates is not None:
            raise ValueError("A model with time takes time=, and no replicates=. Leave that out.")
        count = None if replicates is None else _checks.integer(replicates, "replicates", 1)
        return declaration.prior(assemble(self, rows), self, name, rows, count, scale)

    def conditional(
        self,
        name: str,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        covariates: Covariates | None = None,
        given: pt.TensorVariable | None = None,
    ) -> pt.TensorVariable:
        """Add the same field at new sites, for `pm.sample_posterior_predictive` to draw.

        For counts, t noise and needlets in time, give that function `fit.to_arviz()`, whose
        posterior has the latent variables.

        Parameters
        ----------
        name : str
            The new variable's name.
        lat, lon : array_like
            The new sites, in degrees.
        time : optional
            For a model with time, one time, or one for each site.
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
        declared = declaration.find_field(self, given)
        rows = points_at(
            lat, lon, covariates, declared.model.field_covariates, time, declared.rows.clock
        )
        return declaration.conditional(declared, name, rows)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(Declarable):
    """A mean, plus a sum of terms, plus noise. Adding terms with `+` makes one.

    In a sum, a term's variables start with its name, as in `matern_sigma`. `beta` and `tau` are the
    model's. The options below may be set on the terms instead, as long as they agree.

    Parameters
    ----------
    terms : term, Model, or sequence of them
        The zero-mean fields, such as ``ps.Needlet() + ps.Matern()``. The attribute is a tuple.
    family : str, default "normal"
        How the data scatter about the mean plus the terms. "student_t" has noise with outliers,
        whose degrees of freedom `noise_nu` are learned. "lognormal" models the logarithm of
        positive data. "binomial" models the log odds of counts, and "poisson" and
        "negative_binomial" their log rate. The last has the variance mean + mean² / `dispersion`.
    noise_sd : str or float, optional
        For "normal" and "student_t", a coordinate of the field that holds each observation's known
        standard deviation, or one number for all, such as that of their rounding. τ² adds to its
        square. "lognormal" takes a number too, which is the sd of the logarithm.
    trials : str, optional
        For "binomial", the coordinate that holds the numbers of trials. The default is 1.
    exposure : str, optional
        For "poisson" and "negative_binomial", the coordinate that multiplies the rate.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree: 0 is an intercept, and None is no mean.
        "auto" takes the highest degree that any term would take on its own.
    covariates : sequence of str, optional
        Coordinates of the field to add to the mean. One that holds labels adds a term for each
        category but the first in sorted order.
    trend : bool, default False
        Whether the mean has a linear trend in time.
    season : "year", "day", float, or a sequence of them, optional
        The periods of cycles in the mean, each with two pairs of sines and cosines. Numbers are in
        the times' units, or in days for dates. If the mean has harmonics of degree 1, the cycles
        and the trend vary with them, so that the hemispheres can differ.
    priors : dict or "fan", optional
        As for `Needlet`, on "beta", the family's "tau", "noise_nu" or "dispersion", and the terms'
        parameters by their names in the sum.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.Model(ps.Needlet(levels=(2, 2)) + ps.Matern(kappa=1.5), mean_degree=0)
    >>> model
    ps.Model(ps.Needlet(levels=(2, 2)) + ps.Matern(kappa=1.5), mean_degree=0)
    >>> fit = model.fit_mle(ps.data.winds()[0, 2::4, ::8], progressbar=False)
    >>> list(fit.estimates)
    ['beta', 'needlet_sigma', 'matern_sigma', 'matern_length_scale', 'tau']
    >>> fit.predict_summary(lat=[0, 10], lon=[0, 0], terms=["needlet"])["mean"].shape
    (2,)
    """

    terms: Any = field(kw_only=False, repr=False)
    family: str = "normal"
    noise_sd: str | float | None = None
    trials: str | None = None
    exposure: str | None = None

    def __post_init__(self) -> None:
        given = list(self.terms) if isinstance(self.terms, Iterable) else [self.terms]
        if not given or not all(isinstance(part, Declarable) for part in given):
            raise TypeError(
                "ps.Model takes a term or a sum of terms, as in ps.Model(ps.Needlet() + "
                f"ps.Matern()); got {self.terms!r}."
            )
        settle(self, terms=tuple(term for part in given for term in terms_of(part)))
        prefixes = [part.prefix for part in components_of(self).values()]
        settle(self, covariates=_checks.names(self.covariates, "covariates"))
        settle(self, **checked_timing(self))
        settle(self, **merge_family(self, given))
        settle(self, priors=_checked_priors(self, every=True))
        settle(self, **merge(self, given, prefixes))
        super().__post_init__()

    def __repr__(self) -> str:
        total, own = " + ".join(map(expression, self.terms)), keywords(self)
        return f"ps.Model({', '.join([total, *own])})" if own or len(self.terms) == 1 else total


def terms_of(model: Declarable) -> tuple:
    """List a model's terms."""
    return model.terms if isinstance(model, Model) else (model,)


def components_of(model: Declarable) -> dict[str, Component]:
    """Return a model's components by name. Like terms without one are numbered from the second."""
    terms, components, kinds = terms_of(model), dict[str, Component](), Counter[tuple]()
    named = [term.name for term in terms if term.name]
    if twice := sorted({name for name in named if named.count(name) > 1}):
        raise ValueError(f"Two terms are called {twice[0]!r}. Give each its own name=.")
    for term in terms:
        stem = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", type(term).__name__).lower()
        choices = stem, *(f"{stem}_{k}" for k in range(2, len(terms) + 2))
        name = term.name or next(x for x in choices if x not in (*named, *components))
        # A term that lasts cannot swap roles with one that changes in time.
        kind = type(term), "time" in component_of(term).covariates
        components[name] = component_of(term, f"{name}_" * (len(terms) > 1), kinds[kind])
        kinds[kind] += 1
    return components


@reads.register(Declarable)
def needs(model: Declarable) -> tuple[str, ...]:
    """Name the coordinates of a field that a model reads."""
    return covariates_of(model, list(components_of(model).values()))


def _checked_priors(model: Declarable, *, every: bool = False) -> Priors:
    """Check a model's priors. Only with `every` may a sum's name its terms' parameters."""
    ranges: dict[str, Range] = {}
    if not isinstance(model.priors, Mapping):
        return check_priors(model.priors, ranges)
    for part in components_of(model).values() if every or not isinstance(model, Model) else ():
        own = part.ranges | part.scaling.ranges
        ranges |= {part.prefix + name: values for name, values in own.items()}
    has_mean = any(
        [every, model.mean_degree is not None, model.covariates, model.trend, model.season]
    )
    ranges |= family_of(model).ranges | ({"beta": SIGNED} if has_mean else {})
    return check_priors(model.priors, ranges)


def _with(model: Declarable, terms: list, **options: Any) -> Any:
    """Return a model like this one, but for its terms and some options."""
    if isinstance(model, Model):
        return replace(model, terms=terms, **options)
    return replace(terms[0], **options)


def assemble(model: Declarable, rows: Rows, values: Any = None, *, quiet: bool = False) -> Assembly:
    """Settle the options that depend on the data, and take the model apart."""
    parts, automatic = list(components_of(model).values()), model.mean_degree == "auto"
    family = family_of(model)
    values = None if values is None else family.working(values, rows)
    company = Company(rows, parts, automatic, quiet, values, family.latent)
    terms = [part.settled(company) for part in parts]
    degree = max(component_of(term).mean_degrees[0] for term in terms)
    settled = _with(model, terms, mean_degree=degree if automatic else model.mean_degree)
    return Assembly(settled, components_of(settled), rows)


def _without_distributions(model: Declarable) -> Declarable:
    """Return the model that maximum likelihood fits."""
    terms = []
    for name, part in components_of(model).items():
        twin = gaussian_twin(
            replace(part.term, priors=fixed_values(part.term.priors) or None), name
        )
        # A prior of the user's own on a profile stays, as the sign that no penalty is wanted.
        own = part.scaling.replaced_prior(part.term.priors)
        terms.append(replace(twin, priors=own | dict(twin.priors or {}) or None))
    own = {"priors": fixed_values(model.priors) or None} if isinstance(model, Model) else {}
    return _with(model, terms, **own)


def check_data(model: Declarable, field: xr.DataArray) -> None:
    """Refuse values that the model's family cannot have given."""
    family_of(model).check(with_covariates(field, needs(model)))


def _explain_time(model: Assembly, field: xr.DataArray) -> None:
    """Say what a model does with the times, where that may surprise."""
    lasting = [name for name, part in model.components.items() if "time" not in part.covariates]
    if "time" in model.covariates and lasting:
        log.info(f"Having no time of its own, {' + '.join(lasting)} is the same at all times.")
    elif lasting and "time" in field.coords and field["time"].dims == ("site",):
        log.info(
            "The model has no time, so the observations count as simultaneous. To use their times, "
            'fit ps.Matern(along=["time"]), or call ps.fit(field).'
        )


def _warn_if_flat(model: Assembly, data: Observations) -> None:
    """Warn if nothing stops a local variance from falling where neighbouring values are equal."""
    steady = not model.family.plain or (model.family.uniform and "tau" not in model.layout)
    if not steady and flat_noise(data) > _NOTABLY_FLAT * np.nanstd(data.values):
        warn(
            "The field is exactly constant in places, where a local variance falls without limit "
            "and spoils the predictions. Give the noise a known part, as ps.fit does: "
            f"ps.Model(..., noise_sd={least_noise(data):g})."
        )


@bind.register(Declarable)
def _bind(
    model: Declarable, field: xr.DataArray, *, quiet: bool = False, mle: bool = False
) -> tuple[Assembly, Observations]:
    if mle and ((family := family_of(model)).latent or family.mixing):
        raise ValueError(
            f"The {family.name} family has no likelihood in closed form to maximise. Sample the "
            "posterior instead, with fit."
        )
    model = _without_distributions(model) if mle else model
    check_data(model, field)
    parts = list(components_of(model).values())
    data = Observations.of(field, covariates_of(model, parts), quiet=quiet)
    if len(parts) == 1 and family_of(model).plain:
        data = parts[0].alone(data, quiet=quiet)
    whole = assemble(model, data.rows, data.values, quiet=quiet)
    if not quiet:
        _explain_time(whole, field)
    if whole.locals and not quiet:
        _warn_if_flat(whole, data)
    return whole, data

"""Models, and what every model and term can do: be declared in PyMC, be fitted, and add."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere._display import Code, as_html
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.targets import Covariates, Lookups, points_at
from pymc_sphere.engine import conditional
from pymc_sphere.engine.bound import covariates_of
from pymc_sphere.engine.description import in_words
from pymc_sphere.engine.families.base import Family
from pymc_sphere.engine.families.choice import FAMILIES, limits_of, source_of
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.engine.options import (
    ModelOptions,
    checked_covariates,
    expression,
    keywords,
    pasteable,
    rasters_of,
    settle,
)
from pymc_sphere.engine.priors import POSITIVE, SIGNED, Priors, Range, check_priors
from pymc_sphere.engine.timing import checked_timing
from pymc_sphere.fits import drawing
from pymc_sphere.fits.fit import Fit, posterior_fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.inference.binding import (
    bind,
    components_of,
    field_for,
    implied_options,
    plan_for,
    terms_of,
)
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.hurdle import amount_family
from pymc_sphere.models.merging import merge, merge_family, merge_formula

#: A field, or several sources of one quantity.
Data = xr.DataArray | list[xr.DataArray]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Declarable(ModelOptions):
    """A model, or a term that stands for a model of itself alone.

    It is an unchanging set of options. Data and draws live in other objects.
    """

    def __post_init__(self) -> None:
        if self.mean_degree is not None and str(self.mean_degree) != "auto":
            name = 'mean_degree, unless "auto" or None,'
            settle(self, mean_degree=_checks.integer(self.mean_degree, name, 0))
        settle(self, covariates=checked_covariates(self.covariates))
        settle(self, **checked_timing(self))
        if not parse(self.formula).intercept:
            if self.mean_degree not in ("auto", None):
                raise ValueError(
                    f"formula={self.formula!r} has no intercept, and mean_degree adds one. "
                    "Leave out mean_degree."
                )
            settle(self, mean_degree=None)
        settle(self, priors=_checked_priors(self))

    def __repr__(self) -> str:
        return expression(self)

    def _repr_html_(self) -> str:
        return as_html(
            [in_words(self, components_of(self), source_of(self)), Code(pasteable(self))]
        )

    def __add__(self, other: "Declarable") -> "Model":
        return Model([self, other]) if isinstance(other, Declarable) else NotImplemented

    def _with_data(self, data: Data) -> "tuple[Declarable, xr.DataArray]":
        """Return the `adapted` model, and the data as one field."""
        return (model := adapted(self, data)), field_for(model, data, quiet=False)

    def plan(self, field: Data) -> Plan:
        """Say how the model would be fitted to a field: by which solver and moves, and why.

        Parameters
        ----------
        field : xarray.DataArray, or a list of them
            The data, as for `build`.

        Returns
        -------
        Plan
            Print it. A fit's `plan` is the same.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> print(ps.Matern().plan(ps.data.winds()[0, 2::4, ::8]))
        Plan for 324 values at 324 sites
        Field: It is integrated out, because the normal family has normal noise.
        Solver: Kernel terms use the exact dense covariance, because there are at most 2,000 sites.
        Prediction: It is exact, given each set of parameters.
        Moves of the default sampler:
          1. Move the parameters together by slice sampling.
          2. Draw the coefficients of the mean, and of any basis terms, exactly.
        """
        return bind(*self._with_data(field))

    def build(self, field: Data) -> pm.Model:
        """Declare the model for a field.

        Parameters
        ----------
        field : xarray.DataArray, or a list of them
            The data. Unless the model has time, replicates along `time` are independent, and share
            the parameters and the mean. Missing values are dropped. A list holds several sources
            of one quantity, as for `ps.fit`.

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
        return bind(*self._with_data(field)).build(self)

    def fit(
        self,
        field: Data,
        *,
        method: Literal["mcmc", "laplace"] = "mcmc",
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        cores: int | None = None,
        random_seed: Any = None,
        progressbar: bool = True,
        sampler: str = "collapsed",
        executor: Any = None,
        **sample_kwargs: Any,
    ) -> Fit:
        """Draw from the posterior, and warn if the draws are not to be trusted.

        Parameters
        ----------
        field : xarray.DataArray, or a list of them
            The data, as for `build`.
        method : {"mcmc", "laplace"}, default "mcmc"
            Run Markov chains, or make independent draws from an approximation, which the exact
            density corrects and judges. That is several times as quick. It takes only `draws`,
            `cores`, `random_seed` and `progressbar`, and no needlets with t coefficients.
        draws : int, optional
            The draws to keep: by default 1,000 in each chain, or 200 in all for "laplace".
        tune, chains : int, optional
            The draws to tune each chain with, by default 500, and the number of chains, by default
            4. Where the posterior is near normal, the package's sampler stops tuning early.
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
        >>> ps.Matern(kappa=1.5).fit(field, method="laplace", random_seed=1).converged
        True
        """
        given = {"draws": draws, "tune": tune, "chains": chains, "executor": executor}
        given |= {"cores": cores, "random_seed": random_seed, "sampler": sampler}
        run = drawing.checked(method, given | sample_kwargs, drawing.MODEL_DEFAULTS)
        model, field = self._with_data(field)
        return posterior_fit(bind(model, field), field, run, progressbar)

    def fit_mle(self, field: Data, *, progressbar: bool = True) -> MLEFit:
        """Estimate the parameters by maximum likelihood.

        Values that `priors` fixes stay fixed. Its distributions play no part. Needlets with t
        coefficients have no likelihood in closed form, so their Gaussian twin takes their place.
        With a local variance, the estimates are penalised by the default priors. A `LatitudeSpline`
        and a bounded κ are penalised by their own. An estimate at a bound has not converged.

        For counts, t noise and your own families, the likelihood and its derivatives are averages
        over seeded draws of the latent variables. Their Monte Carlo error is a fraction of a
        standard error, and is the same in every run.

        Parameters
        ----------
        field : xarray.DataArray, or a list of them
            The data, as for `build`.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        MLEFit
            The estimates, with their standard errors, kriging and the parametric bootstrap.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0, 2::4, ::8]
        >>> mle = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field)
        >>> sorted(mle.estimates)
        ['beta', 'sigma', 'tau']
        """
        return MLEFit(*self._with_data(field), progressbar)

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
        conditional.current_model()
        parts = list(components_of(self).values())
        if isinstance(self.priors, Mapping) and "tau" in self.priors:
            raise ValueError('`prior` adds no noise, so it cannot use priors["tau"]. Leave it out.')
        rows = points_at(
            lat, lon, covariates, covariates_of(self, parts), time, None, Lookups(rasters_of(self))
        )
        scale = _checks.number(scale, "scale", 0)
        if rows.clock and replicates is not None:
            raise ValueError("A model with time takes time=, and no replicates=. Leave that out.")
        times = (
            None if replicates is None else np.arange(_checks.integer(replicates, "replicates", 1))
        )
        nothing = np.zeros((1 if times is None else len(times), len(rows)))
        source = Source(
            FAMILIES["normal"], data=Observations(rows, nothing, np.arange(len(rows)), times)
        )
        return plan_for(self, source, prior=True).declare_prior(self, name, scale)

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
        declared = conditional.find_field(self, given)
        model = declared.model
        rows = points_at(
            lat, lon, covariates, model.field_covariates, time, model.rows.clock, model.lookups
        )
        return conditional.conditional(declared, name, rows)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model(Declarable):
    """A mean, plus a sum of terms, plus noise. Adding terms with `+` makes one.

    In a sum, a term's variables start with its name, as in `matern_sigma`. `beta` and `tau` are the
    model's. The options below may be set on the terms instead, as long as they agree.

    Parameters
    ----------
    terms : term, Model, or sequence of them
        The zero-mean fields, such as ``ps.Needlet() + ps.Matern()``. The attribute is a tuple.
    family : str or Family, default "normal"
        How the data scatter about the mean plus the terms. "student_t" has noise with outliers,
        whose degrees of freedom `noise_nu` are learned. "lognormal" models the logarithm of
        positive data. "binomial" models the log odds of counts, and "poisson" and
        "negative_binomial" their log rate. The last has the variance mean + mean² / `dispersion`.
        "gamma" models the log mean of positive amounts, and "tweedie" that of amounts with exact
        zeros. "hurdle_gamma" and "hurdle_lognormal" give the zeros a model of their own.
        "sqrt_normal" models the square root, cut off at zero, as suits rain.
        For any other, derive a class from `Family`.
    noise_sd : str or float, optional
        For "normal" and "student_t", a coordinate of the field that holds each observation's known
        standard deviation, or one number for all, such as that of their rounding. τ² adds to its
        square. "lognormal" takes a number too, which is the sd of the logarithm.
    trials : str, optional
        For "binomial", the coordinate that holds the numbers of trials. The default is 1.
    exposure : str, optional
        For "poisson", "negative_binomial", "gamma", "hurdle_gamma" and "tweedie", the coordinate
        that multiplies the mean.
    censored : (lower, upper), optional
        For "normal" and "lognormal", detection limits: each a number, a coordinate's name, or None.
        A value at a limit stands for any beyond it.
    noise_formula : str, optional
        Terms that add to the logarithm of τ, or of the family's dispersion or shape. They are
        written as for `formula`, without smooths or groups. Their coefficients are `noise_beta`.
    presence : term or Model, optional
        For a hurdle, the model of the log odds of a value above zero, whose variables start with
        "presence_". By default it has the same terms and mean as the amounts.
    mean_degree : int, "auto" or None, default "auto"
        The mean holds the harmonics up to this degree: 0 is an intercept, and None is no mean.
        "auto" takes the highest degree that any term would take on its own.
    formula : str, optional
        Terms to add to the mean, such as ``"C(year) + log(effort) + s(depth) + (1|vessel)"``. `C`
        makes categories, `s` is a smooth whose wiggliness is learned, and ``(1|g)`` gives each
        group a normal effect. ``:`` and ``*`` make interactions. The text is never run as code.
    covariates : sequence of str, or dict of rasters, optional
        Coordinates of the field to add to the mean, unless the formula reads them. One that holds
        labels adds a term for each category but the first in sorted order. A dict gives each name
        a map, as a DataArray or a path, which is looked up at the data and at every prediction.
    trend : bool, default False
        Whether the mean has a linear trend in time.
    season : "year", "day", float, or a sequence of them, optional
        The periods of cycles in the mean, each with two pairs of sines and cosines. Numbers are in
        the times' units, or in days for dates. If the mean has harmonics of degree 1, the cycles
        and the trend vary with them, so that the hemispheres can differ.
    priors : dict or "fan", optional
        As for `Needlet`, on "beta", the family's parameters, the sds of smooths and groups, such as
        "s_depth_sd" and "vessel_sd", and the terms' parameters by their names in the sum.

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
    family: str | Family = "normal"
    noise_sd: str | float | None = None
    trials: str | None = None
    exposure: str | None = None
    noise_formula: str | None = None
    censored: tuple[float | str | None, float | str | None] | None = None
    presence: Declarable | None = None

    def __post_init__(self) -> None:
        given = list(self.terms) if isinstance(self.terms, Iterable) else [self.terms]
        if not given or not all(isinstance(part, Declarable) for part in given):
            raise TypeError(
                "ps.Model takes a term or a sum of terms, as in ps.Model(ps.Needlet() + "
                f"ps.Matern()); got {self.terms!r}."
            )
        settle(self, terms=tuple(term for part in given for term in terms_of(part)))
        prefixes = [part.prefix for part in components_of(self).values()]
        settle(self, covariates=checked_covariates(self.covariates))
        settle(self, **checked_timing(self))
        settle(self, censored=limits_of(self.censored))
        settle(self, **merge_family(self, given))
        settle(self, presence=_checked_presence(self), formula=merge_formula(self, given))
        settle(self, priors=_checked_priors(self, every=True))
        _refuse_shared_names(self)
        settle(self, **merge(self, given, prefixes))
        super().__post_init__()

    def __repr__(self) -> str:
        total, own = " + ".join(map(expression, self.terms)), keywords(self)
        return f"ps.Model({', '.join([total, *own])})" if own or len(self.terms) == 1 else total


terms_of.register(Model, lambda model: model.terms)


def adapted(model: Declarable, data: Data) -> Declarable:
    """Return a model with any options that the data call for."""
    options = implied_options(model, data)
    return (
        replace(model if isinstance(model, Model) else Model(model), **options)
        if options
        else model
    )


def _checked_presence(model: Model) -> Model | None:
    """Return any model of presence, with its family."""
    if (given := model.presence) is None:
        return None
    if not amount_family(model):
        raise ValueError('presence= is for family="hurdle_gamma" or "hurdle_lognormal".')
    if not isinstance(given, Declarable) or getattr(given, "trials", None):
        raise TypeError(f"presence must be a term or a ps.Model, without trials=; got {given!r}.")
    return Model(given, family="binomial")


def _refuse_shared_names(model: Model) -> None:
    parts = components_of(model).values()
    taken = {
        x.prefix + name for x in parts for name in (*x.ranges, *x.scaling.ranges, "c", "V", "eta")
    }
    if shared := sorted(taken & set(source_of(model).ranges)):
        raise ValueError(
            f"The family and a term both have a parameter called {shared[0]!r}. Rename the "
            "family's."
        )


def _checked_priors(model: Declarable, *, every: bool = False) -> Priors:
    """Check a model's priors. Only with `every` may a sum's name its terms' parameters."""
    ranges: dict[str, Range] = {}
    if not isinstance(model.priors, Mapping):
        return check_priors(model.priors, ranges)
    for part in components_of(model).values() if every or not isinstance(model, Model) else ():
        own = part.ranges | part.scaling.ranges
        ranges |= {part.prefix + name: values for name, values in own.items()}
    has_mean = any(
        [
            every,
            model.mean_degree is not None,
            model.covariates,
            model.formula,
            model.trend,
            model.season,
        ]
    )
    ranges |= source_of(model).ranges | ({"beta": SIGNED} if has_mean else {})
    ranges |= {f"{stem}_sd": POSITIVE for stem in parse(model.formula).stems.values()}
    return check_priors(model.priors, ranges)

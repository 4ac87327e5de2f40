"""`ps.fit`, and the model that it chooses. docs/methods/accuracy.md has the evidence."""

import warnings
from collections.abc import Sequence
from dataclasses import fields, replace
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import Observations
from pymc_sphere.fits import sampling
from pymc_sphere.fits.continuation import sample_until_converged
from pymc_sphere.fits.fit import posterior_fit
from pymc_sphere.fits.parts import bind
from pymc_sphere.models.families.choice import family_of
from pymc_sphere.models.flatness import steadying_noise
from pymc_sphere.models.matern.coordinates import slant
from pymc_sphere.models.matern.term import Matern
from pymc_sphere.models.mean import LinearMean
from pymc_sphere.models.model import Model, needs
from pymc_sphere.models.needlet.term import GaussianNeedlet, Needlet
from pymc_sphere.models.profiles import LatitudeSpline, LocalVariance
from pymc_sphere.sphere.sites import Sites, extent_of

_OPTIONS = {option.name for option in fields(Model)} - {"terms"}
# Fewer sites cannot tell two terms apart, or show a variance that changes.
_FEWEST = 50
# The fine term's length scale, in units of the sites' extent over the root of their number.
_FINE = 2.0
# Beyond this many sites a third scale lies between the two, at this power of their ratio.
_MIDDLE_SITES, _MIDDLE = 20_000, 0.6
_NEIGHBORS = 24
# With more counts than this, κ mixes slowly.
_FREE_SMOOTHNESS = 5000
# Up to this extent, which is about 40° in radius, the compass means much the same everywhere.
_REGIONAL = 0.5
# A cycle is fitted if no gap between the times' phases is this wide, and it explains this share.
_WIDEST_PHASE, _EXPLAINED = 0.2, 0.2
# Needlets are tried on data of this extent. They need more sites than their 250 harmonics, and too
# many values make the trial slow. They, or a richer mean, must gain this log-likelihood.
_GLOBAL, _LEVELS, _NEEDLET_SITES, _MARGIN = 0.9, (2, 3), (300, 5000), 20
# Whole numbers look like counts if this share of them are 0 or 1.
_SMALL = 0.03
_SAMPLING: dict[str, Any] = {
    "draws": 500,
    "tune": 150,
    "chains": 4,
    "cores": None,
    "random_seed": None,
}
# Beyond this many sites a posterior takes more than about a quarter of an hour on two cores.
_MANY = 10_000


def materns(
    sites: Sites, tau: float | None = None, more: Sequence[str] = (), **options: Any
) -> Model:
    """Return a broad Matérn plus a fine one with a local variance, sized for the sites.

    With `tau`, the noise has that one size everywhere, unless the priors give it another. Each term
    stretches along latitude, and along any `more` coordinates.
    """
    places, given = sites.distinct()[0], options.get("priors") or ()
    extent, along = extent_of(places), ["lat"] * bool(np.ptp(sites.lat)) + list(more)

    def term(name: str, length: float | None, **own: Any) -> Matern:
        # With their lengths held the terms cannot swap roles. Each κ makes up for a wrong length.
        free = length is None or f"{name}_length_scale" in given
        held = None if free else {"length_scale": float(f"{length:.2g}")}
        return Matern(name=name, along=along, priors=held, **own)

    ratio, timed = _FINE / np.sqrt(len(places)), "time" in more
    # With a length of time to learn too, a free κ gains nothing, and mixes slowly.
    terms = [term("broad", extent, kappa=1.5 if timed else "infer", neighbors=_NEIGHBORS)]
    if len(places) > _MIDDLE_SITES and not timed:
        terms.append(term("middle", extent * ratio**_MIDDLE, kappa=1.5))
    # Along tracks, the number of the sites says little of their spacing.
    length = None if timed else extent * ratio
    terms.append(term("fine", length, profile=LocalVariance(noise=not tau)))
    if tau and not isinstance(given, str):
        options["priors"] = {"tau": tau, **dict(given)}
    return Model(terms, **options)


def _has_time(field: xr.DataArray) -> bool:
    """Tell whether the values have several times, which are dates or numbers."""
    if (
        "time" not in field.coords
        or not field["time"].ndim
        or not (clock := Clock.find(field["time"]))
    ):
        return False
    seen = field.notnull().any([dim for dim in field.dims if dim not in field["time"].dims])
    times = clock.numbers(field["time"])[seen.to_numpy()]
    return len(np.unique(times[~np.isnan(times)])) > 1


def _like_counts(field: xr.DataArray) -> bool:
    """Tell counts from rounded measurements, which seldom pile up at 0 and 1."""
    values = field.to_numpy()[field.notnull()]
    return bool(values.min() >= 0 and not np.any(values % 1) and np.mean(values <= 1) > _SMALL)


def _cycles(data: Observations, degree: int) -> list[str]:
    """Name the cycles that the dates span twice, show in all their phases, and clearly follow."""
    points, values, cycles = data.points, data.values[0], []
    assert points.clock is not None
    times, place = np.unique(points.column("time")), points.places[1]
    # Where sites are visited again, only their changes count.
    place = place * (len(values) > 3 * place.max())
    changes = values - (np.bincount(place, values) / np.bincount(place))[place]
    for name in ("year", "day") if points.clock.dated else ():
        phases = np.sort(times / (period := points.clock.period(name)) % 1)
        if (
            np.ptp(times) >= 2 * period
            and np.diff(phases, append=phases[0] + 1).max() < _WIDEST_PHASE
        ):
            basis = LinearMean(degree, (), 0, {}, None, ((name, period),)).in_time(points)
            fitted = basis @ np.linalg.lstsq(basis, changes)[0]
            cycles += [name] * bool(fitted.var() > _EXPLAINED * changes.var())
    return cycles


def _needlets(field: xr.DataArray, rival: Model, options: dict[str, Any]) -> Model | None:
    """Return a model of needlets alone, if it explains the data clearly better than a rival."""
    twin = GaussianNeedlet(_LEVELS, profile=LatitudeSpline())

    def height(term: Any, **own: Any) -> float:
        # The fit that follows gives any warning about the data.
        with warnings.catch_warnings(action="ignore"):
            return Model(term, **own).fit_mle(field, progressbar=False).log_likelihood

    bar = height(twin, **options) - _MARGIN
    # A plain Matérn is quick, and settles most cases.
    if bar < height(Matern(neighbors=_NEIGHBORS), **options) or bar < height(rival):
        return None
    if bar < height(twin, **(flat := {"mean_degree": 0} | options)):
        options = flat
    return Model(Needlet(_LEVELS, nu="infer", profile=twin.profile), **options)


def choose(field: xr.DataArray, **options: Any) -> tuple[Model, str]:
    """Return the model for a field, and a sentence about it."""
    time = ["time"] * _has_time(field)
    family = family_of(SimpleNamespace(**options))
    reads = (*time, *filter(None, [family.column]))
    family.check(with_covariates(field, reads))
    data = Observations.of(field if time else as_field(field), reads, quiet=True)
    data = replace(data, values=family.working(data.values, data.points))
    points, times = data.points, len(data.values)
    places = points.places[0].vectors
    opening = f"For {len(places):,} sites" + f" and {times:,} independent replicates" * (times > 1)
    changing = ""
    if time:
        opening += f" and {len(np.unique(points.column('time'))):,} times"
        changing = ", and changing in time"
        degree = int(extent_of(places) > _REGIONAL)
        if "season" not in options and (cycles := _cycles(data, degree)):
            options = {"mean_degree": degree, "season": cycles} | options
            changing += f", with a cycle over the {' and the '.join(cycles)}"
    if len(places) < _FEWEST:
        model = Model(Matern(along=time), **options)
        return model, f"{opening}, too few for more, chose one stationary Matérn{changing}."
    if family.latent:
        free = len(points) <= _FREE_SMOOTHNESS or "kappa" in (options.get("priors") or ())
        model = Model(Matern(along=time, kappa="infer" if free else 1.5), **options)
        return model, f"{opening} of {family.name} counts, chose one stationary Matérn{changing}."
    regional = extent_of(places) < _REGIONAL and np.ptp(points.sites.lat)
    across = slant(points, data.values, ["lat", *time]) if regional else []
    model = materns(points.sites, tau := steadying_noise(data), across + time, **options)
    if (
        extent_of(places) > _GLOBAL
        and _NEEDLET_SITES[0] <= len(places) <= _NEEDLET_SITES[1] / times
        and set(options.get("priors") or ()) <= {"tau", "beta"}
        and not (time or family.mixing)
        and (needlets := _needlets(field, model, options))
    ):
        return needlets, (
            f"{opening}, which show only noise beyond degree 15, chose heavy-tailed needlets whose "
            "variance changes with latitude."
        )
    middle = " and a middle one" * (len(model.terms) > 2)
    stretch = ", each free to stretch east-west" * ("lat" in model.terms[0].along)
    stretch += "".join(f" or across the {name}" for name in across)
    noise = ", and noise of a fixed size, since the field is constant in places" * bool(tau)
    return model, (
        f"{opening}, chose a broad Matérn{middle}, plus a fine one whose variance changes from "
        f"place to place{stretch}{changing}{noise}."
    )


def fit(field: xr.DataArray, *, method: Literal["mcmc", "mle"] = "mcmc", **options: Any) -> Any:
    """Choose a model for a field, say which, and fit it.

    The model is a broad Matérn, plus a fine one with a local variance. Their length scales follow
    the extent and the number of the sites. Global data without fine detail get needlets instead.
    Counts get one stationary Matérn, but a family is never guessed: pass `family`.
    If the field has dates or numbers for its times, the terms change in time.
    `fit.model` prints as Python, to paste and edit.

    Parameters
    ----------
    field : xarray.DataArray
        The data. Missing values are dropped. Replicates without times, or with names for them, are
        independent, and share the parameters and the mean.
    method : {"mcmc", "mle"}, default "mcmc"
        Sample the posterior, or find a point estimate, penalised for the local variance. That is
        much quicker, but at a few thousand sites or fewer its intervals are too narrow.
    **options
        Those of `Model`, such as `covariates`, and those of `Model.fit`, such as `random_seed`.
        Unless `draws` is given, chains that have not converged are continued, to at most four
        times their first 500 draws.

    Returns
    -------
    Fit or MLEFit

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> fit = ps.fit(ps.data.winds()[0, 2::4, ::8], method="mle", progressbar=False)
    >>> [term.name for term in fit.model.terms]
    ['broad', 'fine']
    >>> fit.predict_summary(lat=[0, 10], lon=[0, 0])["mean"].shape
    (2,)
    """
    _checks.choice(method, "method", ["mcmc", "mle"])
    if unknown := sorted(set(options) - _OPTIONS - sampling.KEYWORDS):
        raise TypeError(
            f"ps.fit has no options {unknown}. It takes method, {', '.join(sorted(_OPTIONS))} and "
            "the options of Model.fit. To change a term, paste and edit fit.model."
        )
    own = {name: options.pop(name) for name in _OPTIONS & set(options)}
    reads = ["time", *_checks.names(own.get("covariates", ()), "covariates")]
    reads += filter(None, [family_of(SimpleNamespace(**own)).column])
    model, sentence = choose(field := as_field(field, reads), **own)
    field = as_field(field, needs(model))
    if "family" not in own and _like_counts(field):
        warn(
            "The values look like counts, but normal noise was assumed. For counts, pass "
            'family="binomial", "poisson" or "negative_binomial". '
            'If not, pass family="normal".'
        )
    progressbar, sampler = options.pop("progressbar", True), options.pop("sampler", "collapsed")
    if method == "mle":
        # A seed is harmless, and lets one call serve both methods.
        if unused := sorted(set(options) - {"random_seed"}):
            raise TypeError(
                f'{unused} are for sampling. Leave them out, or leave out method="mle".'
            )
        log.info(sentence)
        return model.fit_mle(field, progressbar=progressbar)
    slow = ' At this size a posterior is slow: method="mle" is much quicker.'
    family = family_of(model)
    log.info(sentence + slow * bool(field.count() > _MANY and not (family.latent or family.mixing)))
    if "draws" in options or sampler != "collapsed":
        return model.fit(field, progressbar=progressbar, sampler=sampler, **_SAMPLING | options)
    settings = {name: options.pop(name, default) for name, default in _SAMPLING.items()}
    checked = sampling.check_options(**settings, others=options)
    parts, data = bind(model, field)
    idata = sample_until_converged(
        parts.build(data), parts.steps[sampler], list(parts.layout), progressbar, checked
    )
    return posterior_fit(parts, data, field, idata)

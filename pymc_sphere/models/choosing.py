"""The model that `ps.fit` chooses. docs/methods/accuracy.md has the evidence."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import xarray as xr

from pymc_sphere.data.clock import Clock
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.families.choice import source_of
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.engine.least_noise import least_noise
from pymc_sphere.engine.profiles import LatitudeSpline, LocalVariance
from pymc_sphere.engine.timing import Timing
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.inference.binding import needs
from pymc_sphere.inference.plan import hurdle
from pymc_sphere.inference.plan.families import needs_sampled_field, needs_weights
from pymc_sphere.inference.plan.solvers import for_groups
from pymc_sphere.models.matern.coordinates import slant
from pymc_sphere.models.matern.term import Matern
from pymc_sphere.models.model import Model
from pymc_sphere.models.needlet.term import GaussianNeedlet, Needlet
from pymc_sphere.models.wild_values import warn_of_wild_values
from pymc_sphere.sphere.sites import BEARINGS, distinct_rows, extent_of

Neighbors = int | Literal["auto"] | None

# Fewer sites cannot tell two terms apart, or show a variance that changes.
_FEWEST = 50
# The neighbours that the likelihood starts with.
_NEIGHBORS = 24
# The bounds of κ, and of the broad term's. A very smooth fine term, whose range grows with the root
# of κ, would take over the broad one's work, and a rough broad term would take over the fine one's.
_KAPPA, _BROAD_KAPPA = (0.1, 8), (1, 12)
# A held length scale of the fine term, in units of the sites' extent over the root of their number.
_FINE = 2.0
# Beyond this many sites a third scale lies between the two, at this power of their ratio.
_MIDDLE_SITES, _MIDDLE = 20_000, 0.6
# Sites are stations if they have this many times each, on average.
_VISITS = 2
# A sampled field has a free κ up to this many values.
_FREE_SMOOTHNESS = 5000
#: Up to this extent, which is about 40° in radius, the compass means much the same everywhere.
REGIONAL = 0.5
# A cycle is fitted if no gap between the times' phases is this wide, and it explains this share.
_WIDEST_PHASE, _EXPLAINED = 0.2, 0.2
# Needlets are tried on data of this extent. They need more sites than their 250 harmonics, and too
# many values make the trial slow. They, or a richer mean, must gain this log-likelihood.
_GLOBAL, _LEVELS, _NEEDLET_SITES, _MARGIN = 0.9, (2, 3), (300, 5000), 20


class Choice(NamedTuple):
    """A model for a field, and a sentence about it."""

    model: Model
    sentence: str
    #: The model's point estimate and the warnings that it gave, if choosing took one.
    estimate: tuple[MLEFit, list[Warning]] | None = None


def _held(length: float) -> dict[str, float]:
    return {"length_scale": float(f"{length:.2g}")}


def _gives(options: dict[str, Any], parameter: str) -> bool:
    """Tell whether the user's options set a parameter's prior."""
    return parameter in (options.get("priors") or ())


def _lasting(rows: Rows, neighbors: Neighbors) -> list[Matern]:
    """Return a term for what a station keeps from one time to the next, if there are stations."""
    if not rows.clock:
        return []
    sites, place = rows.places
    visits = len(distinct_rows(np.column_stack([place, rows.column("time")]))[0])
    if visits < _VISITS * len(sites):
        return []
    return [Matern(name="lasting", kappa=0.5, neighbors=neighbors)]


def materns(
    rows: Rows, along: Sequence[str], neighbors: Neighbors, options: dict[str, Any]
) -> Model:
    """Return a broad Matérn plus a fine one with a local variance, each stretched `along`."""
    places = rows.places[0].vectors
    extent, ratio, timed = extent_of(places), _FINE / np.sqrt(len(places)), "time" in along
    # Among three scales, free lengths all drift to the fine detail, which has the most data.
    three = len(places) > _MIDDLE_SITES and not timed

    def term(name: str, length: float | None, **own: Any) -> Matern:
        if length is not None and not _gives(options, f"{name}_length_scale"):
            own["priors"] = _held(length)
        return Matern(name=name, along=along, **own)

    # With a length of time to learn too, a free κ gains nothing, and mixes slowly.
    # A held length keeps the broad term in its role, so its κ then needs no bounds.
    broad_kappa = 1.5 if timed else "infer" if three else _BROAD_KAPPA
    solver = (
        {"neighbors": _NEIGHBORS, "refine": True}
        if neighbors == "auto"
        else {"neighbors": neighbors}
    )
    # Cells say nothing of a second term within them, whose prior would only widen the intervals.
    if not timed and np.diff(rows.matrix_of_weights.indptr).min() > 1:
        return Model(Matern(along=along, kappa=_KAPPA, **solver), **options)
    terms = [term("broad", extent if three else None, kappa=broad_kappa, **solver)]
    if three:
        terms.append(term("middle", extent * ratio**_MIDDLE, kappa=1.5))
    # Along tracks, the number of the sites says little of their spacing.
    held = three or (not timed and needs_weights(source_of(SimpleNamespace(**options))))
    length = extent * ratio if held else None
    # A local variance has no move for means over cells.
    local = {} if rows.weights else {"profile": LocalVariance()}
    terms.append(term("fine", length, kappa=_KAPPA, **local))
    if (lasting := _lasting(rows, "auto")) and extent > REGIONAL:
        # Otherwise the whole globe could not be warmer in one year than in another, except by the
        # chance of many small anomalies, and its mean would be shrunk toward the usual one.
        priors = None if _gives(options, "global_length_scale") else _held(1.0)
        terms.append(Matern(name="global", kappa=1.5, along=["time"], priors=priors))
    return Model([*terms, *lasting], **options)


def _stationary(rows: Rows, kappa: Any, neighbors: Neighbors, options: dict[str, Any]) -> Model:
    """Return one Matérn, which changes with any time, and any lasting term."""
    term = Matern(along=["time"] if rows.clock else [], kappa=kappa, neighbors=neighbors)
    lasting, priors = _lasting(rows, neighbors), options.get("priors")
    if lasting and isinstance(priors, Mapping):
        # The first term's parameters keep their plain names in priors=, as when it is alone.
        own = "sigma", "length_scale", "kappa", "along_scale"
        options = options | {
            "priors": {f"matern_{k}" if k in own else k: x for k, x in priors.items()}
        }
    return Model([term, *lasting], **options)


def _for_sampled_field(
    rows: Rows, discrete: bool, neighbors: Neighbors, options: dict[str, Any]
) -> Model:
    """Return a stationary model. With many values κ is held, since it would mix slowly.

    It would also grow until it profits from Vecchia's error. Amounts say much more of the
    smoothness than counts do, so they then get a smooth term and a rough one.
    """
    if (
        len(rows) <= _FREE_SMOOTHNESS
        or _gives(options, "kappa")
        or (discrete and len(rows.places[0]) < _FEWEST)
    ):
        return _stationary(rows, "infer", neighbors, options)
    if discrete or options.get("priors"):
        return _stationary(rows, 1.5 if discrete else 0.5, neighbors, options)
    along = ["time"] if rows.clock else []
    kappas = {"smooth": 1.5, "rough": 0.5}
    terms = [Matern(name=k, kappa=x, along=along, neighbors=neighbors) for k, x in kappas.items()]
    return Model([*terms, *_lasting(rows, neighbors)], **options)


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


def _cycles(data: Observations, degree: int) -> list[str]:
    """Name the cycles that the dates span twice, show in all their phases, and clearly follow."""
    rows, values, cycles = data.rows, data.values[0], []
    assert rows.clock is not None
    times, place = np.unique(rows.column("time")), rows.places[1]
    # Where sites are visited again, only their changes count.
    place = place * (len(values) > 3 * place.max())
    changes = values - (np.bincount(place, values) / np.bincount(place))[place]
    for name in ("year", "day") if rows.clock.dated else ():
        phases = np.sort(times / (period := rows.clock.period(name)) % 1)
        if (
            np.ptp(times) >= 2 * period
            and np.diff(phases, append=phases[0] + 1).max() < _WIDEST_PHASE
        ):
            basis = Timing(degree, None, ((name, period),))(rows)
            fitted = basis @ np.linalg.lstsq(basis, changes)[0]
            if fitted.var() > _EXPLAINED * changes.var():
                cycles.append(name)
    return cycles


def _estimate(model: Model, field: xr.DataArray, progressbar: bool) -> tuple[MLEFit, list[Warning]]:
    """Return the point estimate, with the warnings that it gave, which have not been shown."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate = model.fit_mle(field, progressbar=progressbar)
    return estimate, [x.message for x in caught if isinstance(x.message, Warning)]


def _needlets(
    field: xr.DataArray, rival: float, heavy_tails: bool, options: dict[str, Any]
) -> Model | None:
    """Return a model of needlets alone, if its log-likelihood is clearly above a rival's."""
    twin = GaussianNeedlet(_LEVELS, profile=LatitudeSpline())

    def log_likelihood(**own: Any) -> float:
        # The fit that follows gives any warning about the data.
        with warnings.catch_warnings(action="ignore"):
            return Model(twin, **own).fit_mle(field, progressbar=False).log_likelihood

    if (bar := log_likelihood(**options) - _MARGIN) < rival:
        return None
    if bar < log_likelihood(**(flat := {"mean_degree": 0} | options)):
        options = flat
    term = Needlet(_LEVELS, nu="infer", profile=twin.profile) if heavy_tails else twin
    return Model(term, **options)


def _with_season(data: Observations, options: dict[str, Any]) -> dict[str, Any]:
    """Add the cycles that the data follow. On the globe they may differ between hemispheres."""
    degree = int(extent_of(data.rows.places[0].vectors) > REGIONAL)
    season = options["season"] if "season" in options else _cycles(data, degree)
    named = season is not None and np.size(season)
    return {"mean_degree": degree, "season": season} | options if named else options


def _opening(data: Observations) -> str:
    """Begin the sentence about a choice, with the size of the data."""
    opening = f"For {len(data.rows.places[0]):,} {'cells or ' * bool(data.rows.weights)}sites"
    if len(data.values) > 1:
        opening += f" and {len(data.values):,} independent replicates"
    if data.rows.clock:
        opening += f" and {len(np.unique(data.rows.column('time'))):,} times"
    return opening


def _describe(model: Model, data: Observations) -> str:
    """Say which Matérn terms were chosen, in one sentence."""
    rows, first, names = data.rows, model.terms[0], [term.name for term in model.terms]
    opening = _opening(data)
    if "broad" in names:
        middle = " and a middle one" if "middle" in names else ""
        parts = [
            f"{opening}, chose a broad Matérn{middle}",
            "plus a fine one" + " whose variance changes from place to place" * (not rows.weights),
        ]
        if "lat" in first.along:
            slanted = " or at a slant" if set(first.along) & set(BEARINGS) else ""
            parts.append(f"each free to stretch east-west{slanted}")
    elif "lat" in first.along:
        parts = [f"{opening}, chose one Matérn, which is free to stretch east-west"]
    elif len(rows.places[0]) < _FEWEST and "rough" not in names:
        parts = [f"{opening}, too few for more, chose one stationary Matérn"]
    else:
        kind = "counts" if (source := source_of(model)).discrete else "data"
        many = "" if needs_sampled_field(source) else " in very many groups"
        terms = "a smooth Matérn plus a rough one" if "rough" in names else "one stationary Matérn"
        parts = [f"{opening} of {source.wording.name} {kind}{many}, chose {terms}"]
    if rows.clock:
        parts.append("and changing in time")
    if cycles := [cycle for cycle in ("year", "day") if cycle in cast(tuple, model.season)]:
        parts.append(f"with a cycle over the {' and the '.join(cycles)}")
    if "global" in names:
        parts.append("with a term for what the whole globe shares at each time")
    if "lasting" in names:
        parts.append("beside a term that lasts at each station")
    if isinstance(model.noise_sd, float):
        parts.append(f"with noise of at least {model.noise_sd:g}")
    return ", ".join(parts) + "."


def stand_in(options: dict[str, Any], *, timed: bool) -> Model:
    """Return a model that checks some options, but for the priors of terms still to be chosen."""
    others = {name: value for name, value in options.items() if name != "priors"}
    return Model(Matern(along=["time"] if timed else []), **others)


def _two_parts(
    field: xr.DataArray,
    neighbors: Neighbors,
    show: bool,
    heavy_tails: bool,
    options: dict[str, Any],
) -> Choice:
    """Choose a model for each part of a hurdle. Any estimate is that of the amounts."""
    probe = stand_in(options, timed=_has_time(field))
    source_of(probe).check(field)
    hurdle.check_positive_values(probe, data := Observations.of(field, needs(probe), quiet=True))
    fields = hurdle.part_fields(field, data)
    shared = {k: x for k, x in options.items() if k not in hurdle.OF_AMOUNTS} | {
        "family": "binomial"
    }
    presence = Choice(cast(Model, probe.presence), "")
    if probe.presence is None:
        presence = choose(fields[0], neighbors, show, heavy_tails, **shared)
    own = options | {"family": hurdle.amount_family(probe), "presence": None}
    amount = choose(fields[1], neighbors, show, heavy_tails, **own)
    if amount.estimate is not None:
        # The zeros are no missing values.
        amount.estimate[1][:] = [x for x in amount.estimate[1] if not str(x).startswith("Dropped ")]
    sentence = (
        f"Presence: {presence.sentence} " * bool(presence.sentence) + f"Amounts: {amount.sentence}"
    )
    model = replace(amount.model, family=options["family"], presence=presence.model)
    return Choice(model, sentence, amount.estimate)


def choose(
    field: xr.DataArray,
    neighbors: Neighbors = "auto",
    progressbar: bool = False,
    heavy_tails: bool = True,
    **options: Any,
) -> Choice:
    """Choose the model for a field, and warn of any wild value in it.

    Any needlets have t coefficients if `heavy_tails` can be fitted.
    """
    neighbors = Matern(neighbors=neighbors).neighbors
    time = ["time"] if _has_time(field) else []
    source = source_of(SimpleNamespace(**options))
    if hurdle.amount_family(SimpleNamespace(**options)):
        return _two_parts(field, neighbors, progressbar, heavy_tails, options)
    terms = parse(options.get("formula")).terms
    groups = [x for term in terms if term.groups for x in term.names if x not in ("lat", "lon")]
    reads = tuple(dict.fromkeys([*time, *source.columns, *groups]))
    source.check(with_covariates(field, reads))
    given = Observations.of(field if time else as_field(field, reads), reads, quiet=True)
    data = replace(given, values=source.to_link(given.values, given.rows))
    rows, places = data.rows, data.rows.places[0].vectors
    if time:
        options = _with_season(data, options)
    if needs_sampled_field(for_groups(options.get("formula"), replace(source, data=given))):
        model = _for_sampled_field(rows, source.discrete, neighbors, options)
        return Choice(model, _describe(model, data))
    if not needs_weights(source):
        warn_of_wild_values(data, given.values, source.known_at(rows))
    steadied = options
    if options.get("noise_sd") is None and not _gives(options, "tau"):
        steadied = options | {"noise_sd": least_noise(data) or None}
    if len(places) < _FEWEST:
        model = _stationary(rows, _KAPPA, neighbors, steadied)
        return Choice(model, _describe(model, data))
    along = ["lat"] if np.ptp(rows.sites.lat) else []
    if along and extent_of(places) < REGIONAL:
        along += slant(rows, data.values, ["lat", *time])
    model = materns(rows, along + time, neighbors, steadied)
    may_be_needlets = (
        extent_of(places) > _GLOBAL
        and _NEEDLET_SITES[0] <= len(places) <= _NEEDLET_SITES[1] / len(data.values)
        and set(options.get("priors") or ()) <= {"tau", "beta"}
        and not (time or rows.weights)
    )
    if needs_weights(source):
        return Choice(model, _describe(model, data))
    estimate = _estimate(model, field, progressbar)
    rival = estimate[0].log_likelihood
    if may_be_needlets and (needlets := _needlets(field, rival, heavy_tails, options)):
        return Choice(
            needlets,
            f"{_opening(data)}, which show only noise beyond degree 15, chose "
            f"{'heavy-tailed' if heavy_tails else 'Gaussian'} needlets whose variance changes with "
            "latitude.",
        )
    return Choice(model, _describe(model, data), estimate)


def for_sampling(model: Model, estimate: MLEFit) -> Model:
    """Give a model the settings that its point estimate needed, and hold the fine length there.

    The data know little more than one combination of a term's σ, κ and length scale. Chains are
    slow to explore the other two, and one is enough to carry the uncertainty.
    """
    # The estimate's terms have their automatic options settled, but have lost their priors.
    pairs = zip(model.terms, estimate.model.terms, strict=True)
    terms = [replace(settled, priors=term.priors) for term, settled in pairs]
    for k, term in enumerate(terms):
        priors = term.priors or {}
        free = isinstance(priors, Mapping) and "length_scale" not in priors
        if term.name == "fine" and free and "time" not in term.along:
            length = float(estimate.estimates["fine_length_scale"])
            terms[k] = replace(term, priors=_held(length) | dict(priors))
    return replace(model, terms=terms)

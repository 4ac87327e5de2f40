"""Changes to a fitted model that may mend what a check found.

Each takes the model and its data, and returns a revision, or None if it does not apply: where the
model has that feature already, or the data do not allow it.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sphere._display import listed
from pymc_sphere.data.observations import Observations
from pymc_sphere.engine.component import component_of
from pymc_sphere.engine.profiles import ConstantProfile, LatitudeSpline, LocalVariance
from pymc_sphere.engine.series.options import AR1
from pymc_sphere.models.axial.term import Axial
from pymc_sphere.models.choosing import REGIONAL
from pymc_sphere.models.matern.term import Matern
from pymc_sphere.models.model import Model
from pymc_sphere.models.needlet.term import GaussianNeedlet, Needlet
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.sites import extent_of

# Something lasts if the sites' earliest and latest values are this correlated.
_PERSISTENT = 0.3


class Revision(NamedTuple):
    """A changed model, and the change in words."""

    words: str
    model: Model
    #: Whether the change is lost on a point estimate.
    needs_sampling: bool = False
    #: Python that makes another `field` to fit, from `fit.field`.
    field: str | None = None


Remedy = Callable[[Model, Observations], Revision | None]


def _changed(model: Model, change: Callable[[Any], Any]) -> Model | None:
    """Replace each term for which `change` returns another. Return None if there is none."""
    terms = [change(term) or term for term in model.terms]
    same = all(new is old for new, old in zip(terms, model.terms, strict=True))
    return None if same else replace(model, terms=terms)


def _revision(words: str, model: Model | None, **options: Any) -> Revision | None:
    return None if model is None else Revision(words, model, **options)


def _priors(owner: Any) -> dict[str, Any]:
    return dict(owner.priors) if isinstance(owner.priors, Mapping) else {}


def _without(owner: Any, *names: str) -> Any:
    """Return the priors of a term or a model, but for some."""
    kept = {k: x for k, x in _priors(owner).items() if k not in names}
    return owner.priors if owner.priors == "fan" else kept or None


def _has_time(term: Any) -> bool:
    return "time" in component_of(term).covariates


def _along(term: Any, name: str) -> Matern | None:
    """Give a Matérn a further coordinate."""
    if not isinstance(term, Matern) or name in term.along:
        return None
    afresh: dict[str, Any] = dict.fromkeys(["stretch", "centre", "settled_for"])
    return replace(term, along=(*term.along, name), priors=_without(term, "along_scale"), **afresh)


def _plus_matern(model: Model, **options: Any) -> Model:
    """Add a Matérn that shares any other's solver."""
    for other in (term for term in model.terms if isinstance(term, Matern)):
        options |= {"neighbors": other.neighbors, "refine": other.refine}
    return replace(model, terms=[*model.terms, Matern(**options)])


def free_parameters(model: Model, data: Observations) -> Revision | None:
    """Drop the user's priors on the sizes and shapes. `ps.fit` holds lengths only in sums."""
    names = ["sigma", "tau", "kappa", "a", "p", "u", "rho", "along_scale", "dispersion"]
    names += ["length_scale"] if len(model.terms) == 1 else []
    held = [name for name in names if any(name in _priors(x) for x in (model, *model.terms))]
    if not held:
        return None
    terms = [replace(term, priors=_without(term, *held)) for term in model.terms]
    freed = replace(model, terms=terms, priors=_without(model, *held))
    return Revision(f"leave {listed(held)} to the default priors", freed)


def free_mean(model: Model, data: Observations) -> Revision | None:
    """Give the mean an intercept and its default prior."""
    freed = replace(model, priors=_without(model, "beta"), mean_degree=model.mean_degree or 0)
    return Revision("let the mean follow the data", freed)


def learn_smoothness(model: Model, data: Observations) -> Revision | None:
    """Infer κ, where no term does."""
    materns = [term for term in model.terms if isinstance(term, Matern)]
    if not materns or not all(isinstance(term.kappa, float) for term in materns):
        return None
    changed = _changed(model, lambda x: x is materns[0] and replace(x, kappa="infer"))
    return _revision("learn the smoothness", changed)


def another_scale(model: Model, data: Observations) -> Revision | None:
    """Add a Matérn, unless two are there already."""
    materns = [term for term in model.terms if isinstance(term, Matern)]
    if len(materns) > 1:
        return None
    along = materns[0].along if materns else ["time"] if data.rows.clock else []
    added = _plus_matern(model, name="detail", along=along)
    return Revision("add a Matérn term for the scales that the model misses", added)


def latitude_profile(model: Model, data: Observations) -> Revision | None:
    """Let a variance that is constant everywhere follow a spline in latitude."""
    if not all(isinstance(term.profile, ConstantProfile) for term in model.terms):
        return None
    changed = _changed(model, lambda term: replace(term, profile=LatitudeSpline()))
    return _revision("let the variance change with latitude", changed)


def local_variance(model: Model, data: Observations) -> Revision | None:
    """Give the last term a local variance, if none has one and the data are at points."""
    if data.rows.weights or any(isinstance(x.profile, LocalVariance) for x in model.terms):
        return None
    last = replace(
        model.terms[-1], profile=LocalVariance(), priors=_without(model.terms[-1], "eta")
    )
    changed = replace(model, terms=[*model.terms[:-1], last])
    return Revision("let the variance change from place to place", changed)


def learn_tails(model: Model, data: Observations) -> Revision | None:
    """Give needlets t coefficients whose degrees of freedom are inferred."""

    def change(term: Any) -> Needlet | None:
        if not isinstance(term, GaussianNeedlet | Needlet) or isinstance(
            getattr(term, "nu", 0), str
        ):
            return None
        options: dict[str, Any] = {x.name: getattr(term, x.name) for x in fields(term)}
        options["nu"] = "infer"
        return Needlet(**options)

    words = "give the needlets t coefficients, and learn how heavy their tails are"
    return _revision(words, _changed(model, change), needs_sampling=True)


def outlier_noise(model: Model, data: Observations) -> Revision | None:
    """Replace normal noise by Student's t."""
    if model.family != "normal":
        return None
    return Revision("allow for outliers, with t noise", replace(model, family="student_t"), True)


def logarithms(model: Model, data: Observations) -> Revision | None:
    """Model the logarithm of positive data. Priors in the data's units no longer apply."""
    if model.family != "normal" or np.nanmin(data.values) <= 0:
        return None
    terms = [replace(term, priors=_without(term, "sigma")) for term in model.terms]
    changed = replace(model, terms=terms, family="lognormal", noise_sd=None, priors=None)
    return Revision("model the logarithm of the data", changed)


def extra_dispersion(model: Model, data: Observations) -> Revision | None:
    """Replace Poisson counts by negative binomial ones."""
    if model.family != "poisson":
        return None
    return Revision("let the counts scatter more", replace(model, family="negative_binomial"))


def hurdle(model: Model, data: Observations) -> Revision | None:
    """Give the zeros a model of their own, where Tweedie's ties them to the mean."""
    if model.family != "tweedie":
        return None
    changed = replace(model, family="hurdle_gamma", priors=_without(model, "power", "dispersion"))
    return Revision("give the zeros a model of their own", changed)


def stretch(across: str) -> Remedy:
    """Return the remedy that makes Matérn features narrow in latitude, or by the compass."""

    def remedy(model: Model, data: Observations) -> Revision | None:
        if across != "lat" and extent_of(data.rows.sites.vectors) > REGIONAL:
            return None
        words = "from east to west" if across == "lat" else f"at right angles to the {across}"
        changed = _changed(model, lambda term: _along(term, across))
        return _revision(f"let features stretch {words}", changed)

    return remedy


def axial_symmetry(model: Model, data: Observations) -> Revision | None:
    """Replace a lone term by an axial one, on a grid that goes all the way round."""
    grid = RingGrid.find(data.rows.sites)
    if grid is None or grid.size > 2 * len(data.rows) or data.rows.clock:
        return None
    if len(model.terms) > 1 or isinstance(model.terms[0], Axial) or model.family != "normal":
        return None
    changed = replace(model, terms=[Axial()], mean_degree="auto", priors=_without(model, "beta"))
    return Revision("take an axially symmetric field, whose features may tilt", changed)


def anomalies(model: Model, data: Observations) -> Revision | None:
    """Take each site's mean out of independent replicates."""
    if len(data.values) < 3 or model.family not in ("normal", "student_t"):
        return None
    means = np.nanmean(data.values, axis=0)
    # Nothing is gained if the means are no larger than chance would make them.
    if means.var() < 2 * np.nanvar(data.values - means) / len(data.values):
        return None
    code = 'field = fit.field.copy(data=fit.field - fit.field.mean("time"))'
    return Revision("fit the departures from each site's own mean", model, field=code)


def memory(model: Model, data: Observations) -> Revision | None:
    """Let the terms change in time, if none does."""

    def change(term: Any) -> Any:
        if isinstance(term, GaussianNeedlet | Needlet):
            return replace(term, time=AR1())
        return _along(term, "time")

    if any(map(_has_time, model.terms)):
        return None
    return _revision("let the field change gradually in time", _changed(model, change))


def lasting_term(model: Model, data: Observations) -> Revision | None:
    """Add a term that is the same at all times, if every term changes and the data persist."""
    if not all(map(_has_time, model.terms)):
        return None
    times, place = data.rows.column("time"), data.rows.places[1]
    early, late = (
        pd.Series(data.values[0, part]).groupby(place[part]).mean()
        for part in (times <= np.quantile(times, 0.25), times >= np.quantile(times, 0.75))
    )
    if not early.corr(late, min_periods=10) > _PERSISTENT:
        return None
    added = _plus_matern(model, name="lasting")
    return Revision("add a term for what stays the same at all times", added)


def smooth(name: str) -> Remedy:
    """Return the remedy that lets a covariate's effect bend."""

    def remedy(model: Model, data: Observations) -> Revision | None:
        term = f"s({name if name.isidentifier() else f'`{name}`'})"
        formula = term if model.formula is None else f"{model.formula} + {term}"
        bent = replace(model, formula=formula, priors=_without(model, "beta"))
        return Revision(f"let the effect of {name} follow a smooth curve", bent)

    return remedy


#: What to try when the field has too much or too little variation at some scale.
OF_SCALE = free_parameters, lasting_term, learn_smoothness, another_scale

"""Terms, models and profiles are frozen dataclasses of options, which print as Python."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, dataclass, fields, is_dataclass
from typing import Any, Literal

import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.rasters import Raster
from pymc_sphere.engine.distributions import describe_distribution, write_distribution
from pymc_sphere.engine.priors import Priors

_LINE = 80


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ModelOptions:
    """The options that a model has, and so does a term that stands for a model of itself alone."""

    mean_degree: int | Literal["auto"] | None = "auto"
    covariates: Sequence[str] | Mapping[str, Any] = ()
    formula: str | None = None
    trend: bool = False
    season: str | float | Sequence[str | float] | None = ()
    priors: Priors = None


def settle(options: Any, **values: Any) -> None:
    """Replace options by their checked form, during construction."""
    for name, value in values.items():
        object.__setattr__(options, name, value)


def checked_covariates(given: Any) -> tuple[str, ...] | dict[str, Raster | None]:
    """Return the option as names, or if some have a raster, as each name's raster or None."""
    if isinstance(given, xr.DataArray):
        raise TypeError("covariates needs a name for a raster, as in {'height': raster}.")
    names = _checks.names(given, "covariates")
    if not isinstance(given, Mapping) or all(given[name] is None for name in names):
        return names
    if reserved := sorted({"lat", "lon", "time", "site"} & set(names)):
        raise ValueError(f"A raster cannot be called {reserved[0]!r}. Give it another name.")
    dataset = isinstance(given, xr.Dataset)
    return {
        k: None if given[k] is None else Raster.of(given if dataset else given[k], k) for k in names
    }


def covariate_map(options: Any) -> dict[str, Raster | None]:
    """Return each of a model's covariates, with its raster if it has one."""
    own = options.covariates
    return dict(own) if isinstance(own, Mapping) else dict.fromkeys(own)


def rasters_of(options: Any) -> dict[str, Raster]:
    """Return the rasters of a model, and of any part for presence."""
    presence = getattr(options, "presence", None)
    own = {name: raster for name, raster in covariate_map(options).items() if raster}
    return (rasters_of(presence) if presence else {}) | own


def is_ours(kind: type) -> bool:
    """Tell the package's own classes from a user's."""
    return kind.__module__.startswith("pymc_sphere.")


def expression(value: Any) -> str:
    """Write options as the Python that makes them, leaving out those at their defaults."""
    if isinstance(value, pt.TensorVariable):
        described = describe_distribution(value)
        return write_distribution(**described) if described else f"<{name_of(value)}>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {expression(v)}" for key, v in value.items()) + "}"
    is_sum = is_ours(type(value)) and hasattr(value, "terms")
    if not is_dataclass(value) or isinstance(value, type | Raster) or is_sum:
        return repr(value)
    return f"{'ps.' * is_ours(type(value))}{type(value).__name__}({', '.join(keywords(value))})"


def pasteable(model: Any) -> str:
    """Write a model as Python, with a line for each term of a long sum."""
    if len(text := repr(model)) <= _LINE or not hasattr(model, "terms"):
        return text
    terms = "\n    + ".join(map(expression, model.terms))
    return "ps.Model(\n" + "".join(f"    {x},\n" for x in [terms, *keywords(model)]) + ")"


def keywords(options: Any) -> list[str]:
    """Write the options that differ from their defaults, the class's own first."""
    also = getattr(options, "_also_shown", ())
    shown = sorted((x for x in fields(options) if x.repr or x.name in also), key=_is_common)
    texts = {option: expression(getattr(options, option.name)) for option in shown}
    return [f"{option.name}={text}" for option, text in texts.items() if text != _default(option)]


def name_of(prior: pt.TensorVariable) -> str:
    """Name a prior that cannot be written out."""
    return prior.name or (pm.printing.str_for_dist(prior) if prior.owner else "a tensor")


def _is_common(option: Field) -> bool:
    return option.name in (
        "mean_degree",
        "covariates",
        "formula",
        "trend",
        "season",
        "priors",
        "name",
    )


def _default(option: Field) -> str:
    if option.default_factory is not MISSING:
        return expression(option.default_factory())
    return expression(option.default)

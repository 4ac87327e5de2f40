"""Fields and models, from the flags that describe them."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import reduce
from operator import add
from typing import Any

import pandas as pd
import xarray as xr

import pymc_sphere as ps
from pymc_sphere.cli.console import Console
from pymc_sphere.cli.flags import MODELS, RELIEF
from pymc_sphere.cli.options import READING, Options, flag
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.sphere.sites import BEARINGS

#: The flags that belong to the whole model, and all that describe one.
SHARED_OPTIONS = ("mean_degree", "covariates", "formula", "trend", "season")
MODEL_OPTIONS = ("levels", "nu", "kappa", "neighbors", "along", "ar1", *SHARED_OPTIONS)
_COLUMNS = ("noise_sd", "trials", "exposure")
FAMILY_OPTIONS = ("family", *_COLUMNS, "noise_formula", "censored")


def reading(options: Options) -> dict[str, Any]:
    """Return the keywords for `ps.read`."""
    keywords = options.given(*READING)
    along = [name for name in options.get("along", ()) if name not in ("lat", "time", *BEARINGS)]
    stored = [*keywords.get("covariates", ()), *along, *options.given(*_COLUMNS).values()]
    stored += [limit for limit in options.get("censored", ()) if isinstance(limit, str)]
    formulas = [
        parse(text, flag(key)) for key, text in options.given("formula", "noise_formula").items()
    ]
    formulas += [parse(text, "--by") for text in options.get("by", ())]
    read = [name for formula in formulas for name in formula.names if name != "time"]
    stored += [name for name in read if name not in dict(options.get("raster", ()))]
    if stored:
        keywords["covariates"] = list(dict.fromkeys(stored))
    if pairs := keywords.get("select"):
        keywords["select"] = dict(pairs)
        if len(keywords["select"]) < len(pairs):
            raise ValueError("--select has a name twice. List its labels, as in lev=500,850.")
    return keywords


def rasters(options: Options) -> dict[str, Any]:
    """Return the option `covariates` with the rasters of --raster in it, if there are any."""
    if "raster" not in options:
        return {}
    maps = {k: ps.data.relief() if path == RELIEF else path for k, path in options["raster"]}
    return {"covariates": dict.fromkeys(options.get("covariates", ())) | maps}


def load(path: str, console: Console) -> Any:
    """Load a fit, and recall any doubt about it."""
    fit = ps.load(path)
    if not fit.converged:
        console.warn(f"The fit in {path} has not converged, so what follows from it may be off.")
    return fit


def models(names: list[str], options: Options) -> dict[str, Any]:
    """Make the models, each term with those of the given options that it has."""
    kinds = {term: getattr(ps, MODELS[term]) for name in names for term in name.split("+")}
    takes = {term: {option.name for option in fields(kind)} for term, kind in kinds.items()}
    for own in takes.values():
        own.update(["ar1"] * ("time" in own))
    unused = [key for key in MODEL_OPTIONS if not any(key in own for own in takes.values())]
    options.refuse(unused, f"with the model {' or '.join(names)}")
    settings = options.given(*MODEL_OPTIONS) | rasters(options)
    if settings.pop("ar1", False):
        settings["time"] = ps.AR1()
    if "knots" in options:
        settings["profile"] = ps.LatitudeSpline(knots=options["knots"])
    terms = {
        term: kind(**{key: value for key, value in settings.items() if key in takes[term]})
        for term, kind in kinds.items()
    }
    further = [
        ps.Matern(by=by, **options.given("kappa", "neighbors")) for by in options.get("by", ())
    ]
    sums = {name: reduce(add, [*map(terms.get, name.split("+")), *further]) for name in names}
    family = options.given(*FAMILY_OPTIONS)
    return {name: ps.Model(model, **family) for name, model in sums.items()} if family else sums


def title(model: Any) -> str:
    """Name a model by the classes of its terms."""
    terms = model.terms if isinstance(model, ps.Model) else [model]
    return " + ".join(type(term).__name__ for term in terms)


def describe(field: xr.DataArray) -> str:
    """Say what was read."""
    times = field.sizes.get("time", 1)
    when = f" and {times:,} times" if times > 1 else ""
    if "time" in field.coords and field["time"].dims == ("site",):
        when = ", each with its time"
    return f"{field.name} has {field.size // times:,} sites{when}."


def one_time(field: xr.DataArray) -> str:
    """Write the flag that picks a field's first time."""
    labels = pd.Index(field["time"].to_numpy()[:2]).astype(str)
    days = [label.split(" ")[0] for label in labels]
    label = days[0] if len(set(days)) == len(days) and days[0][:4].isdigit() else labels[0]
    return f"--select time={shlex.quote(label)}"


def time_advice(field: xr.DataArray) -> str:
    """Say how to do less work on a field with replicates."""
    times = field.sizes.get("time", 1)
    return f"To take one of the {times:,} times, add {one_time(field)}." if times > 1 else ""


@contextmanager
def advising(field: xr.DataArray) -> Iterator[None]:
    """Add that advice to a refusal for lack of memory."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"{error} {time_advice(field)}") from error

"""Options of the whole model that were set on its terms."""

from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from pymc_sphere.engine.families.choice import OPTIONS, source_of
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.engine.options import covariate_map, expression


def _agreed(option: str, values: list[Any], remedy: str) -> Any:
    """Return the one value that was given, however many times."""
    texts = list(dict.fromkeys(map(expression, values)))
    if len(texts) > 1 or (texts[0].startswith("<") and len(set(map(id, values))) > 1):
        raise ValueError(
            f"The sum has {option} set to both {texts[0]} and {texts[-1]}. Set it once: leave it "
            f"off the terms, and write ps.Model(terms, {remedy})."
        )
    return values[0]


def _prior(name: str, values: list[Any]) -> Any:
    return _agreed(f"the prior of {name}", values, f'priors={{"{name}": ...}}')


def _mapping(options: Any) -> dict[str, Any]:
    return dict(options.priors) if isinstance(options.priors, Mapping) else {}


def merge_family(model: Any, given: list[Any]) -> dict[str, Any]:
    """Return the family's options, which any model among the `given` may have set."""
    options = {}
    for option, default in (OPTIONS | {"presence": None}).items():
        values = (getattr(part, option, default) for part in (*given, model))
        chosen = [x for x in values if not isinstance(x, type(default)) or x != default]
        options[option] = _agreed(option, chosen or [default], f"{option}=...")
    source_of(SimpleNamespace(**options))
    return options


def merge_formula(model: Any, given: list[Any]) -> str | None:
    """Return the formula, which any of the `given` terms may have set."""
    texts = [part.formula for part in (*given, model) if part.formula is not None]
    return _agreed("formula", texts or [None], "formula=...")


def _covariates(sources: list[Any]) -> dict[str, Any]:
    """Return every covariate, with any raster that one of the sources gave it."""
    merged: dict[str, Any] = {}
    for name, raster in (item for part in sources for item in covariate_map(part).items()):
        merged[name] = raster or merged.get(name)
    return merged


def merge(model: Any, given: list[Any], prefixes: list[str]) -> dict[str, Any]:
    """Return a model's options, with each in its one place: on the model, or on a term.

    The model was made from the `given` terms and models, and has all their terms already.
    """
    sources = [*given, model]
    degrees = [part.mean_degree for part in sources if str(part.mean_degree) != "auto"] or ["auto"]
    sds = [f"{stem}_sd" for stem in parse(model.formula).stems.values()]
    priors, shared = {}, list(dict.fromkeys(["tau", "beta", *sds, *source_of(model).ranges]))
    for name in shared:
        if values := [_mapping(part)[name] for part in sources if name in _mapping(part)]:
            # Fan's priors include one for τ, which only the model's own may replace.
            theirs = name == "tau" and name not in _mapping(model)
            values += [
                part.priors for part in (*model.terms, model) if theirs and part.priors == "fan"
            ]
            priors[name] = _prior(name, values)
    terms = []
    for term, prefix in zip(model.terms, prefixes, strict=True):
        own = {name: prior for name, prior in _mapping(term).items() if name not in shared}
        for full, prior in _mapping(model).items():
            # Of matern_ and matern_2_, the longer is the one that a name begins with.
            owner = max(
                (start for start in prefixes if full.startswith(start)), key=len, default=None
            )
            if owner == prefix and full not in shared:
                name = full.removeprefix(prefix)
                own[name] = _prior(full, [own.get(name, prior), prior])
        own_or_fan = own or ("fan" if "fan" in (model.priors, term.priors) else None)
        plain = {
            "mean_degree": "auto",
            "covariates": (),
            "formula": None,
            "trend": False,
            "season": (),
        }
        terms.append(replace(term, **plain, priors=own_or_fan))
    return {
        "terms": tuple(terms),
        "mean_degree": _agreed("mean_degree", degrees, "mean_degree=..."),
        "covariates": _covariates(sources),
        "trend": any(part.trend for part in sources),
        "season": tuple(dict.fromkeys(cycle for part in sources for cycle in part.season)),
        "priors": priors or None,
    }

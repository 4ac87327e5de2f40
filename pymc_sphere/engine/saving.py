"""Options as plain JSON values, and back. docs/reference/saved-fits.md describes them."""

import re
from collections.abc import Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_sphere.engine.distributions import UnsavedPrior, describe_distribution, make_distribution
from pymc_sphere.engine.options import is_ours, name_of

# Stands for a user's option that is neither numbers nor text.
_UNSAVED = {"class": "unsaved"}


def describe(value: Any, name: str = "", arrays: dict[str, xr.Variable] | None = None) -> Any:
    """Return a value as JSON. Its arrays go into `arrays`, under names that begin with `name`."""
    if isinstance(value, pt.TensorVariable):
        standard = describe_distribution(value)
        return (
            {"class": "distribution", **standard}
            if standard
            else describe(UnsavedPrior(name_of(value)))
        )
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and arrays is not None:
        arrays[name] = xr.Variable([f"{name}_axis_{k}" for k in range(value.ndim)], value)
        return {"class": "array", "name": name}
    if isinstance(value, Mapping):
        # A user's own word may be no name for a variable of NetCDF's.
        words = (x if re.fullmatch(r"\w+", str(x), re.ASCII) else k for k, x in enumerate(value))
        pairs = zip(value.items(), words, strict=True)
        described = {key: describe(item, f"{name}_{word}", arrays) for (key, item), word in pairs}
        plain = all(isinstance(key, str) for key in value) and "class" not in value
        return described if plain else {"class": "mapping", "items": list(described.items())}
    if isinstance(value, list | tuple):
        return [describe(item, f"{name}_{k}", arrays) for k, item in enumerate(value)]
    if is_dataclass(value) and is_ours(type(value)):
        kept = (x.name for x in fields(value) if x.repr or arrays is not None)
        return describe_options(value, {k: getattr(value, k) for k in kept}, f"{name}_", arrays)
    if is_dataclass(value) and name == "family":
        own = {option.name: getattr(value, option.name) for option in fields(value)}
        return describe_options(value, own, f"{name}_", arrays)
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if value is None or isinstance(value, str | int | float) else _UNSAVED


def describe_options(
    owner: Any,
    options: dict[str, Any],
    prefix: str = "",
    arrays: dict[str, xr.Variable] | None = None,
) -> dict[str, Any]:
    """Describe a term, a model or a profile by its class and its options."""
    described = {name: describe(value, prefix + name, arrays) for name, value in options.items()}
    kind = type(owner)
    return {"class": kind.__name__, **({} if is_ours(kind) else {"user's": True}), **described}


def _is_unsaved(value: Any) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return value == _UNSAVED or any(map(_is_unsaved, items))


def rebuild(
    value: Any, arrays: Mapping[str, np.ndarray], ours: Mapping[str, type], users: list
) -> Any:
    """Undo `describe`. A file chooses among the classes that it is offered, and imports nothing."""

    def again(item: Any) -> Any:
        return rebuild(item, arrays, ours, users)

    if isinstance(value, list):
        return tuple(map(again, value))
    if not isinstance(value, dict):
        return value
    options = dict(value)
    if (kind := options.pop("class", None)) is None:
        return {key: again(item) for key, item in options.items()}
    if options.pop("user's", False):
        kept = {key: again(item) for key, item in options.items() if not _is_unsaved(item)}
        return _users_term(kind, kept, sorted(set(options) - set(kept)), users)
    if kind == "distribution":
        return make_distribution(**options)
    if kind == "array":
        return arrays[options["name"]]
    if kind == "mapping":
        return dict(again(options["items"]))
    if kind not in ours:
        raise ValueError(
            f"The file needs the class {kind!r}, which this pymc-sphere does not have."
        )
    return ours[kind](**again(options))


def _users_term(name: str, options: dict[str, Any], unsaved: list[str], users: list) -> Any:
    offered = [x for x in users if (x if isinstance(x, type) else type(x)).__name__ == name]
    if not offered:
        raise ValueError(
            f"The fit uses a term or a family of your own, {name!r}. A file holds no code, so "
            "pass the class: ps.load(path, terms=[...])."
        )
    # Several instances of one class stand for the fit's terms of that class, in order.
    term = offered[0]
    if len(offered) > 1:
        users.remove(term)
    if unknown := sorted(set(options) - {option.name for option in fields(term)}):
        raise ValueError(f"The fit's {name!r} had the options {unknown}, which this one lacks.")
    if not isinstance(term, type):
        return replace(term, **options)
    if unsaved:
        raise ValueError(
            f"A file cannot hold the options {unsaved} of {name!r}. Pass the term itself, with "
            "those options, in place of its class."
        )
    return term(**options)

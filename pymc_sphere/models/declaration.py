"""The pieces that pass between `SphereModel` and its subclasses while they declare variables."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import pymc as pm
import pytensor.tensor as pt

from pymc_sphere.models.mean import DeclaredMean
from pymc_sphere.sphere.sites import Sites

Tensor: TypeAlias = pt.TensorVariable
Tensors = dict[str, Tensor]
#: For each variable, the labels along each of its dims.
Layout = dict[str, dict[str, Any]]


class Surface(NamedTuple):
    """The mean and the variance profile at some sites."""

    sites: Sites
    mean: pt.TensorVariable
    profile: pt.TensorVariable


#: Declares the field at new sites, under a name and dims, given the variables declared before.
Extend = Callable[[str, Surface, tuple[str, ...]], pt.TensorVariable]


class Term(NamedTuple):
    """A declared field, as `conditional` needs it. It is kept on the `pm.Model`."""

    owner: Any
    resolved: Any
    variable: pt.TensorVariable
    parameters: Tensors
    mean: DeclaredMean
    replicate_dims: tuple[str, ...]
    extend: Extend


def declared_terms() -> list[Term]:
    """Return the list of fields declared in the `pm.Model` in context."""
    return vars(current_model().root).setdefault("sphere_terms", [])


def current_model() -> pm.Model:
    """Return the `pm.Model` in context."""
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("There is no PyMC model to add to. Call this inside `with pm.Model():`.")
    return model


def find_term(owner: Any, given: pt.TensorVariable | None) -> Term:
    """Return the term that is `given`, or else the only one that `owner` declared."""
    if given is None:
        found = [t for t in declared_terms() if owner is t.owner or owner is t.resolved]
    else:
        found = [t for t in declared_terms() if t.variable is given]
    if len(found) != 1:
        raise ValueError(
            f"`conditional` found {len(found)} matching fields in this pm.Model, and needs one. "
            "Call `prior` or `build` first, and pass the variable that it made as given=."
        )
    return found[0]

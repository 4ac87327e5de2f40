"""A sum of terms in a `pm.Model`: observed, latent, and at new sites."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.engine.covariances.base import Known, part_of
from pymc_sphere.engine.distributions import is_random
from pymc_sphere.engine.local import LocalLikelihood
from pymc_sphere.engine.mean import DeclaredMean
from pymc_sphere.engine.priors import Scope, Tensor, Tensors, indices, refuse_foreign_variables
from pymc_sphere.engine.redrawing import forbid_redrawing
from pymc_sphere.engine.residuals import WeightMoves
from pymc_sphere.engine.sum import FIELD, Sum
from pymc_sphere.inference.structure import Structure, parameter_names
from pymc_sphere.solvers.regression import of_replicate


class Field(NamedTuple):
    """A declared field, as `conditional` needs it.

    It is kept on the tags of its random variables, which PyMC carries into copies of a model.
    """

    #: The objects whose `conditional` extends it.
    owners: tuple
    model: Sum
    name: str
    rows: Rows
    #: With `beta`, and each basis term's `c`.
    parameters: Tensors
    leading: tuple[str, ...]
    #: The values that the kernel terms are conditioned on, and whether they have noise.
    known: list[Known]
    noisy: bool
    #: The model's variables, and the observed ones' values, when the field was declared.
    variables: Tensors
    observed: Tensors


def current_model() -> pm.Model:
    """Return the `pm.Model` in context."""
    if (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("There is no PyMC model to add to. Call this inside `with pm.Model():`.")
    return model


def _scopes(model: Sum, prefix: str, location: float, scale: float) -> dict[Any, Scope]:
    """Return each component's scope, and under None that of the model's own parameters."""
    own, parts = model.model.priors, model.components.values()
    if any(part.term.priors == "fan" for part in parts) and own != "fan":
        own = {"tau": "fan"} | (own or {})
    scopes = {
        part: Scope(prefix + part.prefix, part.term.priors, location, scale) for part in parts
    }
    return {None: Scope(prefix, own, location, scale), **scopes}


def _parameters(model: Sum, scopes: dict, rows: Rows) -> tuple[Tensors, DeclaredMean]:
    mean, parameters = model.mean.declare(scopes[None], rows), Tensors()
    for part in model.components.values():
        own = part.scaling.declare(scopes[part]) | part.declare(scopes[part], rows)
        parameters |= {part.prefix + name: tensor for name, tensor in own.items()}
    return parameters, mean


def _coefficients(
    model: Sum, scopes: dict, parameters: Tensors, leading: tuple[str, ...], rows: Rows
) -> tuple[Tensors, Tensors]:
    """Declare each basis term's c. Return those, and the free variables behind them."""
    coefficients, latents = Tensors(), Tensors()
    for part in model.bases:
        dims = (scopes[None].dim("time", part.labels(rows)),) if part.changing else leading
        coefficients[part.prefix + "c"], own = part.declare_coefficients(
            scopes[part], parameters, dims
        )
        latents |= {part.prefix + name: tensor for name, tensor in own.items()}
    return coefficients, latents


def _explicit(model: Sum, parameters: Tensors, rows: Rows) -> Tensor:
    """Return the mean plus the basis terms."""
    basis = model.mean.basis(rows)
    total = pt.dot(basis, parameters["beta"]) if basis.size else pt.zeros(len(basis))
    for part in model.bases:
        field = part.tensor(parameters[part.prefix + "c"], rows)
        total = total + part.scale(rows)(parameters, pt) * field
    return total


def _record(variables: Iterable[Tensor], *details: Any) -> None:
    pm_model = current_model().root
    observed = {y.name: pm_model.rvs_to_values[y] for y in pm_model.observed_RVs}
    field = Field(*details, dict(pm_model.named_vars), observed)  # type: ignore[call-arg]
    for variable in variables:
        variable.tag.sphere_field = field


def _observe_counts(
    model: Sum, scope: Scope, parameters: Tensors, link: Tensor, data: Observations, leading: tuple
) -> tuple[Rows, list[Known]]:
    """Declare the kernel terms' field and `y`. Return where the field is known, and its values."""
    rows, known = data.rows, []
    if model.kernels:
        rows, place = model.field_points(data.rows)
        dims = (*leading, scope.dim("place", range(len(rows))))
        raw = pm.Normal("raw", shape=scope.shape(dims), dims=dims)
        field = pm.Deterministic(FIELD, model.covariance(rows).coloured(parameters, raw), dims=dims)
        link, whole = (
            link + field[..., indices(place)],
            field + _explicit(model, parameters, rows),
        )
        known = [Known(np.arange(len(data.values)), np.arange(len(rows)), whole)]
    observed, dims = data.values.reshape(*scope.shape(leading), -1), (*leading, "site")
    sizes = model.family.known(data.rows) * np.ones(observed.shape)
    if np.isnan(observed).any():
        present = np.flatnonzero(~np.isnan(observed))
        link, sizes, observed = (
            link.ravel()[indices(present)],
            sizes.flat[present],
            observed.flat[present],
        )
        dims = (scope.dim("observation", present),)
    cast(Any, model.family).observe(
        link, sizes, parameters, observed=observed.astype(int), dims=dims
    )
    return rows, known


def _observe(
    model: Sum,
    scope: Scope,
    parameters: Tensors,
    every: Tensors,
    data: Observations,
    leading: tuple,
    owner: Any,
) -> None:
    """Declare the data, and keep what `conditional` needs. `every` has `beta` and each `c` too."""
    rows, explicit, pm_model = data.rows, _explicit(model, every, data.rows), current_model()
    if model.family.latent:
        rows, known = _observe_counts(model, scope, every, explicit, data, leading)
    else:
        known = model.covariance(rows).observe(scope, parameters, explicit, data, leading)
    details = pm_model.observed_RVs[0].name, rows, every, leading, known, not model.family.latent
    _record(pm_model.basic_RVs, (owner, model.model), model, *details)


def build(model: Sum, data: Observations, owner: Any = None, observed: bool = True) -> pm.Model:
    """Declare the model of some data."""
    rows, parts = data.rows, model.components.values()
    for priors in model.model.priors, *(part.term.priors for part in parts):
        refuse_foreign_variables(priors)
    if (terms := len(model.mean.terms)) >= len(rows):
        raise ValueError(
            f"The mean has {terms} terms, and there are only {len(rows)} sites. Lower "
            "mean_degree, or use fewer covariates or categories."
        )
    for part in model.bases:
        part.check_size(data.values)
    model.explain_solver(rows)
    # Without an intercept, the field itself has to reach the data's level.
    family, values = model.family, model.family.working(data.values, rows)
    location = 0.0 if model.mean.degree is None else float(np.nanmean(values))
    # Zeros and ones hardly vary on that scale, however much their probability does.
    scale = max(3 * float(np.sqrt(np.nanmean((values - location) ** 2))), 2.0 * family.latent)
    scopes = _scopes(model, "", location, scale)
    with pm.Model(model=None) as pm_model:
        scope = scopes[None]
        scope.dim("site", data.positions)
        leading = () if data.times is None else (scope.dim("time", data.times),)
        parameters, mean = _parameters(model, scopes, rows)
        parameters |= family.declare(scope, (*leading, "site"))
        coefficients, latents = _coefficients(model, scopes, parameters, leading, rows)
        every = parameters | coefficients | {"beta": mean.beta}
        if observed:
            _observe(model, scope, parameters, every, data, leading, owner)
    rugged = (part.rugged(rows.sites, partial(model.regression, data)) for part in parts)
    for part in model.locals:
        del parameters[part.prefix + "eta"]
        latents[part.prefix + "eta_raw"] = parameters.pop(part.prefix + "eta_raw")
    latents |= {name: parameters.pop(name) for name in family.mixing}
    bulky, kept = [*family.mixing], [*family.mixing]
    if FIELD in model.given:
        latents["raw"], bulky, kept = pm_model["raw"], ["raw", FIELD], [FIELD]
    for part in model.bases.changing:
        kept += [part.prefix + name for name in ("c", *part.mixing)]
        bulky += [part.prefix + name + end for name in ("c", "V") for end in ("", "_raw")]
    Structure(
        observed=list(pm_model.observed_RVs),
        parameters=parameters | {"mean": mean.raw},
        latents=latents,
        mixing=model.mixing,
        offset=mean.offset,
        matrix=mean.matrix,
        values=data.values,
        likelihood_of=partial(model.likelihood, data, mean),
        local=partial(LocalLikelihood, model, rows) if model.locals else None,
        weights=partial(WeightMoves, model, rows) if family.mixing else None,
        latent=family.latent,
        plain=family.plain,
        bulky=bulky,
        kept=kept,
        hints={name: x for part in parts for name, x in part.hints(rows).items()},
        rugged=next(filter(None, rugged), None),
    ).attach(pm_model)
    # Fresh weights of t noise are right for a replicate of the data, but a fresh field is not.
    for name in set(bulky) & set(latents) - set(family.mixing):
        forbid_redrawing(latents[name], [name], parameter_names(pm_model))
    return pm_model


def prior(
    model: Sum, owner: Any, name: str, rows: Rows, replicates: int | None, scale: float
) -> Tensor:
    """Declare the field, with its mean and without noise."""
    pm_model, scopes = current_model(), _scopes(model, f"{name}_", 0.0, scale)
    model.explain_solver(rows)
    earlier, scope = set(pm_model.root.free_RVs), scopes[None]
    leading = () if replicates is None else (scope.dim("time", range(replicates)),)
    parameters, mean = _parameters(model, scopes, rows)
    parameters |= _coefficients(model, scopes, parameters, leading, rows)[0] | {"beta": mean.beta}
    values = _explicit(model, parameters, rows)
    if model.kernels:
        values = values + model.covariance(rows).latent(scope, parameters, leading)
    variable = pm.Deterministic(name, values, dims=(*leading, scope.dim("site", range(len(rows)))))
    known = [Known(np.arange(replicates or 1), np.arange(len(rows)), variable)]
    own = (free for free in pm_model.root.free_RVs if free not in earlier)
    _record(
        own, (owner, model.model), model, variable.name, rows, parameters, leading, known, False
    )
    return variable


def find_field(owner: Any, given: Tensor | None) -> Field:
    """Return the field that is `given`, or else the only one that `owner` declared."""
    pm_model = current_model()
    tags = (x.tag for x in ancestors(pm_model.root.named_vars.values()))
    fields = {
        id(tag.sphere_field): tag.sphere_field for tag in tags if hasattr(tag, "sphere_field")
    }
    if given is None:
        found = [field for field in fields.values() if any(owner is x for x in field.owners)]
        # Within a nested model, its own fields come first.
        found = [field for field in found if field.name.startswith(pm_model.name_for(""))] or found
    else:
        found = [field for field in fields.values() if field.name == getattr(given, "name", None)]
    if len(found) != 1:
        raise ValueError(
            f"`conditional` found {len(found)} matching fields in this pm.Model, and needs one. "
            "Call `prior` or `build` first, and pass the variable that it made as given=."
        )
    return found[0]


def _in_context(field: Field, tensors: list[Tensor]) -> list[Tensor]:
    """Express tensors by the variables of the model in context, which may be an altered copy."""
    pm_model = current_model().root
    now = {old: pm_model.named_vars.get(name) for name, old in field.variables.items()}
    for name, values in field.observed.items():
        y = pm_model.named_vars.get(name)
        now[values] = pm_model.rvs_to_values[y] if y in pm_model.observed_RVs else y
    used = [x for x in ancestors(tensors, blockers=now) if x in now and now[x] is not x]
    if lost := [old.name for old in used if now[old] is None]:
        raise ValueError(
            f"This copy of the model lacks {lost}, which the field at new sites depends on. Call "
            "`conditional` before making the copy, or leave out prune_vars."
        )
    swaps = {old: old.type.filter_variable(now[old].astype(old.dtype)) for old in used}
    # PyTensor's graph_replace fails where one replaced variable depends on another.
    for node in toposort(tensors, blockers=now):
        if any(x in swaps for x in node.inputs):
            anew = node.clone_with_new_inputs([swaps.get(x, x) for x in node.inputs])
            swaps |= zip(node.outputs, anew.outputs, strict=True)
    return [swaps.get(x, x) for x in tensors]


def conditional(field: Field, name: str, rows: Rows) -> Tensor:
    """Declare a field at new points, without noise."""
    model, count, known = (
        field.model,
        len(field.parameters),
        field.known * bool(field.model.kernels),
    )
    tensors = _in_context(field, [*field.parameters.values(), *(part.values for part in known)])
    parameters = dict(zip(field.parameters, tensors[:count], strict=True))
    dims = (*field.leading, Scope(f"{name}_", None, 0, 1).dim("site", range(len(rows))))
    explicit = _explicit(model, parameters, rows)
    if not known:
        return pm.Deterministic(name, explicit, dims=dims)
    old, covariance = _explicit(model, parameters, field.rows), model.covariance(field.rows)
    means, spreads = {}, {}
    for k, ((span, present, _), values) in enumerate(zip(known, tensors[count:], strict=True)):
        residuals = (values - part_of(old, span, present)).reshape((len(span), len(present)))
        own = Known(span, present, residuals)
        means[k], spreads[k] = covariance.extend(
            f"{name}_raw_{k}", of_replicate(parameters, span[0]), own, rows, noisy=field.noisy
        )
    order = np.argsort(np.concatenate([part.replicates for part in known]))
    group = np.repeat(list(means), [len(part.replicates) for part in known])[order]
    pick = slice(None) if field.leading else 0
    mean = explicit + pt.concatenate(list(means.values()))[order[pick]]
    if field.noisy:
        weights = set(model.family.mixing)
        free = {key for key, x in field.variables.items() if is_random(x)} - set(field.observed)
        # A copy of the model keeps the tags of inner variables, but not of deterministics.
        forbid_redrawing(mean, weights, free - weights)
    if spreads[0] is None:
        return pm.Deterministic(name, mean, dims=dims)
    return pm.MvNormal(name, mean, pt.stack(list(spreads.values()))[group[pick]], dims=dims)

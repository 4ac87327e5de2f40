"""A bound model in a `pm.Model`: with its data observed, or as a latent field."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.conditional import Extensible, current_model, record
from pymc_sphere.engine.covariances.base import KernelCovariance, Known, Kriging
from pymc_sphere.engine.families.hurdle import ODDS
from pymc_sphere.engine.kernel import places_of
from pymc_sphere.engine.mean import DeclaredMean
from pymc_sphere.engine.priors import Scope, Tensor, Tensors, indices, refuse_foreign_variables
from pymc_sphere.engine.treatments import FIELD, Treatment


class Declared(NamedTuple):
    """The variables that `build` added to a `pm.Model`, by their roles."""

    #: The tensors that the likelihood reads. The mean's coefficients are under "mean".
    parameters: Tensors
    #: The free variables that are too many to move as parameters do.
    latents: Tensors
    observed: list[Tensor]
    mean: DeclaredMean


def _scopes(model: BoundModel, prefix: str, location: float, scale: float) -> dict[Any, Scope]:
    """Return each component's scope, and under None that of the model's own parameters."""
    own, parts = model.options.priors, model.components.values()
    if any(part.term.priors == "fan" for part in parts) and own != "fan":
        own = {"tau": "fan"} | (own or {})
    scopes = {
        part: Scope(
            prefix + part.prefix,
            part.term.priors,
            location,
            scale / (part.by.size if part.by else 1),
        )
        for part in parts
    }
    return {None: Scope(prefix, own, location, scale), **scopes}


def _parameters(model: BoundModel, scopes: dict[Any, Scope]) -> tuple[Tensors, DeclaredMean]:
    mean = model.mean.declare(scopes[None], model.rows)
    parameters = dict(mean.variables)
    for part in model.components.values():
        own = part.scaling.declare(scopes[part]) | part.declare(scopes[part], model.rows.nodes)
        parameters |= {part.prefix + name: tensor for name, tensor in own.items()}
    return parameters, mean


def _dims(scope: Scope, labels: dict[str, Any]) -> tuple[str, ...]:
    return tuple(scope.dim(name, values) for name, values in labels.items())


def _coefficients(
    model: BoundModel, scopes: dict[Any, Scope], parameters: Tensors
) -> tuple[Tensors, Tensors]:
    """Declare each basis term's c. Return those, and the free variables behind them."""
    coefficients, latents = Tensors(), Tensors()
    for part in model.bases:
        dims = _dims(scopes[None], part.leading(model.rows, model.replicates))
        c, own = part.declare_coefficients(scopes[part], parameters, dims)
        coefficients[part.prefix + "c"] = c
        latents |= {part.prefix + name: tensor for name, tensor in own.items()}
    return coefficients, latents


def _check(model: BoundModel) -> None:
    for options in model.options, *(part.term for part in model.components.values()):
        refuse_foreign_variables(options.priors)
    if (terms := len(model.mean.terms)) >= len(model.rows):
        raise ValueError(
            f"The mean has {terms} terms, and there are only {len(model.rows)} sites. Lower "
            "mean_degree, or use fewer covariates or categories."
        )
    for part in model.bases:
        part.check_size(model.data.values)


def _location_and_scale(model: BoundModel) -> tuple[float, float]:
    """Return the link's centre and a generous guess at its sd, which set the default priors."""
    source, values = model.source, model.source.to_link(model.data.values, model.rows)
    # Without an intercept, the field itself has to reach the data's level.
    location = 0.0 if model.mean.degree is None else float(np.nanmean(values))
    # Zeros and ones hardly vary on the link's scale, however much their probability does.
    return location, max(
        3 * float(np.sqrt(np.nanmean((values - location) ** 2))), 2.0 * source.discrete
    )


def build(
    model: BoundModel,
    treatment: Treatment | None,
    kriging: Kriging | None = None,
    owner: Any = None,
) -> tuple[pm.Model, Declared]:
    """Declare the model. An optimiser needs no `treatment`, and so no observed variable.

    The `conditional` of the `owner` will extend the kernel terms by the solver `kriging`.
    """
    _check(model)
    source, scopes = model.source, _scopes(model, "", *_location_and_scale(model))
    with pm.Model(model=None) as pm_model:
        scope = scopes[None]
        scope.dim("site", model.data.positions)
        leading = _dims(scope, model.replicates)
        parameters, mean = _parameters(model, scopes)
        parameters |= source.declare(scope, (*leading, "site") if source.mixing else ())
        coefficients, latents = _coefficients(model, scopes, parameters)
        if treatment is not None:
            every, earlier = parameters | coefficients | {"beta": mean.beta}, {*pm_model.free_RVs}
            known = treatment.observe(scope, every, leading)
            latents |= {x.name: x for x in pm_model.free_RVs if x not in earlier}
            name, owners = pm_model.observed_RVs[0].name, (owner, model.options)
            record(
                pm_model.basic_RVs, Extensible(owners, model, name, every, leading, known, kriging)
            )
    for name in model.fields:
        del parameters[name]
        latents[f"{name}_raw"] = parameters.pop(f"{name}_raw")
    for name in model.mean.effects:
        del parameters[name]
    latents |= mean.latents | {name: parameters.pop(name) for name in source.mixing}
    parameters["mean"] = mean.raw
    return pm_model, Declared(parameters, latents, list(pm_model.observed_RVs), mean)


def _part(
    whole: BoundModel, prefix: str, solver: Callable[[Rows], KernelCovariance]
) -> tuple[Tensor, Tensors, Scope]:
    """Declare one part of a hurdle model. Return its link at all the rows, and its parameters."""
    _check(model := whole.parts[prefix])
    scope = (scopes := _scopes(model, prefix, *_location_and_scale(model)))[None]
    parameters, mean = _parameters(model, scopes)
    parameters |= model.source.declare(scope, ())
    parameters |= _coefficients(model, scopes, parameters)[0] | {"beta": mean.beta}
    link = model.explicit_tensor(parameters, whole.rows)
    if not model.kernels:
        return link, parameters, scope
    (places, place), leading = places_of(whole.rows, model.kernels), _dims(scope, model.replicates)
    dims = (*leading, scope.dim("every_place", range(len(places))))
    field = solver(places).latent(scope, parameters, dims)[..., indices(place)]
    # A fit predicts from the field at the part's own places.
    first = np.unique(model.places[1], return_index=True)[1]
    own = whole.data.positions.searchsorted(model.data.positions[first])
    dims = (*leading, scope.dim("place", range(len(own))))
    pm.Deterministic(prefix + FIELD, field[..., indices(own)], dims=dims)
    return link + field, parameters, scope


def build_hurdle(
    model: BoundModel, solvers: Sequence[Callable[[Rows], KernelCovariance]]
) -> pm.Model:
    """Declare a hurdle model, given what makes each part's solver at any rows."""
    with pm.Model(model=None) as pm_model:
        pairs = zip(model.parts, solvers, strict=True)
        (odds, _, _), (link, parameters, scope) = (_part(model, *pair) for pair in pairs)
        dims = (*_dims(scope, model.replicates), scope.dim("site", model.data.positions))
        model.source.observe(scope, link, parameters, dims, **{ODDS: odds})
    return pm_model


def prior(
    model: BoundModel,
    covariance: KernelCovariance | None,
    kriging: Kriging | None,
    owner: Any,
    name: str,
    scale: float,
) -> Tensor:
    """Declare the link at the model's rows. `covariance` is that of its distinct ones."""
    root, scopes = current_model().root, _scopes(model, f"{name}_", 0.0, scale)
    earlier, scope, rows = set(root.free_RVs), scopes[None], model.rows
    leading = _dims(scope, model.replicates)
    parameters, mean = _parameters(model, scopes)
    parameters |= _coefficients(model, scopes, parameters)[0] | {"beta": mean.beta}
    values, site = model.explicit_tensor(parameters, rows), scope.dim("site", range(len(rows)))
    if covariance is not None and covariance.rows is rows:
        values = values + covariance.latent(scope, parameters, (*leading, site))
    elif covariance is not None:
        dims = (*leading, scope.dim("place", range(len(covariance.rows))))
        values = values + covariance.latent(scope, parameters, dims)[..., indices(model.places[1])]
    variable = pm.Deterministic(name, values, dims=(*leading, site))
    known = [Known(np.arange(len(model.data.values)), np.arange(len(rows)), variable)]
    field = Extensible(
        (owner, model.options), model, variable.name, parameters, leading, known, kriging
    )
    record((free for free in root.free_RVs if free not in earlier), field)
    return variable

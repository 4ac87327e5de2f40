"""From a model's options and a field to a plan: read the data, and settle what is automatic."""

import re
from collections import Counter
from dataclasses import replace
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere._progress import log
from pymc_sphere.data.cells import AREA, over_cells
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rasters import with_rasters
from pymc_sphere.data.sources import SOURCE, joined
from pymc_sphere.engine.bound import BoundModel, covariates_of
from pymc_sphere.engine.component import Company, Component, component_of, gaussian_twin
from pymc_sphere.engine.families.choice import source_of
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.formulas.parsing import parse
from pymc_sphere.engine.least_noise import flat_noise, least_noise
from pymc_sphere.engine.options import ModelOptions, rasters_of
from pymc_sphere.engine.priors import fixed_values
from pymc_sphere.inference.plan import Plan, families, hurdle, solvers

# A field is flat enough for a warning if steadying it would take noise of this share of its sd.
_NOTABLY_FLAT = 0.01
# Refinement stops at so many neighbours, or at this product of their square and the rows.
_MOST_NEIGHBORS, _MOST_WORK = 96, 2**31
_PARTS = "presence", "the positive values"


@singledispatch
def terms_of(model: Any) -> tuple:
    """List a model's terms. A term on its own stands for a model, and a sum registers itself."""
    if not isinstance(model, ModelOptions):
        raise TypeError(f"model must be a term such as ps.Matern(), or a ps.Model; got {model!r}.")
    return (model,)


def _with_terms(model: Any, terms: list, **options: Any) -> ModelOptions:
    """Return a model like this one, but for its terms and some options."""
    if terms_of(model)[0] is model:
        return replace(terms[0], **options)
    return replace(model, terms=terms, **options)


def components_of(model: ModelOptions) -> dict[str, Component]:
    """Return a model's components by name. Like terms without one are numbered from the second."""
    terms, components, kinds = terms_of(model), dict[str, Component](), Counter[tuple]()
    named = [term.name for term in terms if term.name]
    if twice := sorted({name for name in named if named.count(name) > 1}):
        raise ValueError(f"Two terms are called {twice[0]!r}. Give each its own name=.")
    for term in terms:
        stem = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", type(term).__name__).lower()
        choices = stem, *(f"{stem}_{k}" for k in range(2, len(terms) + 2))
        name = term.name or next(x for x in choices if x not in (*named, *components))
        # A term that lasts cannot swap roles with one that changes in time.
        kind = type(term), "time" in component_of(term).covariates, term.by
        components[name] = component_of(term, f"{name}_" if len(terms) > 1 else "", kinds[kind])
        kinds[kind] += 1
    return components


def needs(model: ModelOptions) -> tuple[str, ...]:
    """Name the coordinates of a field that a model reads."""
    own = covariates_of(model, list(components_of(model).values()), source_of(model))
    presence = getattr(model, "presence", None)
    return tuple(dict.fromkeys([*own, *(needs(presence) if presence else ())]))


def is_list(data: Any) -> bool:
    """Tell a list of sources from one field, and from plain numbers."""
    return isinstance(data, list | tuple) and all(hasattr(x, "rename") for x in data)


def implied_options(model: ModelOptions, data: Any) -> dict[str, Any]:
    """Return the options that some data call for, and that a model does not have yet.

    Each of several sources has a bias and a noise. Counts in cells are per km².
    """
    source, found, fields = source_of(model), {}, data if is_list(data) else [data]
    if len(fields) > 1:
        formulas = {"formula": model.formula}
        formulas |= {"noise_formula": source.noise_formula} if source.dispersion else {}
        for option, text in formulas.items():
            if SOURCE not in parse(text).names:
                found[option] = f"{text} + {SOURCE}" if text else SOURCE
    has_cells = any(AREA in getattr(field, "coords", ()) for field in fields)
    if has_cells and source.discrete and source.family.option == "exposure" and not source.known:
        found["exposure"] = AREA
    return found


def field_for(model: ModelOptions, field: Any, *, quiet: bool = True) -> xr.DataArray:
    """Return a field with the coordinates that a model reads, those of its rasters too.

    A list of sources becomes one field.
    """
    if is_list(field):
        own, source = [field_for(model, x, quiet=quiet) for x in field], source_of(model)
        if not own:
            raise ValueError("The list of sources is empty. Give it at least one field.")
        known = {source.column: source.default} if source.column else {}
        field = joined(own, known) if len(own) > 1 else own[0]
    field = with_covariates(as_field(field, needs(model)), needs(model))
    return with_rasters(field, rasters_of(model), quiet=quiet)


def check_data(model: ModelOptions, field: xr.DataArray) -> None:
    """Refuse values that the model's family cannot have given."""
    source_of(model).check(with_covariates(field, needs(model)))


def _without_distributions(model: ModelOptions) -> ModelOptions:
    """Return the model that maximum likelihood fits."""
    terms = []
    for name, part in components_of(model).items():
        twin = gaussian_twin(
            replace(part.term, priors=fixed_values(part.term.priors) or None), name
        )
        # A prior of the user's own on a profile stays, as the sign that no penalty is wanted.
        own = part.scaling.replaced_prior(part.term.priors)
        terms.append(replace(twin, priors=own | dict(twin.priors or {}) or None))
    if terms_of(model)[0] is model:
        return terms[0]
    return _with_terms(model, terms, priors=fixed_values(model.priors) or None)


def plan_for(
    model: ModelOptions, source: Source, *, quiet: bool = False, prior: bool = False
) -> Plan:
    """Settle the options that depend on a source's data, and choose how to compute."""
    source = solvers.for_groups(model.formula, source)
    assert source.data is not None
    rows, parts = source.data.rows, list(components_of(model).values())
    values = None if prior else source.to_link(source.data.values, rows)
    automatic = model.mean_degree == "auto"
    company = Company(rows, solvers.has_kernel(parts), automatic, quiet, values)
    sampled = prior or families.needs_sampled_field(source)
    terms = solvers.with_neighbors(parts, source.link_rows(rows), sampled)
    terms = [component_of(term).settled(company) for term in terms]
    degree = max(component_of(term).mean_degrees[0] for term in terms)
    settled = _with_terms(model, terms, mean_degree=degree if automatic else model.mean_degree)
    return Plan(settled, components_of(settled), source, prior=prior)


def with_more_neighbors(plan: Plan) -> Plan | None:
    """Return the plan with twice the neighbours, if it may be refined and that is affordable."""
    model = plan.model
    if not plan.refines:
        return None
    count = 2 * max(kernel.neighbors for kernel in model.kernels)
    if count > _MOST_NEIGHBORS or len(model.rows) * count**2 > _MOST_WORK:
        return None
    terms = [
        replace(part.term, neighbors=count) if part in model.kernels else part.term
        for part in model.components.values()
    ]
    return plan_for(_with_terms(model.options, terms), model.source, quiet=True)


def _explain_time(model: BoundModel, field: xr.DataArray) -> None:
    """Say what a model does with the times, where that may surprise."""
    lasting = [name for name, part in model.components.items() if "time" not in part.covariates]
    if "time" in model.covariates and lasting:
        log.info(f"Having no time of its own, {' + '.join(lasting)} is the same at all times.")
    elif lasting and "time" in field.coords and field["time"].dims == ("site",):
        log.info(
            "The model has no time, so the observations count as simultaneous. To use their times, "
            'fit ps.Matern(along=["time"]), or call ps.fit(field).'
        )


def _warn_if_flat(data: Observations) -> None:
    if flat_noise(data) > _NOTABLY_FLAT * np.nanstd(data.values):
        warn(
            "The field is exactly constant in places, where a local variance falls without limit "
            "and spoils the predictions. Give the noise a known part, as ps.fit does: "
            f"ps.Model(..., noise_sd={least_noise(data):g})."
        )


def _bind_parts(model: Any, field: xr.DataArray, quiet: bool, mle: bool) -> Plan:
    """Return the plan of a hurdle model."""
    check_data(model, field)
    data, models = Observations.of(field, needs(model), quiet=quiet), hurdle.part_models(model)
    if len({"time" in needs(part) for part in models}) > 1:
        raise ValueError("Only one part of the hurdle model has time. Give it to both, or neither.")
    hurdle.check_positive_values(model, data)
    plans = []
    for part, own, about in zip(models, hurdle.part_fields(field, data), _PARTS, strict=True):
        try:
            plans.append(bind(part, own, quiet=True, mle=mle))
        except ValueError as error:
            raise ValueError(f"The model of {about} cannot be fitted. {error}") from error
    return hurdle.HurdlePlan(model.family, plans[0], plans[1], data)


def bind(
    model: ModelOptions, field: xr.DataArray, *, quiet: bool = False, mle: bool = False
) -> Plan:
    """Return the plan for a model and a field. With `mle`, it is of the model that is maximised."""
    source = source_of(model)
    if hurdle.amount_family(model):
        return _bind_parts(model, field, quiet, mle)
    if mle:
        model = _without_distributions(model)
    check_data(model, field)
    parts, plain = list(components_of(model).values()), families.has_plain_noise(source)
    data = Observations.of(field, needs(model), quiet=quiet)
    if data.rows.weights is not None:
        data = replace(data, rows=over_cells(data.rows, rasters_of(model)))
    elif len(parts) == 1 and plain:
        data = parts[0].alone(data, quiet=quiet)
    chosen = plan_for(model, replace(source, data=data), quiet=quiet)
    if not quiet:
        _explain_time(bound := chosen.model, field)
        # Nothing then stops a local variance from falling where neighbouring values are equal.
        if bound.locals and plain and (bound.source.follows or "tau" in bound.layout):
            _warn_if_flat(data)
    return chosen

"""A fit in words, and its estimates in the units that people think in."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._display import Block, Code, Folded, Table
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Quantity
from pymc_sphere.engine.description import bound_in_words
from pymc_sphere.engine.families.noise import NOISE_BETA
from pymc_sphere.engine.options import pasteable
from pymc_sphere.fits.state import State
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import ANTIPODE, Array

_SHORT = 1e-3
_RANGES = "A range is the distance at which the correlation falls to about 0.1."


def field_name(field: xr.DataArray) -> str:
    """Return what the field is called."""
    return str(field.name or field.attrs.get("long_name") or "the field")


def data_in_words(state: State, field: xr.DataArray) -> str:
    """Count a fit's values, sites and times."""
    values, rows = state.data.values, state.data.rows
    count = len(np.unique(rows.column("time"))) if rows.clock else len(values)
    sites = len(rows.places[0])
    times = f" and {count:,} times" if count > 1 else ""
    used = np.count_nonzero(~np.isnan(values))
    where = f"at {sites:,} cells or sites" if rows.weights else f"at {sites:,} sites"
    return f'{used:,} values of "{field_name(field)}" {where}{times}'


def to_digits(value: float, sd: float = 0) -> str:
    """Write a number down to the second digit of its sd, or without one to three digits."""
    unit = sd if sd > 1e-9 * abs(value) else abs(value) / 10
    if not (unit and np.isfinite(unit)):
        return f"{value:g}"
    decimals = 1 - int(np.floor(np.log10(unit)))
    if abs(decimals) > 6 and value:
        return f"{value:.{max(int(np.floor(np.log10(abs(value)))) + decimals, 0)}e}"
    # Adding zero turns a negative zero into a plain one.
    return f"{round(value, decimals) + 0:,.{max(decimals, 0)}f}"


def _of_the_mean(term: str, model: BoundModel) -> str:
    design = model.mean.design
    if term == "intercept":
        return "the mean's constant" + ", at covariates of 0" * bool(design.fixed)
    for block in (x for x in design.fixed if x.labels == [term] and not x.factors):
        if len(block.term.factors) == 1:
            return (
                f"the overall slope in {term}"
                if block.term.smooth
                else f"change for each unit of {term}"
            )
    return "a coefficient of the mean"


def quantities(plan: Plan, sets: Parameters) -> dict[str, Quantity]:
    """Return each entry of the learned parameters, with the terms' lengths restated as ranges."""
    return {
        prefix + name
        if name.partition("[")[0] in part.model.layout
        else f"{prefix.replace('_', ' ')}{name}": x
        for prefix, (part, own) in zip(plan.model.parts, plan.split(sets), strict=True)
        for name, x in _quantities(part.model, own).items()
    }


def _quantities(model: BoundModel, sets: Parameters) -> dict[str, Quantity]:
    found = {
        f"beta[{term}]": Quantity(sets["beta"][:, k], _of_the_mean(term, model))
        for k, term in enumerate(model.mean.terms if "beta" in model.layout else ())
    }

    def add(name: str, meaning: str) -> None:
        labels = next(iter(model.layout[name].values()), [None])
        for label, values in zip(labels, sets[name].reshape(len(sets[name]), -1).T, strict=True):
            found[name if label is None else f"{name}[{label}]"] = Quantity(values, meaning)

    for stem, block in model.mean.design.penalised.items():
        if f"{stem}_sd" in model.layout:
            add(
                f"{stem}_sd",
                "sd of the groups' effects" if block.term.groups else "how far the curve bends",
            )
    for part in model.components.values():
        for name in part.layout | part.scaling.layout:
            if part.prefix + name in model.layout and name not in part.lengths:
                add(part.prefix + name, part.meanings.get(name, ""))
        ranges = part.correlation_ranges(part.own(sets), model.rows)
        found |= {part.prefix.replace("_", " ") + name: x for name, x in ranges.items()}
    for name in filter(model.layout.__contains__, model.source.ranges):
        changes = {NOISE_BETA: f"change in the logarithm of {model.source.dispersion}"}
        add(name, (changes | dict(model.source.wording.meanings)).get(name, ""))
    return found


def _posterior_row(draws: Array) -> list[str]:
    mean, sd = float(draws.mean()), float(draws.std(ddof=min(1, len(draws) - 1)))
    if sd <= 1e-9 * abs(mean):
        return [to_digits(mean), "", ""]
    low, high = (to_digits(x, sd) for x in np.quantile(draws, [0.05, 0.95]))
    return [to_digits(mean, sd), to_digits(sd, sd), f"{low} to {high}"]


def _estimate_row(value: float, nearby: Array) -> list[str]:
    """Take a standard error from the values a short way along each deviation."""
    error = float(np.linalg.norm(nearby - value)) / _SHORT
    return (
        [to_digits(value, error), to_digits(error, error)] if error > 0 else [to_digits(value), ""]
    )


def estimates_table(state: State, *, only_ranges: bool = False) -> Table:
    """Tabulate a posterior's means and intervals, or the estimates with any standard errors."""
    found, deviations = quantities(state.plan, sets := state.sets), state.deviations
    ranges = {k: x for k, x in found.items() if k.partition("[")[0] not in state.model.layout}
    found = ranges if only_ranges else found
    if deviations is None:
        rows = [_posterior_row(x.values) for x in found.values()]
        heading, notes = ["mean", "sd", "90% interval"], []
    else:
        moved = {name: x + _SHORT * deviations[name] for name, x in sets.items()}
        with np.errstate(invalid="ignore"):
            nearby = quantities(state.plan, moved)
        rows = [_estimate_row(x.values[0], nearby[k].values) for k, x in found.items()]
        heading = ["estimate", "standard error"]
        unknown = "Where a standard error is missing, fit.bootstrap() gives one."
        notes = [unknown] if any(not error for _, error in rows) else []
    if ranges:
        notes.append(_RANGES)
    if any(
        "(km)" in name and np.quantile(x.values, 0.95) >= ANTIPODE for name, x in ranges.items()
    ):
        notes.append(f"It counts as {ANTIPODE:,.0f} km if that never happens on the globe.")
    table = pd.DataFrame(rows, pd.Index(list(found), name="quantity"), heading)
    return Table.of(table.assign(meaning=[x.meaning for x in found.values()]), " ".join(notes))


def model_blocks(state: State, summary: pd.DataFrame) -> list[Block]:
    """Describe the model, tabulate its estimates, and fold the rest away."""
    model = state.model
    raw = "These are the names and the units of fit.summary(). Lengths are in radii of the sphere."
    lengths = {
        k + x.prefix + name
        for k, part in model.parts.items()
        for x in part.components.values()
        for name in x.lengths
    }
    # The others are in the first table already.
    summary = summary[[name.partition("[")[0] in lengths for name in summary.index]].iloc[:, :2]
    detail: list[Block] = [Code(pasteable(model.options)), *state.plan.computation]
    if len(summary):
        detail.append(Table.of(summary.rename_axis("parameter"), raw))
    return [
        bound_in_words(model),
        estimates_table(state),
        Folded("The model in Python, and how it is computed", detail),
    ]

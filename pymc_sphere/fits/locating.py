"""Where a fit is asked to predict: the rows, with whatever covariates its model needs there."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Covariates, Every, Targets
from pymc_sphere.engine.bound import BoundModel


class Where(NamedTuple):
    """The arguments that say where to predict."""

    lat: ArrayLike
    lon: ArrayLike
    grid: bool
    covariates: Covariates | None

    def gives(self, name: str | None) -> bool:
        """Tell whether the covariates hold this one."""
        return name is not None and self.covariates is not None and name in self.covariates


def locate(
    model: BoundModel, where: Where, needed: tuple[str, ...], time: Any, results: int, remedy: str
) -> Targets:
    """Find the rows, with the `needed` covariates. The model's others are welcome, if unused."""
    covariates = where.covariates
    if not set(needed) - {"time"} and any(map(where.gives, model.covariates)):
        covariates = None
    clock = model.rows.clock if "time" in needed else None
    sites = where.lat, where.lon, where.grid
    return Targets.of(
        *sites,
        covariates,
        needed,
        time,
        clock,
        lookups=model.lookups,
        results=results,
        remedy=remedy,
    )


def _needed(model: BoundModel, where: Where, noise: bool, on_link: bool) -> tuple[str, ...]:
    """Name the covariates of a prediction. Without limits, a new value is not censored."""
    source, names = model.source, list(model.field_covariates)
    if not on_link:
        names += source.noise_covariates if noise else source.mean_covariates
        names += filter(where.gives, source.limit_columns if noise else ())
        if source.column and (noise or (source.is_size and where.gives(source.column))):
            names.append(source.column)
    return tuple(dict.fromkeys(names))


def targets_of(
    model: BoundModel,
    field: xr.DataArray,
    where: Where,
    time: Any,
    noise: bool,
    on_link: bool,
    results: int,
    remedy: str,
) -> tuple[Targets, dict[str, str]]:
    """Check a request. Return its rows, and the name and units of its results."""
    source, needed = model.source, _needed(model, where, noise, on_link)
    if time is None and model.rows.clock and "time" in field.dims:
        time = Every(field["time"])
    rows = (targets := locate(model, where, needed, time, results, remedy)).rows
    if source.column in needed:
        # An error counts the rows as the user does.
        given = rows.covariates[source.column]
        values = np.full(len(targets.known), source.default, given.dtype)
        values[targets.known] = given
        source.check_known(values)
    elif source.column:
        columns = rows.covariates | {source.column: np.full(len(rows), source.default)}
        targets = replace(targets, rows=Rows(rows.sites, columns, rows.clock))
    return targets, attrs_of(model, field, needed, noise=noise, on_link=on_link)


def attrs_of(
    model: BoundModel,
    field: xr.DataArray,
    needed: tuple[str, ...],
    *,
    noise: bool = False,
    on_link: bool = False,
) -> dict[str, str]:
    """Return the name and the units of a prediction that reads the `needed` covariates."""
    source, name = model.source, str(field.attrs.get("long_name") or field.name or "the field")
    attrs = {"long_name": name} | {key: field.attrs[key] for key in ["units"] if key in field.attrs}
    if on_link and source.wording.link:
        return {"long_name": f"{source.wording.link} of {name}", "units": "1"}
    if not (on_link or noise) and source.column not in needed:
        return source.rate_attrs(name) or attrs
    return attrs

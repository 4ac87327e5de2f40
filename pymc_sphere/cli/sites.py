"""Where to predict or simulate: at a file's sites, on a regular grid, or at the fitted sites."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.cli.flags import AUTOMATIC
from pymc_sphere.cli.options import READING, Options
from pymc_sphere.data import files
from pymc_sphere.data.archives import unpacked
from pymc_sphere.data.gridded.stores import holds_arrays, open_groups
from pymc_sphere.data.other_formats import naming_other_formats
from pymc_sphere.data.request import Request
from pymc_sphere.data.site_files import read_sites
from pymc_sphere.data.tables.columns import open_table
from pymc_sphere.data.targets import Every
from pymc_sphere.sphere.sites import Array


def grid_axes(options: Options) -> tuple[Array, Array]:
    """Return the centres of the cells that --grid and --bounds describe."""
    step = _checks.number(options["grid"], "--grid", 0)
    south, north, west, east = options.get("bounds", (-90, 90, 0, 360))
    # An eastern edge below the western one lies across the seam.
    width = east - west + 360 * (east < west)
    if not (-90 <= south < north <= 90 and 0 < width <= 360):
        raise ValueError(
            "--bounds takes SOUTH NORTH WEST EAST, with -90 <= SOUTH < NORTH <= 90 and a width of "
            f"up to 360; got {south:g} {north:g} {west:g} {east:g}."
        )
    rows, columns = np.floor(np.array([north - south, width]) / step + 1e-9)
    if min(rows, columns) < 1:
        raise ValueError(f"--grid is the size of a cell in degrees, and {step:g} does not fit.")
    _checks.fits_in_memory(
        20 * rows * columns, f"A grid of {rows:,.0f} x {columns:,.0f}", "Raise --grid."
    )
    # Rounding keeps 0.15 from being written as 0.15000000000000568.
    lat = (south + step * (np.arange(rows) + 0.5)).round(10)
    return lat, (west + step * (np.arange(columns) + 0.5)).round(10)


def chosen(options: Options, fit: Any, *, noise: bool, gridded: bool = False) -> dict[str, Any]:
    """Return the keywords that tell a fit's methods where to work.

    If the result is to be `gridded`, scattered data get a grid over them by default.
    """
    parts = fit.state.model
    source, timed = parts.source, "time" in parts.covariates
    names = [
        *parts.field_covariates,
        *(source.noise_covariates if noise else source.mean_covariates),
    ]
    if source.column and (
        noise or (source.is_size and "terms" not in options and _in_sites(options, source.column))
    ):
        names.append(source.column)
    held, needed = _held(options, fit, names, source.limit_columns if noise else ())
    if options.get("grid", AUTOMATIC) == AUTOMATIC:
        options.refuse(["bounds"], "without --grid DEGREES")
    if "sites" in options:
        options.refuse(["grid"], "with --sites")
        where = _in_file(options, fit, needed, timed)
    else:
        options.refuse(READING, "without --sites")
        if "grid" in options or (gridded and "site" in fit.field.dims):
            where = _on_grid(options, fit, needed)
        else:
            where = _keywords(fit.field, needed, timed and "at" not in options)
    where["covariates"] = where.get("covariates", {}) | held
    if "at" in options:
        return where | {"time": Every(np.array(options["at"]))}
    if timed and where.get("time") is None and "time" not in fit.field.dims:
        raise ValueError("The model has time in it. Say when, with --at or with times in --sites.")
    return where


def to_map(options: Options, fit: Any) -> dict[str, Any]:
    """Return the keywords for `fit.plot`, whatever times the file of --sites has."""
    model = fit.state.model
    held, needed = _held(options, fit, [*model.field_covariates, *model.source.mean_covariates])
    if "sites" in options:
        where = _in_file(options, fit, needed, timed=False)
        return where | {"covariates": where["covariates"] | held}
    options.refuse(READING, "without --sites")
    return _on_grid(options, fit, needed) | {"covariates": held} if held else {}


def _held(
    options: Options, fit: Any, names: Sequence[str], limits: Sequence[str] = ()
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the covariates that --hold gives, and the names of those that are still needed.

    Rasters are looked up. Groups and `limits` are read from --sites only if it has them.
    """
    held = dict(options.get("hold", ()))
    known = [name for name in dict.fromkeys([*names, *limits]) if name != "time"]
    if unknown := sorted(set(held) - set(known)):
        raise ValueError(f"--hold names {unknown}, but this prediction's covariates are {known}.")
    optional = {*fit.state.model.lookups.defaults, *limits}
    wanted = (name for name in known if name not in held)
    return held, tuple(name for name in wanted if name not in optional or _in_sites(options, name))


def _in_sites(options: Options, column: str) -> bool:
    """Tell whether a file of --sites has a column or a variable."""
    if "sites" not in options:
        return False
    request = Request.checked(**options.given(*READING))
    with unpacked(files.existing_file(options["sites"])) as file:
        if holds_arrays(file):
            with open_groups(file, request) as groups:
                names = list(groups["/"].variables)
        else:
            with naming_other_formats(file):
                headings = open_table(file, request).headings.values()
            names = [name for heading in headings for name in (heading.name, heading.text)]
    return column.casefold() in (str(name).casefold() for name in names)


def _in_file(options: Options, fit: Any, needed: tuple[str, ...], timed: bool) -> dict[str, Any]:
    """Return a file's sites, with the times that it gives unless --at gives others."""
    kinds = {name: _labels(fit.field[name]) for name in needed}
    read = partial(read_sites, options["sites"], kinds, options.given(*READING))
    if not timed or "at" not in options:
        return _keywords(read(timed), needed, timed)
    if _change_over_time(fit, needed) and "time" in (rows := read(True)).coords:
        table = pd.DataFrame({name: rows[name].to_numpy() for name in ("lat", "lon", "time")})
        if not table.duplicated().any():
            # Each site comes once, and its covariates are looked up at the times of --at.
            first = rows[~table.duplicated(["lat", "lon"]).to_numpy()]
            return _keywords(rows, needed, False) | {"lat": first["lat"], "lon": first["lon"]}
    return _keywords(read(False), needed, False)


def _change_over_time(fit: Any, names: tuple[str, ...]) -> bool:
    """Tell whether any of these covariates had several values at one of the fitted sites."""
    points = fit.state.data.rows
    place = points.places[1]
    first = np.unique(place, return_index=True)[1][place]
    return any((points.covariates[name] != points.covariates[name][first]).any() for name in names)


def _on_grid(options: Options, fit: Any, needed: tuple[str, ...]) -> dict[str, Any]:
    if needed:
        other = ", or --no-noise" if needed == (fit.state.model.source.column,) else ""
        raise ValueError(
            f"The model needs {list(needed)} at each site, which a plain grid cannot give. Use "
            f"--sites with a file that holds them, or --hold {needed[0]}=VALUE{other}."
        )
    automatic = options.get("grid", AUTOMATIC) == AUTOMATIC
    lat, lon = (None, None) if automatic else grid_axes(options)
    lat, lon, _ = fit.state.or_default_grid(lat, lon, True)
    return {"lat": lat, "lon": lon, "grid": True}


def _labels(covariate: xr.DataArray) -> set[str] | None:
    return set(covariate.to_numpy().ravel()) if covariate.dtype.kind in "OU" else None


def _keywords(field: xr.DataArray, needed: tuple[str, ...], timed: bool) -> dict[str, Any]:
    """Return a field's sites and covariates, and if `timed` any times, all with their labels."""
    time = field["time"] if timed and "time" in field.coords else None
    covariates = {name: field[name] for name in needed}
    return {"lat": field["lat"], "lon": field["lon"], "time": time, "covariates": covariates}

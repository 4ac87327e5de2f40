"""Give true latitudes and longitudes to a grid about a rotated pole, or on a map projection."""

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.coordinates import (
    AXES,
    DEGREES,
    LONG_NAMES,
    Axis,
    find_coordinate,
    is_mapped,
    likeness,
    slug,
    to_degrees,
)
from pymc_sphere.data.messages import warn
from pymc_sphere.data.missing import decode

_ROTATED = "rotated_latitude_longitude"
_CF_KEYS = ("crs_wkt", "spatial_ref", "grid_mapping_name")
# Where producers put a PROJ string, a code or WKT, outside CF.
_TEXT_KEY = re.compile(r"proj4?_?(?:text|string|str|params)|proj4|epsg(?:_code)?|crs|pyproj_srs")
_METRES = {
    "m|met(?:er|re)s?": 1.0,
    "km|kilomet(?:er|re)s?": 1e3,
    "ft|f(?:oo|ee)t": 0.3048,
    "us_survey_f(?:oo|ee)t": 1200 / 3937,
}
_RADIANS = {"rad(?:ians?)?": 1.0, "(?:u|μ|micro)rad(?:ians?)?": 1e-6}


def georeference(
    array: xr.DataArray, dataset: xr.Dataset | None = None, lat: Any = None, lon: Any = None
) -> tuple[xr.DataArray, Hashable, Hashable]:
    """Name an array's true latitude and longitude, adding them if it has only a grid mapping.

    The array is from `dataset`. The user's `lat` and `lon` may name the mapping's own axes.
    """
    named: dict[Axis, Any] = {"lat": lat, "lon": lon}
    name, mapping = _mapping(array, dataset)
    # Without its variable, the name of the mapping is all there is to go by.
    rotated = bool(re.search("(?i)rotat|ob_tran", str(mapping or name)))
    own = {axis: _own_axis(array, axis, named[axis], rotated) for axis in AXES}
    marked = any(k is not None and is_mapped(k, array[k].attrs, a) for a, k in own.items())
    # Where nothing speaks of a mapping, the user's word stands.
    if None not in own.values() and (mapping or rotated or marked or None in (lat, lon)):
        spans = {dim for axis in own.values() for dim in array[axis].dims}
        true = [k for k, c in array.coords.items() if k not in own.values() and spans & {*c.dims}]
        if all(any(likeness(k, array[k].attrs, axis) for k in true) for axis in AXES):
            return array, find_coordinate(array, "lat", true), find_coordinate(array, "lon", true)
        if rotated and not _confirm_rotated(array, own["lat"], name):
            return _unmapped(array, name), own["lat"], own["lon"]
        if mapping:
            return _converted(array, own, name, mapping)
        if name is not None:
            raise ValueError(
                f"{array.name!r} lies on the grid mapping {name!r}, but its parameters are not "
                "there. Pass ps.read the file or the whole Dataset, with that variable in it."
            )
    variables = {} if dataset is None else dataset.data_vars
    others = [k for k, v in variables.items() if k != array.name and {*v.dims} <= {*array.dims}]
    lat, lon = (named[axis] or find_coordinate(array, axis, others=others) for axis in AXES)
    return array, lat, lon


def _declared(array: xr.DataArray) -> str:
    return str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")


def _mapping(array: xr.DataArray, dataset: xr.Dataset | None) -> tuple[Hashable, dict[str, Any]]:
    """Return the name and the parameters of an array's grid mapping, as far as they are known."""

    def parameters(attrs: Mapping[Any, Any]) -> dict[str, Any]:
        if "grid_north_pole_latitude" in attrs:
            attrs = {"grid_mapping_name": _ROTATED, **attrs}
        if any(key in attrs for key in _CF_KEYS):
            return {key: _plain(value) for key, value in attrs.items()}
        texts = [str(value) for key, value in attrs.items() if _TEXT_KEY.fullmatch(slug(key))]
        return {"crs_wkt": texts[0]} if texts else {}

    variables = {**({} if dataset is None else dataset.variables), **array.coords.variables}
    # CF's long form is "mapping: x y other: lat lon".
    names: list[Any] = re.findall(r"(\S+):", _declared(array)) or _declared(array).split()
    names = names or [k for k, v in variables.items() if v.size == 1 and parameters(v.attrs)]
    found = {k: parameters(variables[k].attrs) if k in variables else {} for k in names}
    names = [k for k in names if found[k].get("grid_mapping_name") != "latitude_longitude"] or names
    if len(names) == 1 and found[names[0]]:
        return names[0], found[names[0]]
    loose = parameters(array.attrs) or parameters({} if dataset is None else dataset.attrs)
    return names[0] if len(names) == 1 else None, loose


def _plain(value: Any) -> Any:
    """Return an attribute as pyproj takes it: in Python's types, and numbers not as text."""
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else value
    return np.squeeze(value).tolist()


def _own_axis(array: xr.DataArray, axis: Axis, named: Hashable, rotated: bool) -> Hashable:
    """Name the coordinate that runs along a grid mapping's y or x, if there is one."""
    letter = {"lat": "y", "lon": "x"}[axis]

    def evidence(name: Hashable) -> int:
        attrs = array[name].attrs
        if is_mapped(name, attrs, axis):
            return 2
        if likeness(name, attrs, axis):
            lengths = any(re.fullmatch(units, slug(attrs.get("units"))) for units in _METRES)
            return lengths or (rotated and name in array.dims)
        spelled = rf"{letter}(?:c|grid|dim|_?\d)?|{'northing' if axis == 'lat' else 'easting'}"
        alike = bool(re.fullmatch(spelled, slug(name))) or slug(attrs.get("axis")) == letter
        return alike or (name == named and name in array.dims)

    names = [k for k in array.coords if named in (None, k) and evidence(k)]
    # A scalar is an axis of which one row is left, if it is marked as one.
    names = [k for k in names if array[k].ndim or is_mapped(k, array[k].attrs, axis)]
    return max(names, key=lambda k: (evidence(k), k in array.dims), default=None)


def _confirm_rotated(array: xr.DataArray, axis: Hashable, name: Hashable) -> bool:
    """Decide about axes that look like true ones. Regridding can leave a stale mapping behind."""
    attrs = array[axis].attrs
    if not likeness(axis, attrs, "lat"):
        return True
    rotated = bool(_declared(array)) and attrs.get("standard_name") != "latitude"
    read, other = ("rotated", "latitude") if rotated else ("true", "grid_latitude")
    warn(
        f"The data declare a rotated pole, {name!r}, but {axis!r} is labelled like a true "
        f"latitude. It is read as {read}. If that is wrong, set its standard_name to {other!r}."
    )
    return rotated


def _unmapped(array: xr.DataArray, name: Hashable) -> xr.DataArray:
    array = array.drop_vars([name], errors="ignore").copy(deep=False)
    for declarations in array.attrs, array.encoding:
        declarations.pop("grid_mapping", None)
    return array


def native_grid(array: xr.DataArray, dataset: xr.Dataset | None) -> tuple[Any, dict] | None:
    """Return the CRS of an array's grid mapping, and its axes in those units, if it has both."""
    name, mapping = _mapping(array, dataset)
    rotated = bool(re.search("(?i)rotat|ob_tran", str(mapping or name)))
    own = {axis: _own_axis(array, axis, None, rotated) for axis in AXES}
    if not mapping or not all(key is not None and array[key].ndim == 1 for key in own.values()):
        return None
    if rotated and not _confirm_rotated(array, own["lat"], name):
        return None
    return _native(array, own, name, mapping)[1:]


def _native(
    array: xr.DataArray, own: Mapping[Axis, Hashable], name: Hashable, mapping: dict[str, Any]
) -> tuple[Any, Any, dict[Axis, xr.Variable]]:
    """Return the transformer to true degrees, the CRS, and the axes in its units."""
    import pyproj  # It takes a while to import.

    axes = {axis: decode(array[own[axis]].variable, str(own[axis])) for axis in AXES}
    try:
        crs = pyproj.CRS.from_cf(_for_pyproj(mapping, axes["lon"]))
        transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"The grid mapping {name or mapping!r} cannot be used: {cause}. Correct it, or add the "
            "true latitudes and longitudes to the data."
        ) from error

    def native(v: xr.Variable, axis: Axis) -> np.ndarray:
        if crs.is_geographic:
            return to_degrees(v.values, own[axis], str(v.attrs.get("units", "")), axis)
        return v.values * _scale(v, own[axis], crs, mapping)

    return (
        transformer,
        crs,
        {axis: xr.Variable(v.dims, native(v, axis)) for axis, v in axes.items()},
    )


def _converted(
    array: xr.DataArray, own: Mapping[Axis, Hashable], name: Hashable, mapping: dict[str, Any]
) -> tuple[xr.DataArray, Hashable, Hashable]:
    """Add the true coordinates."""
    spans = {dim for axis in AXES for dim in array[own[axis]].dims}
    sizes = {dim: size for dim, size in array.sizes.items() if dim in spans}
    _checks.fits_in_memory(
        4 * int(np.prod(list(sizes.values()))),
        f"Locating the cells of {array.name!r}, whose sizes are {sizes},",
        "Open it with xarray, and pass a part of it.",
    )
    transformer, _, axes = _native(array, own, name, mapping)
    east, north = transformer.transform(*(axes[axis].set_dims(sizes).values for axis in AXES[::-1]))
    # Beyond the Earth's limb, a satellite's pixels come back infinite.
    coords = {
        f"true_{axis}": (
            tuple(sizes),
            np.where(np.isfinite(values), values, np.nan),
            {"standard_name": LONG_NAMES[axis], "units": DEGREES[axis]},
        )
        for axis, values in zip(AXES, (north, east), strict=True)
    }
    array = _unmapped(array, name).assign_coords(coords)
    array.encoding["coordinates"] = " ".join(coords)
    return array, "true_lat", "true_lon"


def _for_pyproj(mapping: dict[str, Any], x: xr.Variable) -> dict[str, Any]:
    """Restate the parameters where pyproj reads them otherwise than CF does."""
    if "grid_south_pole_latitude" in mapping and not mapping.get("grid_south_pole_angle"):
        # GRIB's way to state the pole, which THREDDS passes on.
        return mapping | {
            "grid_mapping_name": _ROTATED,
            "grid_north_pole_latitude": -mapping["grid_south_pole_latitude"],
            "grid_north_pole_longitude": mapping["grid_south_pole_longitude"] - 180,
        }
    metres = _factor(x, _METRES) or 1
    offsets = [key for key in ("false_easting", "false_northing") if key in mapping]
    mapping = mapping | {key: float(mapping[key]) * metres for key in offsets}
    parallel = mapping.get("standard_parallel")
    if "conic" in mapping.get("grid_mapping_name", "") and isinstance(parallel, int | float):
        # Given one parallel, it ignores the latitude of the origin.
        origin = {"latitude_of_projection_origin": parallel}
        return origin | mapping | {"standard_parallel": [parallel, parallel]}
    return mapping


def _factor(variable: xr.Variable, table: Mapping[str, float]) -> float | None:
    units = slug(variable.attrs.get("units", ""))
    return next((factor for pattern, factor in table.items() if re.fullmatch(pattern, units)), None)


def _scale(variable: xr.Variable, name: Hashable, crs: Any, mapping: Mapping[str, Any]) -> float:
    """Return what takes a projected coordinate to the units of its reference system."""
    units, metres = variable.attrs.get("units"), _factor(variable, _METRES)
    if radians := _factor(variable, _RADIANS):
        # A geostationary imager's scan angles.
        metres = radians * crs.to_cf().get("perspective_point_height", 0)
    if metres:
        return metres / crs.axis_info[0].unit_conversion_factor
    if not units and ("crs_wkt" in mapping or "spatial_ref" in mapping):
        return 1.0
    raise ValueError(
        f"{name!r} is a projected coordinate, but its units are {units!r}. Set them to 'm' or 'km'."
    )

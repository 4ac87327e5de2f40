"""Recognise latitude, longitude and time by their names and CF attributes."""

import re
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere.data.messages import listing, warn

Axis = Literal["lat", "lon"]

AXES: tuple[Axis, Axis] = "lat", "lon"
RESERVED = ("lat", "lon", "time", "site")
LONG_NAMES = {"lat": "latitude", "lon": "longitude"}
DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}

_STEMS = {"lat": "(?:lat|lats|latitudes?)", "lon": "(?:lon|lons|long|lng|longitudes?)"}
# NEMO's names, and other languages'. Weak evidence: some also mean width and length.
_FOREIGN = {
    "lat": "gphit|latitud(?:ine)?|(?:geo)?breite|breitengrad|breedtegraad",
    "lon": "glamt|longitud(?:ine)?|(?:geo)?l(?:ä|ae)nge|l(?:ä|ae)ngengrad|lengtegraad",
}
# What models and catalogues put around the stem: XLAT, GDLAT, decimalLatitude, lat_rho, latCell.
_PREFIX = r"(?:.*_|[xtcg]|g[dc]|geo(?:d|detic|g|graphic|centric)?|grid|decimal)?"
_SUFFIX = r"(?:_?(?:deg|degs|degrees?|dd|rad|radians?|rho|cell|wgs84|\d+|[123]d))?"
_DIRECTION = r"(?:_(?:[nsew]|north|south|east|west))?"
_TIME_NAMES = {"time", "times", "valid_time", "time_counter", "date", "datetime", "date_time"}
_TIME_NAMES |= {"timestamp", "year", "month", "day"}


def slug(text: object) -> str:
    """Reduce a name or a unit to lower-case words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", re.sub("[°º˚]", " degrees ", str(text)).casefold()))


def _direction(text: object) -> str:
    """Return the compass letter in degrees_north, °W or lon_west, but none for "E/W"."""
    # In the wrong code page, a degree sign is some other character outside ASCII.
    words = slug(re.sub(r"[^\x00-\x7f]+(?=[NSEWO]$)", "°", str(text)))
    # The possessive s?+ keeps the plural in "degrees" from being read as south.
    lead = r"(?:(?:l(?:at|on|ng)[a-z]*|decimal)_)?(?:deg(?:ree)?s?+_?)?(?:positive_)?"
    match = re.fullmatch(lead + r"([nsewo])(?:orth|outh|ast|est)?(?:ward)?(?:_positive)?", words)
    return match[1] if match else ""


def _is_rotated(name: Hashable, attrs: Mapping[Any, Any], axis: Axis) -> bool:
    """Tell whether a variable is this angle about a rotated pole, whatever it is called."""
    if (standard_name := slug(attrs.get("standard_name", ""))).endswith(LONG_NAMES[axis]):
        return standard_name == f"grid_{LONG_NAMES[axis]}"
    words = f"{slug(name)}_{slug(attrs.get('long_name', ''))}"
    if re.search(r"(?<![a-z])(?<!non_)rot(?:ated)?(?:_|lat|lon)", words):
        return bool(re.search(rf"(?:\b|_|rot){_STEMS[axis]}(?:\b|_)", words))
    named = re.fullmatch(f"s?r{axis}|grid_{LONG_NAMES[axis]}", slug(name))
    return bool(named) and not _direction(attrs.get("units", ""))


def is_mapped(name: Hashable, attrs: Mapping[Any, Any], axis: Axis) -> bool:
    """Tell whether a variable is a rotated angle, or a map's y (for "lat") or x."""
    letter = {"lat": "y", "lon": "x"}[axis]
    projected = slug(attrs.get("standard_name", "")).startswith(f"projection_{letter}_")
    return projected or _is_rotated(name, attrs, axis)


def check_unmapped(name: Hashable, attrs: Mapping[Any, Any], axis: Axis) -> None:
    """Refuse a rotated or projected axis as a true angle. A name alone earns only a warning."""
    if problem := _mapped_problem("", attrs, axis):
        raise ValueError(f"{name!r} {problem}")
    if _mapped_problem(name, attrs, axis):
        warn(
            f"{name!r} is named like an angle about a rotated pole, but no pole is declared, so it "
            f"is read as a true {LONG_NAMES[axis]}. If it is one, rename it {axis!r}."
        )


def _mapped_problem(name: Hashable, attrs: Mapping[Any, Any], axis: Axis) -> str | None:
    if _is_rotated(name, attrs, axis):
        kind, what = "an angle about a rotated pole", "grid_north_pole_latitude and _longitude"
    elif is_mapped(name, attrs, axis) and not slug(attrs.get("units", "")).startswith("deg"):
        kind, what = "a projected coordinate", "the projection"
    else:
        return None
    return (
        f"is {kind}, and no grid_mapping says where that lies. Pass ps.read a file or a Dataset "
        f"with true latitudes and longitudes, or with a CF grid mapping that gives {what}."
    )


def likeness(name: Hashable, attrs: Mapping[Any, Any], axis: Axis) -> int:
    """Score the evidence that a variable is this coordinate. Zero means none."""
    units = slug(attrs.get("units", ""))
    standard_name = slug(attrs.get("standard_name", ""))
    if any(_is_rotated(name, attrs, either) for either in AXES):
        return 0
    by_units = units.startswith("deg") and _direction(units) == {"lat": "n", "lon": "e"}[axis]
    by_type = slug(attrs.get("_CoordinateAxisType", "")) == axis  # Unidata's, from THREDDS.
    if standard_name == LONG_NAMES[axis] or by_units or by_type:
        score = 4
    else:
        score = int(slug(attrs.get("long_name", "")) == LONG_NAMES[axis])
    if re.fullmatch(_STEMS[axis], slug(name)):
        return score + 4
    affixed = _PREFIX + _STEMS[axis] + _SUFFIX + _DIRECTION
    return score + bool(re.fullmatch(f"{affixed}|{_FOREIGN[axis]}", slug(name)))


def find(
    variables: Mapping[Any, Any],
    axis: Axis,
    preferred: Iterable[str] = (),
    others: Iterable[Hashable] = (),
) -> Hashable:
    """Name the variable that holds a coordinate. The `preferred` names win over all the rest.

    The user could name one of the `others` instead, so an error lists them too.
    """
    scores = {name: likeness(name, v.attrs, axis) for name, v in variables.items()}
    names = [name for name in scores if scores[name]]
    names = [name for name in names if name in preferred] or names
    if len(names) > 1:
        names = [name for name in names if not _is_counter(variables[name])] or names
    best = [name for name in names if scores[name] == max(scores[n] for n in names)]
    if len(best) == 1:
        return best[0]
    problem = f"Several variables look like {LONG_NAMES[axis]}: {listing(best)}"
    if not best:
        for name, variable in variables.items():
            if mapped := _mapped_problem(name, variable.attrs, axis):
                raise ValueError(f"{name!r} {mapped}")
        everything = dict.fromkeys([*variables, *others])
        problem = f"Found no {LONG_NAMES[axis]} among {listing(everything)}"
    raise ValueError(
        f"{problem}. Name it with {axis}= in ps.read, or give the array a coordinate {axis!r}."
    )


def _is_counter(variable: Any) -> bool:
    """Tell whether a variable only numbers its rows, from 0 or from 1."""
    if getattr(variable, "ndim", 0) != 1 or variable.attrs.get("units"):
        return False
    return any(np.array_equal(variable, np.arange(variable.size) + start) for start in (0, 1))


def find_coordinate(
    array: xr.DataArray,
    axis: Axis,
    among: Iterable[Hashable] | None = None,
    others: Iterable[Hashable] = (),
) -> Hashable:
    """Name one coordinate. Where there are several, as on a staggered grid, CF says which."""
    declared = array.encoding.get("coordinates") or array.attrs.get("coordinates") or ""
    coords = {name: array[name] for name in (array.coords if among is None else among)}
    return find(coords, axis, str(declared).split(), others)


def is_dates(labels: np.ndarray) -> bool:
    """Tell whether an array holds dates, in any calendar."""
    return labels.dtype.kind == "M" or (labels.size > 0 and hasattr(labels.flat[0], "timetuple"))


def is_time_name(name: Hashable) -> bool:
    """Tell whether a dimension or a column is time by its name alone."""
    return slug(name) in _TIME_NAMES


def is_time(array: xr.DataArray, dim: Hashable) -> bool:
    """Tell whether a dimension runs over time."""
    if is_time_name(dim) or slug(dim) == "t":
        return True
    attrs = array[dim].attrs
    return (
        attrs.get("axis") == "T"
        or attrs.get("standard_name") == "time"
        or " since " in str(attrs.get("units", ""))
        or is_dates(array[dim].values)
    )


def is_vertical(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether CF's attributes mark a height, depth or pressure level."""
    return attrs.get("axis") == "Z" or "positive" in attrs


def is_clock(name: Hashable, variable: xr.Variable) -> bool:
    """Tell whether a variable holds times, decoded or not."""
    if name == "time" or " since " in str(variable.attrs.get("units", "")):
        return True
    return variable.dtype.kind in "MO" and is_dates(variable.values)


def clock_along(array: xr.DataArray, dim: Hashable) -> Hashable | None:
    """Name the coordinate that gives the time of each position along a dimension, if any does."""
    names = [n for n, v in array.coords.variables.items() if v.dims == (dim,) and is_clock(n, v)]
    return max(names, key=lambda name: (name == "time", is_time_name(name)), default=None)


def time_labels(array: xr.DataArray, dim: Hashable | None) -> Hashable | None:
    """Name the coordinate that labels the replicates, such as WRF's XTIME along its bare Time."""
    if dim is None or (dim in array.coords and not (is_time_name(dim) and _is_counter(array[dim]))):
        return dim
    return clock_along(array.drop_vars([dim], errors="ignore"), dim) or dim


def to_degrees(values: np.ndarray, name: Hashable, units: str, axis: Axis) -> np.ndarray:
    """Convert a coordinate to degrees north or east, going by its units or else its name."""
    words = slug(units.strip() or name).split("_")
    if {"m", "km", "meter", "meters", "metre", "metres"} & set(words) and units:
        raise ValueError(
            f"{name!r} is in {units}, but {LONG_NAMES[axis]} must be an angle. "
            "Convert projected coordinates to degrees."
        )
    if {"rad", "radian", "radians"} & set(words):
        values = np.degrees(values)
    if axis == "lon" and "o" in (_direction(units), _direction(name)):
        raise ValueError(
            f"{name!r} is labelled O, which is east in some languages and west in others. "
            "Label it E or W."
        )
    backwards = {"lat": "s", "lon": "w"}[axis]
    if backwards in (_direction(units), _direction(name)):
        if np.any(values < 0) and not np.any(values > 0):
            raise ValueError(
                f"{name!r} is labelled as degrees {backwards.upper()}, yet its values are "
                f"negative, so their sign is unclear. Label it {DEGREES[axis]}, or drop the signs."
            )
        values = -values
    return values


def states_angle(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether units say degrees or radians. Empty units, "1" and "unknown" do not."""
    units = attrs.get("units", "")
    return bool(re.search("deg|rad", slug(units)) or _direction(units))


def warn_if_radians(lat: np.ndarray, lon: np.ndarray) -> None:
    """Warn if coordinates without units all fall in the small patch that radians would."""
    inside = np.all(np.abs(lat) < np.pi / 2 + 1e-3) and np.all(np.abs(lon) < 2 * np.pi + 1e-3)
    if inside and np.any(lat % 0.25) and np.any(lon % 0.25):
        warn(
            f"lat spans {lat.min():.3g} to {lat.max():.3g} and lon {lon.min():.3g} to "
            f"{lon.max():.3g}, which look like radians but are read as degrees. Convert them with "
            "np.degrees, or state their units as 'radians' or 'degrees'."
        )


def same_labels(first: ArrayLike, second: ArrayLike) -> bool:
    """Say whether two lists of labels agree. Text matches the object that it was made from."""
    ours, theirs = pd.Index(np.ravel(first)), pd.Index(np.ravel(second))
    return ours.equals(theirs) or list(map(str, ours)) == list(map(str, theirs))


def same_degrees(first: ArrayLike, second: ArrayLike) -> bool:
    """Say whether two arrays of angles agree, to single precision and up to whole turns."""
    if np.shape(first) != np.shape(second):
        return False
    return np.allclose((np.asarray(first) - np.asarray(second) + 180) % 360, 180, 0, 1e-4)

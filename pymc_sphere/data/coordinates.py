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

LONG_NAMES = {"lat": "latitude", "lon": "longitude"}
DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}

_STEMS = {"lat": "(?:lat|lats|latitudes?)", "lon": "(?:lon|lons|long|lng|longitudes?)"}
# What models and catalogues put around the stem: XLAT, geolat, decimalLatitude, lat_rho, latCell.
_PREFIX = r"(?:.*_|[xtcg]|geo|decimal)?"
_SUFFIX = r"(?:_?(?:deg|degs|degrees?|dd|rad|radians?|rho|cell|wgs84|\d+))?"
_DIRECTION = r"(?:_(?:[nsew]|north|south|east|west))?"
_TIME_NAMES = {"time", "times", "valid_time", "time_counter", "date", "datetime", "date_time"}
_TIME_NAMES |= {"timestamp", "year", "month", "day"}


def slug(text: object) -> str:
    """Reduce a name or a unit to lower-case words joined by underscores."""
    return "_".join(re.findall(r"[^\W_]+", re.sub("[°º˚]", " degrees ", str(text)).casefold()))


def _direction(text: object) -> str:
    """Return the compass letter in degrees_north, °W or lon_west, but none for "E/W"."""
    # The possessive s?+ keeps the plural in "degrees" from being read as south.
    lead = r"(?:(?:l(?:at|on|ng)[a-z]*|decimal)_)?(?:deg(?:ree)?s?+_?)?"
    match = re.fullmatch(lead + r"([nsew])(?:orth|outh|ast|est)?", slug(text))
    return match[1] if match else ""


def likeness(name: Hashable, attrs: Mapping[Any, Any], axis: Axis) -> int:
    """Score the evidence that a variable is this coordinate. Zero means none."""
    units = slug(attrs.get("units", ""))
    standard_name = slug(attrs.get("standard_name", ""))
    by_units = units.startswith("deg") and _direction(units) == {"lat": "n", "lon": "e"}[axis]
    if standard_name == LONG_NAMES[axis] or by_units:
        score = 4
    else:
        score = int(slug(attrs.get("long_name", "")) == LONG_NAMES[axis])
    if re.fullmatch(_STEMS[axis], slug(name)):
        return score + 4
    return score + bool(re.fullmatch(_PREFIX + _STEMS[axis] + _SUFFIX + _DIRECTION, slug(name)))


def find(variables: Mapping[Any, Any], axis: Axis, preferred: Iterable[str] = ()) -> Hashable:
    """Name the variable that holds a coordinate. The `preferred` names win over all others."""
    scores = {name: likeness(name, v.attrs, axis) for name, v in variables.items()}
    names = [name for name in scores if scores[name]]
    names = [name for name in names if name in preferred] or names
    best = [name for name in names if scores[name] == max(scores[n] for n in names)]
    if len(best) == 1:
        return best[0]
    problem = f"Several variables look like {LONG_NAMES[axis]}: {listing(best)}"
    if not best:
        problem = f"Found no {LONG_NAMES[axis]} among {listing(variables)}"
    raise ValueError(
        f"{problem}. Name it with {axis}= in ps.read, or give the array a coordinate {axis!r}."
    )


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


def to_degrees(values: np.ndarray, name: Hashable, units: str, axis: Axis) -> np.ndarray:
    """Convert a coordinate to degrees north or east, going by its units or else its name."""
    words = slug(units or name).split("_")
    if {"m", "km", "meter", "meters", "metre", "metres"} & set(words) and units:
        raise ValueError(
            f"{name!r} is in {units}, but {LONG_NAMES[axis]} must be an angle. "
            "Convert projected coordinates to degrees."
        )
    if {"rad", "radian", "radians"} & set(words):
        values = np.degrees(values)
    backwards = {"lat": "s", "lon": "w"}[axis]
    if backwards in (_direction(units), _direction(name)):
        if np.any(values < 0) and not np.any(values > 0):
            raise ValueError(
                f"{name!r} is labelled as degrees {backwards.upper()}, yet its values are "
                f"negative, so their sign is unclear. Label it {DEGREES[axis]}, or drop the signs."
            )
        values = -values
    return values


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

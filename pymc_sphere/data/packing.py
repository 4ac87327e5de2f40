"""What a file declares about its stored numbers: fill values and a valid range.

Both refer to the numbers before unpacking. xarray unpacks first, and knows nothing of default fills
or ranges, so they are carried over to the unpacked values by way of the variable's encoding.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
RANGES = ("valid_range", "valid_min", "valid_max")
# What NetCDF leaves in unwritten cells. Bytes have too few values to spare one.
_DEFAULT_FILLS: dict[str, float] = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_DEFAULT_FILLS |= dict.fromkeys(["f4", "f8"], 15.0 * 2**119)


def unpack(dataset: xr.Dataset) -> xr.Dataset:
    """Apply the CF attributes for masking and packing, lazily, and leave time as it is."""
    # xarray cannot decode pandas' own types, such as categories.
    apart = {k: v for k, v in dataset.variables.items() if not isinstance(v.dtype, np.dtype)}
    coords = list(dataset.coords)
    dataset, computed = dataset.drop_vars(list(apart)).copy(), []
    for name, variable in dataset.variables.items():
        attrs, dtype = variable.attrs, variable.dtype
        if "dtype" not in variable.encoding and not any(key in attrs for key in PACKING):
            computed.append(name)
        if dtype.kind in "iuf" and "missing_value" in attrs:
            codes = _codes(attrs.pop("missing_value"), dtype)
            if codes.size:
                attrs["missing_value"] = codes[0] if codes.size == 1 else codes
        if dtype.kind in "iu" and (keys := {"scale_factor", "add_offset"} & set(attrs)):
            scale, offset = _scaling(attrs)
            # Single precision would merge neighbouring integers, and so a fill with data.
            if abs(offset) > (2**21 - 256**dtype.itemsize) * abs(scale):
                attrs.update({key: _numbers(attrs[key]).astype(float)[0] for key in keys})
    with warnings.catch_warnings():
        # Two different fill values are no cause for concern: both are masked.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    for name in computed:
        # Arithmetic drops the encoding but keeps the attributes, whose range is then stale.
        dataset.variables[name].encoding.pop("dtype", None)
    return dataset.assign(apart).set_coords(coords) if apart else dataset


class _Storage:
    """How a variable's numbers were stored, going by its encoding."""

    def __init__(self, encoding: Mapping[Any, Any]) -> None:
        self.encoding, self.stored = encoding, encoding["dtype"]
        self.scale, self.offset = _scaling(encoding)
        self.packed = (self.scale, self.offset) != (1, 0)
        self.unsigned = str(encoding.get("_Unsigned")) if self.stored.kind in "iu" else ""
        kind = {"true": "u", "false": "i"}.get(self.unsigned.lower(), self.stored.kind)
        self.meant = np.dtype(f"{kind}{self.stored.itemsize}")

    def explains(self, values: Array) -> bool:
        """Tell whether values can have been unpacked so. Arithmetic in place keeps the encoding."""
        if self.meant.kind == "f":
            return True
        sample = values.flat[:: max(1, values.size // 1000)]
        steps = (sample[np.isfinite(sample)] - self.offset) / self.scale
        rounding = 3e-7 * (np.abs(steps) + abs(self.offset / self.scale))
        return bool(np.all(np.abs(steps - np.round(steps)) <= 0.01 + rounding))

    def resigned(self, values: Array) -> Array:
        """Honour _Unsigned = "True", of which xarray knows only the lower-case spelling."""
        if self.unsigned == "true" or (self.stored.kind, self.meant.kind) != ("i", "u"):
            return values
        negative = (values - self.offset) / self.scale < -0.5
        return np.where(negative, values + 256.0**self.stored.itemsize * self.scale, values)

    def fills(self) -> Array:
        """Return the stored numbers that mark missing data."""
        encoding, default = self.encoding, _DEFAULT_FILLS.get(self.stored.str[1:], np.nan)
        # Zarr 3 has a fill value of its own, but 0 is only its default.
        fills = [encoding.get("_FillValue", default), encoding.get("fill_value") or []]
        codes = [*map(_numbers, fills), _codes(encoding.get("missing_value", []), self.stored)]
        return np.concatenate([self._held(numbers) for numbers in codes])

    def limits(self, attrs: Mapping[Any, Any]) -> dict[str, Array]:
        """Return the attributes of the valid range that can refer to stored numbers."""
        limits = {}
        for key in RANGES:
            stated = _numbers(attrs.get(key, []))
            held = self._held(stated)
            whole = len(held) == len(stated) == (2 if key == "valid_range" else 1)
            if whole and not self._looks_unpacked(stated):
                limits[key] = held
        return limits

    def interval(self, number: float) -> tuple[float, float]:
        """Return the least and the greatest value that unpacking can make of a stored number."""
        value = number * self.scale + self.offset
        if not np.isfinite(number):
            slack = 0.0
        elif self.meant.kind == "f":
            slack = self.packed * 2e-7 * (abs(number * self.scale) + abs(self.offset))
        else:
            slack = abs(self.scale) * max(0.49, 2e-16 * abs(number))
        return value - slack, value + slack

    def _held(self, numbers: np.ndarray) -> Array:
        """Keep the numbers that the type can hold, signed or not."""
        with np.errstate(invalid="ignore", over="ignore"):
            stored = numbers.astype(self.stored)
            meant = stored.astype(self.meant)
        return meant[(meant == numbers) | (stored == numbers)].astype(float)

    def _looks_unpacked(self, limits: np.ndarray) -> bool:
        """Against CF, NCEP and others give the range of packed integers in unpacked floats."""
        if limits.dtype.kind != "f" or self.meant.kind == "f" or not self.packed:
            return False
        packed, room = (limits - self.offset) / self.scale, np.iinfo(self.meant)
        return room.min - 1 <= packed.min() and packed.max() <= room.max + 1


def mask_declared(values: Array, attrs: dict, encoding: Mapping[Any, Any], name: str) -> Array:
    """Mask unpacked values as netCDF4 masks stored ones. Remove from `attrs` the limits applied."""
    stored = encoding.get("dtype")
    if not isinstance(stored, np.dtype) or stored.kind not in "iuf" or not values.size:
        return values
    storage = _Storage(encoding)
    if not storage.scale or not storage.explains(values):
        return values
    values = storage.resigned(values)
    least, most = extremes(values)
    for low, high in map(storage.interval, storage.fills()):
        if low <= most and high >= least:
            values = np.where((values >= low) & (values <= high), np.nan, values)

    if not (limits := storage.limits(attrs)):
        return values
    for key in RANGES if "valid_range" in limits else limits:
        attrs.pop(key, None)
    lower, upper = _ends(limits) if storage.scale > 0 else _ends(limits)[::-1]
    low, high = storage.interval(lower)[0], storage.interval(upper)[1]
    if (least < low or most > high) and (outside := (values < low) | (values > high)).any():
        warn(
            f"{_describe(name, values[outside])} They are read as missing. If the range is wrong, "
            f"open the file with xarray, delete its {' and '.join(limits)}, and pass that."
        )
        values = np.where(outside, np.nan, values)
    return values


def warn_if_invalid(field: xr.DataArray, attrs: Mapping[Any, Any]) -> None:
    """Warn of values outside a range that `mask_declared` could not trust."""
    low, high = _ends({key: _numbers(attrs[key]) for key in RANGES if key in attrs})
    if (np.isinf(low) and np.isinf(high)) or "suspected_missing" in field.attrs:
        return
    slack = 1e-6 * max(abs(end) for end in (low, high) if np.isfinite(end))
    outside = field.values[(field.values < low - slack) | (field.values > high + slack)]
    if outside.size:
        codes = [float(f"{code:.9g}") for code in np.unique(outside)[:11]]
        remedy = f"pass missing={codes} to ps.read" if len(codes) <= 10 else "replace them with NaN"
        warn(f"{_describe(repr(field.name), outside)} If they mark missing data, {remedy}.")


def extremes(values: Array) -> Array:
    """Return the least and the greatest value, or NaN if there is none."""
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])


def _describe(name: str, outside: Array) -> str:
    return (
        f"{name} has {outside.size} values outside its declared valid range, from "
        f"{outside.min():g} to {outside.max():g}."
    )


def _ends(limits: Mapping[str, np.ndarray]) -> Array:
    if len(limits.get("valid_range", ())) == 2:
        return limits["valid_range"].astype(float)
    low, high = limits.get("valid_min", ()), limits.get("valid_max", ())
    return np.array([max([-np.inf, *low]), min([np.inf, *high])], dtype=float)


def _scaling(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    scale, offset = (_numbers(attrs.get(key, [])) for key in ("scale_factor", "add_offset"))
    return float(scale[0]) if scale.size else 1.0, float(offset[0]) if offset.size else 0.0


def _numbers(attribute: Any) -> np.ndarray:
    """Read an attribute's numbers, even from text. Text such as "N/A" holds none."""
    numbers = np.ravel(attribute)
    try:
        return numbers if numbers.dtype.kind in "iuf" else numbers.astype(float)
    except (TypeError, ValueError):
        return np.empty(0)


def _codes(declared: Any, dtype: np.dtype) -> np.ndarray:
    """Make a `missing_value` match the data, if it is text or has another precision."""
    codes = _numbers(declared)
    if dtype.kind != "f":
        return codes
    # By way of text, a single-precision -999.9 gives the double -999.9.
    spellings = [codes.astype(float), codes.astype(str).astype(float)]
    with np.errstate(over="ignore"):
        return np.unique(np.concatenate(spellings).astype(dtype))

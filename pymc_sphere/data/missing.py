"""Turn the many spellings of a missing value into NaN."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array, as_floats

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# Fill values that files often leave undeclared. Everything from _HUGE up is one too.
_FILLS = (1e20, -1e20, 9.999e20)
_HUGE = 9.9e29
# These could be data, so they only earn a warning.
_SENTINELS: tuple[float, ...] = (
    99,
    99.9,
    99.99,
    999,
    999.9,
    999.99,
    9999,
    9999.9,
    99999,
    999999,
    32767,
    32768,
)
_SENTINELS += (9999.99, 99999.9, 65535, 9.99e8, 1e10, 1e15, 2147483647)


def equals_any(values: Array, targets: Sequence[float] | Array) -> np.ndarray:
    """Mark the values that equal a target, also after a trip through single precision."""
    found = np.zeros(values.shape, dtype=bool)
    for target in targets:
        found |= (values == target) | (np.abs(values - target) < 1e-7 * abs(target))
    return found


def decode(variable: xr.Variable, name: str) -> xr.Variable:
    """Convert to float64, unpacked, with NaN for declared and unmistakable fill values."""
    if any(key in variable.attrs for key in _PACKING):
        raw = variable.to_base_variable().drop_encoding()
        variable = unpack(xr.Dataset({"raw": raw})).variables["raw"]
    values = variable.values
    if values.dtype != np.float64:
        values = as_floats(values, name)
    if values.size and np.any(np.abs(_extremes(values)) > 1e19):
        size = np.abs(values)
        fills = equals_any(values, _FILLS) | ((size > _HUGE) & np.isfinite(size))
        values = np.where(fills, np.nan, values)
    return xr.Variable(variable.dims, values, dict(variable.attrs))


def _extremes(values: Array) -> Array:
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])


def unpack(dataset: xr.Dataset) -> xr.Dataset:
    """Apply the CF attributes for masking and packing, and leave time as it is."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if variable.dtype.kind in "iuf" and "missing_value" in variable.attrs:
            _retype_missing_value(variable)
    with warnings.catch_warnings():
        # Two different fill values are no cause for concern: both are masked.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def _retype_missing_value(variable: xr.Variable) -> None:
    """Make a `missing_value` match the data, if it is text or has another precision."""
    declared = np.ravel(variable.attrs.pop("missing_value"))
    # Text such as "N/A" matches no number.
    with suppress(ValueError), np.errstate(over="ignore"):
        if variable.dtype.kind == "f":
            # By way of text, a single-precision -999.9 gives the double -999.9.
            spellings = [declared.astype(float), declared.astype(str).astype(float)]
            declared = np.unique(np.concatenate(spellings).astype(variable.dtype))
        elif declared.dtype.kind not in "iuf":
            declared = declared.astype(float)
        variable.attrs["missing_value"] = declared[0] if len(declared) == 1 else declared


def warn_if_invalid(field: xr.DataArray, encoding: Mapping[Any, Any]) -> None:
    """Warn of values outside the valid range. Too many files get it wrong for it to be applied."""
    attrs = field.attrs
    limits = attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max")])
    limits = np.ravel([np.inf if limit is None else limit for limit in np.ravel(limits)])
    if limits.dtype.kind not in "iuf" or len(limits) != 2 or np.isinf(limits).all():
        return
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    # CF states the range in packed units, but many files state it unpacked. Allow both.
    ends = np.append(limits, limits * np.float64(scale) + offset)
    keys = [key for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
    if all(np.asarray(attrs[key]).dtype.kind in "iu" for key in keys):
        ends = ends[2:]
    slack = 1e-6 * np.abs(ends[np.isfinite(ends)]).max()
    outside = field.values[
        (field.values < ends.min() - slack) | (field.values > ends.max() + slack)
    ]
    if outside.size and "suspected_missing" not in attrs:
        codes = [float(f"{code:.9g}") for code in np.unique(outside)[:11]]
        remedy = f"pass missing={codes} to ps.read" if len(codes) <= 10 else "replace them with NaN"
        warn(
            f"{field.name!r} has {outside.size} values outside its declared valid range, from "
            f"{outside.min():g} to {outside.max():g}. If they mark missing data, {remedy}."
        )


def flag_sentinels(variable: xr.Variable, name: str) -> None:
    """Warn about numbers such as -999 far outside the data, once: an attribute records them."""
    if "suspected_missing" in variable.attrs:
        return
    values = variable.values.ravel()
    sentinels = np.array([*_SENTINELS, *np.negative(_SENTINELS)])
    if not equals_any(_extremes(values), sentinels).any():
        return
    counts = {s: np.count_nonzero(equals_any(values, [s])) for s in sentinels}
    rest = values[np.isfinite(values) & ~equals_any(values, [s for s in counts if counts[s]])]
    if rest.size < 2:
        return
    low, high = rest.min(), rest.max()
    suspects = []
    for sentinel, count in counts.items():
        gap = max(low - sentinel, sentinel - high)
        far = gap > (high - low) * (1 if count > 1 else 10)
        if count and (far or sentinel < 0 <= low):
            suspects.append(float(sentinel))
    if suspects:
        variable.attrs["suspected_missing"] = suspects
        shown = ", ".join(f"{s:.10g}" for s in suspects)
        option = shown if len(suspects) == 1 else f"[{shown}]"
        warn(
            f"{name} holds {shown} in {sum(counts[s] for s in suspects)} places, far outside its "
            f"other values ({low:g} to {high:g}). If that marks missing data, pass "
            f"missing={option} to ps.read, or replace it with NaN."
        )

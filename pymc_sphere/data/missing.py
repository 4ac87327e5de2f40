"""Turn the many spellings of a missing value into NaN."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array, as_floats

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# Fill values that files often leave undeclared. Everything from _HUGE up is one too.
_FILLS = (1e20, -1e20, 9.999e20)
_HUGE = 9.9e29
# These could be data, so they only earn a warning.
_SENTINELS = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768)


def equals_any(values: Array, targets: Sequence[float] | Array) -> np.ndarray:
    """Mark the values that equal a target, also after a trip through single precision."""
    found = np.zeros(values.shape, dtype=bool)
    for target in targets:
        found |= (values == target) | (np.abs(values - target) <= 1e-7 * abs(target))
    return found


def decode(variable: xr.Variable, name: str) -> xr.Variable:
    """Convert to float64, unpacked, with NaN for declared and unmistakable fill values."""
    if any(key in variable.attrs for key in _PACKING):
        raw = variable.to_base_variable().drop_encoding()
        variable = unpack(xr.Dataset({"raw": raw})).variables["raw"]
    values = variable.values
    if values.dtype != np.float64:
        values = as_floats(values, name)
    size = np.abs(values)
    if np.any(size > 1e19):
        fills = equals_any(values, _FILLS) | ((size > _HUGE) & np.isfinite(size))
        values = np.where(fills, np.nan, values)
    return xr.Variable(variable.dims, values, dict(variable.attrs))


def unpack(dataset: xr.Dataset) -> xr.Dataset:
    """Apply the CF attributes for masking and packing, and leave time as it is."""
    with warnings.catch_warnings():
        # Two different fill values are no cause for concern: both are masked.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)


def flag_sentinels(variable: xr.Variable, name: str) -> None:
    """Warn about numbers such as -999 far outside the data, once: an attribute records them."""
    if "suspected_missing" in variable.attrs:
        return
    values = variable.values.ravel()
    sentinels = np.array([*_SENTINELS, *np.negative(_SENTINELS)])
    extremes = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    if not equals_any(extremes, sentinels).any():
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
        shown = ", ".join(f"{s:g}" for s in suspects)
        option = shown if len(suspects) == 1 else f"[{shown}]"
        warn(
            f"{name} holds {shown} in {sum(counts[s] for s in suspects)} places, far outside its "
            f"other values ({low:g} to {high:g}). If that marks missing data, pass "
            f"missing={option} to ps.read, or replace it with NaN."
        )

"""Turn the many spellings of a missing value into NaN."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_sphere.data.messages import warn
from pymc_sphere.data.packing import PACKING, RANGES, extremes, mask_declared, unpack
from pymc_sphere.sphere.sites import Array, as_floats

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
    is_axis = isinstance(variable, xr.IndexVariable) or variable.dims == (name,)
    if any(key in variable.attrs for key in PACKING):
        raw = variable.to_base_variable().drop_encoding()
        variable = unpack(xr.Dataset({"raw": raw})).variables["raw"]
    values = variable.values
    if values.dtype != np.float64:
        values = as_floats(values, name)
    attrs = dict(variable.attrs)
    if is_axis:
        # An axis has no gaps. Its range is often left over from another longitude convention.
        attrs = {key: value for key, value in attrs.items() if key not in RANGES}
    values = mask_declared(values, attrs, variable.encoding, name)
    if values.size and np.any(np.abs(extremes(values)) > 1e19):
        size = np.abs(values)
        fills = equals_any(values, _FILLS) | ((size > _HUGE) & np.isfinite(size))
        values = np.where(fills, np.nan, values)
    return xr.Variable(variable.dims, values, attrs)


def flag_sentinels(variable: xr.Variable, name: str) -> None:
    """Warn about numbers such as -999 far outside the data, once: an attribute records them."""
    if "suspected_missing" in variable.attrs:
        return
    values = variable.values.ravel()
    sentinels = np.array([*_SENTINELS, *np.negative(_SENTINELS)])
    if not equals_any(extremes(values), sentinels).any():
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

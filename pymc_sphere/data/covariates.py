"""A covariate holds float64 numbers, or the labels of categories with "" for a missing one."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._text import decode_label
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.missing import decode

#: The attribute of a coordinate that was a dim before stacking, and so only indexes the cells.
STACKED = "stacked_dim"

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
_LABELS = ("string", "bytes", "mixed-integer")


def as_covariate(variable: xr.Variable, name: str) -> xr.Variable | None:
    """Convert to numbers or to labels. Anything else, such as dates, gives None."""
    if variable.dtype.kind in "biuf" and isinstance(variable.dtype, np.dtype):
        numbers = decode(variable, name)
        if enum := (getattr(variable.encoding.get("dtype"), "metadata", None) or {}).get("enum"):
            flags = {"flag_values": list(enum.values()), "flag_meanings": " ".join(enum)}
            numbers.attrs = flags | numbers.attrs
        return numbers
    if variable.dtype.kind not in "biufOSUT":
        return None
    named = isinstance(variable.dtype, pd.CategoricalDtype)
    codes, distinct = pd.factorize(np.asarray(variable.data, dtype=object).ravel())
    kind = pd.api.types.infer_dtype(distinct)
    # The code of a missing entry, -1, picks the last of the table.
    if kind in _NUMBERS and not named:
        table = np.append(distinct.astype(float), np.nan)
    elif kind in _LABELS or named:
        table = np.array([*map(as_text, distinct), ""], dtype=object)
    else:
        return None
    result = xr.Variable(variable.dims, table[codes].reshape(variable.shape), variable.attrs)
    return result if table.dtype == object else decode(result, name)


def warn_if_codes(covariate: xr.DataArray) -> None:
    """Warn of numbers that stand for categories. Two give the same model either way."""
    meanings, name = str(covariate.attrs.get("flag_meanings", "")).split(), covariate.name
    if covariate.dtype.kind == "f" and len(meanings) > 2:
        warn(
            f"The covariate {name!r} holds codes for {listing(meanings)}, and is fitted as a "
            f"number. To fit categories, make it text: with codes = field[{name!r}], set "
            f"field[{name!r}] = codes.fillna(0).astype(int).astype(str).where(codes.notnull())."
        )


def as_text(label: object) -> str:
    """Return a label as text, without the padding that files of fixed width add."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)  # pandas makes floats of whole numbers beside a gap.
    elif isinstance(label, bytes):
        label = decode_label(label)
    return str(label).strip(" \0")

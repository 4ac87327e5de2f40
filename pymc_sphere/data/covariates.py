"""A covariate holds float64 numbers, or the labels of categories with "" for a missing one."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.missing import decode

_NUMBERS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal", "empty")
_LABELS = ("string", "bytes", "mixed-integer")


def as_covariate(variable: xr.Variable, name: str) -> xr.Variable | None:
    """Convert to numbers or to labels. Anything else, such as dates, gives None."""
    if variable.dtype.kind in "biuf" and isinstance(variable.dtype, np.dtype):
        numbers, meanings = decode(variable, name), _meanings(variable)
        # Two categories give the same model as their numbers do.
        return _named(numbers, meanings) if len(meanings) > 2 else numbers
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


def _meanings(variable: xr.Variable) -> dict[float, str]:
    """Return the categories that integers stand for, by a NetCDF enum or by CF's flag_meanings."""
    stored, attrs = variable.encoding.get("dtype"), variable.attrs
    stored = stored if isinstance(stored, np.dtype) else variable.dtype
    if enum := (stored.metadata or {}).get("enum"):
        return {float(code): label for label, code in enum.items()}
    if stored.kind not in "iu" or "flag_masks" in attrs:
        return {}
    codes = re.findall(r"-?[\d.]+", " ".join(map(str, np.ravel(attrs.get("flag_values", [])))))
    labels = " ".join(np.ravel(attrs.get("flag_meanings", ""))).split()
    return dict(zip(map(float, codes), labels, strict=True)) if len(codes) == len(labels) else {}


def _named(numbers: xr.Variable, meanings: dict[float, str]) -> xr.Variable:
    codes, distinct = pd.factorize(numbers.values.ravel())
    table = np.array([*(meanings.get(code, as_text(code)) for code in distinct), ""], dtype=object)
    attrs = {key: value for key, value in numbers.attrs.items() if not key.startswith("flag_")}
    return xr.Variable(numbers.dims, table[codes].reshape(numbers.shape), attrs)


def as_text(label: object) -> str:
    """Return a label as text, without the padding that files of fixed width add."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)  # pandas makes floats of whole numbers beside a gap.
    elif isinstance(label, bytes):
        raw = label
        try:
            label = raw.decode()
        except UnicodeDecodeError:
            label = raw.decode("latin-1")
    return str(label).strip(" \0")

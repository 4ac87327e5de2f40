"""Coefficients that take a quarter of the room in a file, and come back exactly.

Fresh draws of them are rounded to single precision, which is far below their Monte Carlo error. A
file then holds them so, and leaves out the variables that follow from them.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.engine.bound import BoundModel

# The posterior's attribute that lists all its variables, if a file has left some out.
_ORDER = "all_variables"


def rounded(model: BoundModel, posterior: xr.Dataset) -> xr.Dataset:
    """Round fresh draws of the coefficients, and bring what follows from them into line."""
    for sources, derive in model.derivations:
        if all(name in posterior for name in sources):
            single = {name: _single(posterior[name].variable) for name in sources}
            if all(np.allclose(x, posterior[k], rtol=1e-7, atol=0) for k, x in single.items()):
                posterior = posterior.assign(single)
                posterior = posterior.assign(derive(posterior))
    return posterior


def packed(model: BoundModel, posterior: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return what a file must hold of a posterior, and the encoding. Edited draws stay whole."""
    order, encoding = list(posterior), {}
    for sources, derive in model.derivations:
        if all(name in posterior for name in sources):
            same = [k for k, x in derive(posterior).items() if _is(posterior.variables.get(k), x)]
            posterior = posterior.drop_vars(same)
            for name in sources:
                if _is(values := posterior[name].variable, _single(values)):
                    encoding[name] = {"dtype": "float32", "zlib": True, "complevel": 1}
    if encoding or len(posterior) < len(order):
        posterior = posterior.assign_attrs({_ORDER: json.dumps([order, list(encoding)])})
    return posterior, encoding


def unpacked(model: BoundModel, posterior: xr.Dataset) -> xr.Dataset:
    """Undo `packed`."""
    if _ORDER not in posterior.attrs:
        return posterior
    order, single = json.loads((posterior := posterior.copy()).attrs.pop(_ORDER))
    posterior = posterior.assign({name: posterior[name].astype(float) for name in single})
    for sources, derive in model.derivations:
        if all(name in posterior for name in sources):
            lost = {k: x for k, x in derive(posterior).items() if k in order and k not in posterior}
            posterior = posterior.assign(lost)
    return posterior[[name for name in order if name in posterior]].assign_coords(posterior.coords)


def _single(values: xr.Variable) -> xr.Variable:
    with np.errstate(over="ignore"):
        return values.astype(np.float32).astype(float)


def _is(found: xr.Variable | None, wanted: xr.Variable) -> bool:
    return found is not None and found.dtype == float and found.identical(wanted)

"""A fit as one NetCDF file. docs/reference/saved-fits.md describes the layout."""

import json
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_sphere import __version__
from pymc_sphere._files import replacing
from pymc_sphere.data.coordinates import DEGREES, LONG_NAMES
from pymc_sphere.data.provenance import Provenance, provenance_of, with_provenance
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.fits.compact import packed
from pymc_sphere.inference.accuracy import Accuracy

FORMAT = "pymc-sphere fit"
FORMAT_VERSION = 3
_GROUP = "pymc_sphere"
_ACCURACIES = "accuracy", "presence_accuracy"
# An option with more numbers than this, such as a raster, is compressed.
_LARGE = 10_000


class Stored(NamedTuple):
    """What a file holds."""

    #: The model as JSON values, and the arrays that those name.
    description: dict
    arrays: dict
    field: xr.DataArray
    #: The draws, or the estimates.
    results: xr.DataTree
    #: What was measured of the model's predictions, and then of any part for presence.
    accuracies: list[Accuracy | None]


def write(
    path: str | PathLike[str],
    model: BoundModel,
    field: xr.DataArray,
    idata: xr.DataTree,
    accuracies: list[Accuracy | None],
) -> None:
    """Write a fit, whole or not at all."""
    groups = {node.path: _storable(node.to_dataset(inherit=False)) for node in idata.subtree}
    encoding = {}
    if (name := "/posterior") in groups:
        groups[name], encoding[name] = packed(model, groups[name])
    groups["/"].attrs |= {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
    }
    arrays: dict[str, xr.Variable] = {}
    about: dict[str, Any] = {"model": model.describe(arrays)}
    about |= {k: x and x._asdict() for k, x in zip(_ACCURACIES, accuracies, strict=False)}
    groups[f"/{_GROUP}"] = xr.Dataset(arrays, attrs={k: json.dumps(x) for k, x in about.items()})
    encoding[f"/{_GROUP}"] = {k: {"zlib": True} for k, x in arrays.items() if x.size > _LARGE}
    groups[f"/{_GROUP}/field"] = _pack(field)
    with replacing(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="netcdf4", encoding=encoding)


def read(path: str | PathLike[str]) -> Stored:
    """Read a fit's file, of any format version."""
    source = Path(path).expanduser().resolve()
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with xr.open_datatree(source, engine="netcdf4", decode_timedelta=True) as opened:
            _check_format(opened.attrs, path)
            tree = opened.load()
    except (OSError, RuntimeError) as error:
        if isinstance(error, PermissionError):
            raise
        raise ValueError(
            f"{path} is damaged, or is not a file that Fit.save wrote: {error}"
        ) from error
    own = tree[_GROUP]
    description = json.loads(own.attrs["model"])
    arrays = {str(name): values.to_numpy() for name, values in own.data_vars.items()}
    if tree.attrs["format_version"] == 1:
        description = _from_version_1(description, arrays)
    idata = tree.drop_nodes(_GROUP)
    idata.attrs = {
        k: v for k, v in tree.attrs.items() if k not in ("format", "format_version", "written_by")
    }
    measured = [json.loads(own.attrs.get(name, "null")) for name in _ACCURACIES]
    field = _unpack(own["field"].to_dataset())
    return Stored(description, arrays, field, idata, [x and Accuracy(**x) for x in measured])


def _from_version_1(description: dict, arrays: dict) -> dict:
    """Version 1 held one term. Its arrays were the needlets' nodes, and nothing pointed to them."""
    nodes = [
        [int(name.removeprefix("nodes_")), {"class": "array", "name": name}] for name in arrays
    ]
    if nodes:
        return description | {"nodes": {"class": "mapping", "items": nodes}}
    # The first Matérns were all exact, and did not say so.
    return {"neighbors": None} | description if description["class"] == "Matern" else description


def _check_format(attrs: dict, path: str | PathLike[str]) -> None:
    if attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is not a file that Fit.save wrote. To read data, use ps.read.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {attrs['format_version']}, and this pymc-sphere reads up "
            f"to {FORMAT_VERSION}. Upgrade pymc-sphere."
        )


def _pack(field: xr.DataArray) -> xr.Dataset:
    """Store a field. Users' names and attributes go in JSON, as NetCDF forbids or acts on some."""
    others = [name for name in field.coords if name not in ("lat", "lon", "time", "site")]
    about = {
        "name": field.name,
        "attrs": field.attrs,
        "coords": others,
        "coord_attrs": [[name, coord.attrs] for name, coord in field.coords.items()],
        "provenance": provenance_of(field),
    }
    packed = field.drop_attrs().rename({name: f"coord_{k}" for k, name in enumerate(others)})
    # For other programs' sake. `_unpack` does not read these.
    for axis, units in DEGREES.items():
        packed[axis].attrs = {"standard_name": LONG_NAMES[axis], "units": units}
    text = json.dumps(about, default=_plain, skipkeys=True)
    return _storable(packed.to_dataset(name="values").assign_attrs(about=text))


def _unpack(stored: xr.Dataset) -> xr.DataArray:
    about = json.loads(stored.attrs["about"])
    field = stored["values"].rename({f"coord_{k}": name for k, name in enumerate(about["coords"])})
    for name, attrs in about["coord_attrs"]:
        field[name].attrs = attrs
    field.name, field.attrs = about["name"], about["attrs"]
    return with_provenance(field.drop_encoding(), about.get("provenance", Provenance.EARLY_FIT))


def _plain(value: Any) -> Any:
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf"
    return value.tolist() if numeric else str(value)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Turn what NetCDF cannot hold into text: unusual attributes, and labels such as periods."""
    group = group.drop_encoding()
    for name, variable in list(group.variables.items()):
        values = variable.to_numpy()
        if values.dtype == object and not all(hasattr(value, "calendar") for value in values.flat):
            group[name] = variable.dims, np.vectorize(str, otypes=[str])(values)
    for key, value in group.attrs.items():
        if isinstance(value, bool) or not isinstance(value, str | int | float | np.number):
            group.attrs[key] = json.dumps(value, default=_plain)
    return group

"""Files opened without reading their values, where `ps.read` would need or load too much."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

import pymc_sphere as ps
from pymc_sphere.data import dataset, files, stores
from pymc_sphere.data.archives import signature
from pymc_sphere.data.coordinates import find_coordinate
from pymc_sphere.data.groups import flatten
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.data.missing import unpack
from pymc_sphere.data.request import Request, resolve
from pymc_sphere.data.variables import locate, pick_variable

# A field with more values than this is left on disk.
_LARGE = 2**24


def holds_arrays(file: Path) -> bool:
    """Tell NetCDF and Zarr from tables and archives."""
    return file.is_dir() or signature(file).startswith(files._NETCDF)


@contextmanager
def groups_of(file: Path) -> Iterator[dict[str, xr.Dataset]]:
    """Open NetCDF or Zarr as `ps.read` does."""
    zarr = file.is_dir()
    how = {"engine": "zarr", "consolidated": False} if zarr else {"engine": "netcdf4"}
    with stores._blaming(file, "Zarr" if zarr else "NetCDF"), stores._opened(file, **how) as groups:
        if not zarr:
            stores._check_length(file, groups["/"])
        elif not (file / "zarr.json").exists():
            stores._unmask_zeros(groups)
        yield {path: unpack(group) for path, group in groups.items()}


@contextmanager
def replicates(path: str, keywords: Mapping[str, Any]) -> Iterator[Replicates]:
    """Open a large field to be read in blocks. Read a small one, or a table, whole."""
    file = files._existing_file(path)
    with ExitStack() as stack:
        array = xr.DataArray()
        # Whatever is amiss, `ps.read` meets it too, and knows best how to put it.
        with suppress(KeyError, OSError, TypeError, ValueError):
            if holds_arrays(file) and set(keywords) <= {"var", "select"}:
                array = _picked(stack.enter_context(groups_of(file)), Request(**keywords))
        if array.size > _LARGE:
            yield Replicates.of(array)
            return
    yield Replicates(ps.read(path, **keywords))


def _picked(groups: dict[str, xr.Dataset], request: Request) -> xr.DataArray:
    flat, request = flatten(groups, request)
    flat = locate(dataset._decode_dates(flat))
    array = pick_variable(flat, request.var and resolve(request.var, flat.variables, "var"))
    aliases = {"lat": find_coordinate(array, "lat"), "lon": find_coordinate(array, "lon")}
    return dataset._select(array, request.select, aliases | {"time": None})

"""Open NetCDF files and Zarr stores."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.dataset import read_groups
from pymc_sphere.data.messages import warn
from pymc_sphere.data.request import Request

_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a folder of Zarr, in version 2 or 3."""
    return any((path / name).is_file() for name in _ZARR_MARKS)


def read_netcdf(path: Path, request: Request) -> xr.DataArray:
    """Read a file of NetCDF 3 or 4, and close it."""
    request.refuse_table_options(path.name)
    with _blaming(path, "NetCDF"), _opened(path, engine="netcdf4") as groups:
        _check_length(path, groups["/"])
        return read_groups(groups, request)


def read_zarr(path: Path, request: Request) -> xr.DataArray:
    """Read a Zarr store."""
    import zarr

    request.refuse_table_options(path.name)
    with _blaming(path, "Zarr"), ExitStack() as stack:
        try:
            if isinstance(root := zarr.open(path, mode="r"), zarr.Array):
                raise IsADirectoryError
            # Consolidated metadata is a copy, which an append can leave out of date.
            groups = stack.enter_context(_opened(path, engine="zarr", consolidated=False))
        except IsADirectoryError:
            raise ValueError(
                f"{path.name} is one Zarr array, without coordinates. Name the store that holds "
                f"it, and pass var={path.name!r}."
            ) from None
        except (KeyError, TypeError, ValueError) as error:
            if "dimension" not in str(error):
                raise OSError(error) from error
            raise ValueError(
                f"The arrays in {path.name} do not name their dimensions consistently ({error}). "
                "Write the store with xarray, or pass the arrays to ps.field."
            ) from error
        zeros = _unmask_zeros(groups) if root.metadata.zarr_format == 2 else set()
        field = read_groups(groups, request)
    if field.name in zeros and (count := np.count_nonzero(field.values == 0)):
        warn(
            f"{field.name!r} has {count} zeros, and 0 is also the store's fill value. They are "
            "read as data. If they mark missing data, pass missing=0."
        )
    return field


def _unmask_zeros(groups: Mapping[str, xr.Dataset]) -> set[Any]:
    """Undo Zarr 2's default fill value of 0, which would mask the equator and every dry day."""
    names = set()
    for group in groups.values():
        for name, variable in group.variables.items():
            packed = {"scale_factor", "add_offset"} & set(variable.attrs)
            if variable.attrs.get("_FillValue") == 0 and not packed:
                del variable.attrs["_FillValue"]
                names.add(name)
    return names


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[dict[str, xr.Dataset]]:
    # open_groups does not pass decode_cf=False on to every decoder.
    decoders = "mask_and_scale decode_times decode_timedelta concat_characters decode_coords"
    options |= dict.fromkeys(decoders.split(), False)
    groups = xr.open_groups(path, cache=False, **options)
    try:
        yield groups
    finally:
        for group in groups.values():
            group.close()


@contextmanager
def _blaming(path: Path, kind: str) -> Iterator[None]:
    """Turn the libraries' errors about damage into one that names the file."""
    try:
        yield
    except PermissionError:
        raise
    except (OSError, RuntimeError, EOFError) as error:
        raise ValueError(
            f"{path.name} starts as {kind} but cannot be read ({error}). It may be damaged or "
            "incomplete: copy it again."
        ) from error


def _check_length(path: Path, raw: xr.Dataset) -> None:
    """Refuse a NetCDF 3 file that is cut short, for which the library would make up zeros."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if not magic.startswith(b"CDF"):
        return
    # The header's length, from the format's grammar: counts and offsets grow with the version.
    count, offset = {1: (4, 4), 2: (4, 8), 5: (8, 8)}[magic[3]]

    def counted(value: Any) -> int:
        size = len(value) if isinstance(value, str) else np.asarray(value).nbytes
        return count + size + -size % 4

    def attributes(attrs: Mapping[Any, Any]) -> int:
        return 4 + count + sum(counted(key) + 4 + counted(value) for key, value in attrs.items())

    needed = 12 + 3 * count + attributes(raw.attrs) + sum(counted(d) + count for d in raw.dims)
    for name, v in raw.variables.items():
        needed += counted(name) + count * (v.ndim + 2) + attributes(v.attrs) + 4 + offset + v.nbytes
    if (size := path.stat().st_size) < needed:
        raise OSError(f"it has {size:,} bytes, and its header promises {needed:,}")

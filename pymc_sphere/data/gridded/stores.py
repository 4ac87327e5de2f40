"""Open NetCDF files, Zarr stores and GeoTIFFs."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere._extras import needing
from pymc_sphere.data.request import Request

#: A file's datasets, by their paths.
Groups = Mapping[str, xr.Dataset]
#: The key in a variable's encoding that says its zeros may stand for missing data.
ZERO_FILL = "zero_fill"

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_TIFF = (b"II*\0", b"II+\0", b"MM\0*", b"MM\0+")
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a folder of Zarr, in version 2 or 3."""
    return any((path / name).is_file() for name in _ZARR_MARKS)


def holds_arrays(path: Path) -> bool:
    """Tell NetCDF, Zarr and GeoTIFF from tables and archives."""
    return path.is_dir() or signature(path).startswith((*_NETCDF, *_TIFF))


def signature(path: Path) -> bytes:
    """Return a file's first bytes, and none for a folder."""
    if path.is_dir():
        return b""
    with path.open("rb") as stream:
        return stream.read(8)


def open_groups(path: Path, request: Request) -> AbstractContextManager[Groups]:
    """Open NetCDF 3 or 4, Zarr or GeoTIFF, with nothing read or decoded."""
    request.refuse_table_options(path.name)
    if signature(path).startswith(_TIFF):
        return _geotiff(path)
    return _zarr(path) if path.is_dir() else _netcdf(path)


@contextmanager
def _geotiff(path: Path) -> Iterator[Groups]:
    """Give each band as a variable, which has the band's description as its name."""
    with needing("geotiff", "Reading GeoTIFF"):
        import rasterio
        import rioxarray

    quiet = rasterio.errors.NotGeoreferencedWarning
    with (
        _blaming(path, "GeoTIFF"),
        warnings.catch_warnings(action="ignore", category=quiet),
        rasterio.open(path, driver="GTiff") as file,
    ):
        if file.crs is None or file.transform.is_identity:
            raise ValueError(
                f"{path.name} is a TIFF that does not say where it lies. Give it a coordinate "
                "reference system and a position in a GIS, and save it as a GeoTIFF."
            )
        raster: Any = rioxarray.open_rasterio(file, mask_and_scale=True, cache=False)
        described = len(set(filter(None, file.descriptions))) == file.count
        bands = {}
        for k, band in enumerate(file.indexes):
            attrs = {"long_name": file.tags(band).get("title"), "units": file.units[k]}
            values = raster.isel(band=k, drop=True)
            values.attrs = {key: text for key, text in attrs.items() if text}
            values.encoding = {"grid_mapping": raster.rio.grid_mapping}
            bands[file.descriptions[k] if described else f"band_{band}"] = values
        with raster:
            yield {"/": xr.Dataset(bands)}


@contextmanager
def _netcdf(path: Path) -> Iterator[Groups]:
    with _blaming(path, "NetCDF"), _opened(path, engine="netcdf4") as groups:
        _check_length(path, groups["/"])
        yield groups


@contextmanager
def _zarr(path: Path) -> Iterator[Groups]:
    import zarr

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
        if root.metadata.zarr_format == 2:
            _unmask_zeros(groups)
        yield groups


def _unmask_zeros(groups: Groups) -> None:
    """Undo Zarr 2's default fill value of 0, which would mask the equator and every dry day."""
    for group in groups.values():
        for variable in group.variables.values():
            packed = {"scale_factor", "add_offset"} & set(variable.attrs)
            if variable.attrs.get("_FillValue") == 0 and not packed:
                del variable.attrs["_FillValue"]
                variable.encoding[ZERO_FILL] = True


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Groups]:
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

"""`read`: tell the format from the content, and hand over to its reader."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from pymc_sphere.data.archives import unpacked
from pymc_sphere.data.assembly import build
from pymc_sphere.data.bounds import NUMBER, as_points, with_cells
from pymc_sphere.data.coordinates import AXES, check_unmapped
from pymc_sphere.data.gridded.dataset import Picked, pick
from pymc_sphere.data.gridded.stores import holds_arrays, is_zarr, open_groups
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.data.objects import as_xarray
from pymc_sphere.data.other_formats import naming_other_formats
from pymc_sphere.data.request import Request
from pymc_sphere.data.shapes import is_geopandas
from pymc_sphere.data.tables.libraries import frame_in
from pymc_sphere.data.tables.table import read_frame, read_table

# A field with more values than this is worth leaving on disk.
_LARGE = 2**24


def read(
    path: str | os.PathLike[str] | xr.Dataset | xr.DataArray | xr.DataTree | pd.DataFrame,
    *,
    var: str | None = None,
    select: Mapping[str, Any] | None = None,
    covariates: str | Sequence[str] | None = (),
    lat: str | None = None,
    lon: str | None = None,
    time: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    cells: bool = False,
) -> xr.DataArray:
    """Read a field from NetCDF, Zarr, GeoTIFF, a text table, Excel, Parquet or GeoJSON points.

    GeoTIFF and the last three need the extras "geotiff", "excel", "parquet" and "geojson".

    Parameters
    ----------
    path : str, path-like, or data in memory
        A local file or Zarr store, which may be compressed. Its content decides the format,
        whatever its extension. An object of xarray, pandas, GeoPandas or pyshtools takes the same
        options.
    var : str, optional
        The variable or column of values. Needed if there are several. Name a variable in a
        group by its path, as in ``"forecast/t2m"``. A GeoTIFF's bands go by their descriptions,
        or else as "band_1" and so on.
    select : mapping, optional
        Labels to keep, by dimension or column, as in ``{"lev": 850, "time": "1988-01"}``. Each is
        one label, a list, or a slice that includes both ends. One label that matches one position
        removes the dimension. Longitudes may be in any convention, and their ranges run eastward.
    covariates : str or sequence of str
        Variables or columns to attach as coordinates.
    lat, lon, time : str, optional
        The variable or column that holds each, where its name and attributes do not tell. `time`
        may name any dimension or column whose entries are replicates. Where the sites move, as
        along a track, each observation keeps a time of its own.
    missing : float, str, or a sequence of them, optional
        Marks of missing data, such as -999 or a table's ``"MM"``, besides those that the file
        declares.
    decimal : {".", ","}, optional
        A table's decimal mark, where its numbers leave that open.
    date_format : str, optional
        The `strptime` format of a table's dates, such as ``"%d/%m/%Y"``, or ``"excel"`` for a
        spreadsheet's day numbers.
    encoding : str, optional
        A table's encoding. By default UTF-8, UTF-16, UTF-32 or Windows-1252, whichever fits.
    cells : bool, default False
        Whether the values are means over cells, or counts in them. The cells are CF's bounds, or
        GeoJSON's polygons. Without either, those of a grid reach halfway to their neighbours.

    Returns
    -------
    xarray.DataArray
        The field, in memory. The file is closed.

    See Also
    --------
    field : Make a field from arrays.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_sphere as ps
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "winds.nc")
    ...     ps.data.winds().to_netcdf(path, engine="netcdf4")
    ...     january = ps.read(path, var="UWND", select={"time": "1988-01"})
    >>> january.shape
    (73, 144)
    """
    request = Request.checked(
        var=var,
        select=select,
        covariates=covariates,
        lat=lat,
        lon=lon,
        time=time,
        missing=missing,
        decimal=decimal,
        date_format=date_format,
        encoding=encoding,
        cells=bool(cells),
    )
    if not cells:
        return _read(path, request)
    frame: Any = path
    if isinstance(path, str | os.PathLike) and existing_file(path).is_file():
        with unpacked(existing_file(path)) as file:
            frame = frame_in(file) if file.is_file() else None
    if not is_geopandas(frame) or set(frame.geom_type) == {"Point"}:
        return with_cells(_read(path, request))
    points, shapes = as_points(frame)
    return with_cells(
        _read(points, replace(request, covariates=(*request.covariates, NUMBER))), shapes
    )


def _read(path: Any, request: Request) -> xr.DataArray:
    if not isinstance(path, str | os.PathLike):
        return _read_object(as_xarray(path), request)
    with _opened(path, request) as found:
        return found.read() if isinstance(found, Picked) else found


@contextmanager
def open_replicates(path: str | os.PathLike[str], **options: Any) -> Iterator[Replicates]:
    """Open what `read` would read. A large array stays in its file, to be read in blocks."""
    with _opened(path, Request.checked(**options)) as found:
        if not isinstance(found, Picked):
            yield Replicates(found)
        elif found.array.size > _LARGE:
            yield Replicates.picked(found)
        else:
            yield Replicates(found.read())


@contextmanager
def _opened(path: str | os.PathLike[str], request: Request) -> Iterator[xr.DataArray | Picked]:
    """Yield a table's field, or the part of a file of arrays that is still to be read."""
    with unpacked(existing_file(path)) as file:
        if not holds_arrays(file):
            with naming_other_formats(file):
                table = read_table(file, request)
            yield _table_field(table, request)
            return
        with open_groups(file, request) as groups:
            yield pick(groups, request)


def _table_field(array: xr.DataArray, request: Request) -> xr.DataArray:
    for axis, column in zip(AXES, (request.lat, request.lon), strict=True):
        check_unmapped(column, {}, axis)
    return build(array, "lat", "lon", reads=[*request.covariates, *["time"] * (array.ndim == 1)])


def _read_object(obj: object, request: Request) -> xr.DataArray:
    if isinstance(obj, pd.Series | pd.DataFrame):
        return _table_field(read_frame(obj, request), request)
    if isinstance(obj, xr.DataArray):
        name = "value" if obj.name is None else str(obj.name)
        obj, request = obj.to_dataset(name=name), replace(request, var=request.var or name)
    if isinstance(obj, xr.Dataset):
        groups = {"/": obj}
    elif isinstance(obj, xr.DataTree):
        groups = {path: node.to_dataset() for path, node in obj.subtree_with_keys}
    else:
        raise TypeError(
            f"Expected a file's path, or an object of xarray, pandas or pyshtools, but got "
            f"{type(obj).__name__}. For plain arrays, use ps.field."
        )
    request.refuse_table_options("A labelled array")
    return pick(groups, request).read()


def existing_file(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a file or a Zarr store."""
    file = Path(os.path.expanduser(path))
    if file.is_dir() and not is_zarr(file):
        raise ValueError(
            f"{str(path)!r} is a folder, but no Zarr store. Name a store, a NetCDF file or a table."
        )
    if not (file.is_file() or file.is_dir()):
        remedy = "Download it first: only local files are read." if "://" in str(path) else ""
        raise FileNotFoundError(f"There is no file {str(path)!r}. {remedy or 'Check the path.'}")
    # The NetCDF library fetches whatever looks like a URL, and an absolute path never does.
    return file.resolve()

"""Fields from files: tell the format from the content, and hand over to its reader."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.netcdf import read_netcdf
from pymc_sphere.data.request import Request
from pymc_sphere.data.table import read_table
from pymc_sphere.sphere.sites import as_floats

_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"GRIB": "a GRIB file. Open it with xarray and use the DataArray as a field",
}


def read(
    path: str | os.PathLike[str],
    *,
    var: str | None = None,
    select: Mapping[str, Any] | None = None,
    covariates: str | Sequence[str] | None = (),
    lat: str | None = None,
    lon: str | None = None,
    time: str | None = None,
    missing: float | Sequence[float] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read a field from a NetCDF file or a text table.

    Parameters
    ----------
    path : str or path-like
        A local file. Its content decides the format, whatever its extension.
    var : str, optional
        The variable or column of values. Needed if there are several.
    select : mapping, optional
        Labels to keep, by dimension or column, as in ``{"lev": 850, "time": "1988-01"}``. Each is
        one label, a list, or a slice that includes both ends. One label that matches one position
        removes the dimension.
    covariates : str or sequence of str
        Variables or columns to attach as coordinates. They must not change over time.
    lat, lon, time : str, optional
        The variable or column that holds each, where its name and attributes do not tell. `time`
        may name any dimension or column whose entries are replicates.
    missing : float or sequence of float, optional
        Numbers that mark missing data, such as -999, besides those that the file declares.
    decimal : {".", ","}, optional
        A table's decimal mark, where its numbers leave that open.
    date_format : str, optional
        The `strptime` format of a table's dates, such as ``"%d/%m/%Y"``.
    encoding : str, optional
        A table's encoding. By default a byte-order mark decides, then UTF-8, then Windows-1252.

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
    file = _existing_file(path)
    if select is not None and not isinstance(select, Mapping):
        raise TypeError(f"select must map names to labels, as in {{'lev': 850}}, not {select!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if covariates is None:
        covariates = ()
    request = Request(
        var=var,
        select=select or {},
        covariates=(covariates,) if isinstance(covariates, str) else tuple(covariates),
        lat=lat,
        lon=lon,
        time=time,
        missing=np.ravel(as_floats([] if missing is None else missing, "missing")),
    )
    with file.open("rb") as stream:
        start = stream.read(4)
    if start.startswith(_NETCDF):
        if (decimal, date_format, encoding) != (None, None, None):
            raise ValueError(
                f"{file.name} is a NetCDF file. Leave out decimal, date_format and encoding, "
                "which are for tables."
            )
        return read_netcdf(file, request)
    for signature, advice in _OTHER_FORMATS.items():
        if start.startswith(signature):
            raise ValueError(f"{file.name} is not NetCDF or a text table, but {advice}.")
    return read_table(file, request, decimal=decimal, date_format=date_format, encoding=encoding)


def _existing_file(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file's path, not {type(path).__name__}. "
            "For data in memory, use ps.field."
        )
    file = Path(os.path.expanduser(path))
    if file.is_dir():
        raise ValueError(f"{str(path)!r} is a folder. Name a NetCDF file or a text table.")
    if not file.is_file():
        remedy = "Download it first: only local files are read." if "://" in str(path) else ""
        raise FileNotFoundError(f"There is no file {str(path)!r}. {remedy or 'Check the path.'}")
    # The NetCDF library fetches whatever looks like a URL, and an absolute path never does.
    return file.resolve()

"""`write`: save a result or a field in the format that the file's extension names."""

import os
from pathlib import Path

import xarray as xr

from pymc_sphere._extras import needing
from pymc_sphere._files import check_writable, replacing, replacing_folder
from pymc_sphere.data.gridded.stores import is_zarr
from pymc_sphere.data.writing.arrays import cf_name, for_file
from pymc_sphere.data.writing.geotiff import write_geotiff
from pymc_sphere.data.writing.tables import write_csv

_FORMATS = {
    **dict.fromkeys([".nc", ".nc4", ".cdf"], "NetCDF"),
    **dict.fromkeys([".tif", ".tiff"], "GeoTIFF"),
    ".zarr": "Zarr",
    ".csv": "CSV",
}


def format_of(path: str | os.PathLike[str]) -> str:
    """Name the format of a file to write, and refuse one that could not be written."""
    file = Path(path).expanduser()
    if (kind := _FORMATS.get(file.suffix.lower())) is None:
        raise ValueError(
            "The file's name must end in .nc for NetCDF, .tif for GeoTIFF, .zarr or .csv; got "
            f"{str(path)!r}."
        )
    if kind == "GeoTIFF":
        with needing("geotiff", "Writing GeoTIFF"):
            import rasterio  # noqa: F401
    if kind != "Zarr" or not file.exists():
        check_writable(file if kind == "Zarr" else path)
    elif not is_zarr(file):
        raise FileExistsError(f"{path} exists, and is no Zarr store. Choose another name.")
    return kind


def write(result: xr.Dataset | xr.DataArray, path: str | os.PathLike[str]) -> Path:
    """Write a map, a prediction or a field as NetCDF, GeoTIFF, Zarr or CSV.

    The file appears whole or not at all, and only then replaces an older one. A grid's longitudes
    are written as a GIS expects them: the globe runs from -180° to 180°, and a region across the
    date line stays in one piece, as from 170° to 190°. A CSV keeps them as they are.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        Anything with the coordinates `lat` and `lon`, such as what `predict_summary`, `predict`
        or `simulate` returns.
    path : str or path
        Its extension chooses the format. ".nc" and ".zarr" follow the CF conventions. ".tif" needs
        an evenly spaced grid and the extra "geotiff", and has a named band for each variable,
        quantile and time. ".csv" has a row for each site and time.

    Returns
    -------
    pathlib.Path
        The file.

    See Also
    --------
    read : Read any of these files back.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pymc_sphere as ps
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = ps.write(ps.data.winds()[0], pathlib.Path(folder, "wind.nc"))
    ...     ps.read(path).lon[[0, -1]].values
    array([-180. ,  177.5])
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise TypeError(
            f"result must be an xarray Dataset or DataArray; got {type(result).__name__}. For a "
            "fit, write fit.predict_summary(), or keep the fit itself with fit.save(path)."
        )
    if not {"lat", "lon"} <= set(result.coords):
        raise ValueError(
            f"result needs the coordinates lat and lon, and has {list(result.coords)}. To find "
            "them under other names, pass it through ps.read first."
        )
    kind = format_of(path)
    if isinstance(result, xr.DataArray):
        name = cf_name(result.name, result.coords)
        described = {"long_name": str(result.name or name)} | result.attrs
        result = result.assign_attrs(described).to_dataset(name=name)
    with (replacing_folder if kind == "Zarr" else replacing)(path) as temporary:
        if kind == "CSV":
            write_csv(result, temporary)
        elif kind == "GeoTIFF":
            write_geotiff(result, temporary)
        elif kind == "NetCDF":
            for_file(result).to_netcdf(temporary, engine="netcdf4")
        else:
            # More programs read version 2 than version 3.
            for_file(result).to_zarr(temporary, zarr_format=2)
    return Path(path).expanduser()

"""Write a grid as a GeoTIFF, with a named band for each map in it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_sphere.data.writing.arrays import with_gis_longitudes
from pymc_sphere.data.writing.tables import spread_out

# A cell's centre may miss its even place by this share of a cell, as single precision makes it.
_UNEVEN = 0.01
_MOST_BANDS = 65_535
# Scattered sites fill less than this share of the grid that their coordinates span.
_LEAST_FILLED = 0.1
_REMEDY = "Predict on an evenly spaced grid, or write the file as .nc or .csv."


def _step(axis: xr.DataArray) -> float:
    """Return the spacing of an evenly spaced axis."""
    centres = axis.to_numpy().astype(float)
    if len(centres) < 2:
        raise ValueError(f"A GeoTIFF needs two or more values of {axis.name}. {_REMEDY}")
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if np.abs(centres - even).max() >= _UNEVEN * abs(step):
        raise ValueError(f"A GeoTIFF needs equal steps in {axis.name}, and these vary. {_REMEDY}")
    return abs(float(step))


def _gridded(dataset: xr.Dataset) -> xr.Dataset:
    """Lay out a list of sites that are a grid's cells, or a good part of them."""
    if not dataset["lat"].dims == dataset["lon"].dims == ("site",):
        return dataset
    cells = dataset.drop_vars("site", errors="ignore").set_index(site=["lat", "lon"])
    index = cells.indexes["site"]
    filled = len(index) / np.prod([len(level) for level in index.levels])
    return cells.unstack("site") if index.is_unique and filled > _LEAST_FILLED else dataset


def _bands(dataset: xr.Dataset) -> Iterator[tuple[str, xr.DataArray]]:
    """Yield each map with its name, such as "mean" or "sd 1988-01-01"."""
    for name, variable in dataset.items():
        others = [dim for dim in variable.dims if dim not in ("lat", "lon")]
        labels = [variable[dim].to_index().astype(str) for dim in others]
        for index in np.ndindex(*map(len, labels)):
            words = [str(name), *(own[k] for own, k in zip(labels, index, strict=True))]
            yield " ".join(words), variable.transpose(*others, "lat", "lon")[index]


def write_geotiff(dataset: xr.Dataset, path: Path) -> None:
    """Write north-up cells in WGS 84, with NaN for no data."""
    import rasterio

    dataset = _gridded(dataset)
    if not all({"lat", "lon"} <= set(x.dims) for x in dataset.values()):
        raise ValueError(f"A GeoTIFF holds a grid, and these values are at sites. {_REMEDY}")
    dataset = with_gis_longitudes(spread_out(dataset)).sortby("lat", ascending=False)
    lat, lon = dataset["lat"], dataset["lon"]
    height, width = _step(lat), _step(lon)
    count = sum(x.size for x in dataset.values()) // (lat.size * lon.size)
    if count > _MOST_BANDS:
        raise ValueError(
            f"A GeoTIFF holds at most {_MOST_BANDS:,} maps, and these are {count:,}. Select "
            "fewer, or write the file as .nc."
        )
    west, north = float(lon[0]) - width / 2, float(lat[0]) + height / 2
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        height=lat.size,
        width=lon.size,
        count=count,
        dtype="float64",
        nodata=np.nan,
        crs="EPSG:4326",
        transform=rasterio.Affine(width, 0, west, 0, -height, north),
        compress="deflate",
        interleave="band",
        bigtiff="if_safer",
    ) as file:
        file.update_tags(**{k: dataset.attrs[k] for k in ("title", "source") if k in dataset.attrs})
        for band, (name, values) in enumerate(_bands(dataset), 1):
            file.write(values.to_numpy().astype(float), band)
            file.set_band_description(band, name)
            file.set_band_unit(band, str(values.attrs.get("units", "")))
            if "long_name" in values.attrs:
                file.update_tags(band, title=values.attrs["long_name"])

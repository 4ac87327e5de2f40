"""Lay a dataset out as CF and a GIS expect to find it in a file."""

import re
from collections.abc import Collection, Hashable
from datetime import UTC, datetime

import numpy as np
import xarray as xr

from pymc_sphere.data.cf import CRS, ORIGIN, with_cf_coordinates
from pymc_sphere.data.coordinates import is_dates
from pymc_sphere.sphere.longitudes import meridians, wrapped

_TAKEN = ("lat", "lon", "time", "site", "sample", CRS)


def cf_name(name: Hashable, taken: Collection[Hashable] = ()) -> str:
    """Make a name that CF allows, and that no coordinate has."""
    text = re.sub(r"\W+", "_", str(name or ""), flags=re.ASCII).strip("_")
    return text if text[:1].isalpha() and text not in (*_TAKEN, *taken) else "value"


def with_gis_longitudes(dataset: xr.Dataset) -> xr.Dataset:
    """Run a grid's columns eastward from a western edge between -180° and 180°."""
    if "lon" not in dataset.dims:
        return dataset
    lon = dataset["lon"].to_numpy()
    columns, gaps = meridians(lon.round(9))
    goes_round = len(columns) > 2 and gaps[0] < 1.5 * np.median(gaps)
    if not (goes_round and np.abs(lon).max() <= 180):
        west = -180 if goes_round else wrapped(columns[0])
        turns = np.floor((lon - west + 1e-6) / 360)
        lon = np.where(turns == 0, lon, (lon - 360 * turns).round(10))
    # A grid from 0° to 360° has one meridian twice.
    return dataset.assign_coords(lon=lon).sortby("lon").drop_duplicates("lon")


def for_file(dataset: xr.Dataset) -> xr.Dataset:
    """Add what CF asks of a file, beyond what a result in memory has."""
    dataset = with_gis_longitudes(dataset.drop_encoding())
    if "time" in dataset.coords:
        labels = dataset["time"].to_numpy()
        if labels.dtype.kind not in "iufm" and not is_dates(labels.ravel()):
            names = dataset["time"].dims, labels.astype(str), {"long_name": "replicate"}
            dataset = dataset.drop_vars("time").assign_coords(label=names)
    # CF wants each axis to run one way, and GDAL takes the last two for the map.
    for dim, index in dataset.indexes.items():
        if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            dataset = dataset.sortby(dim)
    dataset = dataset.transpose(
        ..., *(x for x in ("time", "site", "lat", "lon") if x in dataset.dims)
    )
    dataset = with_cf_coordinates(dataset)
    if "time" in dataset.coords:
        # Many programs cannot read a time axis of 64-bit integers.
        dataset["time"].encoding["dtype"] = np.float64
    history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by {ORIGIN['source']}"
    title = ", ".join(str(x.attrs.get("long_name", name)) for name, x in dataset.items())
    about = ORIGIN | {"title": title} | dataset.attrs
    about["history"] = "\n".join(filter(None, [dataset.attrs.get("history"), history]))
    return dataset.assign_attrs(about | {"Conventions": ORIGIN["Conventions"]})

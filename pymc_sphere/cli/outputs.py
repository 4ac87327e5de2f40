"""Files that the command writes: checked before the work, and laid out as CF NetCDF or CSV."""

import csv
import os
import re
from collections.abc import Hashable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere import __version__
from pymc_sphere._files import check_writable, replacing
from pymc_sphere.data.coordinates import DEGREES, LONG_NAMES, is_dates

_NETCDF, _CSV = (".nc", ".nc4", ".cdf"), ".csv"
_CRS = "crs"
# The variables that get a column for each entry of a dim, with those columns' headings.
_SPREAD = ("quantiles", "quantile", "q{:g}"), ("exceedance", "threshold", "above{:.15g}")
# Spreadsheets run what starts so, but for a plain number. Text that already has an apostrophe
# before such a start gets another, so that different labels stay different.
_FORMULA = re.compile(r"(?![+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\Z)['\s]*[-=+@\t\r＝＋－＠]")


def check_output(out: str, *inputs: str | None) -> Path:
    """Refuse a path that cannot be written, or that is an input under any name."""
    path = Path(os.path.expanduser(out))
    for source in (Path(os.path.expanduser(name)) for name in inputs if name):
        # A Zarr store is a folder.
        places = [path, *Path(os.path.realpath(path)).parents]
        if source.exists() and any(os.path.exists(p) and source.samefile(p) for p in places):
            raise ValueError(f"--out would overwrite the input {source}. Choose another name.")
    check_writable(out)
    return path


def check_table_output(out: str, *inputs: str | None) -> Path:
    """Check an output whose extension chooses its format."""
    if Path(out).suffix.lower() not in (*_NETCDF, _CSV):
        raise ValueError(f"--out must end in .nc for NetCDF, or in .csv; got {out!r}.")
    return check_output(out, *inputs)


def cf_name(name: Hashable) -> str:
    """Make a name that CF allows, and that no coordinate has."""
    text = re.sub(r"\W+", "_", str(name or ""), flags=re.ASCII).strip("_")
    usable = text[:1].isalpha() and text not in ("lat", "lon", "time", "site", "sample", _CRS)
    return text if usable else "value"


def write(dataset: xr.Dataset, path: Path, title: str) -> None:
    """Write variables on shared sites, whole or not at all."""
    with replacing(path) as temporary:
        if path.suffix.lower() == _CSV:
            _write_csv(dataset, temporary)
        else:
            _as_cf(dataset, title).to_netcdf(temporary, engine="netcdf4")


def _write_csv(dataset: xr.Dataset, path: Path) -> None:
    """Write a row for each time and site, and a column for each variable and quantile."""
    for name, dim, heading in _SPREAD:
        if name in dataset:
            columns = {
                heading.format(x): dataset[name].sel({dim: x}, drop=True)
                for x in dataset[dim].to_numpy()
            }
            dataset = dataset.drop_dims(dim).assign(columns)
    quoting: Any = csv.QUOTE_MINIMAL
    if "time" in dataset.coords and dataset["time"].dtype.kind not in "biufM":
        labels = [_as_text(label) for label in dataset["time"].to_index().astype(str)]
        dataset = dataset.assign_coords(time=(dataset["time"].dims, labels))
        # A spreadsheet may start a cell after any of these, unless they are in quotes.
        if re.search("[;\t\r]", "".join(labels)):
            quoting = csv.QUOTE_NONNUMERIC
    order = [dim for dim in ("sample", "time", "site", "lat", "lon") if dim in dataset.dims]
    table = dataset.to_dataframe(order).reset_index()
    keys = [name for name in ("sample", "time", "lat", "lon") if name in table]
    table = table[[*keys, *dataset.data_vars]].rename(columns=_as_text)
    table.to_csv(path, index=False, quoting=quoting)


def _as_text(label: Hashable) -> str:
    """Put an apostrophe, a spreadsheet's mark of text, before what it would take for a formula."""
    return f"'{label}" if _FORMULA.match(str(label)) else str(label)


def _as_cf(dataset: xr.Dataset, title: str) -> xr.Dataset:
    dataset = dataset.drop_encoding()
    for (axis, units), letter in zip(DEGREES.items(), "YX", strict=True):
        name = LONG_NAMES[axis]
        dataset[axis].attrs = {"standard_name": name, "long_name": name, "units": units}
        if axis in dataset.dims:
            dataset[axis].attrs["axis"] = letter
    if "time" in dataset.coords:
        dataset = _with_cf_time(dataset)
    # CF wants an axis to run one way, and no coordinate to have a fill value.
    for dim, index in dataset.indexes.items():
        if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
            dataset = dataset.sortby(dim)
    for coordinate in dataset.coords.values():
        coordinate.encoding["_FillValue"] = None
    dataset = _with_crs(dataset)
    source = f"pymc-sphere {__version__}"
    history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by {source}"
    about = {"Conventions": "CF-1.11", "title": title, "source": source, "history": history}
    return dataset.assign_attrs(about | dataset.attrs)


def _with_crs(dataset: xr.Dataset) -> xr.Dataset:
    """Declare the coordinates as WGS 84, without which a GIS cannot place the map."""
    import pyproj

    # As a coordinate, it leaves the data variables as they are for those who open the file.
    attrs = {"long_name": "coordinate reference system"} | pyproj.CRS("EPSG:4326").to_cf()
    dataset = dataset.assign_coords({_CRS: ((), np.int32(0), attrs)})
    return dataset.assign({k: v.assign_attrs(grid_mapping=_CRS) for k, v in dataset.items()})


def _with_cf_time(dataset: xr.Dataset) -> xr.Dataset:
    """Describe the replicates' labels, which may be dates, numbers or names."""
    labels, own = dataset["time"].to_numpy(), dataset["time"].attrs
    if is_dates(labels):
        attrs = {"standard_name": "time", "long_name": "time", "axis": "T"}
    elif labels.dtype.kind in "iufm":
        kept = {key: own[key] for key in ("long_name", "units", "calendar") if key in own}
        attrs = {"long_name": "time" if "units" in own else "replicate"} | kept
    else:
        names = "time", labels.astype(str), {"long_name": "replicate"}
        return dataset.drop_vars("time").assign_coords(label=names)
    dataset = dataset.assign_coords(time=(dataset["time"].dims, labels, attrs))
    # Many programs cannot read a time axis of 64-bit integers.
    dataset["time"].encoding["dtype"] = np.float64
    return dataset

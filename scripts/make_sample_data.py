"""Rebuild the bundled sample data from Debian's ferret-datasets package.

apt-get download ferret-datasets && dpkg -x ferret-datasets_*.deb ferret
python scripts/make_sample_data.py ferret/usr/share/ferret-vis/data
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

DESTINATION = Path(__file__).resolve().parents[1] / "pymc_sphere" / "data"
CREDIT = "US government data, by way of NOAA PMEL's Ferret data sets"
WIND_STEP = 0.05  # m/s


def load(path: Path, *, lat: str, lon: str) -> xr.Dataset:
    """Load a Ferret file, whose longitudes start at 20 degrees east, with plain coordinates."""
    source = xr.load_dataset(path, engine="netcdf4").drop_encoding().drop_attrs()
    source = source.rename({lat: "lat", lon: "lon"})
    source = source.assign_coords(lon=source.lon % 360).sortby("lon")
    source.lat.attrs = {"standard_name": "latitude", "units": "degrees_north"}
    source.lon.attrs = {"standard_name": "longitude", "units": "degrees_east"}
    return source


def write_winds(folder: Path, path: Path) -> None:
    winds = load(folder / "monthly_navy_winds.cdf", lat="FNOCY", lon="FNOCX").rename(TIME="time")
    # The source spaces its months evenly, so its stamps wander around the middle of the month.
    winds["time"] = pd.DatetimeIndex(winds.time).to_period("M").to_timestamp()
    winds.UWND.attrs = {"long_name": "zonal wind", "units": "m/s"}
    winds.VWND.attrs = {"long_name": "meridional wind", "units": "m/s"}
    winds.attrs = {
        "title": "Monthly mean surface winds, 1982-1992",
        "source": f"US Navy Fleet Numerical Oceanography Center (FNOC). {CREDIT}",
        "comment": f"From monthly_navy_winds.cdf, rounded to {WIND_STEP} m/s",
    }
    packing = {
        "dtype": "int16",
        "scale_factor": WIND_STEP,
        "_FillValue": -32768,
        "zlib": True,
        "complevel": 9,
        "shuffle": True,
        "chunksizes": winds.UWND.shape,
    }
    winds.to_netcdf(path, engine="netcdf4", encoding={"UWND": packing, "VWND": packing})


def write_land(folder: Path, path: Path) -> None:
    relief = load(folder / "etopo60.cdf", lat="ETOPO60Y", lon="ETOPO60X").ROSE
    land = (relief > 0).astype(np.int8).assign_attrs(long_name="1 above sea level, otherwise 0")
    dataset = land.to_dataset(name="land").assign_attrs(
        title="One-degree land mask", source=f"ETOPO60 relief (etopo60.cdf). {CREDIT}"
    )
    dataset.to_netcdf(path, engine="netcdf4", encoding={"land": {"zlib": True, "complevel": 9}})


def write_relief(folder: Path, path: Path) -> None:
    # The file's last column repeats its first.
    relief = load(folder / "etopo20.cdf", lat="ETOPO20Y", lon="ETOPO20X1_1081").ROSE
    relief = relief[:, np.diff(relief.lon, prepend=-1) > 0.1]
    axes = {"lat": (np.arange(540) + 0.5) / 3 - 90, "lon": (np.arange(1080) + 0.5) / 3}
    relief = relief.assign_coords({k: relief[k].copy(data=x).variable for k, x in axes.items()})
    height = relief.round().astype(np.int16).assign_attrs(long_name="height", units="m")
    dataset = height.to_dataset(name="height").assign_attrs(
        title="Relief at 20 minutes of arc", source=f"ETOPO20 relief (etopo20.cdf). {CREDIT}"
    )
    packing = {"zlib": True, "complevel": 9, "shuffle": True, "chunksizes": height.shape}
    dataset.to_netcdf(path, engine="netcdf4", encoding={"height": packing})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder that holds the .cdf files")
    folder = parser.parse_args().folder
    write_winds(folder, DESTINATION / "navy_winds.nc")
    write_land(folder, DESTINATION / "land.nc")
    write_relief(folder, DESTINATION / "relief.nc")


if __name__ == "__main__":
    main()

"""Write more tables for `panel.py`, from Debian's ferret-datasets and libncarg-data.

Usage: python benchmarks/panel_fields.py SHARE FOLDER [--seed N]

SHARE is the usr/share into which those packages were unpacked. The first group of fields is for
choosing defaults, and the second for judging them. The last ones are simulated and stationary.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from pymc_sphere.sphere.sites import Sites

TRAIN, TEST = 1000, 2000
AMERICA, ASIA = (15, 70, 230, 300), (0, 60, 60, 140)
GRIDS = {
    "choosing": {
        "sea_temperature": ("levitus_climatology", "TEMP", 0, None),
        "salinity_100m": ("levitus_climatology", "SALT", 6, None),
        "ship_pressure": ("coads_climatology", "SLP", 6, None),
        "north_wind": ("monthly_navy_winds", "VWND", 40, None),
        "sensible_heat": ("esku_heat_budget", "FSH", 0, None),
        "american_relief": ("etopo20", "ROSE", None, AMERICA),
    },
    "judging": {
        "temperature_400m": ("levitus_climatology", "TEMP", 10, None),
        "ship_humidity": ("coads_climatology", "SPEH", 9, None),
        "east_wind": ("monthly_navy_winds", "UWND", 102, None),
        "asian_relief": ("etopo20", "ROSE", None, ASIA),
    },
}
STATIONS = {
    "choosing": {"station_temperature": ("95031812", "T"), "station_wind": ("95031818", "SPD")},
    "judging": {"station_dew_point": ("95031800", "TD"), "station_pressure": ("95031806", "PSL")},
}
# Smoothness, length scale and noise, for a field of unit variance.
MATERNS = {"rough": (0.5, 0.3, 0.1), "smooth": (2.5, 0.12, 0.02), "noisy": (1.5, 0.15, 0.6)}


def from_grid(share, file, name, index, region):
    path = share / "ferret-vis" / "data" / f"{file}.cdf"
    values = xr.load_dataset(path, decode_times=False)[name]
    cells = (values if index is None else values[index]).to_series().dropna()
    rows = cells.rename_axis(["lat", "lon"]).reset_index(name="value")
    rows["lon"] %= 360
    south, north, west, east = region or (-89, 89, 0, 360)
    rows = rows[rows["lat"].between(south, north) & rows["lon"].between(west, east)]
    return rows, np.cos(np.radians(rows["lat"]))


def from_stations(share, hour, name):
    data = xr.load_dataset(share / "ncarg/data/cdf" / f"{hour}_sao.cdf", decode_times=False)
    rows = pd.DataFrame({"lat": data["lat"], "lon": data["lon"], "value": data[name]}).dropna()
    return rows[rows["lon"].abs() <= 180].drop_duplicates(["lat", "lon"]), None


def from_matern(kappa, length, noise, rng):
    count = TRAIN + TEST
    sites = Sites(np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count))
    x = cdist(sites.vectors, sites.vectors) / length + 1e-12
    covariance = 2 ** (1 - kappa) / gamma(kappa) * x**kappa * kv(kappa, x) + noise**2 * np.eye(
        count
    )
    values = np.linalg.cholesky(covariance) @ rng.standard_normal(count)
    return pd.DataFrame({"lat": sites.lat, "lon": sites.lon, "value": values}), None


def write(path, rows, weights, rng):
    shares = None if weights is None else weights / weights.sum()
    rows = rows.iloc[rng.choice(len(rows), min(len(rows), TRAIN + TEST), replace=False, p=shares)]
    train = np.arange(len(rows)) < min(TRAIN, 0.6 * len(rows))
    path.parent.mkdir(parents=True, exist_ok=True)
    rows.assign(split=np.where(train, "train", "test")).to_csv(path, index=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("share", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    for read, groups in (from_grid, GRIDS), (from_stations, STATIONS):
        for group, fields in groups.items():
            for name, source in fields.items():
                write(options.folder / group / f"{name}.csv", *read(options.share, *source), rng)
    for name, shape in MATERNS.items():
        write(options.folder / "stationary" / f"{name}.csv", *from_matern(*shape, rng), rng)

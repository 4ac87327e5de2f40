"""Awkward data sets, real and simulated, each split into training rows and three kinds of test row.

Every kind of data set comes as a pair. The defaults were chosen on the first of each pair, and the
second is for judging them. The real ones come from the folder of other people's data, and from the
usr/share into which Debian's ferret-datasets and libncarg-data were unpacked.
"""

import zlib
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

from pymc_sphere.sphere.sites import Sites

HALVES, TESTS = ("choosing", "judging"), ("random", "regions", "beyond")
# The outermost sites' share, the cells that the rest are cut into, and how many are held out.
BEYOND, CELLS, HELD_CELLS = 0.12, 36, 6
MOST_TESTED = 300


def vectors_of(rows):
    return Sites(rows["lat"].to_numpy(float), rows["lon"].to_numpy(float)).vectors


def split(rows, train, rng):
    """Hold out the outermost sites, then some whole regions, and then rows at random."""
    rows, where = rows.reset_index(drop=True), vectors_of(rows)
    centre = where.mean(axis=0)
    if np.linalg.norm(centre) > 0.5:
        outward = np.linalg.norm(where - centre, axis=1)
    else:
        outward = np.abs(where[:, 2])  # The edge of global data is toward the poles.
    beyond = outward > np.quantile(outward, 1 - BEYOND)
    inner = np.unique(where[~beyond].round(9), axis=0)
    cell = cdist(where, rng.choice(inner, min(CELLS, len(inner)), replace=False)).argmin(axis=1)
    kind = np.where(beyond, "beyond", np.where(cell < HELD_CELLS, "regions", "random"))
    free = rng.permutation(np.flatnonzero(kind == "random"))
    kind[free[: min(train, int(0.8 * len(free)))]] = "train"
    rows = rows.assign(split=kind).sample(frac=1, random_state=rng)
    return rows[(rows["split"] == "train") | (rows.groupby("split").cumcount() < MOST_TESTED)]


# Real data


def stations(hour, name, folders, rng, height=False):
    """North American surface reports of 18 March 1995, with their errors left in."""
    path = folders.share / "ncarg/data/cdf" / f"950318{hour:02}_sao.cdf"
    data = xr.load_dataset(path, decode_times=False)
    columns = {"lat": "lat", "lon": "lon", "value": name} | ({"height": "elev"} if height else {})
    rows = pd.DataFrame({ours: data[theirs] for ours, theirs in columns.items()}).dropna()
    rows = rows[rows["lat"].between(15, 60) & rows["lon"].between(-135, -55)]
    return rows.drop_duplicates(["lat", "lon"]).astype(float)


def grid(file, name, index, folders, rng, box=(-89, 89, 0, 360), step=None):
    """Cells of a gridded field, drawn by area, and perhaps rounded to a step."""
    values = xr.open_dataset(folders.share / file, decode_times=False)[name]
    cells = (values if index is None else values[index]).to_series().dropna()
    rows = cells.rename_axis(["lat", "lon"]).reset_index(name="value").astype(float)
    rows["lon"] %= 360
    rows = rows[rows["lat"].between(*box[:2]) & rows["lon"].between(*box[2:])]
    rows = rows[rows["value"].abs() < 1e20].drop_duplicates(["lat", "lon"])
    area = np.cos(np.radians(rows["lat"].to_numpy()))
    rows = rows.iloc[rng.choice(len(rows), min(len(rows), 2500), False, area / area.sum())]
    return rows.assign(value=step * np.round(rows["value"] / step)) if step else rows


def table(file, name, query, folders, rng, timed=False):
    rows = pd.read_csv(folders.data / "benchmarks" / f"{file}.csv.gz")
    rows = (rows.query(query) if query else rows).assign(value=lambda x: x[name])
    if timed and not pd.api.types.is_numeric_dtype(rows["time"]):
        rows["time"] = pd.to_datetime(rows["time"])
    return rows[["lat", "lon", "value", "time"] if timed else ["lat", "lon", "value"]].dropna()


# Simulated data


def matern(scaled, kappa, rng):
    """Draw a field of unit variance, at coordinates in length scales."""
    x = cdist(scaled, scaled) + 1e-12
    covariance = 2 ** (1 - kappa) / gamma(kappa) * x**kappa * kv(kappa, x)
    return np.linalg.cholesky(covariance + 1e-9 * np.eye(len(x))) @ rng.standard_normal(len(x))


def scattered(count, rng):
    return pd.DataFrame({"lat": rng.uniform(25, 50, count), "lon": rng.uniform(-20, 15, count)})


def clustered(count, rng):
    rows = scattered(40, rng).iloc[rng.choice(40, count, p=rng.dirichlet(np.ones(40)))]
    return rows + rng.normal(0, 0.25, rows.shape)


def transect(slope, count, rng):
    """A straight line of sites, each a metre or so off it."""
    lon = rng.uniform(0, 40, count)
    return pd.DataFrame({"lat": 40 + slope * lon + 1e-5 * rng.normal(size=count), "lon": lon})


def simulated(sites, kappa, length, noise, folders, rng, change=lambda values: values):
    rows = sites(1000, rng)
    values = matern(vectors_of(rows) / length, kappa, rng) + noise * rng.normal(size=len(rows))
    return rows.assign(value=change(values))


def with_wild_value(size, folders, rng):
    """One value in a hundred and fifty is far out, but only among the training rows."""
    rows = split(simulated(scattered, 1.5, 0.06, 0.2, folders, rng), 300, rng)
    rows.loc[rows.index[rows["split"] == "train"][:2], "value"] = size
    return rows


def repeated(readings, noise, folders, rng):
    """Several whole-number readings at each site."""
    rows = scattered(130, rng)
    rows["value"] = 15 + matern(vectors_of(rows) / 0.08, 1.5, rng)
    rows = rows.loc[rows.index.repeat(readings)]
    return rows.assign(value=np.round(rows["value"] + noise * rng.normal(size=len(rows))))


def station_series(lasting, folders, rng):
    """A lasting field of this sd, plus one that changes, at 100 stations and 10 times."""
    sites = scattered(100, rng)
    rows = sites.merge(pd.DataFrame({"time": np.arange(10.0)}), how="cross")
    changing = matern(np.column_stack([vectors_of(rows) / 0.15, rows["time"] / 1.5]), 1.5, rng)
    still = np.repeat(matern(vectors_of(sites) / 0.04, 1.0, rng), 10)
    return rows.assign(value=lasting * still + changing + 0.2 * rng.normal(size=len(rows)))


def pair(source, first, second, **options):
    return [partial(source, *arguments, **options) for arguments in (first, second)]


NCAR, FERRET = "ncarg/data/cdf/", "ferret-vis/data/"
COADS, ETOPO = FERRET + "coads_climatology.cdf", FERRET + "etopo20.cdf"
#: For each kind, the most training rows, and its two sources.
KINDS = {
    "temperature, night": (600, pair(stations, (6, "T"), (9, "T"))),
    "temperature, day": (600, pair(stations, (18, "T"), (21, "T"))),
    "temperature by height, night": (600, pair(stations, (0, "T"), (3, "T"), height=True)),
    "temperature by height, day": (600, pair(stations, (12, "T"), (15, "T"), height=True)),
    "dew point": (500, pair(stations, (1, "TD"), (14, "TD"))),
    "pressure": (400, pair(stations, (2, "PSL"), (13, "PSL"))),
    "wind in whole knots": (500, pair(stations, (7, "SPD"), (19, "SPD"))),
    "visibility": (400, pair(stations, (10, "VIS"), (22, "VIS"))),
    "smooth, global": (
        280,
        pair(grid, (NCAR + "uv300.nc", "U", 0), (NCAR + "hgt.nc", "HGT", 0)),
    ),
    "smooth, regional": (
        250,
        pair(grid, (NCAR + "Pstorm.cdf", "p", 20), (NCAR + "Tstorm.cdf", "t", 40)),
    ),
    "relief": (
        500,
        [
            partial(grid, ETOPO, "ROSE", None, box=(-40, 0, 270, 310)),
            partial(grid, ETOPO, "ROSE", None, box=(25, 55, 125, 160)),
        ],
    ),
    "sea ice": (
        400,
        pair(
            grid,
            (NCAR + "fice.nc", "fice", 2),
            (NCAR + "fice.nc", "fice", 20),
            box=(50, 88, 0, 360),
        ),
    ),
    "whole degrees at sea": (400, pair(grid, (COADS, "SST", 1), (COADS, "AIRT", 7), step=1)),
    "daily rain": (
        500,
        pair(
            table,
            ("catalonia_rain", "value", "'2016-04-01' <= time <= '2016-04-10'"),
            ("catalonia_rain", "value", "'2018-10-06' <= time <= '2018-10-15'"),
            timed=True,
        ),
    ),
    "daily temperature": (
        600,
        pair(
            table,
            ("croatia_temperature", "value", "'2008-02-01' <= time <= '2008-02-07'"),
            ("croatia_temperature", "value", "'2008-09-10' <= time <= '2008-09-16'"),
            timed=True,
        ),
    ),
    "satellite track": (
        500,
        pair(
            table,
            ("jason3", "value", "time < 40000"),
            ("jason3", "value", "300000 < time < 340000"),
            timed=True,
        ),
    ),
    "floats": (
        500,
        pair(
            table,
            ("argo2016", "value", "15 < lat < 55 and 280 < lon < 345"),
            ("argo2016", "value", "-55 < lat < -10 and 40 < lon < 110"),
        ),
    ),
    "metal in soil": (200, pair(table, ("jura", "Cd", ""), ("jura", "Pb", ""))),
    "tiny": (25, pair(table, ("pnw_weather", "temperature", ""), ("pnw_weather", "pressure", ""))),
    "small": (60, pair(stations, (4, "T"), (16, "T"))),
    "simulated repeats": (350, pair(repeated, (5, 0.4), (4, 0.25))),
    "simulated rounding": (
        200,
        pair(simulated, (scattered, 1.5, 0.08, 0.1), (scattered, 2.5, 0.08, 0.03), change=np.round),
    ),
    "simulated clusters": (
        400,
        pair(simulated, (clustered, 1.0, 0.05, 0.1), (clustered, 1.5, 0.02, 0.3)),
    ),
    "simulated transect": (
        200,
        pair(
            simulated,
            (partial(transect, 0), 1.5, 0.01, 0.1),
            (partial(transect, 0.5), 1, 0.02, 0.2),
        ),
    ),
    "simulated smooth": (
        300,
        pair(simulated, (scattered, 4, 0.04, 0.002), (scattered, 3, 0.1, 0.005)),
    ),
    "simulated skew": (
        300,
        pair(simulated, (scattered, 1.5, 0.04, 0.1), (scattered, 1.0, 0.05, 0.2), change=np.exp),
    ),
    "simulated steps": (
        300,
        pair(simulated, (scattered, 2.5, 0.05, 0), (scattered, 1.5, 0.1, 0), change=np.sign),
    ),
    "simulated noise": (
        300,
        pair(simulated, (scattered, 0.5, 0.1, 0.7), (scattered, 1.5, 0.03, 1.5)),
    ),
    "simulated stations": (500, pair(station_series, (2,), (0.7,))),
    "simulated wild values": (300, pair(with_wild_value, (30,), (-12,))),
}


def data_set(kind, half, folders, number=0):
    """Return the rows of one data set, with the column `split`. Each number splits it anew."""
    train, sources = KINDS[kind]
    rng = np.random.default_rng(zlib.crc32(f"{kind} {half}".encode()) + number)
    rows = sources[HALVES.index(half)](folders, rng)
    return rows if "split" in rows else split(rows, train, rng)

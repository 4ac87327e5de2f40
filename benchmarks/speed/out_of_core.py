"""`sphere_test` on a file that is several times a hard cap on the process's memory.

Usage: python -m benchmarks.speed.out_of_core [--cap GB] [--ratio TIMES] [--folder FOLDER]

The cap is RLIMIT_DATA, which on Linux covers the heap and all private mappings, NumPy's arrays
among them. Each way of reading runs in a fresh process. The file holds daily single-precision
fields on a 0.5° grid, with extra variance at order 0, and is deleted afterwards.
"""

import argparse
import os
import resource
import tempfile
import time
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated
from pymc_sphere.sphere.harmonics import degrees_and_orders, grid_synthesis, legendre_table

LAT, LON, LMAX = np.linspace(-89.75, 89.75, 360), np.arange(720) / 2, 10
READERS = {
    "`xr.load_dataarray(path)`": xr.load_dataarray,
    "`xr.open_dataarray(path)`": xr.open_dataarray,
    '`xr.open_dataarray(path, chunks={"time": 4})`': lambda path: xr.open_dataarray(
        path, chunks={"time": 4}
    ),
}


def write(path, times):
    """Write the field, and return the statistic of the same field on a grid that fits in memory."""
    degree, order = degrees_and_orders(LMAX)
    sd = np.where(order == 0, 1.1, 1) / (1 + degree)
    coefficients = sd[:, None] * np.random.default_rng(1).standard_normal((len(sd), times))
    table = legendre_table(LAT, LMAX)
    with netCDF4.Dataset(path, "w") as file:
        for name, labels in {"time": np.arange(times), "lat": LAT, "lon": LON}.items():
            file.createDimension(name, len(labels))
            file.createVariable(name, "f8", name)[:] = labels
        file["time"].units = "days since 2000-01-01"
        values = file.createVariable("z", "f4", ("time", "lat", "lon"), fill_value=False)
        for first in range(0, times, 16):
            block = grid_synthesis(coefficients[:, first : first + 16], table, LON)
            values[first : first + 16] = block.reshape(-1, len(LAT), len(LON))
    lat, lon = LAT[4::8], LON[::8]
    coarse = grid_synthesis(coefficients, legendre_table(lat, LMAX), lon)
    dates = xr.date_range("2000-01-01", periods=times)
    return test(ps.field(coarse.reshape(times, len(lat), -1), lat=lat, lon=lon, time=dates))


def test(field):
    return ps.isotropy.sphere_test(field, n_resamples=99, rng=1, progressbar=False)


def capped(reader, path, cap):
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    start = time.perf_counter()
    try:
        result = test(READERS[reader](path))
    except MemoryError:
        return "MemoryError", None
    return f"Statistic {result.statistic:.6f}, p = {result.pvalue:g}", time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cap", type=float, default=1.0, help="in gigabytes")
    parser.add_argument("--ratio", type=float, default=4.0, help="of the file's size to the cap")
    parser.add_argument("--folder", help="for the file; it should be on a disk")
    arguments = parser.parse_args()
    # Each BLAS thread reserves a buffer that counts against the cap, though it is never touched.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    cap = round(1e9 * arguments.cap)
    times = int(np.ceil(arguments.ratio * cap / (4 * LAT.size * LON.size)))
    print(describe())
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        path = Path(folder, "field.nc")
        small = isolated(write, path, times)[0]
        print(
            f"{times:,} times, {path.stat().st_size / 1e9:.1f} GB on disk, cap {cap / 1e9:g} GB. "
            f"In memory on a 4° grid: statistic {small.statistic:.6f}, p = {small.pvalue:g}.\n"
        )
        print("| Field | Outcome | Peak resident GB | Seconds |\n|---|---|---|---|")
        for reader in READERS:
            (outcome, seconds), peak = isolated(capped, reader, path, cap)
            figures = "| |" if seconds is None else f"{peak:.2f} | {seconds:.0f} |"
            print(f"| {reader} | {outcome} | {figures}", flush=True)

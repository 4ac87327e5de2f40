"""Time and peak memory of `ps.read` against the size of the file, for each format.

Each read runs in a fresh process. Cost is linear if the figures per value stay level.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pymc_sphere as ps
from benchmarks.common.machine import describe, isolated

SITES = 100 * 200


def grid(count):
    rng = np.random.default_rng(0)
    coords = {
        "time": pd.date_range("2000-01-01", periods=max(1, count // SITES)),
        "lat": np.linspace(-89.1, 89.1, 100).round(1),
        "lon": (np.arange(200) * 1.8).round(1),
    }
    values = rng.normal(288, 10, [len(c) for c in coords.values()]).round(2).astype("f4")
    return xr.DataArray(values, coords, name="t").to_dataset()


def stations(count):
    ranges = {"lat": (-90, 90), "lon": (0, 360), "t": (250, 310)}
    rng = np.random.default_rng(0)
    return pd.DataFrame({k: rng.uniform(*r, count).round(4) for k, r in ranges.items()})


# For each format, how many times the base size it is given, and how to write that many values.
FORMATS = {
    "NetCDF 3": (40, lambda n, p: grid(n).to_netcdf(p, format="NETCDF3_64BIT", engine="netcdf4")),
    "NetCDF 4, deflated": (40, lambda n, p: grid(n).to_netcdf(p, encoding={"t": {"zlib": True}})),
    "Zarr 2": (40, lambda n, p: grid(n).to_zarr(p, zarr_format=2)),
    "Zarr 3": (40, lambda n, p: grid(n).to_zarr(p, zarr_format=3, consolidated=False)),
    "CSV of sites": (1, lambda n, p: stations(n).to_csv(p, index=False)),
    "CSV of sites, gzip": (1, lambda n, p: stations(n).to_csv(p, index=False, compression="gzip")),
    "TSV with dates and decimal commas": (
        1,
        lambda n, p: grid(n).to_dataframe().to_csv(p, sep="\t", decimal=","),
    ),
}


def peak_bytes():
    # Linux carries the parent's peak over into ru_maxrss, but not into this file.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(small, path):
    ps.read(small)  # Imports are no part of the cost.
    before, start = peak_bytes(), time.process_time()
    size = ps.read(path).size
    return size, time.process_time() - start, peak_bytes() - before


def megabytes(path):
    files = path.rglob("*") if path.is_dir() else [path]
    return sum(file.stat().st_size for file in files if file.is_file()) / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[50_000, 200_000, 800_000])
    sizes = parser.parse_args().rows
    print(describe(), end="\n\n")
    print("| Format | Values, millions | File, MB | CPU ns a value | Peak bytes a value |")
    print("|---|---|---|---|---|")
    for name, (factor, write) in FORMATS.items():
        cells = []
        for rows in sizes:
            with tempfile.TemporaryDirectory() as folder:
                small, path = Path(folder, "small"), Path(folder, "large")
                write(100, small)
                write(factor * rows, path)
                (count, seconds, peak), _ = isolated(measure, small, path)
                costs = megabytes(path), 1e9 * seconds / count, peak / count
                cells.append([f"{count / 1e6:g}", *(f"{cost:.0f}" for cost in costs)])
        columns = (" / ".join(column) for column in zip(*cells, strict=True))
        print(f"| {name} | {' | '.join(columns)} |", flush=True)


if __name__ == "__main__":
    main()

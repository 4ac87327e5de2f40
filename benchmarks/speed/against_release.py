"""A needlet map and a saved fit, today and at an earlier commit.

Usage: python -m benchmarks.speed.against_release COMMIT

The earlier code maps every tenth latitude, and its time is multiplied up. Each time is the median
of five.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from timeit import repeat

import numpy as np
import xarray as xr

import pymc_sphere as ps
from benchmarks.common.machine import checkout, describe, isolated, table
from benchmarks.speed.needlet_scaling import quiet_fit, simulate

ROOT = Path(__file__).resolve().parents[2]


def map_seconds(stride):
    model, field = ps.Needlet((2, 4)), simulate(4000, (2, 4), False)
    posterior = quiet_fit(model, field, tune=4, draws=4, cores=1).idata.posterior.to_dataset()
    # Repeated draws cost what different ones would.
    posterior = posterior.isel(draw=np.arange(1000) % 4).assign_coords(draw=np.arange(1000))
    fit = ps.Fit(model, field, xr.DataTree.from_dict({"posterior": posterior}))
    lat, where = np.linspace(-90, 90, 721), {"lon": np.arange(1440) / 4, "progressbar": False}
    fit.predict_summary(lat=lat[:2], grid=True, **where)
    seconds = repeat(
        lambda: fit.predict_summary(lat=lat[::stride], grid=True, **where), number=1, repeat=5
    )
    return np.median(seconds) * len(lat) / len(lat[::stride])


def file_size():
    with tempfile.TemporaryDirectory() as folder:
        quiet_fit(ps.Needlet(), simulate(700, (2, 3), False)).save(path := Path(folder, "fit.nc"))
        return path.stat().st_size / 1e6, sorted(ps.load(path).idata.posterior.data_vars)


def measure(root, stride):
    # -P keeps the working folder, which holds today's package, from coming before `root`.
    command = [sys.executable, "-P", "-m", __spec__.name, "--here", str(stride)]
    path = os.pathsep.join([str(root), str(ROOT)])
    output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path})
    return json.loads(output.splitlines()[-1])


def main(commit):
    with checkout(commit) as folder:
        old, new = measure(folder, 10), measure(ROOT, 1)
    rows = [
        [name, f"{seconds:.0f}", f"{peak:.2f}", f"{size:.1f}", len(variables)]
        for name, (seconds, peak, size, variables) in {commit: old, "Today": new}.items()
    ]
    rows.append(["Ratio", f"{old[0] / new[0]:.1f}", "", f"{old[2] / new[2]:.1f}", ""])
    header = ["", "Map: seconds", "Peak GB", "File: MB", "Variables loaded"]
    print(f"{describe()}.\n\n{table(header, rows)}")


if __name__ == "__main__":
    if sys.argv[1] == "--here":
        print(json.dumps([*isolated(map_seconds, int(sys.argv[2])), *file_size()]))
    else:
        main(sys.argv[1])

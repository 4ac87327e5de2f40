"""Whether `ps.Matern().fit` converges, on each field of the panel and on white noise.

Usage: python -m benchmarks.speed.matern_defaults PANEL
"""

import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sphere as ps
from benchmarks.common.machine import describe, table


def run(name, rows):
    field, start = ps.field(rows["value"], lat=rows["lat"], lon=rows["lon"]), time.perf_counter()
    summary = ps.Matern().fit(field, random_seed=1, progressbar=False).summary()
    figures = f"{summary['r_hat'].max():.3f}", f"{summary['ess_bulk'].min():,.0f}"
    print(row := [name, f"{time.perf_counter() - start:.0f}", *figures], file=sys.stderr)
    return row


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.csv"))
    fields = {path.stem: pd.read_csv(path).query("split == 'train'") for path in paths}
    sites = fields[paths[0].stem]
    fields["white noise"] = sites.assign(value=np.random.default_rng(1).normal(size=len(sites)))
    rows = [run(*item) for item in fields.items()]
    print(f"{describe()}.\n\n{table(['Field', 'Seconds', 'Largest R-hat', 'Least ESS'], rows)}")

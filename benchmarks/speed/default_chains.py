"""The CPU time of `ps.fit` and its predictions on the panel, against an earlier commit.

Usage: python -m benchmarks.speed.default_chains COMMIT PANEL

PANEL is as for accuracy/panel.py. Each fit has a process of its own, on one core, and the two
versions run side by side. The predictions' R-hat is the largest at 50 test sites.
"""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common.machine import checkout, describe, table

SCRIPT = """
import json, sys, time
import arviz_stats, pandas as pd, pymc_sphere as ps
rows = pd.read_csv(sys.argv[1])
train, test = (rows[rows["split"] == name] for name in ("train", "test"))
field = ps.field(train["value"], lat=train["lat"], lon=train["lon"])
options = {"random_seed": 1, "cores": 1, "progressbar": False}
ps.fit(field[:100], draws=5, tune=5, chains=1, **options)  # Loads the compiled loops.
start = time.process_time()
fit = ps.fit(field, **options)
fitted = time.process_time()
fit.predict_summary(lat=test["lat"], lon=test["lon"], progressbar=False)
seconds = [fitted - start, time.process_time() - start]
draws = fit.predict(lat=test["lat"][:50], lon=test["lon"][:50], noise=False, rng=1)
r_hat = float(arviz_stats.rhat(draws).max())
print(json.dumps([*seconds, fit.converged, fit.summary()["ess_bulk"].min(), r_hat]))
"""
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


def run(path, root):
    options = {"cwd": root, "env": os.environ | ONE_THREAD, "stderr": subprocess.DEVNULL}
    return json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT, path], **options))


if __name__ == "__main__":
    commit, paths = sys.argv[1], sorted(Path(sys.argv[2]).resolve().glob("*.csv"))
    with checkout(commit) as earlier, ThreadPoolExecutor(2) as pool:
        roots = earlier, Path(__file__).parents[2]
        jobs = [pool.submit(partial(run, path, root)) for path in paths for root in roots]
        found = np.reshape([job.result() for job in jobs], (len(paths), 2, -1))
    ratios, lines = found[:, 1, :2] / found[:, 0, :2], []
    for path, (old, new), ratio in zip(paths, found, ratios, strict=True):
        lines.append([path.stem, f"{old[0]:.0f}, {new[0]:.0f}", *(f"{x:.2f}" for x in ratio)])
        lines[-1] += [bool(new[2]), f"{new[3]:.0f}", f"{old[4]:.3f}, {new[4]:.3f}"]
    lines.append(
        [
            "Geometric mean",
            "",
            *(f"{x:.2f}" for x in np.exp(np.log(ratios).mean(axis=0))),
            "",
            "",
            "",
        ]
    )
    header = ["Field", f"Seconds: {commit}, now", "Ratio", "With predictions", "Converged"]
    header += ["Least ESS", "R-hat of predictions: then, now"]
    print(f"{describe()}.\n\n{table(header, lines)}")

"""How long `ps.Axial().fit(field)` takes on the bundled winds, and how well it predicts.

Usage: python -m benchmarks.speed.axial_fit

The whole zonal wind of January 1988 is fitted. Its posterior then predicts held-out cells of
January 1989 from that month's others. Chains run one after another, and times are CPU time.
"""

import time

import numpy as np
import pandas as pd

import pymc_sphere as ps

HELD_OUT = 250
# The step through the 2.5° grid.
CASES = {"37 x 72": 2, "73 x 144": 1}


def hold_out(field):
    """Return the field with gaps at cells drawn by area, and the values that were there."""
    lat, lon = np.meshgrid(field.lat, field.lon, indexing="ij")
    area = np.cos(np.radians(lat.ravel()))
    cells = np.random.default_rng(1).choice(field.size, HELD_OUT, False, area / area.sum())
    gapped = field.copy()
    gapped.values.flat[cells] = np.nan
    return gapped, ps.field(field.values.flat[cells], lat=lat.flat[cells], lon=lon.flat[cells])


def run(step):
    winds = ps.data.winds()[:, ::step, ::step]
    start = time.process_time()
    fit = ps.Axial().fit(winds.sel(time="1988-01-01"), cores=1, random_seed=1, progressbar=False)
    fitted, table = time.process_time(), fit.summary()
    gapped, held_out = hold_out(winds.sel(time="1989-01-01"))
    later = ps.Fit(fit.model, gapped, fit.idata)
    draws = later.predict(lat=held_out.lat, lon=held_out.lon, rng=1, progressbar=False)
    predicted, scores = time.process_time(), ps.score(draws, held_out)
    return {
        "seconds to fit": round(fitted - start),
        "seconds to predict": round(predicted - fitted),
        "largest r_hat": round(table["r_hat"].max(), 3),
        "smallest ESS": round(table["ess_bulk"].min()),
        "u": f"{table.loc['u', 'mean']:.3f} ± {table.loc['u', 'sd']:.3f}",
        "tau": f"{table.loc['tau', 'mean']:.3f}",
        "variance explained": round(float(1 - scores["mspe"] / held_out.var()), 3),
        "CRPS": round(float(scores["crps"]), 3),
        "90% coverage": float(scores["coverage"].sel(interval=0.9)),
    }


if __name__ == "__main__":
    for name, step in CASES.items():
        print(pd.Series(run(step), name=name).to_frame().to_string(), flush=True)

"""All 16,560 LFM-MIX sites at levels 2-4 on two cores, and nutpie in the same time.

    python -m benchmarks.speed.large_fit DATA

DATA holds ionosphere/lfm_mix_small_scale.csv.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import pymc_sphere as ps
from benchmarks.common.machine import describe, table
from benchmarks.papers.ionosphere import PROFILE, read_potential, stretched_sites
from benchmarks.speed.samplers import CHAINS, ess, priors, r_hat, run_fit, start_nutpie
from pymc_sphere._threads import one_thread

MODEL = ps.Needlet((2, 4), nu=3, profile=PROFILE, mean_degree=None, priors=priors())
TUNE, DRAWS, CORES = 250, 700, 2


def nutpie_within(seconds, field):
    """Say how far nutpie gets. Its chains run side by side, so that each has the same share."""
    began = time.perf_counter()
    with one_thread():
        sampler = start_nutpie(MODEL, field, "non-centred t", tune=TUNE, draws=DRAWS, cores=CHAINS)
        try:
            idata = sampler.wait(timeout=max(seconds - (time.perf_counter() - began), 0))
        except TimeoutError:
            idata = sampler.abort()
    tuned, kept = (
        np.isfinite(idata[group]["tau"].to_numpy()).sum(axis=1) if group in idata.children else [0]
        for group in ("warmup_posterior", "posterior")
    )
    if min(kept) < 4:
        return f"made {min(tuned)} to {max(tuned)} of its {TUNE} tuning draws a chain: no ESS yet"
    posterior = idata.posterior.isel(draw=slice(min(kept)))
    draws = np.dstack([posterior[name] for name in ("eta", "sigma", "tau")])
    return (
        f"kept {min(kept)} draws a chain, with a smallest ESS of {ess(draws).min():.0f} and a "
        f"largest R-hat of {r_hat(draws).max():.2f}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    field = stretched_sites(read_potential(parser.parse_args().data))
    run = run_fit(MODEL, field, draws=DRAWS, tune=TUNE, cores=CORES)
    print(
        f"{describe()}. {CORES} cores, one BLAS thread a chain.\n\n"
        f"{CHAINS} chains of {TUNE} tuning and {DRAWS} kept draws at {field.size:,} sites take "
        f"**{run.total:.0f} seconds** in all.\n"
    )
    groups = {"η": run.draws("eta"), "σ": run.draws("sigma"), "τ": run.draws("tau")}
    groups |= {"The field at 200 sites": run.field(MODEL), "Each coefficient": run.draws("c")}
    rows = [
        [
            name,
            f"{r_hat(x).max():.3f}",
            *(f"{ess(x, kind).min():,.0f}" for kind in ("bulk", "tail")),
        ]
        for name, x in groups.items()
    ]
    print(table(["", "Largest R-hat", "Smallest bulk ESS", "Smallest tail ESS"], rows), flush=True)
    print(f"\nIn the same time nutpie {nutpie_within(run.total, field)}.")


if __name__ == "__main__":
    main()

"""Fan's section 4.1: how well the needlet model's parameters are recovered, beside his figures.

Usage: python -m benchmarks.papers.fan_recovery FOLDER [--runs 30] [--results FILE.csv]

FOLDER holds needlet/published_recovery.csv, needlet/simulated_nu4.csv (for its 768 sites) and
Womersley's designs/ss*. Each finished run is added to the results file, and a stopped study goes on
from there.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sphere as ps

NU = 4
SAMPLING = {"draws": 200, "tune": 100, "chains": 1}


def fan_options(folder):
    """Return what Fan's two needlet models share."""
    return {
        "levels": (2, 3),
        "profile": ps.LatitudeSpline(knots=[0]),
        "mean_degree": None,
        "nodes": {2: folder / "designs/ss017.00156", 3: folder / "designs/ss033.00564"},
    }


def parse_arguments(description, runs, results):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=runs, help="for each setting")
    parser.add_argument("--results", type=Path, default=Path(results))
    return parser.parse_args()


def resume(arguments, key, settings, study):
    """Do the runs that the results file lacks, a setting at a time in turn, and return them all."""
    path = arguments.results
    done = pd.read_csv(path) if path.exists() else pd.DataFrame(columns=[key, "run"])
    for run in range(arguments.runs):
        for setting in settings:
            if ((done[key] == setting) & (done["run"] == run)).any():
                continue
            start = time.process_time()
            with warnings.catch_warnings():
                # One chain has no R-hat. The study reports its ESS instead.
                warnings.simplefilter("ignore", ps.ConvergenceWarning)
                rows = study(setting, run)
            seconds = time.process_time() - start
            rows = rows.assign(**{key: setting}, run=run, seconds=seconds)
            rows.to_csv(path, mode="a", header=not path.exists(), index=False)
            print(f"{key} {setting}, run {run + 1}: {seconds:.0f} s", flush=True)
    return pd.read_csv(path).query(f"run < {arguments.runs}")


def recover(model, sites, truth, rng):
    frame = ps.sphere.NeedletFrame(model.levels, nodes=model.nodes)
    sigma = truth[[f"sigma_{level}" for level in frame.level]].to_numpy()
    g = np.exp(model.profile.basis(lat=sites["lat"]) @ truth.filter(like="eta").to_numpy())
    values = g * frame.synthesize(sigma * rng.standard_t(NU, frame.size), **sites)
    field = ps.field(values + truth["tau"] * rng.standard_normal(g.size), **sites)
    fit = model.fit(field, random_seed=rng, progressbar=False, **SAMPLING)
    posterior, summary = fit.idata["posterior"], fit.summary()
    draws = np.column_stack([posterior[name].to_numpy()[0] for name in ("eta", "sigma", "tau")])
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return pd.DataFrame(
        {
            "parameter": truth.index,
            "estimate": draws.mean(axis=0),
            "covered": ((low <= truth) & (truth <= high)).to_numpy(),
            "ess": summary["ess_bulk"].min(),
        }
    )


def main():
    arguments = parse_arguments(__doc__, 30, "fan_recovery.csv")
    folder = arguments.folder
    published = pd.read_csv(folder / "needlet/published_recovery.csv", index_col=[0, 1])
    table = pd.read_csv(folder / "needlet/simulated_nu4.csv")
    sites = {name: table[name].to_numpy() for name in ("lat", "lon")}
    model = ps.Needlet(nu=NU, priors="fan", **fan_options(folder))

    def study(setting, run):
        truth = published.loc[setting, "truth"]
        return recover(model, sites, truth, np.random.default_rng([setting, run]))

    results = resume(arguments, "setting", (1, 2), study)
    groups = results.groupby(["setting", "parameter"])
    ours = groups["estimate"].agg(["mean", "std", "sem", "size"])
    # His figures are from 100 runs. A log sd from n normal values has variance 1 / (2n - 2).
    error = np.hypot(ours["sem"], published["sd"] / np.sqrt(100))
    spread_error = np.sqrt(1 / (2 * ours["size"] - 2) + 1 / (2 * 100 - 2))
    table = {
        "truth": published["truth"],
        "mean": ours["mean"],
        "se": ours["sem"],
        "Fan's mean": published["mean"],
        "z of means": (ours["mean"] - published["mean"]) / error,
        "sd": ours["std"],
        "Fan's sd": published["sd"],
        "z of sds": np.log(ours["std"] / published["sd"]) / spread_error,
        "90% coverage": groups["covered"].mean(),
    }
    print(pd.DataFrame(table).round(4).to_string())
    runs = results.groupby(["setting", "run"])[["ess", "seconds"]].first()
    print(
        f"\n{len(runs)} fits in {runs['seconds'].sum() / 60:.0f} CPU minutes. Smallest bulk ESS of "
        f"a fit's {SAMPLING['draws']} draws: median {runs['ess'].median():.0f}, least "
        f"{runs['ess'].min():.0f}."
    )


if __name__ == "__main__":
    main()

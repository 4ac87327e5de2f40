"""Fan's section 5 on the LFM-MIX potential: Table 2, a hold-out like Table 3's, and Figure 6.

    python -m benchmarks.papers.ionosphere DATA RESULTS

DATA holds ionosphere/lfm_mix_small_scale.csv, ionosphere/published_profile.csv and Womersley's
designs/ss*. RESULTS keeps each finished stage, so a stopped run resumes. Empty it to start afresh.
"""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize

import pymc_sphere as ps
from pymc_sphere.inference.binding import bind
from pymc_sphere.inference.optimize import laplace_covariance
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.regression import log_likelihood

EDGE, SITES, CONDUCTANCE = 45, 4000, 5
SPLITS, TRAINING, TESTED = 20, 1000, 1000
PROFILE = ps.NaturalSpline(knots=[50, 10], boundary=(-30, 90))
DESIGNS = {2: "ss017.00156", 3: "ss033.00564", 4: "ss065.02148"}

# Fan et al. (2018): Table 2's estimates with their standard errors, and Table 3's means.
TABLE_2 = {
    "Gaussian needlet": {
        "sigma[2]": (0.252, 0.014),
        "sigma[3]": (0.0665, 0.0032),
        "sigma[4]": (6.47e-3, 2.11e-4),
        "tau": (0.0282, 3.18e-4),
    },
    "t needlet": {
        "sigma[2]": (0.148, 0.023),
        "sigma[3]": (0.0363, 0.0035),
        "sigma[4]": (4.09e-3, 2.62e-4),
        "tau": (0.0280, 3.71e-4),
    },
    "Matérn": {"kappa": (2.857, 0.14), "length_scale": (0.102, 0.0072), "tau": (7.76e-3, 1.16e-4)},
}
SCORES = ["MAE", "MSPE", "CRPS", "50% coverage", "90% coverage", "50% length", "90% length"]
TABLE_3 = {
    "Gaussian needlet": [0.138, 0.146, 0.102, 0.682, 0.925, 0.23, 0.57],
    "Matérn": [0.136, 0.158, 0.113, 0.436, 0.688, 0.08, 0.21],
}
PROFILE_COLUMNS = {"Gaussian needlet": "g_gaussian_needlet", "t needlet": "g_needlet"}


def read_potential(data: Path) -> xr.DataArray:
    path = data / "ionosphere/lfm_mix_small_scale.csv"
    table = pd.read_csv(path).pivot(index="lat", columns="lon", values="potential")[::-1]
    return ps.field(table.values, lat=table.index, lon=table.columns, name="potential", units="kV")


def stretched_sites(potential: xr.DataArray) -> xr.DataArray:
    whole = ps.ionosphere.stretch(potential, edge=EDGE).stack(site=["lat", "lon"])
    return ps.field(whole.values, lat=whole.lat.values, lon=whole.lon.values, units="kV")


def choose(sites: xr.DataArray, size: int, rng: np.random.Generator, allowed: Any = 1) -> Any:
    """Pick sites without replacement, in proportion to their area on the stretched sphere."""
    area = np.cos(np.radians(sites.lat.values)) * allowed
    return np.sort(rng.choice(len(area), size, replace=False, p=area / area.sum()))


def make_models(data: Path) -> dict[str, Any]:
    shared: dict[str, Any] = {"profile": PROFILE, "mean_degree": None}
    nodes = {level: data / "designs" / name for level, name in DESIGNS.items()}
    return {
        "Gaussian needlet": ps.GaussianNeedlet((2, 4), nodes=nodes, **shared),
        "t needlet": ps.Needlet((2, 4), nu=3, nodes=nodes, priors="fan", **shared),
        "Matérn": ps.Matern(**shared),
    }


def stage(path: Path, work: Callable[[], Any]) -> Any:
    """Do the work, unless the file holds its result."""
    sampled = path.suffix == ".nc"
    if not path.exists():
        began, result = time.process_time(), work()
        if sampled:
            result.save(path)
        else:
            path.with_suffix(".tmp").write_text(json.dumps(result))
            path.with_suffix(".tmp").replace(path)
        print(f"[{path.name} took {time.process_time() - began:.0f} CPU seconds]", flush=True)
    return ps.load(path) if sampled else json.loads(path.read_text())


def maximize(model: Any, field: xr.DataArray) -> dict[str, Any]:
    mle = model.fit_mle(field, progressbar=False)
    estimates = {name: values.values.tolist() for name, values in mle.estimates.items()}
    return {"estimates": estimates, "converged": mle.converged}


def maximize_from_subset(model: Any, field: xr.DataArray) -> dict[str, Any]:
    """Maximise the Matérn's exact likelihood, from the estimates and curvature at fewer sites.

    `fit_mle` takes no starting point, and an evaluation at 4,000 sites costs about a second.
    """

    def parameters(x: Any) -> dict[str, Any]:
        return {"eta": x[:3], **dict(zip(names, np.exp(x[3:]), strict=True))}

    def density(part: xr.DataArray) -> Callable[[Any], float]:
        likelihood = bind(model, part).likelihood()
        return lambda x: log_likelihood(
            likelihood.data, likelihood.solve(parameters(x)), np.zeros(0)
        )

    names = ["sigma", "length_scale", "kappa", "tau"]
    subset = field[np.random.default_rng(4).choice(field.size, 800, replace=False)]
    first = maximize(model, subset)["estimates"]
    # The likelihood is flat in log τ near zero, so a search must not start there.
    first["tau"] = max(first["tau"], 0.01 * float(field.std()))
    start = np.r_[first["eta"], np.log([first[name] for name in names])]
    axes = np.linalg.cholesky(subset.size * laplace_covariance(density(subset), start)) / 10
    full = density(field)

    def show(intermediate_result: Any) -> None:
        at = np.round(start + axes @ intermediate_result.x, 3)
        print(f"  {-intermediate_result.fun * field.size:.2f} at {at}", flush=True)
        # Far below the covariance's own jitter τ has no effect, and the line search only flails.
        if np.exp(at[-1] - at[3]) < np.sqrt(JITTER) / 10:
            raise StopIteration

    result = minimize(
        lambda step: -full(start + axes @ step) / field.size,
        np.zeros(len(start)),
        method="L-BFGS-B",
        callback=show,
        options={"eps": 1e-4, "ftol": 1e-6, "maxcor": 30},
    )
    best = parameters(start + axes @ result.x)
    return {
        "estimates": {k: v.tolist() for k, v in best.items()},
        "converged": bool(result.success),
    }


SEARCHES = {"Gaussian needlet": maximize, "Matérn": maximize_from_subset}


def fit_and_print(name: str, model: Any, field: xr.DataArray, stem: Path) -> tuple[Any, Any]:
    """Return the fit and its η, after printing the estimates beside Table 2's."""
    if name in SEARCHES:
        found = stage(stem.with_suffix(".json"), partial(SEARCHES[name], model, field))
        # With every parameter fixed, this only evaluates the likelihood.
        fit = replace(model, priors=found["estimates"]).fit_mle(field, progressbar=False)
        print(f"log-likelihood {fit.log_likelihood:.1f}; converged: {found['converged']}")
        rows = {}
        for key, value in found["estimates"].items():
            first = 1 if key == "eta" else 2
            many = isinstance(value, list)
            rows |= {f"{key}[{k}]": v for k, v in enumerate(value, first)} if many else {key: value}
        table = pd.DataFrame({"ours": rows})
    else:
        options = {"draws": 500, "tune": 150, "chains": 2, "cores": 1, "random_seed": 1}
        fit = stage(stem.with_suffix(".nc"), partial(model.fit, field, **options))
        table = fit.summary()[["mean", "sd", "ess_bulk", "r_hat"]].rename(columns={"mean": "ours"})
    table = table.join(pd.DataFrame(TABLE_2[name], ["Table 2", "SE"]).T)
    table["SEs off"] = (table["ours"] - table["Table 2"]) / table["SE"]
    table["% off"] = 100 * (table["ours"] / table["Table 2"] - 1)
    print(table.to_string(float_format="{:.4g}".format, na_rep=""))
    return fit, table["ours"].filter(like="eta").to_numpy()


def print_profile(data: Path, column: str, eta: Any) -> None:
    published = pd.read_csv(data / "ionosphere/published_profile.csv")
    g = ps.field(published[column], lat=published["lat"], lon=0 * published["lat"])
    ours = np.exp(PROFILE.basis(lat=ps.ionosphere.stretch(g, edge=EDGE).lat) @ eta)
    off = 100 * (ours / g.values - 1)
    print(f"g is {off.min():+.1f}% to {off.max():+.1f}% off the published profile")


def hold_out(model: Any, sites: xr.DataArray) -> list[list[float]]:
    """Score kriging at the model's fixed parameters, on splits that every model shares.

    Like a radar network, the training sites lie poleward of 70° and miss a quarter of the circle.
    """
    poleward = ps.ionosphere.unstretch(sites, edge=EDGE).lat.values > 70
    rows = []
    for rng in np.random.default_rng(2).spawn(SPLITS):
        seen = poleward & ((sites.lon.values - rng.uniform(0, 360)) % 360 > 90)
        training = choose(sites, TRAINING, rng, seen)
        others = np.setdiff1d(np.arange(sites.size), training)
        test = sites[rng.choice(others, TESTED, replace=False)]
        kriging = model.fit_mle(sites[training], progressbar=False)
        draws = kriging.predict(lat=test.lat, lon=test.lon, rng=rng, progressbar=False)
        scores = ps.score(draws, test)
        names = ["mae", "mspe", "crps", "coverage", "length"]
        rows.append(np.hstack([scores[name] for name in names]).tolist())
    return rows


def print_hold_out(rows: list[list[float]], published: list[float]) -> None:
    columns = {"ours": np.mean(rows, 0), "sd": np.std(rows, 0, ddof=1), "Table 3": published}
    print(pd.DataFrame(columns, SCORES).T.round(3).to_string())


def heat(fit: Any) -> list[float]:
    totals = ps.ionosphere.simulate_heating(fit, conductance=CONDUCTANCE, edge=EDGE, rng=3)
    return totals.values.tolist()


def draw(potential: xr.DataArray, totals: dict[str, Any], path: Path) -> None:
    heating = ps.ionosphere.joule_heating(potential, conductance=CONDUCTANCE, edge=EDGE)
    print(f"\nThe observed field's heating: {float(heating['total']):.3f} GW")
    figure, axes = plt.subplots(
        1, 3, figsize=(13, 4.4), layout="constrained", width_ratios=[2, 2, 3]
    )
    ps.plots.plot_map(potential, projection="north", ax=axes[0], title="LFM-MIX, small scales")
    title = f"Its heating at {CONDUCTANCE} S"
    ps.plots.plot_map(heating["local"], projection="north", ax=axes[1], title=title, cmap="magma_r")
    ps.plots.plot_joule_heating(totals, reference=heating["total"], ax=axes[2], title="Simulations")
    figure.savefig(path, dpi=90)


def main(data: Path, results: Path, only: list[str] | None) -> None:
    results.mkdir(parents=True, exist_ok=True)
    potential = read_potential(data)
    sites = stretched_sites(potential)
    fitted = sites[choose(sites, SITES, np.random.default_rng(1))]
    totals = {}
    for name, model in make_models(data).items():
        if only and name not in only:
            continue
        print(f"\n{name}", flush=True)
        stem = name.lower().replace(" ", "_").replace("é", "e")
        fit, eta = fit_and_print(name, model, fitted, results / stem)
        if name in PROFILE_COLUMNS:
            print_profile(data, PROFILE_COLUMNS[name], eta)
        if name in TABLE_3:
            rows = stage(results / f"{stem}_scores.json", partial(hold_out, fit.model, sites))
            print_hold_out(rows, TABLE_3[name])
        totals[name] = stage(results / f"{stem}_heating.json", partial(heat, fit))
        middle, high, extreme = np.percentile(totals[name], [50, 95, 99])
        print(f"heating in GW: median {middle:.3f}, 95% {high:.3f}, 99% {extreme:.3f}", flush=True)
    draw(potential, totals, results / "ionosphere.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("results", type=Path)
    parser.add_argument("--only", action="append", choices=list(TABLE_2), help="a model to run")
    main(**vars(parser.parse_args()))

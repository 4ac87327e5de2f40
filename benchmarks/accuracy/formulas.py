"""Formulas, rasters and families with zeros, on data with published results.

Usage: python -m benchmarks.accuracy.formulas FOLDER estimates|cod|croatia|stations|groups
       python -m benchmarks.accuracy.formulas FOLDER rain [normal sqrt_normal censored ...]

FOLDER holds other people's data, as for awkward.py. Times are CPU seconds on one core. Each fold's
figures go to the standard error.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import pymc_sphere as ps
from benchmarks.accuracy.laplace import QUIET, timed
from benchmarks.common.machine import describe, table
from pymc_sphere.engine.families.choice import FAMILIES
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.formulas.curves import Wiggles
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.fits.description import quantities
from pymc_sphere.sphere.sites import Sites

# sdmTMB's estimates with their 95% limits, and its summed log score over ten random folds.
PUBLISHED = {
    "power": "1.58 (1.56 to 1.60)",
    "dispersion": "12.69",
    "range (km)": "16.4 (9.6 to 28.0)",
}
THEIR_SCORE = -6554.7
RAIN = {
    "normal": {"family": "normal", "covariates": ["elevation", "imerg"]},
    "censored": {"censored": (0, None), "formula": "elevation + log1p(imerg)"},
    "sqrt_normal": {"family": "sqrt_normal", "formula": "elevation + log1p(imerg)"},
    "hurdle_gamma": {"family": "hurdle_gamma", "formula": "elevation + log1p(imerg)"},
    "tweedie": {"family": "tweedie", "formula": "elevation + log1p(imerg)"},
}
CROATIA = "dem + s(sea_km) + wetness + insolation + modis_lst + (1|station)"


def read(folder, name):
    rows = pd.read_csv(Path(folder, "benchmarks", f"{name}.csv.gz"))
    return rows.assign(time=pd.to_datetime(rows["time"])) if "time" in rows else rows


def field_of(rows):
    where = {name: rows[name].to_numpy() for name in ("lat", "lon", "time") if name in rows}
    others = {k: rows[k].to_numpy() for k in rows if k not in ("value", "split", "fold", *where)}
    return ps.field(rows["value"].to_numpy(), **where, covariates=others)


def over_folds(fit, rows, label, means=(), **options):
    """Return each row's value and scores, and the seconds of a fit.

    If `means` names the covariates, the predicted means are among those.
    """
    parts, seconds = [], []
    for fold, held in rows.groupby("fold"):
        own, spent = timed(fit, field_of(rows[rows["fold"] != fold]))
        scores = timed(ps.score, own, field_of(held), pointwise=True, **options)[0]
        scores = scores.drop_vars("site", errors="ignore").assign(
            value=("site", held["value"].to_numpy())
        )
        if means:
            where = {k: held[k].to_numpy() for k in ("lat", "lon", "time")}
            found = timed(
                own.predict_summary,
                **where,
                covariates=held[list(means)].reset_index(drop=True),
                progressbar=False,
            )
            scores["mean"] = "site", found[0]["mean"].to_numpy()
        parts.append(scores)
        seconds.append(spent)
        figures = f"{scores['mspe'].mean() ** 0.5:.3f} {scores['crps'].mean():.4f} {spent:.0f} s"
        print(label, fold, figures, own.converged, file=sys.stderr, flush=True)
    return xr.concat(parts, "site"), np.mean(seconds)


def _gpboost_scores(train, test, kappa, curved):
    """Return the log densities under GPBoost's Tweedie, with its latent field integrated out."""
    import gpboost

    from benchmarks.common.peers import coordinates

    # It has no penalised smooth, so it gets a natural spline with this many further columns.
    spline = Wiggles(train["depth"].to_numpy(), curved + 2)

    def design(rows):
        years = rows["year"].to_numpy()[:, None] == np.unique(train["year"])
        depth = rows["depth"].to_numpy()
        return np.column_stack([years, (depth - 170) / 70, spline(depth)])

    model = gpboost.GPModel(
        gp_coords=1000 * coordinates(train, False),
        cov_function="matern",
        cov_fct_shape=kappa,
        likelihood="tweedie",
        gp_approx="vecchia",
        num_neighbors=20,
        matrix_inversion_method="cholesky",
        num_parallel_threads=1,
    )
    seconds = timed(model.fit, y=train["value"].to_numpy(), X=design(train))[1]
    new = {"gp_coords_pred": 1000 * coordinates(test, False), "X_pred": design(test)}
    found = model.predict(**new, predict_var=True, predict_response=False)
    dispersion, power = np.ravel(model.get_aux_pars())
    link = Mixture(found["mu"][None, None], found["var"][None, None])
    sets, rows = (
        {"dispersion": [dispersion], "power": [power]},
        ps.Matern().plan(field_of(test)).model.rows,
    )
    law = Source(FAMILIES["tweedie"]).predictive(link, sets, rows, noise=True)
    return law.log_density(test["value"].to_numpy())[0], seconds


def on_knots(rows, cutoff, tows):
    """Move each row to the nearest of some tows that are at least `cutoff` km apart."""
    points, wanted = (6371 * Sites(*x[["lat", "lon"]].to_numpy().T).vectors for x in (tows, rows))
    knots = [0]
    for k, point in enumerate(points):
        if np.linalg.norm(points[knots] - point, axis=1).min() >= cutoff:
            knots.append(k)
    nearest = tows.iloc[np.array(knots)[KDTree(points[knots]).query(wanted)[1]]]
    return rows.assign(lat=nearest["lat"].to_numpy(), lon=nearest["lon"].to_numpy())


def estimates(folder):
    rows, lines = read(folder, "pcod_density").rename(columns={"density": "value"}), []
    theirs = ps.Model(ps.Matern(kappa=1), family="tweedie", formula="s(depth)")
    timed(theirs.fit, field_of(rows[::10]), method="laplace", draws=1, **QUIET)  # Loads the loops.
    for name, own in {
        "Ours": rows,
        **{f"Ours, on knots {km} km apart": on_knots(rows, km, rows) for km in (5, 10)},
    }.items():
        fit, seconds = timed(theirs.fit, field_of(own), method="laplace", **QUIET)
        found = quantities(fit.state.plan, fit.state.sets)
        limits = (np.quantile(found[x].values, [0.5, 0.025, 0.975]) for x in PUBLISHED)
        lines.append(
            [name, *("{:.2f} ({:.2f} to {:.2f})".format(*x) for x in limits), f"{seconds:.0f}"]
        )
    lines.append(["sdmTMB", *PUBLISHED.values(), ""])
    return table(["", *map(str.capitalize, PUBLISHED), "Seconds"], lines)


def cod(folder):
    rows = read(folder, "pcod_density").rename(columns={"density": "value"})
    rows["fold"] = np.random.default_rng(1).permutation(len(rows)) % 10
    scores = {}
    for family in "tweedie", "hurdle_gamma":
        fit = partial(
            ps.fit, family=family, formula="C(year) + s(depth)", method="laplace", **QUIET
        )
        own, spent = over_folds(fit, rows, family)
        scores[f'`family="{family}"`'] = -own["log_score"].to_numpy(), spent
    for kappa, curved in (0.5, 2), (1.5, 2), (1.5, 4), (1.5, 8):
        folds = (rows["fold"] == fold for fold in range(10))
        each = (_gpboost_scores(rows[~x], rows[x], kappa, curved) for x in folds)
        logs, spent = zip(*each, strict=True)
        name = f"GPBoost's Tweedie, κ = {kappa}, {curved + 1} columns for depth"
        scores[name] = np.hstack(logs), np.mean(spent)
    ours = scores['`family="tweedie"`'][0]
    lines = [
        [
            name,
            f"{x.sum():.1f}",
            f"{(x - ours).sum():+.1f} ± {np.std(x - ours) * len(x) ** 0.5:.1f}",
            f"{spent:.1f}",
        ]
        for name, (x, spent) in scores.items()
    ]
    lines.append(["sdmTMB's Tweedie, on its own folds", THEIR_SCORE, "", ""])
    return table(["Model", "Summed log score", "Less our Tweedie's", "Seconds a fit"], lines)


def _reliability(chance, wet):
    """Return the largest gap between a tenth's chances and its share of rain, and the mean."""
    classes = np.minimum(chance * 10, 9).astype(int)
    gaps = np.abs(np.bincount(classes, chance - wet)) / np.maximum(np.bincount(classes), 1)
    return gaps.max(), np.average(gaps, weights=np.bincount(classes))


def rain(folder, *names):
    rows, lines = read(folder, "catalonia_rain").drop(columns=["tmax", "tmin"]), []
    for name in names or RAIN:
        fit = partial(ps.fit, method="mle", progressbar=False, **RAIN[name])
        scores, seconds = over_folds(fit, rows, name, ["elevation", "imerg"], thresholds=0)
        values, brier = scores["value"].to_numpy(), scores["brier"][0].to_numpy()
        chance = np.abs((values > 0) - np.sqrt(brier))
        lines.append(
            [
                name,
                f"{scores['mspe'].mean() ** 0.5:.3f}",
                f"{scores['crps'].mean():.3f}",
                f"{np.mean(scores['mean'] < 0):.0%}",
                f"{brier.mean():.4f}",
                "{:.3f}, {:.3f}".format(*_reliability(chance, values > 0)),
                f"{seconds:.0f}",
            ]
        )
        print(*lines[-1], file=sys.stderr, flush=True)
    header = [
        "Model",
        "RMSE",
        "CRPS",
        "Negative means",
        "Brier score",
        "Error of the chance of rain: worst tenth, mean",
    ]
    return table([*header, "Seconds a fit"], lines)


def croatia(folder):
    rows = read(folder, "croatia_temperature").dropna()
    rows["station"] = rows.groupby(["lat", "lon"]).ngroup()
    fit = partial(ps.fit, formula=CROATIA, method="mle", progressbar=False)
    scores, seconds = over_folds(fit, rows, "croatia", intervals=[0.95])
    figures = [f"{scores['mspe'].mean() ** 0.5:.3f}", f"{scores['crps'].mean():.3f}"]
    figures += [f"{scores['coverage'].mean():.1%}", f"{seconds:.0f}"]
    return table(
        ["Formula", "RMSE", "CRPS", "95% coverage", "Seconds a fit"],
        [[f"`{CROATIA}`".replace("|", "\\|"), *figures]],
    )


def stations(folder):
    rows, lines = pd.read_csv(Path(folder, "awkward", "us_stations.csv")), []
    rows = rows.assign(fold=np.random.default_rng(1).permutation(len(rows)) % 5)
    bare = rows[["lat", "lon", "value", "fold"]]
    for name, own, covariates in (
        ("None", bare, ()),
        ("`ps.data.relief()`", bare, {"height": ps.data.relief()}),
        ("`ps.data.relief(sea_floor=True)`", bare, {"height": ps.data.relief(sea_floor=True)}),
        ("The stations' own heights", rows, ["height"]),
    ):
        fit = partial(ps.fit, covariates=covariates, method="laplace", **QUIET)
        scores = over_folds(fit, own, name, intervals=[0.95])[0].mean()
        lines.append(
            [
                name,
                f"{scores['mspe'] ** 0.5:.3f}",
                f"{scores['crps']:.3f}",
                f"{scores['coverage']:.1%}",
            ]
        )
    return table(["Height", "RMSE", "CRPS", "95% coverage"], lines)


def groups(_):
    rng, count, lines = np.random.default_rng(1), 10_000, []
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(0, 360, count)
    smooth = np.sin(lat / 9) * np.cos(np.radians(7 * lon))
    for family in "normal", "poisson":
        base = None
        for size in 0, 30, 300, 3000:
            group = rng.integers(max(size, 1), size=count)
            link = smooth + 0.5 * rng.standard_normal(max(size, 1))[group] * bool(size)
            values = rng.normal(link, 0.5) if family == "normal" else rng.poisson(3 * np.exp(link))
            field = ps.field(values, lat=lat, lon=lon, covariates={"group": group})
            term = ps.Matern(kappa=1.5, neighbors=24)
            model = ps.Model(term, family=family, formula="(1|group)" if size else None)
            fit, seconds = timed(model.fit, field, method="laplace", **QUIET)
            base, sd = base or seconds, fit.summary().filter(like="group_sd", axis=0)
            estimate = "".join(f"{x['mean']:.3f} ± {x['sd']:.3f}" for _, x in sd.iterrows())
            lines.append(
                [family, size, f"{seconds:.1f}", f"{seconds / base:.1f}", estimate, fit.converged]
            )
            print(*lines[-1], file=sys.stderr, flush=True)
    return table(
        [
            "Family",
            "Groups",
            "Seconds",
            "Over none's",
            "Their sd, which is 0.5",
            "Passed its check",
        ],
        lines,
    )


if __name__ == "__main__":
    tasks = {task.__name__: task for task in (estimates, cod, rain, croatia, stations, groups)}
    print(f"{describe()}.\n\n{tasks[sys.argv[2]](sys.argv[1], *sys.argv[3:])}")

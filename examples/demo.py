"""Fit the three models to a month of real wind anomalies, score them, and write a report."""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_sphere as ps

MONTH, FITTED, HELD_OUT = "1988-01-01", 700, 500


def split(grid, rng):
    """Pick sites evenly by area, as if they were stations, and hold some out."""
    cells = grid.stack(site=["lat", "lon"])
    area = np.cos(np.radians(cells.lat.values))
    picked = cells[rng.choice(cells.size, FITTED + HELD_OUT, replace=False, p=area / area.sum())]
    sites = {"lat": picked.lat.values, "lon": picked.lon.values}
    stations = ps.field(picked.values, **sites, name="eastward wind anomaly", units="m/s")
    return stations[:FITTED], stations[FITTED:]


def score_row(fit, held_out):
    scores = ps.score(fit.predict(lat=held_out.lat, lon=held_out.lon, rng=1), held_out)
    row = {name: float(scores[name]) for name in ("mae", "mspe", "crps")}
    return row | {f"90% {n}": float(scores[n].sel(interval=0.9)) for n in ("coverage", "length")}


def draw_maps(fit, grid, path):
    maps = fit.predict_summary(lat=grid.lat, lon=grid.lon, noise=False)
    limit = float(np.abs(grid).quantile(0.995))
    wind = {"label": "eastward wind anomaly (m/s)", "vmin": -limit, "vmax": limit}
    spread = {"label": "standard deviation (m/s)", "cmap": "YlGnBu"}
    panels = [
        (fit.field, f"Data: {FITTED} sites, {MONTH[:7]}", wind),
        (grid, "The whole grid, for comparison", wind),
        (maps["mean"], "Needlet model: posterior mean", wind),
        (maps["sd"], "Needlet model: posterior sd, without noise", spread),
    ]
    figure, axes = plt.subplots(
        2, 2, figsize=(11, 7.4), layout="constrained", subplot_kw={"projection": "mollweide"}
    )
    for ax, (values, title, style) in zip(axes.flat, panels, strict=True):
        ps.plots.plot_map(values, ax=ax, title=title, coastlines=True, **style)
    figure.savefig(path, dpi=100)


def main(folder):
    start = time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    grid = ps.data.winds("UWND", anomalies=True).sel(time=MONTH)
    fitted, held_out = split(grid, np.random.default_rng(1))
    profile = ps.LatitudeSpline(knots=[0])
    models = {
        "Needlet": ps.Needlet(levels=(2, 3), profile=profile),
        "GaussianNeedlet": ps.GaussianNeedlet(levels=(2, 3), profile=profile),
        "Matern": ps.Matern(profile=profile),
    }
    fits = {}
    for name, model in models.items():
        print(f"\nFitting {name} to {FITTED} sites", flush=True)
        # The Gaussian models have no mixing variances to explore, so shorter chains do.
        lengths = {} if name == "Needlet" else {"draws": 600, "tune": 250}
        fits[name] = model.fit(fitted, random_seed=1, **lengths)

    needlet = fits["Needlet"]
    print(f"\nThe needlet model's posterior:\n{needlet.summary().round(3).to_string()}")
    scores = pd.DataFrame({name: score_row(fit, held_out) for name, fit in fits.items()}).T
    scores["largest r_hat"] = [fit.summary()["r_hat"].max() for fit in fits.values()]
    print(f"\nScores at {HELD_OUT} held-out sites:\n{scores.round(3).to_string()}")
    print(
        "The needlet models stop at degree 15 and count finer detail as noise. The Matérn does not."
    )

    draw_maps(needlet, grid, folder / "maps.png")
    needlet.save(folder / "fit.nc")
    report = ps.report(needlet, folder / "report.html", held_out=held_out, comparison=scores, rng=1)
    print(f"\nWrote maps.png and fit.nc in {folder}/, after {time.monotonic() - start:.0f} s.")
    print(f"Open {report} in a browser.")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output"))

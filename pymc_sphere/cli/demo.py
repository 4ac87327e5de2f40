"""`pymc-sphere demo`: `ps.fit` and the paper's three models on real winds, with a report."""

import sys
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import pymc_sphere as ps
from pymc_sphere._files import check_writable, replacing
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.options import Options
from pymc_sphere.plots.terms import sketched

MONTH, FITTED, HELD_OUT = "1988-01-01", 400, 400
# The draws in each chain of the paper's models.
_DRAWS = 500


def _models() -> dict[str, Any]:
    return {
        "Needlet": ps.Needlet(levels=(2, 3)),
        "GaussianNeedlet": ps.GaussianNeedlet(levels=(2, 3)),
        "Matern": ps.Matern(kappa=1.5, neighbors=24),
    }


def _split(grid: xr.DataArray, rng: np.random.Generator) -> tuple[xr.DataArray, xr.DataArray]:
    """Pick sites evenly by area, as if they were stations, and hold some out."""
    cells = grid.stack(site=["lat", "lon"])
    area = np.cos(np.radians(cells.lat.values))
    picked = cells[rng.choice(cells.size, FITTED + HELD_OUT, replace=False, p=area / area.sum())]
    sites = {"lat": picked.lat.values, "lon": picked.lon.values}
    stations = ps.field(picked.values, **sites, name="eastward wind anomaly", units="m/s")
    return stations[:FITTED], stations[FITTED:]


def _score_row(fit: Any, held_out: xr.DataArray) -> dict[str, float]:
    scores = ps.score(fit, held_out)
    row = {name: float(scores[name]) for name in ("mae", "mspe", "crps")}
    row |= {f"90% {n}": float(scores[n].sel(interval=0.9)) for n in ("coverage", "length")}
    return row | {"largest r_hat": fit.summary()["r_hat"].max()}


def _draw_maps(fit: Any, grid: xr.DataArray, path: Path) -> None:
    maps = sketched(fit).predict_summary(lat=grid.lat, lon=grid.lon, noise=False)
    limit = float(abs(grid).quantile(0.995))
    wind = {"label": "eastward wind anomaly (m/s)", "vmin": -limit, "vmax": limit}
    spread = {"label": "standard deviation (m/s)", "cmap": "YlGnBu"}
    panels: list[tuple[xr.DataArray, str, dict[str, Any]]] = [
        (fit.field, f"Data: {FITTED} sites, {MONTH[:7]}", wind),
        (grid, "The whole grid, for comparison", wind),
        (maps["mean"], "ps.fit: posterior mean", wind),
        (maps["sd"], "ps.fit: posterior sd, without noise", spread),
    ]
    figure, axes = plt.subplots(
        2, 2, figsize=(11, 7.4), layout="constrained", subplot_kw={"projection": "mollweide"}
    )
    for ax, (values, title, style) in zip(axes.flat, panels, strict=True):
        ps.plots.plot_map(values, ax=ax, title=title, coastlines=True, **style)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)
    plt.close(figure)


def run(options: Options, console: Console) -> Result:
    """Fit, score, and write the maps, the fit and the report of `ps.fit`."""
    plt.switch_backend("Agg")
    folder = Path(options.get("out", "demo-output")).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot make the folder {folder}: {error.strerror}. Change --out.") from None
    maps, saved, page = paths = [folder / name for name in ("maps.png", "fit.nc", "report.html")]
    for path in paths:
        check_writable(path)
    grid = ps.data.winds("UWND", anomalies=True).sel(time=MONTH)
    fitted, held_out = _split(grid, np.random.default_rng(1))
    bars = console.progress and sys.stderr.isatty()
    fits = {"ps.fit": ps.fit(fitted, random_seed=1, progressbar=bars)}
    for name, model in _models().items():
        console.note(f"Fitting {name} to {FITTED} sites.")
        fits[name] = model.fit(fitted, random_seed=1, progressbar=bars, draws=_DRAWS)

    console.note("Scoring, mapping and writing the report.")
    chosen = fits["ps.fit"]
    chosen.save(saved)
    scores = pd.DataFrame({name: _score_row(fit, held_out) for name, fit in fits.items()}).T
    _draw_maps(chosen, grid, maps)
    ps.report(chosen, page, held_out=held_out, comparison=scores, rng=1, progressbar=bars)
    text = (
        f"The result of ps.fit. {chosen}\n\n"
        f"Scores at {HELD_OUT} held-out sites:\n{scores.round(3).to_string()}\n"
        "The needlet models stop at degree 15 and count finer detail as noise. The others do "
        f"not.\n\nWrote {maps} and {saved}. Open {page} in a browser."
    )
    return Result(text, {"out": paths, "scores": scores.reset_index(names="model")})

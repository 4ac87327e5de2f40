"""`pymc-sphere fit`."""

import os
import sys
import tempfile
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import xarray as xr

import pymc_sphere as ps
from pymc_sphere._progress import Countdown
from pymc_sphere.cli import inputs
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.entry import FAILED, INTERRUPTED
from pymc_sphere.cli.flags import AUTOMATIC
from pymc_sphere.cli.options import Options
from pymc_sphere.cli.outputs import check_output
from pymc_sphere.fits.description import estimates_table
from pymc_sphere.fits.drawing import MODEL_DEFAULTS


def run(options: Options, console: Console) -> Result:
    """Fit, and save whatever draws there are."""
    out = check_output(options["out"], options["file"], *dict(options.get("raster", ())).values())
    field = ps.read(options["file"], **inputs.reading(options))
    console.note(inputs.describe(field))
    fit = _fit(field, options, console)
    sampled = isinstance(fit, ps.Fit)
    interrupted = sampled and fit.interrupted
    # Under its own name a part could pass for the whole, and `make` would delete it.
    wanted = _unused(out.parent, out.stem, "interrupted") if interrupted else out
    saved = _save(fit, wanted, console)
    table = fit.summary()
    data = {
        "out": saved,
        "model": fit.state.model.describe(),
        "sites": len(fit.state.data.rows),
        "replicates": len(fit.state.data.values),
        "chains": fit.idata["posterior"].sizes["chain"] if sampled else None,
        "draws": fit.idata["posterior"].sizes["draw"] if sampled else None,
        "interrupted": interrupted,
        "converged": fit.converged,
        "parameters": table.reset_index(names="parameter"),
    }
    if interrupted:
        console.complain("interrupted", f"The finished draws are in {saved}. {out} is untouched.")
    text = table.to_string(
        float_format="{:.4g}".format,
        columns=[name for name in table if not name.startswith("mcse")],
        formatters={"r_hat": "{:.3f}".format} | dict.fromkeys(table.filter(like="ess"), _whole),
    )
    if (ranges := estimates_table(fit.state, only_ranges=True)).rows:
        text += f"\n\n{ranges}\n"
    verdict = "converged" if fit.converged else "NOT converged"
    if sampled and fit.state.quality:
        verdict = f"{'passed' if fit.converged else 'FAILED'} its check against the exact density"
    status = INTERRUPTED if interrupted else FAILED if saved != wanted else 0
    return Result(f"{text}\nThe fit has {verdict}. Wrote {saved}.", data, status)


_whole = "{:.0f}".format
_OWN_FIT = "costs this model about as much as a fit of its own"


class _Lines:
    """A callback for `pm.sample` that reports in plain lines, where PyMC's bar would be silent."""

    def __init__(self, chains: int, console: Console) -> None:
        self._chains, self._console = chains, console
        self._countdown: Countdown | None = None
        self._tuned, self._finished = False, 0

    def __call__(self, trace: Any, draw: Any) -> None:
        # Chains that are continued start to count again.
        if self._countdown is None or self._finished == self._chains:
            self._finished = 0
            self._console.note(f"Sampling {self._chains} chain(s) of {trace.draws:,} sweeps.")
            self._countdown = Countdown("Sampling", self._chains * trace.draws)
        self._countdown.advance()
        self._finished += draw.is_last
        if not (draw.tuning or self._tuned):
            self._tuned = True
            self._console.note("A chain has finished tuning. An interrupt now saves the draws.")


def _fit(field: xr.DataArray, options: Options, console: Console) -> Any:
    settings = options.given("draws", "tune", "chains", "cores")
    settings["progressbar"] = console.progress and sys.stderr.isatty()
    method = options.get("method", "mcmc")
    if quick := method == "mle":
        options.refuse(["draws", "tune", "chains", "cores"], "with --method mle")
    elif method == "laplace":
        options.refuse(["tune", "chains"], "with --method laplace")
        settings["method"] = method
    elif not settings["progressbar"]:
        settings["callback"] = _Lines(options.get("chains", MODEL_DEFAULTS.chains), console)
    # A model's flag without --model has always meant the needlet model.
    flags = [*inputs.MODEL_OPTIONS, "knots"]
    older = options.given(*(key for key in flags if key not in ("trend", "season", "formula")))
    # Beside the flags that came later, covariates have no such meaning.
    if options.given("formula", "noise_formula", "censored", "raster"):
        older.pop("covariates", None)
    name = "matern" if options.given("along", "by") else "needlet" if older else AUTOMATIC
    name = options.get("model", name)
    if name == AUTOMATIC:
        shared = (*inputs.SHARED_OPTIONS, "neighbors")
        options.refuse(
            [key for key in (*flags, "by") if key not in shared], f"with --model {AUTOMATIC}"
        )
        fit: Any = partial(ps.fit, method="mle") if quick else ps.fit
        settings, title = (
            settings | options.given(*shared, *inputs.FAMILY_OPTIONS) | inputs.rasters(options),
            "a model to suit the data",
        )
    else:
        (model,) = inputs.models([name], options).values()
        fit, title = model.fit_mle if quick else model.fit, inputs.title(model)
    if {"needlet", AUTOMATIC} & set(name.split("+")) and (advice := inputs.time_advice(field)):
        cost = "adds to the work" if name == AUTOMATIC or "ar1" in options else _OWN_FIT
        console.note(f"Each time {cost}. {advice}")
    if quick:
        console.note(f"Fitting {title} by maximum likelihood.")
    else:
        console.note(f"Fitting {title}, starting with a search for the posterior mode.")
        settings["random_seed"] = options.get("seed")
    with inputs.advising(field):
        return fit(field, **settings)


def _unused(folder: Path, stem: str, tag: str) -> Path:
    """Name a file that does not exist yet."""
    names = (f"{stem[:50]}.{tag}{f'-{k}' if k > 1 else ''}.nc" for k in count(1))
    return next(folder / name for name in names if not os.path.lexists(folder / name))


def _save(fit: Any, path: Path, console: Console) -> Path:
    """Save the fit where it was wanted, or else wherever it can go."""
    try:
        fit.save(path)
        return path
    except OSError as error:
        failure = error
    for find_folder in Path.cwd, Path.home, tempfile.gettempdir:
        try:
            fit.save(other := _unused(Path(find_folder()), path.stem, "rescued"))
        except (OSError, RuntimeError):
            continue
        console.complain("error", f"{failure} The fit is in {other} instead.")
        return other
    raise OSError(f"{failure} The current, home and temporary folders failed too.") from failure

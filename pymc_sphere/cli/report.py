"""`pymc-sphere report`."""

import matplotlib

import pymc_sphere as ps
from pymc_sphere.cli import inputs
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.options import READING, Options
from pymc_sphere.cli.outputs import check_output
from pymc_sphere.engine.options import rasters_of


def run(options: Options, console: Console) -> Result:
    """Write the page."""
    out = check_output(options["out"], options["fit"], options.get("held_out"))
    if out.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--out must end in .html; got {options['out']!r}.")
    if "held_out" not in options:
        options.refuse(READING, "without --held-out")
    matplotlib.use("Agg")
    fit = ps.load(options["fit"])
    settings = options.given("title", "coastlines") | {"rng": options.get("seed")}
    if "held_out" in options:
        keywords = inputs.reading(options)
        keywords["covariates"] = [
            name
            for name in fit.state.model.covariates
            if name not in ("time", *rasters_of(fit.model))
        ]
        settings["held_out"] = ps.read(options["held_out"], **keywords)
    console.note("Diagnosing, mapping, scoring and checking the fit.")
    ps.report(fit, out, **settings, progressbar=console.progress)
    return Result(f"Wrote {out}. Open it in a browser.", {"out": out, "converged": fit.converged})

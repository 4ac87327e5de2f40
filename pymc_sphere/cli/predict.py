"""`pymc-sphere predict`."""

import pymc_sphere as ps
from pymc_sphere.cli import inputs, outputs, sites
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.options import Options


def run(options: Options, console: Console) -> Result:
    """Summarise the prediction at each site."""
    out, kind = outputs.check_result_output(options["out"], options["fit"], options.get("sites"))
    if "terms" in options:
        options.refuse(["noise"], "with --terms, which never have noise")
    fit = inputs.load(options["fit"], console)
    noise = options.get("noise", "terms" not in options)
    where = sites.chosen(options, fit, noise=noise, gridded=kind == "GeoTIFF")
    settings = options.given("noise", "quantiles", "terms", "thresholds")
    summary = fit.predict_summary(**where, **settings, progressbar=console.progress)
    ps.write(summary, out)
    data = {"out": out, "variables": list(summary), "sizes": summary.sizes}
    return Result(f"Wrote the mean, sd and quantiles to {out}.", data)

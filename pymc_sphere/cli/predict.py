"""`pymc-sphere predict`."""

from pymc_sphere.cli import inputs, outputs, sites
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.options import Options

_MEANINGS = {"mean": "mean", "sd": "standard deviation", "quantiles": "quantiles"}


def run(options: Options, console: Console) -> Result:
    """Summarise the prediction at each site."""
    out = outputs.check_table_output(options["out"], options["fit"], options.get("sites"))
    if "terms" in options:
        options.refuse(["noise"], "with --terms, which never have noise")
    fit = inputs.load(options["fit"], console)
    where = sites.chosen(options, fit, noise=options.get("noise", "terms" not in options))
    settings = options.given("noise", "quantiles", "terms", "thresholds")
    summary = fit.predict_summary(**where, **settings, progressbar=console.progress)
    name = summary["mean"].attrs.get("long_name") or fit.field.name or "the field"
    what = f"{name}, {'with' if options.get('noise', True) else 'without'} observation noise"
    if "terms" in options:
        what = f"the part of {name} that is {' + '.join(options['terms'])}"
    for variable, meaning in _MEANINGS.items():
        summary[variable].attrs["long_name"] = f"predictive {meaning} of {what}"
    summary["quantile"].attrs = {"long_name": "probability of the quantile", "units": "1"}
    if "exceedance" in summary:
        summary["exceedance"].attrs = {
            "long_name": f"probability of a value above the threshold, for {what}",
            "units": "1",
        }
        units = {key: text for key, text in summary["mean"].attrs.items() if key == "units"}
        summary["threshold"].attrs = {"long_name": "threshold"} | units
    if "time" in summary.coords:
        summary["time"].attrs = fit.field["time"].attrs
    outputs.write(summary, out, f"Prediction of {name} by {inputs.title(fit.model)}")
    data = {"out": out, "variables": list(summary), "sizes": summary.sizes}
    return Result(f"Wrote the mean, sd and quantiles to {out}.", data)

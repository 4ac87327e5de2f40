"""`pymc-sphere plot`."""

import matplotlib.pyplot as plt

from pymc_sphere.cli import inputs, sites
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.figures import FIGURES, save_figure
from pymc_sphere.cli.options import Options
from pymc_sphere.cli.outputs import check_output


def run(options: Options, console: Console) -> Result:
    """Write the figure of `fit.plot`."""
    out = check_output(options["out"], options["fit"], options.get("sites"))
    if out.suffix.lower() not in FIGURES:
        raise ValueError(f"--out must end in .png, .pdf or .svg; got {options['out']!r}.")
    plt.switch_backend("Agg")
    fit, settings = inputs.load(options["fit"], console), options.given("coastlines")
    settings |= sites.to_map(options, fit)
    figure = fit.plot(**settings | {"time": options.get("at")}, progressbar=console.progress)
    save_figure(figure, out)
    return Result(f"Wrote the data, the mean and the sd to {out}.", {"out": out})

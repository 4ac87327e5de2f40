"""`pymc-sphere simulate`."""

from dataclasses import fields

import numpy as np
import xarray as xr

import pymc_sphere as ps
from pymc_sphere.cli import inputs, outputs, sites
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.flags import AUTOMATIC
from pymc_sphere.cli.options import READING, Options
from pymc_sphere.data.writing.arrays import cf_name


def run(options: Options, console: Console) -> Result:
    """Draw fields, and write them in a form that the other subcommands read."""
    if (options["fit"] is None) != ("axial" in options):
        raise ValueError("Give either a saved fit or --axial to simulate from.")
    out, kind = outputs.check_result_output(options["out"], options["fit"], options.get("sites"))
    settings = options.given("size", "noise") | {"rng": options.get("seed")}
    if "axial" in options:
        drawn, origin = _axial(options, settings)
    else:
        fit = inputs.load(options["fit"], console)
        where = sites.chosen(
            options, fit, noise=options.get("noise", False), gridded=kind == "GeoTIFF"
        )
        drawn = fit.simulate(**where, **settings, progressbar=console.progress)
        origin = f"a fit of {inputs.title(fit.model)}"
    name = cf_name(drawn.name)
    drawn.attrs["long_name"] = f"simulated {drawn.attrs.get('long_name') or drawn.name or 'field'}"
    ps.write(drawn.to_dataset(name=name).assign_attrs(title=f"Fields simulated from {origin}"), out)
    data = {"out": out, "variables": [name], "sizes": drawn.sizes}
    return Result(f"Wrote {len(drawn):,} field(s) to {out}, as {name}.", data)


def _axial(options: Options, settings: dict) -> tuple[xr.DataArray, str]:
    options.refuse(["sites", "noise", "at", "hold", *READING], "with --axial")
    if options.get("grid", AUTOMATIC) == AUTOMATIC:
        raise ValueError("--axial needs a grid. Give its cells' size in degrees, as in --grid 5.")
    parameters = dict(options["axial"])
    names = [parameter.name for parameter in fields(ps.simulate.AxialCovariance)]
    if unknown := sorted(set(parameters) - set(names)):
        raise ValueError(f"--axial has no {', '.join(unknown)}. It takes {', '.join(names)}.")
    covariance = ps.simulate.AxialCovariance(**parameters)
    lat, lon = sites.grid_axes(options)
    around = 360 / options["grid"]
    if not np.isclose(around, round(around), rtol=1e-9):
        raise ValueError(f"With --axial, --grid must divide 360; got {options['grid']:g}.")
    # Only whole rings can be drawn exactly.
    ring = lon[0] + options["grid"] * np.arange(round(around))
    drawn = ps.simulate.axial(covariance, lat=lat, lon=ring, **settings)
    return drawn.isel(lon=slice(len(lon))).assign_attrs(units="1"), repr(covariance)

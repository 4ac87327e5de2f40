"""`pymc-sphere area`."""

from typing import Any

import matplotlib.pyplot as plt
import xarray as xr

import pymc_sphere as ps
from pymc_sphere import _checks
from pymc_sphere._files import replacing
from pymc_sphere.cli import inputs
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.figures import FIGURES, save_figure
from pymc_sphere.cli.options import READING, Options
from pymc_sphere.cli.outputs import check_output
from pymc_sphere.data.archives import unpacked
from pymc_sphere.data.cf import CRS
from pymc_sphere.data.files import existing_file
from pymc_sphere.data.shapes import is_geopandas
from pymc_sphere.data.tables.libraries import frame_in
from pymc_sphere.data.writing.arrays import cf_name, for_file
from pymc_sphere.data.writing.tables import spread_out, write_csv

_FILES = "regions", "mask", "weights"


def _region(options: Options) -> Any:
    """Return the region that the flags describe, of which the parser allows only one."""
    if not options.given("mask", "weights"):
        options.refuse(READING, "without --mask or --weights")
    if "box" in options:
        return {"lat": tuple(options["box"][:2]), "lon": tuple(options["box"][2:])}
    if "regions" in options:
        with unpacked(existing_file(options["regions"])) as file:
            if not is_geopandas(frame := frame_in(file)):
                raise ValueError("--regions takes a GeoJSON file of polygons. Convert it to one.")
        return frame
    if path := options.get("mask") or options.get("weights"):
        field = ps.read(path, **inputs.reading(options))
        return field.fillna(0) != 0 if "mask" in options else field
    return "globe"


def run(options: Options, console: Console) -> Result:
    """Summarise each region at each time, and write the table, the draws or a figure."""
    out, levels = (
        None,
        _checks.probabilities(options.get("quantiles", (0.05, 0.5, 0.95)), "quantiles"),
    )
    if "out" in options:
        out = check_output(options["out"], options["fit"], *options.given(*_FILES).values())
        if out.suffix.lower() not in (".csv", ".nc", *FIGURES):
            raise ValueError(
                f"--out must end in .csv, .nc, .png, .pdf or .svg; got {options['out']!r}."
            )
    region, fit = _region(options), inputs.load(options["fit"], console)
    settings = {"time": options.get("at"), "covariates": dict(options.get("hold", ()))}
    settings |= {"rng": options.get("seed"), "progressbar": console.progress}
    draws = fit.predict_area(region, **options.given("total"), **settings)
    over = ["chain", "draw"]
    moments = {"mean": draws.mean(over), "sd": draws.std(over)}
    summary = xr.Dataset(moments | {"quantiles": draws.quantile(levels, over)})
    summary = summary if len(summary.dims) > 1 else summary.expand_dims(region=["all"])

    if out and out.suffix.lower() in FIGURES:
        plt.switch_backend("Agg")
        save_figure(ps.plots.plot_area(draws).figure, out)
    elif out:
        with replacing(out) as temporary:
            if out.suffix.lower() == ".csv":
                write_csv(summary, temporary)
            else:
                whole = for_file(draws.to_dataset(name=cf_name(draws.name, draws.coords)))
                for variable in whole.values():
                    del variable.attrs["grid_mapping"]
                whole.drop_vars(CRS).to_netcdf(temporary, engine="netcdf4")
    table = spread_out(summary).to_dataframe().reset_index()
    name, units = draws.attrs["long_name"], draws.attrs.get("units")
    lines = [f"The {name}{f', in {units}' * bool(units)}:"]
    lines += [table.to_string(index=False, float_format="{:.5g}".format, max_rows=60)]
    lines += [f"Wrote {out}."] * bool(out)
    return Result("\n".join(lines), {"out": out, "name": name, "units": units, "table": table})

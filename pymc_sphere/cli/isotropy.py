"""`pymc-sphere isotropy`."""

import inspect
import re
import textwrap
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import xarray as xr

import pymc_sphere as ps
from pymc_sphere.cli import inputs
from pymc_sphere.cli.console import Console, Result
from pymc_sphere.cli.flags import PLANAR_TESTS
from pymc_sphere.cli.options import Options
from pymc_sphere.data.files import open_replicates
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.planar.results import rejects
from pymc_sphere.isotropy.verdicts import LEVEL

_SETTINGS = (
    *("lmin", "lmax", "ar_order", "model", "period", "harmonics"),
    *("null", "n_resamples", "n_simulations", "window", "bandwidth"),
)
_FOUND = (
    *("statistic", "pvalue", "log_pvalue", "critical", "model", "period", "degrees", "dof"),
    *("null", "remedies"),
)
_DERIVED = "pvalue_chi2", "n_sites", "n_missing", "remedies"


def run(options: Options, console: Console) -> Result:
    """Run the test that --method names."""
    method = options.get("method", "rotation")
    planar = method in PLANAR_TESTS
    test = getattr(ps.isotropy, method.replace("-", "_") if planar else "sphere_test")
    takes = inspect.signature(test).parameters
    options.refuse([name for name in _SETTINGS if name not in takes], f"with --method {method}")
    common = {"rng": options.get("seed"), "method": method, "progressbar": console.progress}
    settings = options.given(*_SETTINGS) | {k: v for k, v in common.items() if k in takes}
    if planar:
        settings.setdefault("null", "simulation")
        text, data = _on_plane(test, ps.read(options["file"], **inputs.reading(options)), settings)
    else:
        with open_replicates(options["file"], **inputs.reading(options)) as field:
            console.note(inputs.describe(field.frame))
            text, data = _on_sphere(test, field, settings)
    return Result(console.reword(text), data | {"method": method})


def _on_sphere(test: Callable, field: Replicates, settings: dict) -> tuple[str, dict[str, Any]]:
    try:
        result = test(field, **settings)
    except ValueError as error:
        if "guan_" not in str(error):
            raise
        # The library's own offer is a line of Python.
        cause = re.sub(r" For a [^.]*ps\.isotropy\.guan_.*", "", str(error))
        raise ValueError(f"{cause} {_planar_offer(field.frame)}") from error
    data = {name: getattr(result, name) for name in _FOUND} | {"rejected": result.pvalue <= LEVEL}
    data["worst_sites"] = worst = result.worst_sites() if len(field) > 1 else None
    if worst is None or not data["rejected"]:
        return repr(result), data
    table = textwrap.indent(worst.to_string(index=False, float_format="{:.4g}".format), "    ")
    return f"{result!r}\n  The sites that depart most:\n{table}", data


def _planar_offer(field: xr.DataArray) -> str:
    """Spell out the flags of a planar test that suits the field."""
    when = f" {inputs.one_time(field)}" if field.sizes.get("time", 1) > 1 else ""
    method = "maity" if "site" in field.dims else "guan-grid"
    return (
        f"To test one field in a region, add --method {method}{when}, and narrow it if need be "
        "with --select lat=SOUTH..NORTH --select lon=WEST..EAST."
    )


def _on_plane(test: Callable, field: xr.DataArray, settings: dict) -> tuple[str, dict[str, Any]]:
    result = test(field, **settings)
    names = [item.name for item in fields(result) if item.name != "sample"]
    names += [name for name in _DERIVED if hasattr(result, name)]
    data = {name: getattr(result, name) for name in names}
    return repr(result), data | {"rejected": rejects(result)}

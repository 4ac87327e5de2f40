"""Write a dataset as a CSV table, in which users' text stays text."""

import csv
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import xarray as xr

from pymc_sphere.data.cf import CRS

# The variables that get a column for each entry of a dim, with those columns' headings.
_SPREAD = ("quantiles", "quantile", "q{:g}"), ("exceedance", "threshold", "above{:.15g}")
# Spreadsheets run what starts so, but for a plain number. Text that already has an apostrophe
# before such a start gets another, so that different labels stay different.
_FORMULA = re.compile(r"(?![+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?\Z)['\s]*[-=+@\t\r＝＋－＠]")


def spread_out(dataset: xr.Dataset) -> xr.Dataset:
    """Make a variable of each quantile and each threshold, such as `q0.05` and `above30`."""
    for name, dim, heading in _SPREAD:
        if name in dataset and dim in dataset.dims:
            columns = {
                heading.format(x): dataset[name].sel({dim: x}, drop=True)
                for x in dataset[dim].to_numpy()
            }
            dataset = dataset.drop_vars([name, dim]).assign(columns)
    return dataset


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """Write a row for each time and site, and a column for each variable and covariate."""
    dataset = spread_out(dataset).drop_vars([CRS, "site"], errors="ignore")
    inner = [dim for dim in ("time", "site", "lat", "lon") if dim in dataset.dims]
    outer = [dim for dim in dataset.dims if dim not in inner]
    table = dataset.to_dataframe([*outer, *inner]).reset_index()
    keys = [name for name in (*outer, "time", "lat", "lon") if name in table]
    table = table[[*keys, *dataset.data_vars, *(x for x in dataset.coords if x not in keys)]]
    quoting: Any = csv.QUOTE_MINIMAL
    for name, column in table.items():
        if column.dtype.kind not in "biufM":
            table[name] = labels = column.astype(str).map(_as_text, na_action="ignore")
            # A spreadsheet may start a cell after any of these, unless they are in quotes.
            if labels.str.contains("[;\t\r]").any():
                quoting = csv.QUOTE_NONNUMERIC
    table.rename(columns=_as_text).to_csv(path, index=False, quoting=quoting)


def _as_text(label: Hashable) -> str:
    """Put an apostrophe, a spreadsheet's mark of text, before what it would take for a formula."""
    return f"'{label}" if _FORMULA.match(str(label)) else str(label)

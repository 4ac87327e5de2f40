"""Turn the objects of pandas and pyshtools into xarray's."""

from typing import Any

import pandas as pd
import xarray as xr

from pymc_sphere.data.coordinates import AXES, DEGREES, Axis, likeness
from pymc_sphere.data.tables.text import Heading


def carries_sites(obj: object) -> bool:
    """Tell a Dataset, table or grid that `as_field` should convert from plain numbers."""
    if isinstance(obj, pd.Series | pd.DataFrame):
        names = [*obj.index.names]
        if isinstance(obj, pd.DataFrame):
            names += [*obj.columns.names, *obj.columns]
        return all(_has_axis(names, axis) for axis in AXES)
    return isinstance(obj, xr.Dataset) or _is_from_pyshtools(obj)


def as_xarray(obj: Any) -> Any:
    """Convert what is laid out as an array. A table of rows, or anything else, comes back."""
    if _is_from_pyshtools(obj):
        return _from_pyshtools(obj)
    if isinstance(obj, pd.DataFrame) and any(_has_axis(obj.columns.names, a) for a in AXES):
        index = obj.index
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            index = index.rename("time")
        # As `pivot` and `DataArray.to_pandas` make them, with the sites along the top.
        array = xr.DataArray(obj.astype(float).set_axis(index))
        return array.unstack(array.dims[:1]) if isinstance(index, pd.MultiIndex) else array
    return obj


def _has_axis(names: Any, axis: Axis) -> bool:
    headings = (Heading.of(name.strip()) for name in names if isinstance(name, str))
    return any(likeness(heading.name, heading.attrs, axis) for heading in headings)


def _is_from_pyshtools(obj: object) -> bool:
    # Importing pyshtools to ask would load matplotlib.
    return any(kind.__module__.startswith("pyshtools.") for kind in type(obj).__mro__)


def _from_pyshtools(grid: Any) -> xr.DataArray:
    if not hasattr(grid, "lats"):
        raise TypeError(
            f"Expected an SHGrid, but got {type(grid).__name__}. Call expand() on coefficients, "
            "and choose one component of a vector or tensor grid."
        )
    coords = {
        axis: (axis, values, {"units": DEGREES[axis]})
        for axis, values in zip(AXES, (grid.lats(), grid.lons()), strict=True)
    }
    attrs = {"units": grid.units} if grid.units else {}
    return xr.DataArray(grid.data, coords, AXES, getattr(grid, "name", None), attrs)

"""The differences between PyMC 5 and PyMC 6. The rest of the package sees a DataTree."""

from typing import Any

import xarray as xr


def as_datatree(result: Any) -> xr.DataTree:
    """Convert PyMC 5's InferenceData. PyMC 6 returns a DataTree already."""
    return result if isinstance(result, xr.DataTree) else result.to_datatree()

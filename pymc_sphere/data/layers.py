"""What a field holds once for each site, whatever its replicates."""

import numpy as np
import xarray as xr


def layer_of(field: xr.DataArray) -> xr.DataArray:
    """Return the first replicate, or a field that has only one."""
    return field.isel(time=0, drop=True, missing_dims="ignore")


def per_site(array: xr.DataArray, layer: xr.DataArray) -> np.ndarray:
    """Spread a coordinate or a mask over a layer's sites, in the order of its flattened values."""
    return array.broadcast_like(layer).transpose(*layer.dims).to_numpy().ravel()

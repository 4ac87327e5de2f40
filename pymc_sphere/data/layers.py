"""What a field holds once for each site, whatever its replicates."""

import numpy as np
import xarray as xr


def layer_of(field: xr.DataArray) -> xr.DataArray:
    """Return the first replicate, or a field that has only one."""
    return field.isel(time=0, drop=True, missing_dims="ignore")


def per_site(array: xr.DataArray, layer: xr.DataArray) -> np.ndarray:
    """Spread a coordinate or a mask over a layer's sites, in the order of its flattened values."""
    return array.broadcast_like(layer).transpose(*layer.dims).to_numpy().ravel()


def with_covariates(field: xr.DataArray, names: tuple[str, ...]) -> xr.DataArray:
    """Give a field the named coordinates, where it has them in another case and in only one."""
    for name in (name for name in names if name not in field.coords):
        alike = [own for own in field.coords if str(own).casefold() == name.casefold()]
        field = field.assign_coords({name: field[alike[0]]}) if len(alike) == 1 else field
    return field

"""Label an axis of harmonics, so that `sel` takes a degree, an order, or both."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from pymc_sphere.data.request import is_single, matches
from pymc_sphere.sphere.harmonics import degrees_and_orders
from pymc_sphere.sphere.sites import Array

_KEYS = ("degree", "order")


def labelled(values: Array, dims: tuple[str, ...], lmax: int) -> xr.DataArray:
    """Label an array whose last axis runs over the harmonics, by degree and order."""
    degree, order = degrees_and_orders(lmax)
    coords = {"degree": ("harmonic", degree.copy()), "order": ("harmonic", order.copy())}
    array = xr.DataArray(values, dims=(*dims, "harmonic"), coords=coords)
    return HarmonicArray(array.set_xindex("degree").set_xindex("order"))


class HarmonicArray(xr.DataArray):
    """A DataArray that selects by two indexes of one dim at once, which xarray refuses.

    A MultiIndex could not be written to NetCDF, and a custom index over both coordinates breaks
    arithmetic with ``groupby("degree")``.
    """

    __slots__ = ()

    def sel(  # type: ignore[override]
        self, indexers: Mapping[Any, Any] | None = None, *args: Any, **keywords: Any
    ) -> Self:
        """Select by label, as `xarray.DataArray.sel` does."""
        rest = {**(indexers or {}), **keywords}
        if not all(key in rest and self[key].dims == ("harmonic",) for key in _KEYS):
            return super().sel(indexers, *args, **keywords)
        wanted = {key: rest.pop(key) for key in _KEYS}
        found = np.flatnonzero(np.all([matches(self[k].values, wanted[k]) for k in _KEYS], axis=0))
        if not found.size:
            raise KeyError(
                f"No harmonic has {wanted}. The degrees run from {self.degree.values.min()} to "
                f"{self.degree.values.max()}, and the orders of degree l from -l to l."
            )
        single = all(map(is_single, wanted.values())) and found.size == 1
        part = self.isel(harmonic=found[0] if single else found, drop=rest.get("drop", False))
        return part.sel(None, *args, **rest)

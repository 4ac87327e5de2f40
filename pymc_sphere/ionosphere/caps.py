"""Stretching a polar cap over the whole sphere (Fan et al. 2018, section 5.1)."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.convention import as_field
from pymc_sphere.sphere.sites import Array, Sites

# Latitudes in float32 may overshoot the edge by this many degrees.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class Cap:
    """The part of the sphere that lies poleward of the latitude `edge`."""

    edge: float

    def __post_init__(self) -> None:
        edge = self.edge
        if isinstance(edge, bool) or not isinstance(edge, Real) or not 0 < abs(float(edge)) < 90:
            raise ValueError(
                "edge must be the latitude of the cap's edge, between the equator and a pole: 45 "
                f"for a northern cap, or -45 for a southern one; got {edge!r}."
            )

    @property
    def pole(self) -> float:
        """The latitude of the cap's centre."""
        return 90.0 if self.edge > 0 else -90.0

    @property
    def factor(self) -> float:
        """What distances from the pole are multiplied by."""
        return 180 / (90 - abs(float(self.edge)))

    def contains(self, lat: Array) -> NDArray[np.bool_]:
        """Mark the latitudes that are in the cap."""
        return lat * np.sign(self.pole) >= abs(self.edge) - _ROUNDING

    def stretched(self, lat: Array) -> Array:
        """Take latitudes in the cap to the whole sphere."""
        if not self.contains(lat).all():
            raise ValueError(
                f"The latitudes run from {lat.min():g} to {lat.max():g}, but the cap runs from "
                f"{self.edge:g} to {self.pole:g}. Select the sites inside it, or change edge, "
                "which is negative for a southern cap."
            )
        return np.clip(self.pole + self.factor * (lat - self.pole), -90, 90)

    def unstretched(self, lat: Array) -> Array:
        """Undo `stretched`."""
        return self.pole + (lat - self.pole) / self.factor


def stretched_sites(sites: Sites, cap: Cap | None) -> Sites:
    """Stretch sites, if there is a cap."""
    return sites if cap is None else Sites(cap.stretched(sites.lat), sites.lon)


def stretch(field: xr.DataArray, *, edge: float) -> xr.DataArray:
    """Spread a polar cap over the whole sphere, so that a global model can be fitted to it.

    The cap's pole stays in place, and its edge goes to the opposite pole. Only latitudes change.

    Parameters
    ----------
    field : xarray.DataArray
        A field whose sites all lie in the cap.
    edge : float
        The latitude of the cap's edge, negative for a southern cap. Fan's is 45, which multiplies
        distances from the pole by 4.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> cap = ps.field([3, 1, 2], lat=[90, 75, 45], lon=[0, 10, 20])
    >>> ps.ionosphere.stretch(cap, edge=45).lat.values
    array([ 90.,  30., -90.])
    """
    field = as_field(field)
    return _moved(field, Cap(edge).stretched(field.lat.to_numpy()))


def unstretch(field: xr.DataArray, *, edge: float) -> xr.DataArray:
    """Put a stretched field, such as a prediction or a simulation, back on its polar cap.

    Parameters
    ----------
    field : xarray.DataArray
        A field on the whole sphere.
    edge : float
        As given to `stretch`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> whole = ps.field([3, 1, 2], lat=[-90, 0, 90], lon=[0, 10, 20])
    >>> ps.ionosphere.unstretch(whole, edge=-45).lat.values
    array([-90. , -67.5, -45. ])
    """
    field = as_field(field)
    return _moved(field, Cap(edge).unstretched(field.lat.to_numpy()))


def _moved(field: xr.DataArray, lat: Array) -> xr.DataArray:
    return field.assign_coords(lat=field.lat.copy(data=lat))

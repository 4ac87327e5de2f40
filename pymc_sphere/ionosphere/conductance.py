"""The Pedersen conductance, given as a number or a field, at any sites of a region."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.data.coordinates import same_labels
from pymc_sphere.data.objects import carries_sites
from pymc_sphere.ionosphere.caps import Cap, stretched_sites
from pymc_sphere.ionosphere.series import require_coverage
from pymc_sphere.ionosphere.values import by_time, unit_factor
from pymc_sphere.sphere.areas import band_coverage, site_coverage
from pymc_sphere.sphere.rings import ring_order
from pymc_sphere.sphere.sites import Array, Sites

_IN_SIEMENS = {"S": 1.0, "siemen": 1.0, "mho": 1.0}


class Conductance:
    """A conductance in siemens. Only with `times` may it vary, along those labels."""

    def __init__(
        self, given: float | xr.DataArray, cap: Cap | None, times: xr.DataArray | None = None
    ) -> None:
        self._field: xr.DataArray | None = None
        if carries_sites(given) or (isinstance(given, xr.DataArray) and given.dims):
            self._field = field = as_field(given)
            self._values = by_time(field) * unit_factor(field, "conductance", _IN_SIEMENS)
        else:
            number = given.item() if isinstance(given, xr.DataArray) else given
            name = "conductance, unless it is a field,"
            self._values = np.full((1, 1), _checks.number(number, name, 0))
            return
        if len(self._values) > 1 and (times is None or not same_labels(field["time"], times)):
            raise ValueError(
                "The conductance has times that the potential does not have. Select one, or "
                "average over them."
            )
        sites = sites_of(field)
        inside = np.full(len(sites), True) if cap is None else cap.contains(sites.lat)
        if not np.all(self._values[:, inside] >= 0):
            raise ValueError(
                "The conductance is negative or missing at some sites. Give a value at each, as "
                "with conductance.fillna(0)."
            )
        self._kept = np.all(self._values >= 0, axis=0)
        self._on_rings = "lat" in field.dims and ring_order(field.lon) is not None
        sites, coverage = stretched_sites(sites[inside], cap), 0.0
        if inside.any():
            coverage = band_coverage(sites.lat) if self._on_rings else site_coverage(sites)
        require_coverage(coverage, "conductance")

    @property
    def uniform(self) -> bool:
        """Whether it was given as a number."""
        return self._field is None

    def at(self, sites: Sites) -> Callable[[int], Array]:
        """Return the function from a time's position to the conductance at the sites."""
        if len(self._values) > 1:
            return lambda time: self._interpolate(self._values[time], sites)
        steady = self._interpolate(self._values[0], sites)
        return lambda time: steady

    def _interpolate(self, values: Array, sites: Sites) -> Array:
        """Interpolate linearly between full rings, and otherwise take the nearest value."""
        field = self._field
        if field is None:
            return np.broadcast_to(values, len(sites))
        if not self._on_rings:
            tree = KDTree(sites_of(field)[self._kept].vectors)
            return values[self._kept][tree.query(sites.vectors)[1]]
        rows = self._kept.reshape(field.shape[-2:]).all(axis=1)
        lat, lon = field.lat.to_numpy()[rows], field.lon.to_numpy()
        lat, north = np.unique(lat, return_index=True)
        east = np.argsort(turn := (lon - lon[0]) % 360)
        table = values.reshape(len(rows), -1)[rows][np.ix_(north, [*east, east[0]])]
        between = RegularGridInterpolator((lat, [*turn[east], 360]), table)
        return between((np.clip(sites.lat, lat[0], lat[-1]), (sites.lon - lon[0]) % 360))

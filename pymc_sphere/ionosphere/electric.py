"""The electric field of an electrostatic potential (Fan et al. 2018, appendix B)."""

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere.data.convention import as_field, sites_of
from pymc_sphere.ionosphere.caps import Cap
from pymc_sphere.ionosphere.series import expand, slopes
from pymc_sphere.sphere.sites import Array

#: Fan's radius of the ionosphere, in km.
RADIUS = 6500.0


def electric_field(
    potential: xr.DataArray,
    *,
    edge: float | None = None,
    lmax: int | None = None,
    radius: float = RADIUS,
) -> xr.Dataset:
    """Compute the horizontal electric field, which is minus the potential's gradient.

    A harmonic series is fitted to the potential by least squares, and differentiated analytically.

    Parameters
    ----------
    potential : xarray.DataArray
        A field at its true latitudes, not stretched, that covers the globe or the cap. It is in kV,
        unless its `units` say V or mV.
    edge : float, optional
        For a polar cap, the latitude of its edge, negative in the south. The series is then fitted
        on the stretched cap, so the potential must level off towards the edge.
    lmax : int, optional
        The series' highest degree. The default is the highest that the sites determine, up to 100
        on a grid and 40 at scattered sites. Lower it to smooth noisy data.
    radius : float, default 6500
        The ionosphere's distance from the Earth's centre, in km.

    Returns
    -------
    xarray.Dataset
        The components `east` and `north` in mV/m, at the potential's sites and times. At a pole
        they follow the site's meridian.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_sphere as ps
    >>> lat, lon = np.arange(-90, 91, 30), np.arange(0, 360, 30)
    >>> kilovolts = 65 * np.outer(np.sin(np.radians(lat)), np.ones(12))
    >>> field = ps.ionosphere.electric_field(ps.field(kilovolts, lat=lat, lon=lon))
    >>> field["north"].sel(lat=[0, 60], lon=0).values.round(6)
    array([-10.,  -5.])
    """
    potential, radius = as_field(potential), _checks.number(radius, "radius", 0)
    cap = None if edge is None else Cap(edge)
    return field_of(expand(potential, cap, lmax), potential, cap, radius)


def field_of(series: Array, potential: xr.DataArray, cap: Cap | None, radius: float) -> xr.Dataset:
    """Evaluate the electric field of a potential's series wherever the potential has values."""
    present = potential.notnull().to_numpy().reshape(len(series), -1)[0]
    sites = sites_of(potential)[present]
    components = np.full((2, len(series), len(present)), np.nan)
    for time, coefficients in enumerate(series):
        components[:, time, present] = slopes(coefficients, sites, cap)
    # One kV/km is 1000 mV/m.
    components *= -1000 / radius
    variables = {
        way: (
            potential.dims,
            values.reshape(potential.shape),
            {"long_name": f"{way}ward electric field", "units": "mV/m"},
        )
        for way, values in zip(("east", "north"), components, strict=True)
    }
    return xr.Dataset(variables, potential.coords)

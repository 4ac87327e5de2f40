"""The grid on which to map some sites' field, where the user names none."""

import numpy as np

from pymc_sphere.sphere.longitudes import meridians, wrapped
from pymc_sphere.sphere.sites import Array, Sites

# A cell's size in degrees is one of these, times a power of ten.
_ROUND = np.array([1, 1.25, 2, 2.5, 4, 5, 10])
# It reaches beyond the sites by this share of their span, so that the edge of the data shows.
_MARGIN = 0.03
# A gap narrower than this many degrees is no edge: in longitude, and around a pole.
_NARROW, _POLAR = 60, 20


def covering_grid(sites: Sites, cells: int) -> tuple[Array, Array]:
    """Return the centres of at most about so many square cells, which cover the sites."""
    east, gaps = meridians(sites.lon)
    south, north = float(sites.lat.min()), float(sites.lat.max())
    west, width = float(east[0]), float(360 - gaps[0])
    # A transect or a lone site still gets a map with some width.
    span = max(north - south, width) or 1
    up, across = (max(_MARGIN * span, (span / 4 - x) / 2) for x in (north - south, width))
    # Sites near a pole can surround it, and yet leave wide gaps in longitude.
    polar = max(-south, north) > 90 - _POLAR and gaps[0] < 180
    if goes_round := gaps[0] < _NARROW or polar:
        up = _MARGIN * (north - south) or 1
        west, width, across = -180, 360, 0
        south, north = -90 if south < _POLAR - 90 else south, 90 if north > 90 - _POLAR else north
    south, north = max(south - up, -90), min(north + up, 90)
    west, width = wrapped(west - across), width + 2 * across
    least = np.sqrt((north - south) * width / cells)
    sizes = _ROUND * 10 ** np.floor(np.log10(least))
    step = sizes[sizes >= least][0]

    def centres(low: float, high: float) -> Array:
        edges = np.arange(np.floor(low / step + 1e-9), np.ceil(high / step - 1e-9))
        return ((edges + 0.5) * step).round(10)

    return centres(south, north), centres(west, 180 if goes_round else west + width)

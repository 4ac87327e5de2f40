"""Values over polygons, as a grid that the maps can draw."""

import numpy as np
import shapely
import xarray as xr

from pymc_sphere.data.cells import OUTLINE, POINT, cell_nodes
from pymc_sphere.data.convention import sites_of
from pymc_sphere.data.grids import covering_grid
from pymc_sphere.sphere.sites import Sites

# The pixels of the grid, and how many times its usual nodes outline a cell.
_PIXELS, _FINER = 250_000, 16


def painted(field: xr.DataArray) -> xr.DataArray:
    """Fill each of a list's cells with its value. Grids and lists with points are left."""
    if field.dims != ("site",) or OUTLINE not in field.coords or (field[OUTLINE] == POINT).any():
        return field
    outlines = field[OUTLINE].to_numpy()
    finer = int(np.clip(_PIXELS // 16 // len(outlines), 1, _FINER))
    lat, lon = covering_grid(cell_nodes(sites_of(field), outlines, finer)[0], _PIXELS)
    pixels, values = Sites.on_grid(lat, lon), np.full(len(lat) * len(lon), np.nan)
    tree = shapely.STRtree(shapely.from_wkt(outlines))
    for turn in -360, 0, 360:
        pixel, cell = tree.query(shapely.points(pixels.lon + turn, pixels.lat), "intersects")
        values[pixel] = field.to_numpy()[cell]
    coords = {"lat": lat, "lon": lon}
    return xr.DataArray(
        values.reshape(len(lat), -1), coords, ("lat", "lon"), field.name, field.attrs
    )

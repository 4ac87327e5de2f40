"""Rebuild the bundled coasts, lakes and borders from Natural Earth, in Debian's libmagics++-data.

apt-get download libmagics++-data && dpkg -x libmagics++-data_*.deb magics
python scripts/make_outlines.py magics/usr/share/magics
"""

import sys
from pathlib import Path

import geopandas
import numpy as np
import shapely
import xarray as xr

DESTINATION = Path(__file__).resolve().parents[1] / "pymc_sphere" / "plots" / "outlines.nc"
# Each scale, in millions, with the degrees of detail that are dropped from it.
SCALES = {110: 0.0, 50: 0.02, 10: 0.006}
# The land has its lakes as holes, so its outline has their shores too.
LAYERS = {"shores": "land", "borders": "admin_0_boundary_lines_land"}
# Lakes narrower than this many times that detail would only clutter the map.
LAKE = 25
STEP = 0.001


def lines(path, tolerance):
    """Return longitudes and latitudes as two rows, with NaN between one line and the next."""
    shapes = geopandas.read_file(path).geometry.dropna()
    if shapes.geom_type.str.contains("Polygon").any():
        # The land is cut into tiles, and at the date line and the south pole.
        land = shapely.get_parts(shapely.union_all(shapes.make_valid()))
        land = [x for x in land if x.geom_type == "Polygon"]
        holes = [ring for x in land for ring in x.interiors]
        lakes = [x for x in holes if shapely.Polygon(x).area > (LAKE * tolerance) ** 2]
        rings = [*(x.exterior for x in land), *lakes]
        shapes = shapely.intersection(rings, shapely.box(-179.995, -89, 179.995, 90))
    parts = shapely.simplify(shapely.get_parts(shapes), tolerance)
    # Long straight stretches have to bend with the projection.
    points = [shapely.get_coordinates(part) for part in shapely.segmentize(parts, 1.0)]
    return np.vstack([np.vstack([x, [np.nan, np.nan]]) for x in points]).T


if __name__ == "__main__":
    variables = {
        f"{name}_{scale}": (
            ("axis", f"{name}_{scale}_point"),
            lines(Path(sys.argv[1], f"{scale}m", f"ne_{scale}m_{layer}.shp"), tolerance),
        )
        for scale, tolerance in SCALES.items()
        for name, layer in LAYERS.items()
    }
    packing = {"dtype": "int32", "scale_factor": STEP, "_FillValue": -(2**31), "shuffle": True}
    about = {"source": "Natural Earth, which is in the public domain", "axis": "lon lat"}
    encoding = dict.fromkeys(variables, packing | {"zlib": True, "complevel": 9})
    xr.Dataset(variables, attrs=about).to_netcdf(DESTINATION, engine="netcdf4", encoding=encoding)

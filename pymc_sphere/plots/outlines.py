"""Natural Earth's coasts, lakes and borders, which scripts/make_outlines.py bundles."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D

from pymc_sphere.plots.views import DEGREES, GLOBES, sites_in_view
from pymc_sphere.sphere.sites import Array, Sites

_STYLES: dict[str, dict[str, Any]] = {
    "borders": {"color": "0.3", "linewidth": 0.3},
    "shores": {"color": "0.1", "linewidth": 0.45},
}
# Each scale, in millions, serves maps that reach up to this chord from their centre.
_SCALES = {10: 0.12, 50: 0.6, 110: np.inf}


@cache
def _lines(layer: str, scale: int) -> Array:
    """Load longitudes and latitudes as two rows, with NaN between one line and the next."""
    with (
        resources.as_file(resources.files(__package__) / "outlines.nc") as path,
        xr.open_dataset(path, engine="netcdf4") as dataset,
    ):
        return dataset[f"{layer}_{scale}"].to_numpy()


def draw_outlines(ax: Any) -> None:
    """Draw them on Matplotlib's globe or Cartopy's axes, in the detail that suits the view."""
    if ax.name in GLOBES:
        for layer, style in _STYLES.items():
            # The axes would cut each short stretch into 75 before projecting it.
            x, y = ax.transProjection.transform(np.radians(_lines(layer, 110)).T).T
            ax.add_artist(Line2D(x, y, transform=ax.transAffine + ax.transAxes, **style))
        return
    seen = sites_in_view(ax).vectors
    centre = seen[len(seen) // 2]
    reach = np.linalg.norm(seen - centre, axis=1).max()
    scale = next(scale for scale, most in _SCALES.items() if reach <= most)
    for layer, style in _STYLES.items():
        lon, lat = _lines(layer, scale)
        # The lines have a point at least every degree, which is 0.02 radii.
        near = np.linalg.norm(Sites(lat, lon).vectors - centre, axis=1) <= 1.1 * reach + 0.02
        points = np.full((len(lon), 2), np.nan)
        points[near] = ax.projection.transform_points(DEGREES, lon[near], lat[near])[:, :2]
        points[~np.isfinite(points)] = np.nan
        # A line that leaps across the map has met the projection's seam.
        steps = np.linalg.norm(np.diff(points, axis=0, prepend=np.nan), axis=1)
        points[steps > np.ptp(ax.projection.x_limits) / 20] = np.nan
        x, y = points[near | np.roll(near, 1)].T
        ax.add_artist(Line2D(x, y, transform=ax.transData, **style))

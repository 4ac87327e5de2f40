"""The projection and the extent that show some sites, and axes for them. All are equal-area."""

from dataclasses import dataclass
from typing import Any, Self

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from pymc_sphere import _checks
from pymc_sphere.sphere.longitudes import meridians, wrapped
from pymc_sphere.sphere.sites import EARTH_RADIUS, Array, Sites

#: The coordinates in which to give Cartopy longitudes and latitudes.
DEGREES = ccrs.PlateCarree()
#: The latitude at the centre of each polar view.
POLES = {"north": 90.0, "south": -90.0}
#: The names of Matplotlib's own axes for the whole globe, whose coordinates are radians.
GLOBES = ("mollweide", "hammer")

_PROJECTIONS = ("auto", "mollweide", "north", "south", "regional")
# These are in degrees from the centre. Beyond the first, an azimuthal view distorts a region too
# much, and beyond the second it tears.
_COMPACT, _FARTHEST = 60.0, 150.0
# A wider region gets the whole globe if its box of latitudes and longitudes covers this share.
_MOST_OF_THE_GLOBE = 0.6
_GRATICULE: dict[str, Any] = {"color": "0.4", "linewidth": 0.4, "linestyle": ":"}
_SMALL: dict[str, Any] = {"size": "small"}


@dataclass(frozen=True)
class View:
    """A part of the globe on a projection. Without a `crs` it is the whole, on Mollweide's."""

    crs: Any = None
    #: The left, right, bottom and top of the frame, in the projection's own coordinates.
    limits: tuple[float, ...] = (-2, 2, -1, 1)
    #: The latitude of the pole, if the view is a circle about one.
    pole: float | None = None

    @classmethod
    def of(cls, sites: Sites, projection: str = "auto", margin: float = 0) -> Self:
        """Frame the sites, with some degrees to spare."""
        _checks.choice(projection, "projection", _PROJECTIONS)
        if projection == "mollweide" or not len(sites):
            return cls()
        if projection in POLES:
            return cls._polar(sites, POLES[projection], margin)
        east, gaps = meridians(sites.lon)
        for pole in POLES.values():
            height = sites.lat * np.sign(pole)
            if projection == "auto" and gaps[0] <= 90 and height.min() >= 0 and height.max() >= 45:
                return cls._polar(sites, pole, margin)
        # Rounding keeps a centre on the pole from taking its longitude from noise.
        centre = Sites.from_vectors(sites.vectors.mean(axis=0, keepdims=True).round(12) + 0.0)
        reach = np.degrees(2 * np.arcsin(min(centre.chords(sites).max() / 2, 1)))
        if projection == "regional" and reach > _FARTHEST:
            raise ValueError(
                "The field spans too much of the globe for a regional map. Select a region first, "
                'or use projection="mollweide".'
            )
        if projection == "regional" or reach <= _COMPACT:
            crs = ccrs.LambertAzimuthalEqualArea(float(wrapped(centre.lon[0])), centre.lat[0])
            return cls._framing(crs, sites, margin)
        width = 360 - gaps[0]
        if width / 360 * np.ptp(np.sin(np.radians(sites.lat))) / 2 > _MOST_OF_THE_GLOBE:
            return cls()
        middle = float(wrapped(east[0] + width / 2)) if gaps[0] > 20 else 0
        return cls._framing(ccrs.EqualEarth(middle), sites, margin)

    @classmethod
    def _polar(cls, sites: Sites, pole: float, margin: float) -> Self:
        height = sites.lat * np.sign(pole)
        if height.max() < 0:
            raise ValueError(
                "The field has no values in that hemisphere. Choose the other pole, or "
                'projection="auto".'
            )
        rim = np.clip(height.min() - margin, 0, 89.999) * np.sign(pole)
        crs = ccrs.LambertAzimuthalEqualArea(0, pole)
        radius = np.hypot(*crs.transform_point(0, rim, DEGREES))
        return cls(crs, (-radius, radius, -radius, radius), pole)

    @classmethod
    def _framing(cls, crs: Any, sites: Sites, margin: float) -> Self:
        points = crs.transform_points(DEGREES, sites.lon, sites.lat)[:, :2]
        low, high, degree = points.min(axis=0), points.max(axis=0), np.radians(1e3 * EARTH_RADIUS)
        # A transect or a lone site still gets a frame with some width.
        size = np.maximum(high - low, (high - low).max() / 5 or degree)
        half = size / 2 + (margin * degree or 0.02 * size.max())
        world = np.transpose([crs.x_limits, crs.y_limits])
        return cls(crs, tuple(np.clip((low + high) / 2 + [-half, half], *world).T.ravel()))

    @property
    def aspect(self) -> float:
        """The frame's height over its width."""
        left, right, bottom, top = self.limits
        return (top - bottom) / (right - left)

    def figure(self, rows: int, columns: int, width: float) -> tuple[Figure, list[Axes]]:
        """Make a figure of maps, each at most about this many inches wide or high."""
        across = width * min(1, max(0.9 / self.aspect, 0.6))
        # The labels, the title and the colour bar need room too. A circle has no labels beside it.
        height = min(across * self.aspect, 1.1 * width) + (1.3 if self.pole is None else 1.8)
        size = columns * (across + 0.55), rows * height
        figure = plt.figure(figsize=size, layout="constrained")
        kind = self.crs or GLOBES[0]
        axes = figure.subplots(rows, columns, subplot_kw={"projection": kind}, squeeze=False)
        return figure, [self._framed(ax) for ax in axes.flat]

    def inside(self, plain: Axes) -> Axes:
        """Put a map's axes in the place of plain ones, which stay unseen for whoever holds them."""
        plain.set_axis_off()
        figure, place, kind = plain.figure, plain.get_subplotspec(), self.crs or GLOBES[0]
        if place is None:
            return self._framed(figure.add_axes(plain.get_position().bounds, projection=kind))
        return self._framed(figure.add_subplot(place, projection=kind))

    def _framed(self, ax: Any) -> Axes:
        if self.crs is None:
            label_globe(ax)
            return ax
        ax.set(xlim=self.limits[:2], ylim=self.limits[2:])
        seen = sites_in_view(ax)
        east, gaps = meridians(seen.lon)
        parallels = _round_degrees(seen.lat.min(), seen.lat.max(), 2 + 3 * min(self.aspect, 1))
        lines = wrapped(_round_degrees(east[0], east[0] + 360 - gaps[0], 5))
        lines = np.arange(-150.0, 180, 60) if gaps[0] < 20 else np.unique(lines)
        parallels = parallels[np.abs(parallels) < 90]
        style = _GRATICULE | {"xlocs": lines, "ylocs": parallels}
        if self.pole is not None:
            ax.gridlines(**style)
            self._label_circle(ax, lines, parallels)
            return ax
        style |= dict.fromkeys(["xlabel_style", "ylabel_style"], _SMALL)
        style |= dict.fromkeys(["x_inline", "y_inline", "rotate_labels"], False)
        ax.gridlines(draw_labels={"bottom": "x", "left": "y"}, **style)
        return ax

    def _label_circle(self, ax: Any, longitudes: Array, latitudes: Array) -> None:
        """Frame a polar view. Cartopy's own labels would repeat, and push the title away."""
        turn = np.linspace(0, 2 * np.pi, 181)
        circle = Path(0.5 + np.column_stack([np.cos(turn), np.sin(turn)]) / 2)
        ax.set_boundary(circle, transform=ax.transAxes)
        halo = [withStroke(linewidth=2, foreground="white")]
        style = _SMALL | {"ha": "center", "va": "center", "path_effects": halo}
        for lat in latitudes:
            if np.hypot(*(at := self.crs.transform_point(0, lat, DEGREES))) < 0.95 * self.limits[1]:
                ax.text(*at, f"{abs(lat):g}°{'NS'[int(lat < 0)]}", **style)
        # Beside the circle, a label would cost the map its room.
        for lon in longitudes[np.abs(longitudes) != 90]:
            at = np.array(self.crs.transform_point(lon, 0, DEGREES))
            at *= 1.11 * self.limits[1] / np.hypot(*at)
            ax.text(*at, f"{abs(lon):g}°{'EW'[int(lon < 0)]}", **style)


def label_globe(ax: Axes) -> None:
    """Draw the parallels and meridians on Matplotlib's own globe."""
    ax.set_xticks(np.radians(np.arange(-120, 121, 60)), labels=[])
    latitudes = ["60°S", "30°S", "0°", "30°N", "60°N"]
    ax.set_yticks(np.radians(np.arange(-60, 61, 30)), latitudes, fontsize="small")
    ax.grid(**_GRATICULE)


def sites_in_view(ax: Any) -> Sites:
    """Return a mesh of the places that Cartopy's axes show."""
    left, right, bottom, top = ax.axis()
    x, y = np.meshgrid(np.linspace(left, right, 61), np.linspace(bottom, top, 61))
    lon, lat = DEGREES.transform_points(ax.projection, x.ravel(), y.ravel())[:, :2].T
    on_earth = np.isfinite(lon + lat)
    return Sites(lat[on_earth], lon[on_earth])


def _round_degrees(low: float, high: float, most: float) -> Array:
    return np.array(MaxNLocator(round(most) + 1, steps=[1, 2, 3, 5, 6, 10]).tick_values(low, high))

"""Lambert's azimuthal equal-area projection on plain axes, about a pole or a region's centre."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from pymc_sphere.sphere.longitudes import meridians
from pymc_sphere.sphere.sites import Array, Sites

# These are in degrees from the centre. Beyond the first, a globe shows a region better, and
# beyond the second the projection tears.
_COMPACT, _FARTHEST = 70.0, 150.0
# Cells are drawn with straight sides, so wider ones than this many degrees are split.
_STRAIGHT = 2.0
_LINES: dict[str, Any] = {"color": "0.5", "linewidth": 0.3}


@dataclass(frozen=True)
class Lambert:
    """The projection about a centre, in radii of the sphere."""

    centre: Sites
    #: The latitude of a polar view's circular frame. Other views have a rectangular one.
    rim: float | None = None

    @classmethod
    def polar(cls, sites: Sites, pole: float, margin: float) -> "Lambert":
        """View a pole out to `margin` degrees beyond the sites, but not beyond the equator."""
        height = sites.lat * np.sign(pole)
        if height.max() < 0:
            raise ValueError(
                "The field has no values in that hemisphere. Choose the other pole, or "
                'projection="auto".'
            )
        reach = min(90 - height.min() + margin, 90) or 1
        return cls(Sites(np.array([pole]), np.zeros(1)), pole - np.sign(pole) * reach)

    @classmethod
    def regional(cls, sites: Sites) -> "Lambert":
        """View the sites from above their centre."""
        centre, reach = _centre_and_reach(sites)
        if reach > _FARTHEST:
            raise ValueError(
                "The field spans too much of the globe for a regional map. Select a region first, "
                'or use projection="mollweide".'
            )
        return cls(centre)

    @property
    def _axes(self) -> Array:
        """Rows that point right, up, and out of the page."""
        return np.vstack([*self.centre.tangents, self.centre.vectors])

    def project(self, lat: ArrayLike, lon: ArrayLike) -> tuple[Array, Array]:
        """Return x and y, for degrees that broadcast together."""
        lat, lon = np.broadcast_arrays(lat, lon)
        x, y, z = (self._axes @ Sites(lat.ravel(), lon.ravel()).vectors.T).reshape(3, *lat.shape)
        # The antipode spreads round the whole outer circle, so go by bearing and chord.
        bearing, chord = np.arctan2(y, x), np.sqrt(x**2 + y**2 + (1 - z) ** 2)
        return chord * np.cos(bearing), chord * np.sin(bearing)

    def draw_cells(
        self, ax: Axes, rows: Array, columns: Array, values: Array, style: dict[str, Any]
    ) -> Any:
        """Draw a grid's cells, given their ascending edges in degrees."""
        if self.rim is not None:
            south, north = sorted([self.rim, self.centre.lat[0]])
            rows = np.clip(rows, south, north)
        (rows, row), (columns, column) = _split(rows), _split(columns)
        x, y = self.project(rows[:, None], columns)
        return ax.pcolormesh(x, y, values[np.ix_(row, column)], **style)

    def draw_coastlines(self, ax: Axes, land: xr.DataArray, style: dict[str, Any]) -> None:
        """Outline a global mask."""
        land = land.isel(lon=[*range(land.sizes["lon"]), 0])
        x, y = self.project(land.lat.to_numpy()[:, None], land.lon.to_numpy())
        torn = np.hypot(x, y) > _radius(_FARTHEST)
        ax.contour(x, y, np.ma.masked_where(torn, land.to_numpy()), [0.5], **style)

    def frame(self, ax: Axes, sites: Sites, margin: float) -> None:
        """Fit the axes to the view, and add labelled parallels and meridians."""
        ax.set_aspect("equal")
        ax.grid(False)
        if self.rim is None:
            self._frame_region(ax, sites, margin)
        else:
            self._frame_pole(ax, self.rim)

    def _frame_pole(self, ax: Axes, rim: float) -> None:
        pole = self.centre.lat[0]
        radius = _radius(abs(pole - rim))
        ax.set(xlim=(-1.2 * radius, 1.2 * radius), ylim=(-1.12 * radius, 1.12 * radius))
        ax.set_axis_off()
        outline = Circle((0, 0), radius, fill=False, linewidth=0.8, zorder=3)
        ax.add_patch(outline)
        for collection in ax.collections:
            collection.set_clip_path(outline)
        for lat in _round_degrees(*sorted([rim, pole])):
            if abs(lat) < 90:
                ax.plot(*self.project(lat, np.linspace(0, 360, 181)), **_LINES)
                _write(ax, *self.project(lat, 22.5), _degrees(lat, "NS"))
        for lon in range(0, 360, 45):
            x, y = self.project([pole, rim], lon)
            ax.plot(x, y, **_LINES)
            across = "center" if lon % 180 == 0 else "left" if lon < 180 else "right"
            _write(ax, 1.02 * x[1], 1.06 * y[1], _degrees(lon, "EW"), across)

    def _frame_region(self, ax: Axes, sites: Sites, margin: float) -> None:
        points = np.array(self.project(sites.lat, sites.lon))
        low, high = points.min(axis=1), points.max(axis=1)
        # A transect or a lone site still gets a frame with some width.
        size = np.maximum(high - low, (high - low).max() / 3 or np.radians(1))
        half = size / 2 + np.radians(margin)
        low, high = (low + high) / 2 - half, (low + high) / 2 + half
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

        seen = self._locate(*np.meshgrid(*np.linspace(low, high, 101).T))
        east = self.centre.lon[0] + (seen.lon - self.centre.lon[0] + 180) % 360 - 180
        lat = np.linspace(seen.lat.min(), seen.lat.max(), 361)
        lon = np.linspace(east.min(), east.max(), 361)
        parallels = {_degrees(at, "NS"): (at, lon) for at in _round_degrees(lat[0], lat[-1])}
        meridians = {_degrees(at, "EW"): (lat, at) for at in _round_degrees(lon[0], lon[-1])}
        sides: list[tuple[Any, dict]] = [(ax.yaxis, parallels), (ax.xaxis, meridians)]
        for side, (axis, lines) in enumerate(sides):
            ticks = {}
            for text, degrees in lines.items():
                line = np.array(self.project(*degrees))
                line[:, np.hypot(*line) > _radius(_FARTHEST)] = np.nan
                ax.plot(*line, **_LINES)
                inside = np.all((line >= low[:, None]) & (line <= high[:, None]), axis=0)
                at = _crossing(line[side] - low[side], line[1 - side])
                if low[1 - side] <= at <= high[1 - side]:
                    ticks[at] = text
                elif lines is parallels and inside.mean() > 0.5:
                    x, y = line[:, inside][:, inside.sum() // 2]
                    _write(ax, x, y, text)
            axis.set_ticks(list(ticks), list(ticks.values()), fontsize="small")

    def _locate(self, x: Array, y: Array) -> Sites:
        """Undo `project`, for the points that are not too far out."""
        square = x**2 + y**2
        kept = square <= _radius(_FARTHEST) ** 2
        scale = np.sqrt(1 - square[kept] / 4)
        local = np.column_stack([scale * x[kept], scale * y[kept], 1 - square[kept] / 2])
        return Sites.from_vectors(local @ self._axes)


def suitable_projection(sites: Sites) -> str:
    """Name the projection that shows all the sites with the least empty space."""
    if meridians(sites.lon)[1].max() <= 90:
        if sites.lat.min() >= 0 and sites.lat.max() >= 45:
            return "north"
        if sites.lat.max() <= 0 and sites.lat.min() <= -45:
            return "south"
    return "regional" if _centre_and_reach(sites)[1] <= _COMPACT else "mollweide"


def _centre_and_reach(sites: Sites) -> tuple[Sites, float]:
    """Return the sites' centre, and the angle from it to the farthest."""
    # Rounding keeps a centre on the pole from taking its longitude from noise.
    centre = Sites.from_vectors(sites.vectors.mean(axis=0, keepdims=True).round(12) + 0.0)
    return centre, np.degrees(2 * np.arcsin(min(centre.chords(sites).max() / 2, 1)))


def _radius(angle: float) -> float:
    return 2 * np.sin(np.radians(angle) / 2)


def _split(edges: Array) -> tuple[Array, np.ndarray]:
    """Return finer edges, and the cell that each piece is of. Cells of no width get no piece."""
    pieces = np.ceil(np.diff(edges) / _STRAIGHT).astype(int)
    cell = np.repeat(np.arange(len(pieces)), pieces)
    return np.cumsum([edges[0], *(np.diff(edges)[cell] / pieces[cell])]), cell


def _crossing(offset: Array, along: Array) -> float:
    """Return `along` where `offset` first changes sign, or NaN."""
    for k in np.flatnonzero(offset[:-1] * offset[1:] < 0)[:1]:
        return along[k] + (along[k + 1] - along[k]) * offset[k] / (offset[k] - offset[k + 1])
    return np.nan


def _round_degrees(low: float, high: float) -> list[float]:
    ticks = MaxNLocator(6, steps=[1, 1.5, 2, 3, 5, 6, 10]).tick_values(low, high)
    return [tick for tick in ticks if low <= tick <= high]


def _degrees(angle: float, sides: str) -> str:
    angle = round((angle + 180) % 360 - 180, 6)
    return f"{abs(angle):.9g}°" + ("" if angle % 180 == 0 else sides[int(angle < 0)])


def _write(ax: Axes, x: Any, y: Any, text: str, across: str = "center") -> None:
    halo = [withStroke(linewidth=2, foreground="white")]
    ax.text(x, y, text, ha=across, va="center", fontsize="small", path_effects=halo, zorder=4)

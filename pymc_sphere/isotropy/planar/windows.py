"""The region, its cells, and the windows that slide over them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pymc_sphere import _checks
from pymc_sphere.data.messages import warn
from pymc_sphere.isotropy.planar.hypothesis import format_lag
from pymc_sphere.isotropy.planar.pairs import ROUNDING, Index
from pymc_sphere.isotropy.verdicts import OFFER
from pymc_sphere.sphere.sites import Array

# Windows then slide by a quarter of their side. Finer steps add nearly identical windows.
_CELLS_A_SIDE = 4
_LONGEST_ASPECT = 2.0
# With fewer windows, beating all of them is no evidence at the 5% level.
_FEW_WINDOWS = 20
_LARGE_SHARE = 0.25


def whole_pair(value: Any, name: str) -> Index:
    """Return counts along x and y, given both or one for both."""
    try:
        across, up = (value, value) if np.ndim(value) == 0 else value
        return np.array([_checks.integer(across, name, 1), _checks.integer(up, name, 1)])
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be whole numbers of cells along x and y, such as (4, 3); got {value!r}."
        ) from None


def nearest_whole(value: Array, minimum: int) -> Index:
    """Round so that a half goes the same way in every unit."""
    return np.maximum(np.floor(value + 0.5 + ROUNDING), minimum).astype(np.intp)


def window_sides(extent: Array, share: float) -> Array:
    """Size a window to cover a `share` of a rectangle, with its shape unless that is a strip."""
    aspect = np.clip(extent[0] / extent[1], 1 / _LONGEST_ASPECT, _LONGEST_ASPECT)
    area = share * extent.prod()
    sides = np.sqrt(area * np.array([aspect, 1 / aspect]))
    # A narrow strip limits one side, and the other makes up the area.
    return np.minimum(np.maximum(sides, area / extent[::-1]), extent)


def moving_sums(table: NDArray, window: Index) -> NDArray:
    """Sum a table over every window that fits in its first two axes."""
    for width in window:
        totals = np.cumsum(table, axis=0)
        table = totals[width - 1 :].copy()
        table[1:] -= totals[:-width]
        table = table.swapaxes(0, 1)
    return table


@dataclass(frozen=True, eq=False)
class Region:
    """A rectangle, as its lower and upper corners."""

    low: Array
    high: Array

    @classmethod
    def around(cls, points: Array, xlim: Any, ylim: Any) -> Self:
        """Check the limits given. Others lie one mean gap beyond the outermost sites."""
        return cls(
            *np.transpose([_limits(points[:, 0], xlim, "x"), _limits(points[:, 1], ylim, "y")])
        )

    @property
    def extent(self) -> Array:
        """The width and the height."""
        return self.high - self.low

    @property
    def limits(self) -> list[tuple[float, float]]:
        """The limits along x and along y."""
        return list(zip(self.low.tolist(), self.high.tolist(), strict=True))

    def spacing(self, count: int) -> float:
        """Return the side of the square that each of `count` sites has to itself."""
        return float(np.sqrt(self.extent.prod() / count))

    def locate(self, points: Array, cells: Index) -> Index:
        """Return each point's column and row. Cells are half-open, so the far edges are beyond."""
        position = (points - self.low) / self.extent * cells
        return np.clip(np.floor(position + ROUNDING), 0, cells).astype(np.intp)


def _limits(coordinate: Array, limits: Any, axis: str) -> tuple[float, float]:
    least, most = coordinate.min(), coordinate.max()
    if limits is None:
        gap = (most - least) / (len(coordinate) - 1)
        return least - gap, most + gap
    try:
        low, high = (_checks.number(limit, axis, -np.inf) for limit in limits)
    except (TypeError, ValueError):
        raise ValueError(f"{axis}lim must be two finite numbers; got {limits!r}.") from None
    if max(low - least, most - high) > 1e-3 * ROUNDING * (most - least) + 4 * np.spacing(abs(most)):
        raise ValueError(
            f"{axis}lim is ({low:g}, {high:g}), but the sites span {least:g} to {most:g}. Widen "
            f"it, leave it out, or remove the sites outside. With lat= and lon=, {axis}lim is in "
            "km from the sites' centre."
        )
    return low, high


@dataclass(frozen=True, eq=False)
class Tiling:
    """A region cut into `cells`, and a `window` of whole cells."""

    region: Region
    cells: Index
    window: Index

    @classmethod
    def choose(cls, region: Region, sites: int, cells: Any, window: Any) -> Self:
        """Fill in what is not given, so that a window holds about √n of the n `sites`."""
        across = region.extent / window_sides(region.extent, sites**-0.5)
        if cells is None:
            window = whole_pair(_CELLS_A_SIDE if window is None else window, "window")
            cells = window * nearest_whole(across, 1)
        else:
            cells = whole_pair(cells, "cells")
            window = nearest_whole(cells / across, 1) if window is None else window
            window = whole_pair(window, "window")
        _checks.fits_in_memory(20 * cells.prod(dtype=float), "So many cells", "Use fewer cells.")
        check_window(window, cells, "the region's")
        return cls(region, cells, window)

    @property
    def sides(self) -> Array:
        """The window's width and height."""
        return self.region.extent * self.window / self.cells

    @property
    def share(self) -> float:
        """The part of the region that a window covers."""
        return float(self.window.prod() / self.cells.prod())

    @property
    def positions(self) -> Index:
        """How many places the window can take along x and y."""
        return self.cells - self.window + 1

    def check_holds(self, lags: Array) -> None:
        """Refuse a window in which no two sites can be a lag apart."""
        for lag in lags:
            if np.any(np.abs(lag) > self.sides * (1 + ROUNDING)):
                raise ValueError(
                    f"A window of {self.sides[0]:.4g} x {self.sides[1]:.4g} is too small for the "
                    f"lag {format_lag(lag)}. Use a larger window, fewer cells or shorter lags. "
                    "Lags are in the unit of x and y, or in km with lat= and lon=."
                )

    def count(self, located: Index) -> Index:
        """Count the sites in every window, given their cells."""
        table = np.zeros(self.cells + 1, dtype=np.intp)
        np.add.at(table, tuple(located.T), 1)
        return moving_sums(table[:-1, :-1], self.window)


def check_window(window: Index, cells: Index, owner: str) -> None:
    """Refuse a window that has no room to slide."""
    if np.any(window > cells) or np.all(window == cells):
        raise ValueError(
            f"A window of {window[0]} x {window[1]} cells has no room to slide within {owner} "
            f"{cells[0]} x {cells[1]} cells. Use a smaller window, of about a quarter of each "
            "side, or give more sites."
        )


def warn_if_few_windows(count: int, share: float) -> None:
    """Warn where the windows, each a `share` of the region, cannot show how estimates vary."""
    if count < _FEW_WINDOWS or share > _LARGE_SHARE:
        warn(
            f"The p-value is unreliable: it rests on {count} windows that each cover {share:.0%} "
            "of the region. Use a smaller window, or more sites." + OFFER
        )

"""Discrepancies between neighbouring circles of latitude: the cross-variogram, and asymmetry.

Sites are averaged in cells, so bands of latitude serve as rings for scattered sites, regions and
gaps. On a small, full grid the cells are the sites, and these are the ring estimators.
"""

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import (
    MAPS,
    SIMULATIONS,
    Batch,
    Discrepancy,
    UnsupportedError,
    degrees,
    ratio,
)
from pymc_sphere.models import revisions
from pymc_sphere.sphere.longitudes import meridians
from pymc_sphere.sphere.sites import Array

_MOST_BANDS, _MOST_SECTORS = 40, 72
_STEPS = 1, 2, 4, 8
# Scattered sites get cells this many spacings wide, of which about one in seven is empty.
_CELL = 1.4
_FEWEST_TERMS = 8


class Bands:
    """Cells by band of latitude and sector of longitude, and the lags that they support."""

    def __init__(self, design: Design) -> None:
        lat, lon = design.sites.lat, np.round(design.sites.lon % 360, 6) % 360
        columns, gaps = meridians(lon)
        gridded = len(np.unique(lat)) * len(columns) <= 4 * len(lat)
        side = _CELL * np.degrees(design.spacing)
        width = side / np.mean(np.cos(np.radians(lat)))
        closed = gaps.max() < (1.5 * np.median(gaps) if gridded else width)
        east = lon if closed else (lon - columns[0]) % 360
        band = _bins(lat, None if gridded else side, _MOST_BANDS)
        sector = _bins(east, None if gridded else width, _MOST_SECTORS)
        bands, sectors = band.max() + 1, sector.max() + 1
        span = 360 if closed else np.ptp(east) * (1 + gridded / max(len(columns) - 1, 1))
        self.width = span / sectors
        self.steps = [step for step in _STEPS if 2 * step < sectors]
        # Empty sectors keep a region's two ends from meeting when it is rolled.
        self._shape = bands, sectors + (0 if closed else max(self.steps, default=0))
        cell = np.ravel_multi_index((band, sector), self._shape)
        self._summing = csr_array(
            (np.ones(len(cell)), (np.arange(len(cell)), cell)), (len(cell), np.prod(self._shape))
        )
        self._counts = self._sum(design.present.astype(float))
        self.filled = self._counts > 0
        # A tilt often changes sign at the equator, so the two halves are kept apart.
        southern = np.arange(bands - 1) < (bands - 1) / 2
        self.halves = {"south": southern, "north": ~southern} if bands > 2 else {"all": southern}

    def _sum(self, values: Array) -> Array:
        sums = values.reshape(-1, values.shape[-1]) @ self._summing
        return np.ascontiguousarray(sums).reshape(*values.shape[:-1], *self._shape)

    def means(self, values: Array) -> Array:
        """Average (..., replicate, site) in cells, about each band's mean. Empty cells are zero."""
        cells = self._sum(values) / np.maximum(self._counts, 1)
        filled = np.maximum(self.filled.sum(axis=-1, keepdims=True), 1)
        return (cells - cells.sum(axis=-1, keepdims=True) / filled) * self.filled

    def entries(self, terms: dict[int, Array]) -> list[tuple[str, int]]:
        """List the halves and steps with enough terms, given each step's count by pair of bands."""
        entries = [
            (half, step)
            for half, inside in self.halves.items()
            for step in self.steps
            if terms[step][inside].sum() >= _FEWEST_TERMS
        ]
        if not entries:
            raise UnsupportedError(
                f"It needs neighbouring bands of latitude with {_FEWEST_TERMS} pairs of cells in "
                "common, and the sites are too few or too narrowly spread."
            )
        return entries

    def describe(self, entries: list[tuple[str, int]]) -> dict:
        """Label the entries."""
        lags = [(half, degrees(step * self.width)) for half, step in entries]
        return {
            "axis": "Lag in longitude" + ("" if "all" in self.halves else ", south and north"),
            "labels": [lag if half == "all" else f"{half[0].upper()} {lag}" for half, lag in lags],
            "places": [
                f" at a lag of {lag}" + ("" if half == "all" else f" in the {half}ern half")
                for half, lag in lags
            ],
        }


def _bins(values: Array, width: float | None, most: int) -> np.ndarray:
    """Group values in bins of about a `width`, or without one, by a grid's own lines."""
    if width is None:
        lines, line = np.unique(values, return_inverse=True)
        return line // -(-len(lines) // most)
    count = int(np.clip(np.round(np.ptp(values) / width), 1, most))
    return np.digitize(values, np.linspace(values.min(), values.max(), count + 1)[1:-1])


def _east(cells: np.ndarray, step: int) -> np.ndarray:
    """Return, at each cell, the value `step` sectors to its east."""
    return np.roll(cells, -step, axis=-1)


def _total(first: Array, second: Array) -> Array:
    """Sum products of (set, replicate, band, sector) for each set and band."""
    return np.vecdot(first, second).sum(axis=1)


def cross_variogram(bands: Bands) -> Discrepancy:
    """Measure half the mean product of neighbouring bands' increments along longitude."""
    whole = {step: bands.filled & _east(bands.filled, step) for step in bands.steps}
    terms = {step: np.sum(ok[:, 1:] & ok[:, :-1], axis=(0, 2)) for step, ok in whole.items()}
    entries = bands.entries(terms)

    def measure(batch: Batch) -> Array:
        cells, sums = bands.means(batch.levelled), {}
        for step in bands.steps:
            rise = (_east(cells, step) - cells) * whole[step]
            sums[step] = _total(rise[:, :, 1:], rise[:, :, :-1]) / 2
        halves = bands.halves
        return np.column_stack(
            [sums[step] @ halves[half] / (terms[step] @ halves[half]) for half, step in entries]
        )

    return Discrepancy(
        measure=measure,
        quantity="Cross-semivariance",
        high="Neighbouring latitudes rise and fall together more than in the model{}.",
        low="Neighbouring latitudes rise and fall together less than in the model{}.",
        harms=(SIMULATIONS,),
        if_high=revisions.OF_SCALE,
        if_low=[revisions.stretch("lat"), *revisions.OF_SCALE],
        **bands.describe(entries),
    )


def asymmetry(bands: Bands) -> Discrepancy:
    """Measure how much more a band resembles its northern neighbour eastward than westward.

    The cross-variogram is even in the lag, so this uses the cross-covariance C. With W and E the
    mean squared differences from the cells to the north-west and north-east, W - E is
    2 (C(lag) - C(-lag)). Each pair of bands gives (W - E) / (W + E), and they are averaged.
    """
    south, north = bands.filled[:, :-1], bands.filled[:, 1:]
    both = {k: south & _east(north, k) for step in bands.steps for k in (step, -step)}
    counts = {k: ok.sum(axis=(0, 2)) for k, ok in both.items()}
    terms = {step: np.minimum(counts[step], counts[-step]) for step in bands.steps}
    entries = bands.entries(terms)

    def measure(batch: Batch) -> Array:
        cells, squares, leans = bands.means(batch.levelled), {}, {}
        for k, ok in both.items():
            difference = (_east(cells[:, :, 1:], k) - cells[:, :, :-1]) * ok
            squares[k] = _total(difference, difference) / np.maximum(counts[k], 1)
        for step in bands.steps:
            west, east = squares[-step], squares[step]
            leans[step] = np.nan_to_num(ratio(west - east, west + east))
        shares = [terms[step] * bands.halves[half] for half, step in entries]
        return np.column_stack(
            [leans[step] @ w / w.sum() for (_, step), w in zip(entries, shares, strict=True)]
        )

    return Discrepancy(
        measure=measure,
        quantity="Lean to the north-east",
        high="Features run from south-west to north-east more than the model's{}.",
        low="Features run from south-east to north-west more than the model's{}.",
        harms=(MAPS, SIMULATIONS),
        slight=0.2,
        if_high=[
            revisions.stretch("southeast"),
            revisions.axial_symmetry,
            revisions.free_parameters,
        ],
        if_low=[
            revisions.stretch("northeast"),
            revisions.axial_symmetry,
            revisions.free_parameters,
        ],
        **bands.describe(entries),
    )

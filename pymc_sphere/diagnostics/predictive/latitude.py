"""Discrepancies of variance by latitude: in all, and between neighbouring sites."""

from typing import Any

import numpy as np

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import (
    INTERVALS,
    SIMULATIONS,
    SLIGHT_RATIO,
    Batch,
    Discrepancy,
    UnsupportedError,
    relative_means,
)
from pymc_sphere.diagnostics.predictive.variograms import Pairs
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array

_MOST_BANDS, _PER_BAND = 8, 10
_REMEDIES = revisions.latitude_profile, revisions.local_variance


class _Bands:
    """Bands of latitude that hold about equal weights of some items: sites, or pairs of them."""

    def __init__(self, lat: Array, weights: Array, items: str) -> None:
        rows, row = np.unique(lat.round(9), return_inverse=True)
        mass, count = np.bincount(row, weights), min(_MOST_BANDS, len(lat) // _PER_BAND)
        # Rounding keeps a row that lies on an edge from changing sides with the items' order.
        middle = np.round(count * (np.cumsum(mass) - mass / 2) / weights.sum(), 9)
        used, band = np.unique(middle.astype(int), return_inverse=True)
        if len(used) < 2:
            raise UnsupportedError(
                f"It needs {2 * _PER_BAND} {items} on two or more latitudes, and there are "
                f"{len(lat)} on {len(rows)}."
            )
        self._members = band[row, None] == np.arange(len(used))
        self._weights = weights
        self.words: dict[str, Any] = {
            "axis": "Latitude (degrees north)",
            "labels": (weights * lat) @ self._members / (weights @ self._members),
            "places": [_span(lat[inside].min(), lat[inside].max()) for inside in self._members.T],
            "log": True,
            "slight": SLIGHT_RATIO,
            "if_high": _REMEDIES,
            "if_low": _REMEDIES,
        }

    def relative(self, squares: Array) -> Array:
        """Take weighted squares (set, item) to each band's mean, over that of all bands."""
        return relative_means(squares, self._members, self._weights)


def _span(south: float, north: float) -> str:
    """Write a range of latitudes, with the figures that tell its ends apart."""
    width = round(north - south, 9)
    decimals = max(0, 1 - int(np.floor(np.log10(width)))) if width else 2
    ends = [
        f"{abs(lat):.10g}°{'N' if lat > 0 else 'S' if lat < 0 else ''}"
        for lat in np.round([south, north], decimals)
    ]
    return f" from {ends[0]} to {ends[1]}" if width else f" at {ends[0]}"


def variance(design: Design) -> Discrepancy:
    """Measure the residuals' mean square in each band, as a ratio to that of all."""
    bands = _Bands(design.sites.lat, design.weights * design.present.sum(axis=0), "sites")

    def measure(batch: Batch) -> Array:
        return bands.relative(np.sum(batch.residuals**2, axis=1) * design.weights)

    return Discrepancy(
        measure=measure,
        quantity="Relative variance",
        high="The data vary more{}, relative to other latitudes, than the model's.",
        low="The data vary less{}, relative to other latitudes, than the model's.",
        harms=(SIMULATIONS,),
        **bands.words,
    )


def roughness(design: Design, classes: list[Pairs]) -> Discrepancy:
    """Measure the same for differences between neighbours.

    A band of a smooth field holds few independent values, but many independent differences. So
    this finds a profile that the variance alone would miss.
    """
    if not classes:
        raise UnsupportedError("It needs more pairs of neighbouring sites.")
    pairs, lat = classes[0], design.sites.lat
    bands = _Bands((lat[pairs.first] + lat[pairs.second]) / 2, pairs.count, "pairs of neighbours")
    wording = "The data are {}{{}}, relative to other latitudes, than the model's."
    return Discrepancy(
        measure=lambda batch: bands.relative(pairs.squares(batch.residuals, design.present)),
        quantity="Relative semivariance",
        high=wording.format("rougher"),
        low=wording.format("smoother"),
        harms=(INTERVALS, SIMULATIONS),
        **bands.words,
    )

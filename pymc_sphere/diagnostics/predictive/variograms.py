"""Discrepancies of pairs of sites: the semivariogram, and east-west against north-south."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_sphere.diagnostics.predictive.design import Design, evenly
from pymc_sphere.diagnostics.predictive.discrepancy import (
    INTERVALS,
    MAPS,
    SIMULATIONS,
    SLIGHT_RATIO,
    Batch,
    Discrepancy,
    UnsupportedError,
    degrees,
    variance_ratio,
)
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array, Sites

# Partners are sought from this many sites, on this many bearings, at up to this many distances.
_ANCHORS, _BEARINGS, _LAGS = 2000, 8, 5
_FEWEST_PAIRS = 10
# A pair counts as east-west or north-south within this angle of the axis. It is a little off 30°,
# where a regular grid could put pairs.
_SECTOR = np.radians(29.9)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Pairs of sites at about one distance."""

    first: np.ndarray
    second: np.ndarray
    #: In degrees of arc.
    distance: Array
    #: The angle from the east-west axis at the pair's midpoint, from 0 to π/2.
    slope: Array
    #: The number of replicates that have both sites.
    count: Array

    @classmethod
    def near(cls, design: Design, lag: float) -> Self:
        """Find a bounded number of pairs within a factor √2 of `lag` radians apart."""
        tree, site = design.places
        anchors = evenly(tree.n, _ANCHORS)
        origin = tree.data[anchors]
        east, north = Sites.from_vectors(origin).tangents
        turn = 2 * np.pi * np.arange(_BEARINGS)[:, None, None] / _BEARINGS
        # Aiming a little off the compass points avoids ties between a grid's sites.
        heading = np.cos(turn + 0.01) * east + np.sin(turn + 0.01) * north
        partners = tree.query(np.cos(lag) * origin + np.sin(lag) * heading)[1]
        ends = np.sort([np.tile(anchors, _BEARINGS), partners.ravel()], axis=0)
        first, second = np.unique(ends, axis=1)
        step = tree.data[second] - tree.data[first]
        angle = 2 * np.arcsin(np.minimum(np.linalg.norm(step, axis=1) / 2, 1))
        east, north = Sites.from_vectors(tree.data[first] + tree.data[second]).tangents
        slope = np.arctan2(np.abs(np.vecdot(step, north)), np.abs(np.vecdot(step, east)))
        first, second = site[first], site[second]
        count = np.sum(design.present[:, first] & design.present[:, second], axis=0)
        kept = (angle > lag / np.sqrt(2)) & (angle <= lag * np.sqrt(2)) & (count > 0)
        return cls(first[kept], second[kept], np.degrees(angle[kept]), slope[kept], count[kept])

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, kept: np.ndarray) -> "Pairs":
        return Pairs(*(values[kept] for values in vars(self).values()))

    def squares(self, values: Array, present: np.ndarray) -> Array:
        """Sum each pair's squared difference over the replicates of (set, replicate, site)."""
        both = present[:, self.first] & present[:, self.second]
        sums = np.empty((len(values), len(self)))
        # One set at a time, since there can be many more pairs than sites.
        for k, one in enumerate(values):
            steps = (one.take(self.first, axis=1) - one.take(self.second, axis=1)) * both
            sums[k] = np.einsum("tp,tp->p", steps, steps)
        return sums

    def semivariance(self, batch: Batch) -> Array:
        """Return half the mean squared difference, for each data set."""
        return self.squares(batch.levelled, batch.design.present).sum(axis=1) / 2 / self.count.sum()


def find_pairs(design: Design) -> list[Pairs]:
    """Find pairs at distances that double from the sites' spacing, up to the region's radius."""
    lags = design.spacing * 2.0 ** np.arange(_LAGS)
    found = [Pairs.near(design, lag) for lag in lags[lags <= min(design.cap[1], np.pi / 2)]]
    return [pairs for pairs in found if len(pairs) >= _FEWEST_PAIRS]


def _along_distance(classes: list[Pairs]) -> dict:
    distances = [pairs.distance.mean() for pairs in classes]
    places = [f" over about {degrees(distance)}" for distance in distances]
    return {"axis": "Distance (degrees)", "labels": distances, "places": places, "log": True}


def variogram(classes: list[Pairs]) -> Discrepancy:
    """Measure the semivariogram in all directions. It sees detail finer than the spectrum does."""
    if not classes:
        raise UnsupportedError(f"No distance has {_FEWEST_PAIRS} pairs of sites.")
    return Discrepancy(
        measure=lambda batch: np.column_stack([pairs.semivariance(batch) for pairs in classes]),
        quantity="Semivariance",
        high="The data change more{} than the model does.",
        low="The data change less{} than the model does.",
        harms=(INTERVALS, SIMULATIONS),
        slight=SLIGHT_RATIO,
        if_high=revisions.OF_SCALE,
        if_low=revisions.OF_SCALE,
        **_along_distance(classes),
    )


def directional_variogram(classes: list[Pairs]) -> Discrepancy:
    """Measure the east-west semivariogram as a ratio to the north-south one."""
    split = [(p, p[p.slope < _SECTOR], p[p.slope > np.pi / 2 - _SECTOR]) for p in classes]
    split = [group for group in split if min(map(len, group)) >= _FEWEST_PAIRS]
    if not split:
        raise UnsupportedError(
            f"No distance has {_FEWEST_PAIRS} pairs of sites both east-west and north-south."
        )

    def measure(batch: Batch) -> Array:
        along, across = ([group[k].semivariance(batch) for group in split] for k in (1, 2))
        return variance_ratio(np.array(along), np.array(across)).T

    return Discrepancy(
        measure=measure,
        quantity="East-west over north-south",
        high="Features are longer from north to south than the model's{}.",
        low="Features are longer from east to west than the model's{}.",
        harms=(MAPS, SIMULATIONS),
        slight=SLIGHT_RATIO,
        if_high=[revisions.stretch("east")],
        if_low=[revisions.stretch("lat"), revisions.axial_symmetry],
        **_along_distance([group[0] for group in split]),
    )

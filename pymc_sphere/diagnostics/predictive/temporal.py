"""Dependence in time: how much the field changes at a place, over several lags."""

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.diagnostics.predictive.design import Design, evenly
from pymc_sphere.diagnostics.predictive.discrepancy import (
    SLIGHT_RATIO,
    USES,
    Batch,
    Discrepancy,
    UnsupportedError,
    variance_ratio,
)
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array

_ANCHORS, _MOST_LAGS, _FEWEST_PAIRS = 20_000, 6, 20
# The shortest lag is at least this share of the whole span, and the longest at most the second.
_SHORTEST, _LONGEST = 1 / 200, 1 / 2


def _lags(times: Array) -> Array:
    distinct = np.unique(times)
    if len(distinct) < 2:
        raise UnsupportedError("It needs several times.")
    first = max(np.median(np.diff(distinct)), _SHORTEST * np.ptp(distinct))
    lags = first * 2.0 ** np.arange(_MOST_LAGS)
    return lags[lags <= max(first, _LONGEST * np.ptp(distinct))]


def time_dependence(design: Design, times: Array, units: str) -> Discrepancy:
    """Measure the semivariance of near or equal sites a lag apart, over the variance."""
    step, site = np.nonzero(design.present & ~np.isnan(times))
    when, vectors = np.broadcast_to(times, design.present.shape)[step, site], design.sites.vectors
    anchors, classes = evenly(len(site), _ANCHORS), {}
    for lag in _lags(when):
        # A miss of half the lag counts as much as the sites' spacing.
        speed = 2 * design.spacing / lag
        points = np.column_stack([vectors[site], (when - when.min()) * speed])
        tree = KDTree(points, balanced_tree=False, compact_nodes=False)
        apart, partners = tree.query(points[anchors] + [3e-10, 5e-10, 7e-10, lag * speed])
        if (near := apart < design.spacing).sum() >= _FEWEST_PAIRS:
            classes[lag] = [(step[x], site[x]) for x in (anchors[near], partners[near])]
    if not classes:
        raise UnsupportedError(f"Fewer than {_FEWEST_PAIRS} sites are seen again at another time.")

    def measure(batch: Batch) -> Array:
        pairs = [[batch.levelled[:, *cells] for cells in ends] for ends in classes.values()]
        sums = [(np.square(x - y).sum(axis=1), (x**2 + y**2).sum(axis=1)) for x, y in pairs]
        return np.column_stack([variance_ratio(*both) for both in sums])

    return Discrepancy(
        measure=measure,
        quantity="Relative semivariance",
        axis=f"Lag ({units})" if units else "Lag",
        labels=list(classes),
        places=[f" over {lag:.3g} {units or 'units of time'}" for lag in classes],
        high="The data change more{} than the model does.",
        low="The data change less{} than the model does.",
        harms=USES,
        slight=SLIGHT_RATIO,
        if_high=[revisions.free_parameters, revisions.another_scale],
        if_low=[revisions.memory, revisions.free_parameters, revisions.lasting_term],
        log=True,
    )

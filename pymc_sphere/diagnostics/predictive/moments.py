"""Discrepancies of the values one site at a time: tail weight, and variance by latitude."""

import numpy as np

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import (
    Batch,
    Discrepancy,
    UnsupportedError,
    latitude_span,
    ratio,
)
from pymc_sphere.sphere.sites import Array

_MOST_BANDS, _SITES_PER_BAND = 8, 10

HEAVY = (
    "The data have heavier tails than the model{}: extremes are larger or more local. Try "
    'ps.Needlet with a smaller nu or nu="infer", or look for outliers. Variance that changes from '
    "place to place has the same effect."
)
LIGHT = (
    "The data have lighter tails than the model{}. Try a larger nu, a Gaussian model, or a "
    "simpler profile."
)


def kurtosis(values: Array, weights: Array) -> Array:
    """Return each set's fourth moment over its squared second, from (set, replicate, point)."""
    squares, shares = values.reshape(len(values), -1) ** 2, weights.ravel() / weights.sum()
    return ratio(squares**2 @ shares, (squares @ shares) ** 2)


def tails(design: Design) -> Discrepancy:
    """Measure the kurtosis of the residuals, which is 3 for a normal distribution."""
    weights = design.weights * design.present
    return Discrepancy(
        measure=lambda batch: kurtosis(batch.levelled, weights)[:, None],
        quantity="Kurtosis",
        high=HEAVY,
        low=LIGHT,
        log=True,
    )


def variance_by_latitude(design: Design) -> Discrepancy:
    """Measure the residuals' mean square in bands of equal weight, as a ratio to that of all."""
    lat, weights = design.sites.lat, design.weights * design.present.sum(axis=0)
    rows, row = np.unique(lat, return_inverse=True)
    count = min(_MOST_BANDS, len(lat) // _SITES_PER_BAND)
    mass = np.bincount(row, weights)
    # Rounding keeps a row that lies exactly on an edge from changing sides with the sites' order.
    middle = np.round(count * (np.cumsum(mass) - mass / 2) / mass.sum(), 9)
    band = np.unique(middle.astype(int), return_inverse=True)[1][row]
    if band.max() == 0:
        raise UnsupportedError(
            f"It needs {2 * _SITES_PER_BAND} sites on two or more latitudes, and there are "
            f"{len(lat)} on {len(rows)}."
        )
    members = band[:, None] == np.arange(band.max() + 1)
    totals, summing = weights @ members, members * design.weights[:, None]

    def measure(batch: Batch) -> Array:
        sums = np.sum(batch.residuals**2, axis=1) @ summing
        return ratio(sums / totals, sums.sum(axis=1, keepdims=True) / totals.sum())

    remedy = " Try profile=ps.LatitudeSpline(), or more knots in it."
    return Discrepancy(
        measure=measure,
        quantity="Variance, relative to all sites",
        axis="Latitude (degrees north)",
        labels=(weights * lat) @ members / totals,
        places=[f" {latitude_span(lat[inside].min(), lat[inside].max())}" for inside in members.T],
        high="The data vary more{}, relative to other latitudes, than the model allows." + remedy,
        low="The data vary less{}, relative to other latitudes, than the model expects." + remedy,
        log=True,
    )

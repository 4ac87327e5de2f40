"""Tail weight, measured by kurtosis."""

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import Discrepancy, ratio
from pymc_sphere.sphere.sites import Array

HEAVY = (
    "The data have heavier tails than the model{}: extremes are larger or more local. Try "
    'ps.Needlet with a smaller nu or nu="infer", or look for outliers. Variance that changes from '
    "place to place has the same effect."
)
LIGHT = (
    "The data have lighter tails than the model{}. Try a simpler profile or, for ps.Needlet, a "
    "larger nu."
)


def kurtosis(values: Array, weights: Array) -> Array:
    """Return each set's fourth moment over its squared second, from (set, replicate, point)."""
    squares, shares = values.reshape(len(values), -1) ** 2, weights.ravel() / weights.sum()
    return ratio(squares**2 @ shares, (squares @ shares) ** 2)


def overall(design: Design) -> Discrepancy:
    """Measure the kurtosis of the residuals, which is 3 for a normal distribution."""
    weights = design.weights * design.present
    return Discrepancy(
        measure=lambda batch: kurtosis(batch.levelled, weights)[:, None],
        quantity="Kurtosis",
        high=HEAVY,
        low=LIGHT,
        log=True,
    )

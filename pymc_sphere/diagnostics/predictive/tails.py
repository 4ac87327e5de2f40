"""The tails: their weight, measured by kurtosis, and their balance."""

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import (
    INTERVALS,
    SIMULATIONS,
    Batch,
    Discrepancy,
    ratio,
)
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array

HEAVY = "The data have heavier tails than the model{}: extremes are larger or more local."
LIGHT = "The data have lighter tails than the model{}."
#: A kurtosis of 4 where 3 is expected hardly moves a 95% interval.
SLIGHT_KURTOSIS = 4 / 3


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
        harms=(INTERVALS, SIMULATIONS),
        slight=SLIGHT_KURTOSIS,
        if_high=[revisions.learn_tails, revisions.outlier_noise, revisions.local_variance],
        if_low=[revisions.learn_tails],
    )


def skewness(design: Design) -> Discrepancy:
    """Measure the residuals' third moment over the cube of their sd."""
    shares = (weights := design.weights * design.present).ravel() / weights.sum()

    def measure(batch: Batch) -> Array:
        values = batch.levelled.reshape(len(batch.values), -1)
        squares = (values := values - (values @ shares)[:, None]) ** 2
        return ratio((squares * values) @ shares, (squares @ shares) ** 1.5)[:, None]

    return Discrepancy(
        measure=measure,
        quantity="Skewness",
        high="The data have a longer upper tail than the model{}.",
        low="The data have a longer lower tail than the model{}. A covariate may explain the low "
        "values.",
        harms=(INTERVALS, SIMULATIONS),
        slight=0.5,
        if_high=[revisions.logarithms, revisions.local_variance],
    )

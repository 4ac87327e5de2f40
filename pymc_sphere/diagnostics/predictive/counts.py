"""What counts often get wrong: their zeros, and how much they scatter."""

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.diagnostics.predictive.design import evenly
from pymc_sphere.diagnostics.predictive.discrepancy import (
    INTERVALS,
    SIMULATIONS,
    Batch,
    Discrepancy,
    UnsupportedError,
    ratio,
)
from pymc_sphere.fits.state import State
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array

_ANCHORS = 20_000


def zeros(state: State) -> Discrepancy:
    """Measure the share of the values that are zero."""
    present = ~np.isnan(state.data.values)
    return Discrepancy(
        measure=lambda batch: np.mean(batch.observed[:, present] == 0, axis=1, keepdims=True),
        quantity="Share of zeros",
        high="The data have more zeros than the model{}.",
        low="The data have fewer zeros than the model{}. Check that empty visits were recorded.",
        harms=(INTERVALS, SIMULATIONS),
        slight=0.03,
        if_high=[revisions.free_parameters, revisions.extra_dispersion, revisions.hurdle],
        if_low=[revisions.hurdle],
    )


def dispersion(state: State) -> Discrepancy:
    """Measure the mean size of Pearson's residual, for one rate at each pair of neighbours.

    The field all but cancels between neighbours. In the plain variance it would swamp the counts'.
    """
    points, present = state.data.rows, ~np.isnan(state.data.values)
    sizes, vectors = (
        state.model.source.known_at(points) * np.ones(len(points)),
        points.sites.vectors,
    )
    if points.clock:
        # Neighbours are of one time where they can be.
        step = np.unique(points.column("time"), return_inverse=True)[1]
        vectors = np.column_stack([vectors, 2.0 * step * (step.max() < len(step) / 10)])
    first = evenly(len(points), _ANCHORS)
    near = KDTree(vectors).query(vectors[first], 2)[1]
    second = np.where(near[:, 0] == first, near[:, 1], near[:, 0])
    both = present[:, first] & present[:, second] & (sizes[first] * sizes[second] > 0)
    if not both.any():
        raise UnsupportedError("No neighbours were observed together.")
    rows, pairs = np.nonzero(both)
    first, second = first[pairs], second[pairs]
    share = sizes[first] / (sizes[first] + sizes[second])

    def measure(batch: Batch) -> Array:
        one = batch.observed[:, rows, first]
        total = one + batch.observed[:, rows, second]
        terms = np.nan_to_num(ratio((one - share * total) ** 2, total * share * (1 - share)))
        # Unsquared, since a few pairs with large counts would otherwise decide.
        return (np.sqrt(terms).sum(axis=1) / np.maximum(np.sum(total > 0, axis=1), 1))[:, None]

    return Discrepancy(
        measure=measure,
        quantity="Pearson's residual between neighbours",
        high="Neighbouring counts differ more than the model's{}.",
        low="Neighbouring counts differ less than the model's{}. They may not be independent.",
        harms=(INTERVALS, SIMULATIONS),
        slight=0.15,
        if_high=[revisions.free_parameters, revisions.extra_dispersion, revisions.another_scale],
    )

"""Dependence between neighbours that the model leaves in its residuals.

A residual here is an observation's error given all the others, over its standard deviation. Those
of neighbours are correlated under any model, so only the simulations say what is too much.
"""

from collections.abc import Callable

import numpy as np

from pymc_sphere.diagnostics.predictive.design import Design, evenly
from pymc_sphere.diagnostics.predictive.discrepancy import (
    USES,
    Batch,
    Discrepancy,
    UnsupportedError,
    degrees,
    ratio,
)
from pymc_sphere.diagnostics.predictive.panel import Panel
from pymc_sphere.fits.state import State
from pymc_sphere.models import revisions
from pymc_sphere.solvers.regression import Likelihood
from pymc_sphere.sphere.sites import Array

_ANCHORS, _NEIGHBOURS, _FEWEST_PAIRS = 20_000, 3, 20
# The closest pairs show missing detail best, so they are not pooled with the rest.
_SHARES = 0.1, 0.35
_MOST_SCALED = 100_000


def _classes(design: Design) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Pair near neighbours. Return each class of distance's two ends, and its mean in degrees."""
    tree, site = design.places
    anchors = evenly(tree.n, _ANCHORS)
    # A tiny fixed shift settles the ties between a grid's neighbours.
    partners = tree.query(tree.data[anchors] + [3e-10, 5e-10, 7e-10], k=_NEIGHBOURS + 1)[1]
    ends = np.sort([np.repeat(anchors, _NEIGHBOURS + 1), partners.ravel()], axis=0)
    first, second = np.unique(ends, axis=1)
    chord = np.linalg.norm(tree.data[first] - tree.data[second], axis=1)
    first, second = site[first], site[second]
    kept = (first != second) & (design.present[:, first] & design.present[:, second]).any(axis=0)
    if (count := int(kept.sum())) < _FEWEST_PAIRS:
        raise UnsupportedError(f"There are fewer than {_FEWEST_PAIRS} pairs of neighbours.")
    first, second, angle = first[kept], second[kept], np.degrees(2 * np.arcsin(chord[kept] / 2))
    edges = np.quantile(angle, [x for x in _SHARES if x * count >= _FEWEST_PAIRS], method="lower")
    place = np.searchsorted(1.001 * edges, angle)
    return [
        (first[own], second[own], angle[own].mean()) for own in place == np.unique(place)[:, None]
    ]


def _standardiser(state: State, panel: Panel) -> Callable[[Batch], Array]:
    """Return a map from data sets to their residuals, with shape (set, time, site)."""
    data, typical = state.data, {k: np.median(x, axis=0) for k, x in state.sets.items()}
    basis = state.model.mean.shared(data.rows) if data.rows.clock else np.empty(0)
    fitting, nowhere = (
        np.linalg.pinv(basis) if basis.size else None,
        np.zeros(len(data.rows), bool),
    )

    # By the number of data sets. A cached local function could not be sent to a worker.
    known: dict[int, Likelihood] = {}

    def likelihood(count: int) -> Likelihood:
        if count not in known:
            # As replicates, all the sets share one factor. Only their gaps matter here.
            tiled = np.tile(data.values, (count, 1))
            known[count] = state.plan.likelihood(tiled, weighted=False)
        return known[count]

    # The diagonal of a long series would cost far more than all the rest, and hardly varies.
    wanted = ~nowhere if len(nowhere) <= _MOST_SCALED else nowhere
    diagonal = likelihood(1).precision(typical, np.nan_to_num(data.values), wanted)[1]

    def standardise(batch: Batch) -> Array:
        sets = batch.own if data.rows.clock else batch.residuals
        stacked = sets.reshape(-1, sets.shape[-1])
        stacked = stacked if fitting is None else stacked - stacked @ fitting.T @ basis.T
        weighted = likelihood(len(sets)).precision(typical, stacked, nowhere)[0].reshape(sets.shape)
        return panel.spread(np.where(np.isnan(data.values), 0, weighted / np.sqrt(diagonal)))

    return standardise


def short_range(design: Design, state: State, panel: Panel) -> Discrepancy:
    """Measure the correlation of neighbours' residuals, under the fit's median parameters."""
    classes, standardise = _classes(design), _standardiser(state, panel)

    def measure(batch: Batch) -> Array:
        residuals, columns = standardise(batch), []
        for first, second, _ in classes:
            both = design.present[:, first] & design.present[:, second]
            # The root tames outliers, which are for the checks of the tails.
            one, other = (
                np.sign(x) * np.sqrt(np.abs(x)) * both
                for x in (residuals[..., first], residuals[..., second])
            )
            squares = np.square(one).sum(axis=(1, 2)) * np.square(other).sum(axis=(1, 2))
            columns.append(ratio((one * other).sum(axis=(1, 2)), np.sqrt(squares)))
        return np.column_stack(columns)

    return Discrepancy(
        measure=measure,
        quantity="Correlation of residuals",
        axis="Distance (degrees)",
        labels=[angle for *_, angle in classes],
        places=[f" about {degrees(angle)} apart" for *_, angle in classes],
        high="The residuals of sites{} are more alike than the model's, so it takes fine detail "
        "for noise.",
        low="The residuals of sites{} are less alike than the model's, so it may take noise for "
        "detail.",
        harms=USES,
        slight=0.1,
        if_high=revisions.OF_SCALE,
        if_low=revisions.OF_SCALE,
    )

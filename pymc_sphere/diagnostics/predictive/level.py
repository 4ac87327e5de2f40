"""The mean, which every other discrepancy takes out of each data set before it measures."""

import numpy as np

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import USES, Batch, Discrepancy
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array


def mean(design: Design, terms: list[str]) -> Discrepancy:
    """Measure the average of the values, and the mean's terms other than the intercept."""
    weights = design.weights * design.present
    others = [k for k, term in enumerate(terms) if term != "intercept"]

    def measure(batch: Batch) -> Array:
        values = np.where(design.present, batch.values, 0)
        average = np.tensordot(values, weights / weights.sum(), 2)
        return np.column_stack([average, design.coefficients(values)[:, others]])

    return Discrepancy(
        measure=measure,
        quantity="Value",
        axis="Term of the mean",
        labels=["average", *(terms[k] for k in others)],
        places=["average", *(f"coefficient of {terms[k]}" for k in others)],
        high="The data's {} is higher than the model's.",
        low="The data's {} is lower than the model's.",
        harms=USES,
        if_high=[revisions.free_mean],
        if_low=[revisions.free_mean],
    )

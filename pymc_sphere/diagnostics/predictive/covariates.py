"""The residuals against each covariate, which show an effect that is not a straight line.

The field would hide such an effect, since it has its own highs and lows. It all but cancels between
neighbouring sites, so each class of the covariate is judged by how it differs from its neighbours.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pymc_sphere.diagnostics.predictive.discrepancy import (
    INTERVALS,
    MAPS,
    SIMULATIONS,
    Batch,
    Discrepancy,
    UnsupportedError,
)
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.formulas.parsing import EXPANSIONS
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array

_MOST_CLASSES, _PER_CLASS, _NEIGHBOURS = 8, 15, 4
# A misfit is slight below this share of the residuals' sd.
_SLIGHT = 0.2


def worth_checking(model: BoundModel) -> list[str]:
    """Name the mean's covariates that hold numbers, but for those whose effect can bend already."""
    design, names = model.mean.design, list[str]()
    factors = [x for term in design.formula.terms if not term.groups for x in term.factors]
    curved = {name for x in factors if x.function in EXPANSIONS for name in x.names}
    read = (name for x in factors if not design.values.is_factor(x) for name in x.names)
    for name in (x for x in dict.fromkeys(read) if x not in {*curved, "lon"}):
        values = model.rows.covariates.get(name, model.rows.sites.lat)
        # One that only bends an earlier one says nothing new.
        steps = (np.diff(values[np.argsort(model.rows.column(x))]) for x in names)
        if values.dtype.kind == "f" and not any(np.all(step >= 0) for step in steps):
            names.append(name)
    return names


def _classes(values: Array) -> np.ndarray:
    """Cut values into classes of about equal size, in which equal values stay together."""
    count = min(_MOST_CLASSES, len(values) // _PER_CLASS)
    edges = np.quantile(values, np.arange(1, count) / count, method="lower")
    classes = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
    if classes.max() < 2:
        raise UnsupportedError(
            f"It needs three classes of the covariate, of {_PER_CLASS} sites each."
        )
    return classes


def _class_effects(model: BoundModel, classes: np.ndarray, counts: Array) -> Array:
    """Return the linear map from sums over the replicates to each class's effect.

    Rows of one class at one place are averaged. Each average's difference from its neighbours' is
    then regressed on the classes, once the same has been done for the mean's own terms.
    """
    sites, place = model.rows.places
    width = classes.max() + 1
    keys, group = np.unique(place * width + classes, return_inverse=True)
    vectors = sites.vectors[keys // width]
    near = KDTree(vectors).query(vectors, k=min(_NEIGHBOURS + 1, len(keys)))[1]
    rows = np.arange(len(keys)).repeat(near.shape[1])
    averaging = csr_array((1 / np.bincount(group, counts)[group], (group, np.arange(len(group)))))
    smoothing = csr_array(
        (np.full(near.size, 1 / near.shape[1]), (rows, near.ravel())), (len(keys),) * 2
    )
    contrast = averaging - smoothing @ averaging
    basis = model.mean.shared(model.rows)
    # Covariates come in any units. A constant column has no contrast but its rounding error.
    basis = (basis - basis.mean(axis=0))[:, np.ptp(basis, axis=0) > 0]
    linear = contrast @ (counts[:, None] * basis / basis.std(axis=0))
    members = contrast @ (counts[:, None] * (classes[:, None] == np.arange(width)))
    effects = np.linalg.pinv(members, rcond=1e-8)
    return (effects - effects @ linear @ np.linalg.pinv(linear, rcond=1e-8)) @ contrast


def against(model: BoundModel, name: str) -> Discrepancy:
    """Measure the mean residual in each class of a covariate, on the scale of the link."""
    values, present = model.rows.column(name), ~np.isnan(model.data.values)
    classes = _classes(values)
    effects = _class_effects(model, classes, present.sum(axis=0).astype(float))
    members = [values[classes == k] for k in range(len(effects))]
    remedies = [revisions.smooth(name)]

    def measure(batch: Batch) -> Array:
        return np.where(present, batch.own, 0).sum(axis=1) @ effects.T

    return Discrepancy(
        measure=measure,
        quantity="Mean residual",
        axis=name,
        labels=[np.median(x) for x in members],
        places=[f" where {name} is {x.min():.4g} to {x.max():.4g}" for x in members],
        high="The data are higher{} than the model's mean allows.",
        low="The data are lower{} than the model's mean allows.",
        harms=(MAPS, INTERVALS, SIMULATIONS),
        slight=_SLIGHT * float(np.nanstd(model.source.to_link(model.data.values, model.rows))),
        if_high=remedies,
        if_low=remedies,
    )

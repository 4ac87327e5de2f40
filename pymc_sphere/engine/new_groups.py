"""The effects of groups that the data do not have, which come from the groups' distribution."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.formulas.design import Groups
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.prediction import NormalPart, NormalParts
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: Draws the effects at some rows for an sd, a number of times, with shape (count, row).
Fresh = Callable[[Array | float, int, np.random.Generator], Array]


def _loadings(groups: Groups, rows: Rows, kept: np.ndarray | bool) -> csr_array:
    """Return what takes standard normals, one for each group, to the rows."""
    codes, ones = pd.factorize(groups.levels.keys(rows.nodes))[0], np.ones(len(rows.nodes))
    entries = groups.multiplier(rows.nodes) * kept * ones, (np.arange(len(codes)), codes)
    loadings = rows.matrix_of_weights @ csr_array(entries)
    if loadings.shape[1] <= len(rows):
        return loadings
    # A few sums over many groups need only as many normals as there are sums.
    return csr_array(linalg.semidefinite_root((loadings @ loadings.T).toarray(order="F")))


def _drawn(loadings: csr_array, sd: Array | float, count: int, rng: np.random.Generator) -> Array:
    return sd * (rng.standard_normal((count, loadings.shape[1])) @ loadings.T)


def _of_new(groups: Groups, rows: Rows) -> csr_array | None:
    """Return the loadings of the groups that the data do not have, if the rows have any."""
    new = groups.levels.codes(rows.nodes) < 0
    return _loadings(groups, rows, new) if new.any() else None


def fresh_effects(groups: Groups, rows: Rows) -> Fresh:
    """Prepare to draw a new effect for each group."""
    return partial(_drawn, _loadings(groups, rows, True))


def new_variance(model: BoundModel, sets: Parameters, rows: Rows) -> Array:
    """Return the variance that new groups add at each row, on average over the sets."""
    total = np.zeros(len(rows))
    for stem, groups in model.mean.groups.items():
        if (loadings := _of_new(groups, rows)) is not None:
            total += np.mean(sets[f"{stem}_sd"] ** 2) * loadings.power(2).sum(axis=1)
    return total


class NewGroups:
    """A conditioner that adds the effects of new groups, which all replicates share."""

    width, separable = 4, False

    def __init__(self, model: BoundModel, sets: Parameters) -> None:
        self._groups, self._sets = model.mean.groups, sets
        self._replicates = np.arange(len(model.data.values))

    def condition(self, rows: Rows, terms: list[str], joint: bool) -> NormalParts:
        """Prepare for the mean at some rows."""
        parts = []
        for stem, groups in self._groups.items() if MEAN in terms else ():
            if (loadings := _of_new(groups, rows)) is not None:
                squares = loadings.power(2).sum(axis=1)
                parts.append((self._sets[f"{stem}_sd"], squares, partial(_drawn, loadings)))

        def draw(fresh: Fresh, sd: float, count: int, rng: np.random.Generator) -> Array:
            return fresh(sd, count, rng)[:, None]

        def normals(k: int) -> Iterator[NormalPart]:
            for sds, squares, fresh in parts:
                variance = sds[k] ** 2 * squares
                yield NormalPart(self._replicates, 0.0, variance, partial(draw, fresh, sds[k]))

        return normals

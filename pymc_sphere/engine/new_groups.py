"""The effects of groups that the data do not have, which come from the groups' distribution."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.formulas.design import Groups
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.prediction import NormalPart, NormalParts
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: Draws the effects at some rows for an sd, a number of times, with shape (count, row).
Fresh = Callable[[Array | float, int, np.random.Generator], Array]


def fresh_effects(groups: Groups, rows: Rows, kept: np.ndarray | bool = True) -> Fresh:
    """Prepare to draw a new effect for each group. Nodes that are not `kept` get none."""
    codes, labels = pd.factorize(groups.levels.keys(rows.nodes))
    factors = groups.multiplier(rows.nodes) * kept
    return lambda sd, count, rng: rows.combine(
        sd * factors * rng.standard_normal((count, len(labels)))[:, codes], axis=-1
    )


def new_variance(model: BoundModel, sets: Parameters, rows: Rows) -> Array:
    """Return the variance that new groups add at each row, on average over the sets."""
    total = np.zeros(len(rows))
    for stem, groups in model.mean.groups.items():
        new = groups.levels.codes(rows) < 0
        total += np.mean(sets[f"{stem}_sd"] ** 2) * new * groups.multiplier(rows) ** 2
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
            if (new := groups.levels.codes(rows.points("A group effect")) < 0).any():
                squares = new * groups.multiplier(rows) ** 2
                parts.append((self._sets[f"{stem}_sd"], squares, fresh_effects(groups, rows, new)))

        def draw(fresh: Fresh, sd: float, count: int, rng: np.random.Generator) -> Array:
            return fresh(sd, count, rng)[:, None]

        def normals(k: int) -> Iterator[NormalPart]:
            for sds, squares, fresh in parts:
                variance = sds[k] ** 2 * squares
                yield NormalPart(self._replicates, 0.0, variance, partial(draw, fresh, sds[k]))

        return normals

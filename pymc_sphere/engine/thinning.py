"""Choosing a few sets of parameters to stand for a posterior, where each set is dear."""

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from pymc_sphere.solvers.regression import Index, Parameters, count_of, one_set


def thinned(sets: Parameters, names: list[str], count: int) -> tuple[Parameters, Index]:
    """Return a stratified sample of the sets, and which of those stands for each of them.

    The strata are equal cells in the named parameters. Chains that agree therefore share all the
    chosen sets, and chains that disagree do not, so that predictions keep an honest R-hat.
    """
    if (total := count_of(sets)) <= count:
        return sets, np.arange(total)
    columns = [sets[name].reshape(total, -1) for name in names] or [np.zeros((total, 1))]
    order = KDTree(rankdata(np.hstack(columns), axis=0), leafsize=1).indices
    cells, rng, owners = np.array_split(order, count), np.random.default_rng(0), 0 * order
    for number, cell in enumerate(cells):
        owners[cell] = number
    return one_set(sets, [rng.choice(cell) for cell in cells]), owners

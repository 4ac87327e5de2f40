"""The values near each observation."""

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.data.observations import Observations
from pymc_sphere.sphere.sites import Array


def nearby_values(data: Observations, count: int) -> Array:
    """Return each value and then its nearest neighbours', with shape (replicate, site, 1 + count).

    Neighbours are of the same time where they can be, and else of the nearest times.
    """
    where = data.rows.sites.vectors.round(9)
    if data.rows.clock:
        times = np.unique(data.rows.column("time"), return_inverse=True)[1]
        where = np.column_stack([where, 2.0 * times])
    # Sorting makes the ties independent of the rows' order. Scrambling then keeps the readings at
    # one site from being neighbours in the order of their values.
    order = np.random.default_rng(0).permutation(np.lexsort([data.values[0], *where.T]))
    near = order[KDTree(where[order]).query(where, count + 1)[1]]
    # Among repeated sites, a value need not come first in its own list.
    own = np.arange(len(where))[:, None]
    near = np.where(near == own, near[:, :1], near)
    return data.values[:, np.hstack([own, near[:, 1:]])]

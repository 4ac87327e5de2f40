"""A smooth random field over any region, as a few hundred functions with independent weights.

The functions are the principal components, over the data's sites, of a Matérn field of smoothness
3/2 and a reference range. Nyström's formula carries them from some knots to any site. Each one's
eigenvalue tells its frequency, and so what its variance would be under another range.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from pymc_sphere._batches import batches
from pymc_sphere._threads import share
from pymc_sphere.solvers.vecchia_blocks import central
from pymc_sphere.sphere.sites import Array, extent_of

_KNOTS, _FUNCTIONS, _SITES_A_FUNCTION = 700, 300, 2
# The reference range, as a share of the sites' distance from their centre.
_REACH = 0.2
# A Matérn's spectrum in two dimensions falls by this power of 1 + (range x frequency)².
_DECAY = 2.5
# Components below this share of the first are rounding error.
_NEGLIGIBLE = 1e-7


def _correlation(points: Array, knots: Array, reach: Any) -> Array:
    x = cdist(points, knots) / reach
    return (1 + x) * np.exp(-x)


def expand(places: Array) -> dict[str, Array]:
    """Return the arrays that define the functions, for distinct points as rows of x, y, z.

    Over those points each function has a mean of about 0, and a mean square of about 1.
    """
    knots = places[central(places, min(len(places), _KNOTS))]
    reach = _REACH * extent_of(places)
    matrix = _correlation(knots, knots, reach)
    means = matrix.mean(axis=0)
    values, vectors = eigh(matrix - means - means[:, None] + means.mean())
    count = min(
        _FUNCTIONS, len(places) // _SITES_A_FUNCTION, np.sum(values > _NEGLIGIBLE * values[-1])
    )
    if count < 1:
        raise ValueError("A local variance needs at least two distinct sites.")
    values, vectors = values[: -count - 1 : -1], vectors[:, : -count - 1 : -1]
    weights = vectors * np.sqrt(len(knots)) / values
    frequencies = np.sqrt((values[0] / values) ** (1 / _DECAY) - 1) / reach
    return {
        "knots": knots,
        "reach": np.array(reach),
        "weights": weights,
        "offsets": means @ weights,
        "frequencies": frequencies,
    }


def functions(expansion: Mapping[str, Array], points: Array) -> Array:
    """Evaluate the functions, with shape (point, function)."""
    knots, values = expansion["knots"], np.empty((len(points), len(expansion["offsets"])))

    def fill(part: slice) -> None:
        values[part] = _correlation(points[part], knots, expansion["reach"]) @ expansion["weights"]

    share(fill, batches(len(points), len(knots), 2**18))
    values -= expansion["offsets"]
    return values


def spectrum(expansion: Mapping[str, Array], sd: Any, reach: Any, xp: Any = np) -> Any:
    """Return the weights' standard deviations, for a field of this sd and range."""
    shares = (1 + (reach * expansion["frequencies"]) ** 2) ** -_DECAY
    return sd * xp.sqrt(shares / shares.sum())

"""The smoothed covariance at a few lags, which Maity's test finds again in every resample.

The pairs are summed as they are found. Listing them with a KD-tree would take most of the time.
"""

import numpy as np

from pymc_sphere._compiled import compiled
from pymc_sphere.isotropy.planar.pairs import ROUNDING, Index
from pymc_sphere.sphere.sites import Array


def covariances(points: Array, values: Array, lags: Array, bandwidths: Array) -> Array:
    """Return the Epanechnikov-weighted mean product at each lag, or NaN where it has no pair.

    The values have shape (site, field), and the result (field, lag).
    """
    if not len(points):
        return np.full((values.shape[1], len(lags)), np.nan)
    x, y = ((points - points[0]) / bandwidths).T
    order = np.lexsort((x, np.floor(y)))
    x, y, centred = x[order], y[order], (values - values.mean(axis=0))[order]
    rows, starts = np.unique(np.floor(y), return_index=True)
    starts = np.append(starts, len(y))
    # A pair on the kernel's edge has no weight, however it is rounded.
    totals = np.zeros((len(lags), values.shape[1]))
    weights = np.array(
        [
            _sweep(x, y, centred, rows, starts, *lag, 1 - ROUNDING, total)
            for lag, total in zip(lags / bandwidths, totals, strict=True)
        ]
    )
    return totals.T / np.where(weights > 0, weights, np.nan)


@compiled
def _sweep(
    x: Array,
    y: Array,
    z: Array,
    rows: Array,
    starts: Index,
    dx: float,
    dy: float,
    reach: float,
    total: Array,
) -> float:
    """Add up the weighted products and the weights, over rows of unit height sorted along x."""
    weight = 0.0
    lowest = 0
    for row in range(len(rows)):
        while lowest < len(rows) and rows[lowest] + 1 < rows[row] + dy - 1:
            lowest += 1
        for other in range(lowest, len(rows)):
            if rows[other] > rows[row] + 1 + dy + 1:
                break
            first, end = starts[other], starts[other + 1]
            for i in range(starts[row], starts[row + 1]):
                while first < end and x[first] - x[i] - dx < -reach:
                    first += 1
                for j in range(first, end):
                    across, up = x[j] - x[i] - dx, y[j] - y[i] - dy
                    if across > reach:
                        break
                    if abs(up) <= reach and i != j:
                        kernel = (1 - across**2) * (1 - up**2)
                        for k in range(len(total)):
                            total[k] += kernel * z[i, k] * z[j, k]
                        weight += kernel
    return weight

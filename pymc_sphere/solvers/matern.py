"""The Matérn correlation as a table of cubics, accurate to 2e-10.

PyTensor cannot differentiate a Bessel function in its order, and SciPy's is slow. So this uses the
Matérn's form as a mixture of Gaussians: M(r) = E exp(-r² / 4S), with S / length_scale² gamma of
shape κ. The trapezoid rule in log S fixes the Gaussians, and the parameters set only their weights.
"""

from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy.special import digamma, gammaln

from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.tables import OCTAVE, blank_tables, cubics, table_chords
from pymc_sphere.sphere.sites import Array

#: A greater κ counts as this, beyond which the trapezoid rule's step would be too coarse.
SMOOTHEST = 25.0
_STEPS_PER_OCTAVE = 5
_STEP = np.log(2) / _STEPS_PER_OCTAVE

# The table's squared distances, with a row for each octave: from a power of two to the next.
_SQUARES = table_chords()[1:-4].reshape(-1, 4 * OCTAVE) ** 2
# The mixture is summed at these Chebyshev nodes in each octave. A matrix takes its values there to
# the coefficients of the octave's cubics.
_NODES, _PLACES = chebpts2(16), 2 * _SQUARES[0] / _SQUARES[0, 0] - 3
_LAGRANGE = np.linalg.solve(chebvander(_NODES, 15).T, chebvander(_PLACES, 15).T)
_TO_CUBICS = np.array([cubics(np.append(0, row))[1:].ravel() for row in _LAGRANGE])

# Log S runs from where a Gaussian has vanished at every distance, to a length scale of 100,000.
_LOG_S = np.log(_SQUARES[0, 0]) - 5 + _STEP * np.arange(534)
# Doubling both r² and S changes nothing. So all octaves share the first's Gaussians, each with the
# weights shifted, which keeps the work in the cache.
_GAUSSIANS = np.exp(-np.outer(np.exp(-_LOG_S), _SQUARES[0, 0] * (_NODES + 3) / 2) / 4)
_SHIFTS = _STEPS_PER_OCTAVE * np.arange(len(_SQUARES))


def table(kappa: Any, length_scale: Any, xp: ModuleType = np, first: int = 0) -> Any:
    """Tabulate the correlation, as a shared array, or with `xp=pytensor.tensor` as a tensor.

    Cells between 0 and `first` may be left out, as zeros.
    """
    if xp is np:
        return _cached_table(float(kappa), float(length_scale))
    # PyTensor would take a plain 1.5 for a float32.
    weights = _weights(xp.cast(kappa, "float64"), xp.cast(length_scale, "float64"), xp)
    shifts = _shifts_from(first)
    count, skipped = len(_LOG_S) - shifts[0], len(_SHIFTS) - len(shifts)
    windows = xp.constant(shifts[:, None] + np.arange(count))
    shifted = xp.concatenate([weights, np.zeros(_SHIFTS[-1])])[windows]
    cells = (shifted @ _GAUSSIANS[:count] @ _TO_CUBICS).reshape((-1, 4))
    before = np.pad([[1.0]], ((0, OCTAVE * skipped), (0, 3)))
    return xp.concatenate([before, cells, cells[-1].sum() * np.eye(1, 4)])


@lru_cache(maxsize=8)
def _cached_table(kappa: float, length_scale: float) -> Array:
    fill(result := blank_tables(1)[0], 1.0, kappa, length_scale, 0)
    return result


def fill(into: Array, variance: float, kappa: float, length_scale: float, first: int) -> None:
    """Write the covariance into a blank table. Cells between 0 and `first` may be left out."""
    cells = _cells(variance * _weights(kappa, length_scale, np), first)
    # The first cell is for coincident sites, and the last for the greatest distance alone.
    into[0, 0], into[-1 - len(cells) : -1], into[-1, 0] = variance, cells, cells[-1].sum()


def kappa_gradient(by_table: Array, kappa: float, length_scale: float) -> float:
    """Convert a gradient in the correlation's table to the gradient in κ."""
    weights, first = _weights(kappa, length_scale, np), (by_table[1:] != 0).argmax() // 4
    scores = _LOG_S[: len(weights)] - 2 * np.log(length_scale) - digamma(kappa)
    cells = _cells(weights * scores * (kappa < SMOOTHEST), first)
    return np.vdot(by_table[-1 - len(cells) : -1], cells) + by_table[-1, 0] * cells[-1].sum()


def _weights(kappa: Any, length_scale: Any, xp: ModuleType) -> Any:
    """Return the trapezoid rule's weight for each S. An array ends where the rest vanish."""
    kappa, u = xp.minimum(kappa, SMOOTHEST), _LOG_S - 2 * xp.log(length_scale)
    u = u[~(u > 5)] if xp is np else xp.minimum(u, 6)
    log_gamma = gammaln(kappa) if xp is np else xp.gammaln(kappa)
    # The floor keeps out subnormal numbers, which are slow.
    return _STEP * xp.exp(xp.maximum(kappa * u - xp.exp(u) - log_gamma, -300))


def _shifts_from(cell: int) -> Index:
    """Return the weights' shift for this cell's octave, and for each later one."""
    return _SHIFTS[min(max(cell - 1, 0) // OCTAVE, len(_SHIFTS) - 1) :]


def _cells(weights: Array, first: int) -> Array:
    """Return the cubics of a weighted sum of the Gaussians, from the octave of cell `first` on."""
    shifts = _shifts_from(first)
    count = max(len(weights) - shifts[0], 0)
    shifted = sliding_window_view(np.append(weights, np.zeros(_SHIFTS[-1])), count)[shifts]
    return (shifted @ _GAUSSIANS[:count] @ _TO_CUBICS).reshape(-1, 4)

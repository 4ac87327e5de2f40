"""The Matérn correlation as a table of cubics, accurate to 2e-10.

PyTensor cannot differentiate a Bessel function in its order, and SciPy's is slow. So this uses the
Matérn's form as a mixture of Gaussians: M(r) = E exp(-r² / 4S), with S / length_scale² gamma of
shape κ. The trapezoid rule in log S fixes the Gaussians, and the parameters set only their weights.
"""

import math
from functools import lru_cache
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy.special import digamma

from pymc_sphere._compiled import compiled
from pymc_sphere.solvers.tables import OCTAVE, blank_tables, cubics, table_chords
from pymc_sphere.sphere.sites import Array

#: A greater κ counts as this, beyond which the trapezoid rule's step would be too coarse.
SMOOTHEST = 25.0
_STEPS_PER_OCTAVE = 5
_STEP = np.log(2) / _STEPS_PER_OCTAVE
# A floor on the log weights keeps out subnormal numbers, which are slow.
_LEAST = -300.0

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
_GAUSSIANS = np.exp(-np.outer(_SQUARES[0, 0] * (_NODES + 3) / 2, np.exp(-_LOG_S)) / 4)
_SHIFTS = _STEPS_PER_OCTAVE * np.arange(len(_SQUARES))


def table(kappa: Any, length_scale: Any, xp: ModuleType = np, first: int = 0) -> Any:
    """Tabulate the correlation, as a shared array, or with `xp=pytensor.tensor` as a tensor.

    Cells between 0 and `first` may be left out, as zeros.
    """
    if xp is np:
        return _cached_table(float(kappa), float(length_scale))
    # PyTensor would take a plain 1.5 for a float32.
    kappa = xp.minimum(xp.cast(kappa, "float64"), SMOOTHEST)
    u = xp.minimum(_LOG_S - 2 * xp.log(xp.cast(length_scale, "float64")), 6)
    weights = _STEP * xp.exp(xp.maximum(kappa * u - xp.exp(u) - xp.gammaln(kappa), _LEAST))
    shifts = _SHIFTS[_octave_of(first) :]
    count, skipped = len(_LOG_S) - shifts[0], len(_SHIFTS) - len(shifts)
    windows = xp.constant(shifts[:, None] + np.arange(count))
    shifted = xp.concatenate([weights, np.zeros(_SHIFTS[-1])])[windows]
    cells = (shifted @ _GAUSSIANS.T[:count] @ _TO_CUBICS).reshape((-1, 4))
    before = np.pad([[1.0]], ((0, OCTAVE * skipped), (0, 3)))
    return xp.concatenate([before, cells, cells[-1].sum() * np.eye(1, 4)])


@lru_cache(maxsize=8)
def _cached_table(kappa: float, length_scale: float) -> Array:
    fill(result := blank_tables(1)[0], 1.0, kappa, length_scale, 0)
    return result


def fill(into: Array, variance: float, kappa: float, length_scale: float, first: int) -> None:
    """Write the covariance into a blank table. Cells between 0 and `first` may be left out."""
    cells = _cells(_at_nodes(_GAUSSIANS, kappa, length_scale, _octave_of(first), variance, 0.0))
    # The first cell is for coincident sites, and the last for the greatest distance alone.
    into[0, 0], into[-1 - len(cells) : -1], into[-1, 0] = variance, cells, cells[-1].sum()


def kappa_gradient(by_table: Array, kappa: float, length_scale: float) -> float:
    """Convert a gradient in the correlation's table to the gradient in κ."""
    if kappa >= SMOOTHEST:
        return 0.0
    octave = _octave_of(int((by_table[1:] != 0).argmax()) // 4)
    cells = _cells(_at_nodes(_GAUSSIANS, kappa, length_scale, octave, -digamma(kappa), 1.0))
    return np.vdot(by_table[-1 - len(cells) : -1], cells) + by_table[-1, 0] * cells[-1].sum()


def _octave_of(cell: int) -> int:
    return min(max(cell - 1, 0) // OCTAVE, len(_SHIFTS) - 1)


def _cells(at_nodes: Array) -> Array:
    return (at_nodes @ _TO_CUBICS).reshape(-1, 4)


@compiled
def _at_nodes(
    gaussians: Array, kappa: float, length_scale: float, octave: int, level: float, slope: float
) -> Array:
    """Sum the Gaussians at the nodes of this octave and each later one.

    The trapezoid rule's weights are multiplied by level + slope u, for u = log(S / length_scale²).
    """
    kappa, weights, end = min(kappa, SMOOTHEST), np.zeros(len(_LOG_S)), 0
    log_gamma, log_square = math.lgamma(kappa), 2 * np.log(length_scale)
    for k in range(_SHIFTS[octave], len(_LOG_S)):
        u = _LOG_S[k] - log_square
        if u > 5:
            break
        density = np.exp(max(kappa * u - np.exp(u) - log_gamma, _LEAST))
        weights[k], end = _STEP * density * (level + slope * u), k + 1
    values = np.empty((len(_SHIFTS) - octave, len(gaussians)))
    for i in range(len(values)):
        shifted = weights[_SHIFTS[octave + i] : end]
        for j in range(len(gaussians)):
            total, own = 0.0, gaussians[j]
            for k in range(len(shifted)):
                total += shifted[k] * own[k]
            values[i, j] = total
    return values

"""The Matérn correlation's table at any κ, from those that are kept on a ladder in log κ.

Interpolating between the six nearest rungs errs by less than 1e-10, or 3e-10 in the ladder's last
step, where they all lie to one side. It is many times as fast as making a table. Its time goes on
reading memory, so it reads only the cells that are wanted.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import polynomial

from pymc_sphere._compiled import compiled
from pymc_sphere.engine.pairs import table_nodes
from pymc_sphere.models.matern.coordinates import UNIT
from pymc_sphere.models.matern.correlation import SMOOTHEST, DistanceTable
from pymc_sphere.solvers.tables import cubics
from pymc_sphere.sphere.sites import Array

_STEP, _OFFSETS, _POWERS = 1 / 32, np.arange(6) - 2.5, np.arange(6)
# Lagrange's polynomials as columns, and their derivatives.
_WEIGHTS = np.linalg.inv(polynomial.polyvander(_OFFSETS, 5))
_SLOPES = np.vstack([polynomial.polyder(_WEIGHTS), np.zeros(6)])


@cache
def _nodes() -> DistanceTable:
    return DistanceTable(table_nodes().chord)


@lru_cache(maxsize=4)
def exact(kappa: float) -> Array:
    """Make the table for one κ."""
    return cubics(_nodes()(1.0, UNIT, kappa))


@lru_cache(maxsize=256)
def _rung(index: int) -> Array:
    return exact.__wrapped__(SMOOTHEST * math.exp(index * _STEP)).ravel()


def _around(kappa: float) -> tuple[tuple[Array, ...], Array]:
    """Return the nearest rungs, and the powers of κ's place among them."""
    if not kappa > 0:
        return (_rung(0),) * 6, np.full(6, np.nan)
    position = math.log(min(kappa, SMOOTHEST) / SMOOTHEST) / _STEP
    first = min(math.floor(position) - 2, -5)
    return tuple(map(_rung, range(first, first + 6))), np.power(position - first - 2.5, _POWERS)


@compiled
def _combine(weights: Array, rungs: tuple, into: Array, start: int) -> None:
    (a, b, c, d, e, f), (p, q, r, s, t, u) = rungs, weights
    for low, high in (0, 4), (start, len(into)):
        for k in range(np.uint64(low), np.uint64(high)):
            into[k] = p * a[k] + q * b[k] + r * c[k] + s * d[k] + t * e[k] + u * f[k]


@compiled
def _contract(weights: Array, rungs: tuple, by: Array) -> float:
    (a, b, c, d, e, f), (p, q, r, s, t, u), start, total = rungs, weights, 4, 0.0
    while start < len(by) and by[start] == 0:
        start += 1
    for low, high in (0, 4), (start, len(by)):
        for k in range(np.uint64(low), np.uint64(high)):
            total += by[k] * (p * a[k] + q * b[k] + r * c[k] + s * d[k] + t * e[k] + u * f[k])
    return total


def interpolate(kappa: float, variance: float, table: Array, first: int = 0) -> None:
    """Fill in a table's cell for coincident sites, and its cells from the `first` on."""
    rungs, powers = _around(kappa)
    _combine(variance * powers @ _WEIGHTS, rungs, table.reshape(-1), 4 * first)


def slope(kappa: float, by_table: Array) -> float:
    """Take a gradient in the table, for a variance of 1, to that in κ."""
    rungs, powers = _around(kappa)
    by_place = np.float64(_contract(powers @ _SLOPES, rungs, by_table.ravel()))
    return by_place * (kappa < SMOOTHEST) / (kappa * _STEP)

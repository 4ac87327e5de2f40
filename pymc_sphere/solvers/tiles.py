"""Cholesky factors and inverses of a few hundred rows, where OpenBLAS is far from its peak speed.

Matrices are upper triangles in C order, which are the lower ones of `linalg`. All the work is one
product, of a tile of 4 rows by 8 columns that stays in registers.
"""

import numpy as np
from scipy.linalg import lapack

from pymc_sphere._compiled import compiled, inner, without_jit
from pymc_sphere._lanes import WIDTH, every, get, put
from pymc_sphere.sphere.sites import Array


@compiled
def _padded(upper: Array) -> Array:
    """Copy a triangle into whole tiles, with the identity beyond it."""
    count = len(upper)
    size = count + -count % 8
    # An odd number of cache lines keeps the rows from falling on the same ones.
    work = np.empty((size, (size + 8 * (size % 16 == 0)) // WIDTH, WIDTH))
    flat = work.reshape(size, work.shape[1] * WIDTH)
    for i in range(size):
        for j in range(i // 8 * 2, i // 8 * 2 + 2):
            put(work, i, j, every(0.0))
            put(work, i, size // WIDTH - 1 - j % 2, every(0.0))
        flat[i, i] = 1
    for i in range(count):
        into, row = flat[i, i:], upper[i, i:]
        for j in range(len(row)):
            into[j] = row[j]
    return work


@inner
def _put_column(into: Array, i: int, j: int, values: tuple) -> None:
    for k in range(4):
        put(into, i + k, j, values[k])


@inner
def _subtract(into: Array, left: Array, right: Array, i: int, j: int, low: int, high: int) -> None:
    """Take the sum over some rows k of left[k, i:i + 4] times two lanes of right[k] from a tile."""
    a, b, c, d = get(into, i, j), get(into, i + 1, j), get(into, i + 2, j), get(into, i + 3, j)
    e, f = get(into, i, j + 1), get(into, i + 1, j + 1)
    g, h = get(into, i + 2, j + 1), get(into, i + 3, j + 1)
    column = np.uint64(i // WIDTH)
    for k in range(low, high):
        u, v, row = get(right, k, j), get(right, k, j + 1), np.uint64(k)
        p, q = every(left[row, column, 0]), every(left[row, column, 1])
        r, s = every(left[row, column, 2]), every(left[row, column, 3])
        a, b, c, d = a - p * u, b - q * u, c - r * u, d - s * u
        e, f, g, h = e - p * v, f - q * v, g - r * v, h - s * v
    _put_column(into, i, j, (a, b, c, d))
    _put_column(into, i, j + 1, (e, f, g, h))


@inner
def _divide(into: Array, factor: Array, i: int, low: int, high: int) -> None:
    """Solve four rows, from lane `low` to `high`, by the transpose of their diagonal tile."""
    k = i // WIDTH
    pp, qq = every(1 / factor[i, k, 0]), every(1 / factor[i + 1, k, 1])
    rr, ss = every(1 / factor[i + 2, k, 2]), every(1 / factor[i + 3, k, 3])
    pq, pr, ps = every(factor[i, k, 1]), every(factor[i, k, 2]), every(factor[i, k, 3])
    qr, qs, rs = every(factor[i + 1, k, 2]), every(factor[i + 1, k, 3]), every(factor[i + 2, k, 3])
    for j in range(low, high):
        a = get(into, i, j) * pp
        b = (get(into, i + 1, j) - pq * a) * qq
        c = (get(into, i + 2, j) - pr * a - qr * b) * rr
        _put_column(into, i, j, (a, b, c, (get(into, i + 3, j) - ps * a - qs * b - rs * c) * ss))


@compiled
def _unpad(work: Array, sign: float, upper: Array) -> None:
    flat = work.reshape(len(work), work.shape[1] * WIDTH)
    for i in range(len(upper)):
        into, row = upper[i, i:], flat[i, i:]
        for j in range(len(into)):
            into[j] = sign * row[j]


def _plain_factor(upper: Array) -> bool:
    upper[:], failed = lapack.dpotrf(upper, clean=False)
    return not failed and not np.isnan(upper.diagonal()).any()


@without_jit(_plain_factor)
@compiled
def factor(upper: Array) -> bool:
    """Overwrite a triangle with U, where the matrix is U'U. Say whether it is positive definite."""
    work = _padded(upper)
    for i in range(0, len(work), 4):
        k, end = i // WIDTH, len(work) // WIDTH
        for j in range(k - k % 2, end, 2):
            _subtract(work, work, work, i, j, 0, i)
        for a in range(4):
            for b in range(a, 4):
                value = work[i + a, k, b]
                for c in range(a):
                    value -= work[i + c, k, a] * work[i + c, k, b]
                if a == b and not value > 0:
                    return False
                work[i + a, k, b] = np.sqrt(value) if a == b else value / work[i + a, k, a]
        _divide(work, work, i, k + 1, end)
    _unpad(work, 1.0, upper)
    return True


@without_jit(lambda upper: np.triu(lapack.dpotri(upper)[0]))
@compiled
def inverse(upper: Array) -> Array:
    """Return the triangle of the inverse of U'U, with zeros below it."""
    work = _padded(upper)
    lower, size = np.zeros(work.shape), len(work)
    for i in range(0, size, 4):
        k = i // WIDTH
        for j in range(0, k, 2):
            _subtract(lower, work, lower, i, j, j * WIDTH, i)
        for a in range(4):
            lower[i + a, k, a] = 1
        _divide(lower, work, i, 0, k + 1)
    for i in range(0, size, 4):
        for j in range(i // 8 * 2, size // WIDTH, 2):
            for a in range(8):
                put(work, i + a // 2, j + a % 2, every(0.0))
            _subtract(work, lower, lower, i, j, j * WIDTH, size)
    result = np.zeros(upper.shape)
    _unpad(work, -1.0, result)
    return result

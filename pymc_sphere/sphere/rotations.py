"""Rotate many harmonic series at once, each by a rotation of its own.

A turn about the polar axis only mixes the orders m and -m. A turn about the x axis is such a turn
between a fixed quarter turn and its inverse. So any rotation is three cheap turns and two products
with matrices that all the series share.
"""

from functools import cache
from math import isqrt

import ducc0
import numpy as np

from pymc_sphere.sphere.harmonics import degrees_and_orders, from_ducc, to_ducc
from pymc_sphere.sphere.sites import Array


@cache
def _quarter_turn(lmax: int) -> list[Array]:
    """Return, for each degree, the matrix of the turn that takes the z axis to the x axis."""
    order = degrees_and_orders(lmax)[1]
    # Degrees do not mix, so one call turns the harmonic of order m in all of them.
    turned = [
        from_ducc(ducc0.sht.rotate_alm(to_ducc(1.0 * (order == m)), lmax, 0, np.pi / 2, 0), lmax)
        for m in range(-lmax, lmax + 1)
    ]
    columns = np.column_stack(turned)
    return [columns[n**2 : (n + 1) ** 2, lmax - n : lmax + n + 1].copy() for n in range(lmax + 1)]


def uniform_angles(count: int, rng: np.random.Generator) -> Array:
    """Draw the Euler angles of uniform random rotations, with shape (3, count)."""
    first, tilt, last = rng.random((3, count))
    return np.array([2 * np.pi * first, np.arccos(2 * tilt - 1), 2 * np.pi * last])


def rotate(coefficients: Array, angles: Array) -> Array:
    """Turn each column's field about the fixed z, x and z axes, by its column of `angles`."""
    lmax = isqrt(len(coefficients)) - 1
    powers = np.cumprod(np.broadcast_to(np.exp(1j * angles), (lmax, *angles.shape)), axis=0)
    phases = np.concatenate([powers[::-1], np.ones((1, *angles.shape)), powers.conj()])
    cos, sin = (np.ascontiguousarray(part.swapaxes(0, 1)) for part in (phases.real, phases.imag))

    def turn(block: Array, which: int) -> Array:
        orders = slice(lmax - len(block) // 2, lmax + len(block) // 2 + 1)
        return cos[which, orders] * block + sin[which, orders] * block[::-1]

    rotated = np.empty_like(coefficients, order="C")
    for degree, quarter in enumerate(_quarter_turn(lmax)):
        rows = slice(degree**2, (degree + 1) ** 2)
        rotated[rows] = turn(quarter @ turn(quarter.T @ turn(coefficients[rows], 0), 1), 2)
    return rotated

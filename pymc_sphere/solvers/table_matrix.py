"""A tabulated covariance written out as a dense matrix, and the gradient that goes back through it.

Points are rows of coordinates, scaled so that the table's argument is their squared distance. One
pass over the matrix replaces the dozen that NumPy would make.
"""

from typing import NamedTuple

import numpy as np

from pymc_sphere._compiled import compiled, inner
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.tables import OCTAVE, cell_and_offset, step_in_octave
from pymc_sphere.sphere.sites import Array


class Nodes(NamedTuple):
    """Weighted sums, as runs of points and their weights."""

    points: Array
    weights: Array
    starts: Index


@inner
def _squared_distances(point: Array, axes: Array, count: int, into: Array) -> None:
    """Measure from a point to the first `count` others, which are the columns of `axes`."""
    for j in range(count):
        into[j] = 0.0
    for axis in range(len(point)):
        here, others = point[axis], axes[axis]
        for j in range(count):
            into[j] += (others[j] - here) ** 2


@compiled
def _add(
    table: Array, rows: Array, axes: Array, left: Array, right: Array, lower: bool, into: Array
) -> None:
    squares = np.empty(axes.shape[1])
    bits = squares.view(np.int64)
    for i in range(len(rows)):
        count, row = i + 1 if lower else len(squares), into[i]
        _squared_distances(rows[i], axes, count, squares)
        for j in range(count):
            k, t = cell_and_offset(bits[j])
            value = table[k, 0] + t * (table[k, 1] + t * (table[k, 2] + t * table[k, 3]))
            row[j] += left[i] * right[j] * value


@compiled
def _mirror(matrix: Array) -> None:
    """Copy the lower triangle to the upper, in tiles that stay in the cache."""
    for start in range(0, len(matrix), 16):
        for i in range(start, len(matrix)):
            for j in range(start, min(start + 16, i)):
                matrix[j, i] = matrix[i, j]


def add_between(
    table: Array, rows: Array, columns: Array, left: Array, right: Array, into: Array
) -> None:
    """Add the covariance of two lists of points, times a scale for each row and each column."""
    _add(table, rows, np.ascontiguousarray(columns.T), left, right, False, into)


def add_among(table: Array, points: Array, scale: Array, into: Array) -> None:
    """Add the covariance among some points, each with its scale, to a symmetric matrix."""
    _add(table, points, np.ascontiguousarray(points.T), scale, scale, True, into)
    _mirror(into)


@compiled
def sums_between(table: Array, left: Nodes, right: Nodes, first: Index, second: Index) -> Array:
    """Return the covariance of listed pairs of weighted sums. It is quickest with long `right`s."""
    found, squares = np.zeros(len(first)), np.empty(np.diff(right.starts).max())
    bits, axes = squares.view(np.int64), right.points.T.copy()
    for pair in range(len(first)):
        start, stop = right.starts[second[pair]], right.starts[second[pair] + 1]
        for i in range(left.starts[first[pair]], left.starts[first[pair] + 1]):
            squares[: stop - start] = 0.0
            for axis in range(len(axes)):
                here, others = left.points[i, axis], axes[axis, start:stop]
                for j in range(stop - start):
                    squares[j] += (others[j] - here) ** 2
            total, weights = 0.0, right.weights[start:stop]
            for j in range(stop - start):
                k, t = cell_and_offset(bits[j])
                value = table[k, 0] + t * (table[k, 1] + t * (table[k, 2] + t * table[k, 3]))
                total += weights[j] * value
            found[pair] += left.weights[i] * total
    return found


@compiled
def _gradient(
    table: Array, points: Array, axes: Array, scale: Array, by_matrix: Array
) -> tuple[Array, Array]:
    by_table, by_axes = np.zeros(table.shape), np.zeros(len(axes))
    squares, by_squares = np.empty(len(points)), np.empty(len(points))
    bits = squares.view(np.int64)
    for i in range(len(points)):
        by_table[0, 0] += by_matrix[i, i] * scale[i] ** 2
        _squared_distances(points[i], axes, i, squares)
        for j in range(i):
            k, t = cell_and_offset(bits[j])
            weight = 2 * by_matrix[i, j] * scale[i] * scale[j]
            by_table[k, 0] += weight
            by_table[k, 1] += weight * t
            by_table[k, 2] += weight * t * t
            by_table[k, 3] += weight * t * t * t
            by_offset = weight * (table[k, 1] + t * (2 * table[k, 2] + 3 * t * table[k, 3]))
            by_log_square = by_offset * (OCTAVE + step_in_octave(bits[j]) + t)
            by_squares[j] = by_log_square / squares[j] if k else 0.0
        for axis in range(len(axes)):
            here, others, total = points[i, axis], axes[axis], 0.0
            for j in range(i):
                total += by_squares[j] * (others[j] - here) ** 2
            by_axes[axis] += total
    return by_table, by_axes


def gradient(table: Array, points: Array, scale: Array, by_matrix: Array) -> tuple[Array, Array]:
    """Take a symmetric gradient in the matrix of `add_among` back to its inputs.

    Return the gradient in the table, and that in the log of a factor on each axis's squares.
    """
    axes = np.ascontiguousarray(points.T)
    return _gradient(table, points, axes, scale, np.ascontiguousarray(by_matrix))

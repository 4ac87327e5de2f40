"""Products and solves with a sparse triangle such as Vecchia's W, whose rows end at their pivot.

SciPy's solver would first permute and copy it. Several columns go four at a time, in lanes.
"""

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere._compiled import compiled
from pymc_sphere._lanes import WIDTH, every, get, put
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array


def solve(matrix: csr_array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve W x = columns, or W' x = columns."""
    parts = matrix.data, matrix.indices, matrix.indptr
    if columns.shape[1] == 1:
        return _solve_one(*parts, columns.flatten(), transposed)[:, None]
    return _unpacked(_in_lanes(*parts, _packed(columns), True, transposed), columns)


def apply(matrix: csr_array, columns: Array, *, transposed: bool = False) -> Array:
    """Return W times the columns, or W' times them."""
    if columns.shape[1] == 1:
        return (matrix.T if transposed else matrix) @ columns
    parts = matrix.data, matrix.indices, matrix.indptr
    return _unpacked(_in_lanes(*parts, _packed(columns), False, transposed), columns)


def _packed(columns: Array) -> Array:
    lanes = np.zeros((len(columns), -(-columns.shape[1] // WIDTH), WIDTH))
    lanes.reshape(len(columns), -1)[:, : columns.shape[1]] = columns
    return lanes


def _unpacked(lanes: Array, like: Array) -> Array:
    return lanes.reshape(len(like), -1)[:, : like.shape[1]]


@compiled
def _solve_one(data: Array, indices: Index, starts: Index, left: Array, transposed: bool) -> Array:
    result = np.empty(len(left))
    for step in range(len(left)):
        row = len(left) - 1 - step if transposed else step
        last = starts[row + 1] - 1
        weights, others = data[starts[row] : last], indices[starts[row] : last]
        if transposed:
            value = result[row] = left[indices[last]] / data[last]
            for k in range(len(weights)):
                left[np.uint64(others[k])] -= weights[k] * value
        else:
            total = left[row]
            for k in range(len(weights)):
                total -= weights[k] * result[np.uint64(others[k])]
            result[indices[last]] = total / data[last]
    return result


@compiled
def _in_lanes(
    data: Array, indices: Index, starts: Index, given: Array, solving: bool, transposed: bool
) -> Array:
    """Multiply or solve. `given` is overwritten."""
    result = np.zeros(given.shape)
    for step in range(len(given)):
        row = len(given) - 1 - step if transposed else step
        last = starts[row + 1] - 1
        weights, others, own = data[starts[row] : last], indices[starts[row] : last], indices[last]
        pivot = every(1 / data[last] if solving else data[last])
        for j in range(given.shape[1]):
            if transposed and solving:
                value = get(given, own, j) * pivot
                put(result, row, j, value)
                for k in range(len(weights)):
                    put(given, others[k], j, get(given, others[k], j) - every(weights[k]) * value)
            elif transposed:
                value = get(given, row, j)
                put(result, own, j, get(result, own, j) + value * pivot)
                for k in range(len(weights)):
                    put(result, others[k], j, get(result, others[k], j) + every(weights[k]) * value)
            elif solving:
                value = get(given, row, j)
                for k in range(len(weights)):
                    value = value - every(weights[k]) * get(result, others[k], j)
                put(result, own, j, value * pivot)
            else:
                value = get(given, own, j) * pivot
                for k in range(len(weights)):
                    value = value + every(weights[k]) * get(given, others[k], j)
                put(result, row, j, value)
    return result

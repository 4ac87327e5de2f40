"""Products and solves with a sparse triangular matrix whose columns are permuted.

Each row's last entry is its pivot, as in Vecchia's W. SciPy's solver would first permute and copy
the matrix. Here one pass over it serves four columns, as the lanes of a SIMD vector.
"""

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere._compiled import compiled
from pymc_sphere._lanes import WIDTH, every, get, put
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array


def solve(matrix: csr_array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve W x = columns, or W' x = columns."""
    return _in_lanes(matrix, columns, True, transposed)


def apply(matrix: csr_array, columns: Array, *, transposed: bool = False) -> Array:
    """Return W times the columns, or W' times them."""
    return _in_lanes(matrix, columns, False, transposed)


def _in_lanes(matrix: csr_array, columns: Array, solving: bool, transposed: bool) -> Array:
    """Pad the columns to whole SIMD vectors, and multiply or solve."""
    count, width = columns.shape
    padded = np.zeros((count, -(-width // WIDTH), WIDTH))
    padded.reshape(count, -1)[:, :width] = columns
    result = _traverse(matrix.data, matrix.indices, matrix.indptr, padded, solving, transposed)
    return result.reshape(count, -1)[:, :width]


@compiled
def _traverse(
    data: Array, indices: Index, starts: Index, given: Array, solving: bool, transposed: bool
) -> Array:
    """Multiply or solve, row by row. `given` is overwritten."""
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

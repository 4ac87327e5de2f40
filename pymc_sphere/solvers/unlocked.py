"""Four routines of `linalg`, in a form that lets other threads run meanwhile.

SciPy's wrappers hold the interpreter's lock, so patches could not share the cores. A call through
ctypes releases it, but costs some microseconds more, which the samplers' small matrices would feel.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from numba.extending import get_cython_function_address

from pymc_sphere.sphere.sites import Array


@cache
def _routine(library: str, name: str, count: int) -> Callable:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(address)


def _call(library: str, name: str, *arguments: bytes | int | float | np.ndarray) -> None:
    """Pass every argument by its address, as Fortran does."""

    def address(x: bytes | int | float | np.ndarray) -> object:
        if isinstance(x, np.ndarray):
            return x.ctypes.data
        if isinstance(x, bytes):
            return x
        return ctypes.byref(ctypes.c_double(x) if isinstance(x, float) else ctypes.c_int(x))

    _routine(library, name, len(arguments))(*map(address, arguments))


def _fortran(matrix: Array) -> Array:
    return np.require(matrix, float, ["F", "W", "A"])


def cholesky(matrix: Array) -> Array:
    """Overwrite a matrix with its lower Cholesky factor."""
    factor, size, failed = _fortran(matrix), len(matrix), np.zeros(1, np.intc)
    _call("lapack", "dpotrf", b"L", size, factor, max(size, 1), failed)
    # OpenBLAS takes a NaN for a positive pivot. Any NaN spreads to the last one.
    if failed[0] or (size and np.isnan(factor[-1, -1])):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def _triangular(name: str, lower: Array, columns: Array, transposed: bool) -> Array:
    size, count = columns.shape
    if lower.shape != (size, size):
        raise ValueError(f"A triangle of shape {lower.shape} cannot act on {size} rows.")
    if columns.size:
        flags = b"L", b"L", b"T" if transposed else b"N", b"N"
        _call("blas", name, *flags, size, count, 1.0, _fortran(lower), size, columns, size)
    return columns


def whiten(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve L x = columns, or L' x = columns."""
    return _triangular("dtrsm", factor, np.array(columns, float, order="F"), transposed)


def times(lower: Array, columns: Array) -> Array:
    """Overwrite some columns with a lower triangle times them."""
    return _triangular("dtrmm", lower, _fortran(columns), False)


def add_gram(symmetric: Array, matrix: Array, weight: float) -> Array:
    """Overwrite a symmetric matrix with itself plus weight x matrix' matrix."""
    (depth, size), result = matrix.shape, _fortran(symmetric)
    if result.shape != (size, size):
        raise ValueError(f"A matrix of shape {result.shape} cannot take {size} columns' products.")
    if matrix.size:
        way, rows = (b"T", matrix) if matrix.flags.f_contiguous else (b"N", matrix.T)
        product = size, depth, float(weight), _fortran(rows), len(rows)
        _call("blas", "dsyrk", b"L", way, *product, 1.0, result, size)
    return result

"""LAPACK without SciPy's checks and copies, which cost as much as a small factorisation.

Symmetric matrices are in Fortran order, and only their lower triangle is read or written.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_sphere._compiled import compiled
from pymc_sphere._threads import factoring
from pymc_sphere.solvers import tiles
from pymc_sphere.sphere.sites import Array

# The rows of the matrices for which `tiles` is faster than LAPACK.
_TILED = range(24, 350)


def cholesky(matrix: Array) -> Array:
    """Overwrite a matrix with its lower Cholesky factor."""
    if len(matrix) in _TILED:
        failed = not tiles.factor((factor := np.require(matrix, float, ["F", "W"])).T)
    else:
        with factoring(len(matrix)):
            factor, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def log_determinant(factor: Array) -> float:
    """Return log det(L L')."""
    return 2 * np.log(factor.diagonal()).sum()


def whiten(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve L x = columns, or L' x = columns."""
    return lapack.dtrtrs(factor, columns, lower=True, trans=int(transposed))[0]


def multiply(factor: Array, vector: Array) -> Array:
    """Return L' x."""
    return blas.dtrmv(factor, vector, lower=True, trans=1)


def solve(factor: Array, columns: Array) -> Array:
    """Solve L L' x = columns."""
    return lapack.dpotrs(factor, columns, lower=True)[0]


def inverse(factor: Array) -> Array:
    """Return the inverse of L L'."""
    if len(factor) in _TILED:
        return tiles.inverse(np.asfortranarray(factor).T).T
    with factoring(len(factor)):
        return lapack.dlauum(_triangular_inverse(factor), lower=True, overwrite_c=True)[0]


def _triangular_inverse(factor: Array) -> Array:
    """Invert by halves, which at these sizes is faster than OpenBLAS's own routine."""
    if (half := len(factor) // 2) <= 32:
        return lapack.dtrtri(factor, lower=True)[0]
    result = np.zeros(factor.shape, order="F")
    first = result[:half, :half] = _triangular_inverse(factor[:half, :half])
    second = result[half:, half:] = _triangular_inverse(factor[half:, half:])
    corner = blas.dtrmm(1.0, first, factor[half:, :half], side=1, lower=True)
    result[half:, :half] = blas.dtrmm(-1.0, second, corner, lower=True, overwrite_b=True)
    return result


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """Return matrix' diag(weights) matrix, for weights that are not negative."""
    return gram(matrix * np.sqrt(weights)[:, None])


def gram(matrix: Array) -> Array:
    """Return matrix' matrix, for a matrix in either order."""
    if matrix.flags.f_contiguous:
        return blas.dsyrk(1.0, matrix, trans=1, lower=True)
    return blas.dsyrk(1.0, matrix.T, lower=True)


def absorb(upper: Array, top: Array, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Add rows to a least-squares problem, which is held as the R of its QR factor and Q'b.

    This keeps the digits that the normal equations lose when the noise is tiny.
    """
    upper, *reflectors, _ = lapack.dtpqrt(0, min(32, len(upper)), upper, rows)
    return upper, lapack.dtpmqrt(0, *reflectors, top, columns, trans="T")[0]


def add_gram(symmetric: Array, matrix: Array, weight: float) -> Array:
    """Overwrite a symmetric matrix with itself plus weight x matrix' matrix."""
    return blas.dsyrk(weight, matrix.T, 1.0, symmetric, lower=True, overwrite_c=True)


@compiled
def _scaled_rows(matrix: Array, weight: float) -> Array:
    result = np.empty(matrix.shape)
    for i in range(len(matrix)):
        into, row = result[i, i:], matrix[i, i:]
        for j in range(len(row)):
            into[j] = weight * row[j]
    return result


def scaled(symmetric: Array, weight: Array | float) -> Array:
    """Return weight x a symmetric matrix. The result's upper triangle is not set."""
    return _scaled_rows(symmetric.T, float(weight)).T


@compiled
def _standardized_rows(matrix: Array, sd: Array) -> Array:
    result = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        into, row, others = result[i, i:], matrix[i, i:], sd[i:]
        for j in range(len(row)):
            into[j] = sd[i] * others[j] * row[j]
        into[0] += 1
    return result


def standardized(information: Array, sd: Array) -> Array:
    """Return I + S H S, the precision of weights in units of their prior sd."""
    return _standardized_rows(np.ascontiguousarray(information.T), sd).T


@compiled
def _add_rows(total: Array, start: int, part: Array, weight: float) -> None:
    for i in range(len(part)):
        into, row = total[start + i, start + i :], part[i, i:]
        for j in range(len(row)):
            into[j] += weight * row[j]


def add_block(symmetric: Array, start: int, block: Array, weight: Array | float) -> None:
    """Add weight x a symmetric block to a matrix, from the diagonal entry `start` on."""
    _add_rows(symmetric.T, start, block.T, float(weight))


@compiled
def _add_mirrored(total: Array, start: int, upper: Array, weight: float) -> None:
    for i in range(len(upper)):
        into, row = total[start + i, start + i :], upper[i, i:]
        for j in range(len(row)):
            into[j] += weight * row[j]
        for j in range(1, len(row)):
            total[start + i + j, start + i] = into[j]


def add_mirrored(full: Array, start: int, block: Array, weight: float) -> None:
    """Do as `add_block`, to a matrix in C order that holds both its triangles."""
    _add_mirrored(full, start, block.T, weight)


def semidefinite_root(matrix: Array) -> Array:
    """Return a square root of a covariance that rounding may have left slightly indefinite."""
    nudge = 1e-10 * np.abs(matrix.diagonal()).max() * np.eye(len(matrix))
    try:
        return np.tril(cholesky((matrix + nudge).copy(order="F")))
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T

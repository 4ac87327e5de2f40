"""LAPACK without SciPy's checks and copies, which cost as much as a small factorisation.

Symmetric matrices are in Fortran order, and only their lower triangle counts.
"""

import numpy as np
from scipy.linalg import blas, lapack

from pymc_sphere._threads import factoring
from pymc_sphere.sphere.sites import Array


def cholesky(matrix: Array) -> Array:
    """Overwrite a matrix with its lower Cholesky factor."""
    with factoring(len(matrix)):
        factor, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
    # OpenBLAS takes a NaN for a positive pivot. Any NaN spreads to the last one.
    if failed or (len(factor) and np.isnan(factor[-1, -1])):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return factor


def pivoted_cholesky(matrix: Array, share: float) -> tuple[np.ndarray, Array]:
    """Pick rows until they leave less than a share of any variance. Also return their factor."""
    if not matrix.any():
        return np.empty(0, np.intp), np.empty((0, 0))
    factor, order, rank, _ = lapack.dpstrf(matrix, share * matrix.diagonal().max(), lower=True)
    return order[:rank] - 1, np.asfortranarray(np.tril(factor[:rank, :rank]))


def log_determinant(factor: Array) -> float:
    """Return log det(L L')."""
    return 2 * np.log(factor.diagonal()).sum()


def whiten(factor: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve L x = columns, or L' x = columns."""
    if not len(factor):
        return columns
    return lapack.dtrtrs(factor, columns, lower=True, trans=int(transposed))[0]


def multiply(factor: Array, vector: Array) -> Array:
    """Return L' x."""
    return blas.dtrmv(factor, vector, lower=True, trans=1)


def solve(factor: Array, columns: Array) -> Array:
    """Solve L L' x = columns."""
    return lapack.dpotrs(factor, columns, lower=True)[0]


def inverse(factor: Array) -> Array:
    """Return the inverse of L L'."""
    with factoring(len(factor)):
        return lapack.dlauum(triangular_inverse(factor), lower=True, overwrite_c=True)[0]


def triangular_inverse(factor: Array) -> Array:
    """Invert a triangle by halves. At a few hundred rows, OpenBLAS's takes half as long again."""
    if (half := len(factor) // 2) <= 32:
        return lapack.dtrtri(factor, lower=True)[0]
    result = np.zeros(factor.shape, order="F")
    first = result[:half, :half] = triangular_inverse(factor[:half, :half])
    second = result[half:, half:] = triangular_inverse(factor[half:, half:])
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
    if not matrix.size:
        return symmetric
    if matrix.flags.f_contiguous:
        return blas.dsyrk(weight, matrix, 1.0, symmetric, trans=1, lower=True, overwrite_c=True)
    return blas.dsyrk(weight, matrix.T, 1.0, symmetric, lower=True, overwrite_c=True)


def standardized(information: Array, sd: Array) -> Array:
    """Return I + S H S, the precision of weights in units of their prior sd."""
    result = np.multiply(information, sd, order="F")
    result *= sd[:, None]
    result.flat[:: len(sd) + 1] += 1
    return result


def add_block(symmetric: Array, start: int, block: Array, weight: Array | float) -> None:
    """Add weight x a symmetric block to a matrix, from the diagonal entry `start` on."""
    if symmetric.shape == block.shape and symmetric.flags.f_contiguous and len(block):
        # This spares a temporary matrix, which costs more than the sum.
        blas.daxpy(block.ravel("F"), symmetric.ravel("F"), a=weight)
        return
    span = slice(start, start + len(block))
    symmetric[span, span] += weight * block


def mirrored(symmetric: Array) -> Array:
    """Return a symmetric matrix with both its triangles."""
    return np.where(np.tri(len(symmetric), dtype=bool), symmetric, symmetric.T)


def semidefinite_root(matrix: Array) -> Array:
    """Return a square root of a covariance that rounding may have left slightly indefinite."""
    nudge = 1e-10 * np.abs(matrix.diagonal()).max() * np.eye(len(matrix))
    try:
        return np.tril(cholesky((matrix + nudge).copy(order="F")))
    except np.linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T

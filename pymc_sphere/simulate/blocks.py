"""The Fourier blocks of an axially symmetric covariance, and their factors.

Along equally spaced longitudes the covariance is block circulant, so a Fourier transform leaves
one Hermitian matrix C_m over the latitudes for each order m. A block and its triangular factor
both fit in one real square: the real part on and below the diagonal, and the imaginary part
transposed above it. Factoring in place then halves the memory, to 3 GB on a 0.25° grid.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pymc_sphere._batches import batches
from pymc_sphere.simulate.arguments import Covariance, evaluate
from pymc_sphere.sphere.rings import ring_lags
from pymc_sphere.sphere.sites import Array

Complex = NDArray[np.complex128]
#: Gives C_m(lat1, lat2) with shape (pair, order), for two columns of latitudes.
Spectrum = Callable[[Array, Array], Complex]

# Relative to the largest variance: the rounding in one entry of a block, and, for each latitude,
# in an eigenvalue. The second leaves room for the covariance's own arithmetic.
_ENTRY_ROUNDING = 2 * np.finfo(float).eps
_EIGENVALUE_ROUNDING = 100 * np.finfo(float).eps
_ASYMMETRY = 1e-10
# Numbers handled at a time: enough to hide Python's overhead, and few enough for the cache.
CACHED = 2**15


def ring_spectrum(cov: Covariance, n_lon: int, scale: float) -> Spectrum:
    """Return the discrete Fourier transform of `cov` over a ring, checking its symmetry."""
    lags = ring_lags(n_lon)
    opposite = lags[-np.arange(n_lon)]

    def spectrum(lat1: Array, lat2: Array) -> Complex:
        forth, back = evaluate(cov, lat1, lat2, lags), evaluate(cov, lat2, lat1, opposite)
        gap = np.abs(forth - back)
        if gap.max() > _ASYMMETRY * scale:
            pair, k = np.unravel_index(gap.argmax(), gap.shape)
            first, second = f"{lat1[pair, 0]:g}", f"{lat2[pair, 0]:g}"
            raise ValueError(
                f"cov is not symmetric: R({first}, {second}, {lags[k]:g}) is "
                f"{forth[pair, k]:.12g}, but R({second}, {first}, {opposite[k]:g}) is "
                f"{back[pair, k]:.12g}. A covariance must have R(a, b, d) = R(b, a, -d), and a "
                "period of 360 in d."
            )
        return fft.rfft(forth, norm="forward")

    return spectrum


def largest_variance(cov: Covariance, lat: Array) -> float:
    """Return the scale against which rounding is judged."""
    return float(np.abs(evaluate(cov, lat, lat, np.zeros(1))).max())


def tabulate(spectrum: Spectrum, lat: Array, orders: int) -> Array:
    """Return the packed blocks of the first `orders` orders, with shape (order, lat, lat)."""
    packed = np.empty((orders, lat.size, lat.size))
    rows, columns = np.tril_indices(lat.size)
    for run in batches(rows.size, 2 * orders, CACHED):
        i, j = rows[run], columns[run]
        values = spectrum(lat[i, None], lat[j, None])[:, :orders].T
        # The real part goes last, to keep the diagonal.
        packed[:, j, i] = values.imag
        packed[:, i, j] = values.real
    return packed


def unpack(packed: Array) -> Complex:
    """Return the lower triangles of packed blocks, or the whole of packed factors."""
    lower = np.empty(packed.shape, dtype=complex)
    lower.real, lower.imag = np.tril(packed), np.tril(packed.mT, -1)
    return lower


def factor(packed: Array, scale: float) -> Array:
    """Overwrite each packed block C with a lower triangular L such that L L* = C."""
    count, size = packed.shape[:2]
    for run in batches(count, size**2, CACHED):
        lower = _factor_batch(packed[run], run.start, scale)
        packed[run] = lower.real + np.tril(lower.imag, -1).mT
    return packed


def _factor_batch(packed: Array, first_order: int, scale: float) -> NDArray:
    size, rounding = packed.shape[1], _ENTRY_ROUNDING * scale
    felt = np.abs(packed) > rounding
    # Latitudes that an order does not reach, such as a pole, get a stand-in variance and then a
    # factor of exactly zero.
    live = np.logical_or(felt.any(axis=1), felt.any(axis=2))
    if not live.any():
        return np.zeros_like(packed)
    # Real blocks, as in any reversible model, take a quarter of the work.
    blocks = unpack(packed) if np.triu(felt, 1).any() else np.tril(packed)
    diagonal = np.einsum("mii->mi", blocks)
    diagonal[~live] = scale
    # A smooth covariance has eigenvalues that rounding alone pushes below zero. Lifting them by
    # that much is several times cheaper than finding them.
    for ridge in 0, rounding * np.sqrt(size):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(blocks + ridge * np.eye(size)) * live[..., None]
    tolerance = _EIGENVALUE_ROUNDING * size * scale
    return _factor_singular(blocks, first_order, tolerance) * live[..., None]


def _factor_singular(blocks: NDArray, first_order: int, tolerance: float) -> NDArray:
    values, vectors = np.linalg.eigh(blocks)
    if (negative := np.flatnonzero(values[:, 0] < -tolerance)).size:
        raise ValueError(
            "cov is not positive semi-definite on this grid: the Fourier block of order "
            f"{first_order + negative[0]} has the eigenvalue {values[negative[0], 0]:.3g}, where "
            f"rounding explains {-tolerance:.1g}. No field has this covariance. Change its "
            'parameters or, for an isotropic family, use distance="chordal".'
        )
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    # QR makes the root triangular, with a real diagonal, so that it packs like the others.
    return np.conj(np.linalg.qr(root.conj().mT, mode="r")).mT

"""The statistics of innovations (harmonic, time). A degree left out of the test is zero."""

import numpy as np
from scipy import linalg

from pymc_sphere.isotropy.spherical.whitening import pooled_by_degree
from pymc_sphere.sphere.sites import Array


def _largest_eigenvalue(matrix: Array) -> float:
    """Return the largest eigenvalue of X X', working on X's shorter side."""
    short = matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T
    last = [len(short) - 1] * 2
    return float(linalg.eigvalsh(short @ short.T, subset_by_index=last, check_finite=False)[0])


def tracy_widom_statistic(innovations: Array, dof: int, rng: np.random.Generator) -> float:
    """Return Sahoo's statistic, for innovations with `dof` degrees of freedom."""
    norms = np.linalg.norm(innovations, axis=1)
    kept = norms > 0
    # Johnstone's limit is for covariances: chi radii turn correlations into those of normal data.
    radii = np.sqrt(rng.chisquare(dof, np.count_nonzero(kept)))
    largest = _largest_eigenvalue(innovations[kept] * (radii / norms[kept])[:, None])
    root_n, root_p = np.sqrt(max(dof, len(radii)) - 1), np.sqrt(min(dof, len(radii)))
    scale = (root_n + root_p) * (1 / root_n + 1 / root_p) ** (1 / 3)
    return float((largest - (root_n + root_p) ** 2) / scale)


def degree_scales(innovations: Array) -> Array:
    """Return each harmonic's root mean square, pooled over its degree, as a column."""
    power = pooled_by_degree(np.vecdot(innovations, innovations)) / innovations.shape[1]
    return np.sqrt(np.where(power > 0, power, 1))[:, None]


def rotation_statistic(innovations: Array) -> float:
    """Return the largest eigenvalue of the second moments, once each degree has mean square 1."""
    return _largest_eigenvalue(innovations / degree_scales(innovations)) / innovations.shape[1]


def sign_statistic(innovations: Array, scales: Array) -> float:
    """Return the same once every time has one length, and each degree its entry in `scales`."""
    scaled = scales * innovations / degree_scales(innovations)
    signs = scaled / np.fmax(np.linalg.norm(scaled, axis=0), 1e-300)
    return _largest_eigenvalue(scales * signs / degree_scales(signs)) / signs.shape[1]

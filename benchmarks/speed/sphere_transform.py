"""The harmonic transform against dense least squares, on 73 x 96 sites and 1,800 times.

    python -m benchmarks.speed.sphere_transform

Both regress on the 2,304 harmonics up to degree 47, on one BLAS thread, with set-up included. The
dense way solves its normal equations by Cholesky's method, and only for the degrees wanted.
"""

import time
import warnings

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

import pymc_sphere as ps
from pymc_sphere.data.convention import sites_of
from pymc_sphere.sphere.areas import band_areas
from pymc_sphere.sphere.harmonics import harmonic_matrix


def ours(field, lmax):
    return ps.isotropy.harmonic_coefficients(field, lmax=lmax).values


def dense(field, lmax):
    root = np.sqrt(np.repeat(band_areas(field.lat.values), field.sizes["lon"]))
    design = harmonic_matrix(sites_of(field), 47) * root[:, None]
    wanted = linalg.cho_solve(linalg.cho_factor(design.T @ design), np.eye(48**2, (lmax + 1) ** 2))
    chain = field.values.reshape(len(field), -1) * root, design, wanted
    return np.linalg.multi_dot(chain)


def best_of(repeats, function, *arguments):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*arguments)
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "lmax=47 is above")
    field = ps.simulate.legendre_matern(lat=np.linspace(-90, 90, 73), n_lon=96, size=1800, rng=1)
    with threadpool_limits(1):
        for lmax in 10, 25, 47:
            (fast, a), (slow, b) = (best_of(5, way, field, lmax) for way in (ours, dense))
            print(
                f"lmax {lmax}: {fast:.3f} s against {slow:.2f} s, ratio {slow / fast:.1f}; "
                f"largest difference {np.abs(a - b).max():.0e}"
            )

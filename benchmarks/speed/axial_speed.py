"""Time the axial simulator against a dense Cholesky factor, and weigh a 0.25° global draw.

    python -m benchmarks.speed.axial_speed [speed | memory]

Times are CPU seconds on one BLAS thread, so other work on the machine affects them little.
"""

import argparse
import resource
import sys
import time

import numpy as np
import scipy
from scipy.linalg import blas, cholesky
from threadpoolctl import threadpool_limits

import pymc_sphere as ps

COVARIANCES = {
    "Model 1": ps.simulate.AxialCovariance(model=1),
    "Model 2": ps.simulate.AxialCovariance(model=2),
    "Model 3": ps.simulate.AxialCovariance(model=3),
    "Model 1, inverse multiquadric": ps.simulate.AxialCovariance(kernel="inverse-multiquadric"),
    "Isotropic exponential": ps.simulate.IsotropicCovariance(),
}
# Most of these matrices are singular to rounding, and have no Cholesky factor without it.
JITTER = 1e-9


def timed(function, *args, **kwargs):
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def dense_matrix(cov, lat, n_lon):
    """Evaluate each distinct entry once, and copy it into place."""
    steps = np.arange(n_lon)
    table = cov(lat[:, None], lat, steps[:, None, None] * 360 / n_lon)
    matrix = np.empty((n_lon, lat.size, n_lon, lat.size))
    for k in steps:
        matrix[k] = table[k - steps].transpose(1, 0, 2)
    matrix = matrix.reshape(n_lon * lat.size, -1)
    matrix[np.diag_indices_from(matrix)] += JITTER * table.max()
    return matrix


def dense_draw(cov, lat, n_lon):
    """Draw one field, and return the time of the factorisation alone."""
    # The transpose is in LAPACK's order, so nothing is copied.
    matrix = dense_matrix(cov, lat, n_lon).T
    seconds, lower = timed(cholesky, matrix, lower=True, overwrite_a=True, check_finite=False)
    blas.dtrmv(lower, np.random.default_rng(1).standard_normal(len(lower)), lower=True)
    return seconds


def speed():
    lat, n_lon = np.arange(-88.75, 90, 2.5), 144
    print("One field on 72 x 144, set-up included. Ours is the median of 7 runs.\n")
    print("| Covariance | Dense | Its Cholesky alone | `axial` | Ratio | To Cholesky alone |")
    print("|---|---|---|---|---|---|")
    for name, cov in COVARIANCES.items():
        dense, factoring = timed(dense_draw, cov, lat, n_lon)
        runs = [timed(ps.simulate.axial, cov, lat=lat, n_lon=n_lon, rng=1)[0] for _ in range(7)]
        ours = np.median(runs)
        print(
            f"| {name} | {dense:.1f} s | {factoring:.1f} s | {1000 * ours:.0f} ms "
            f"| {dense / ours:.0f} | {factoring / ours:.0f} |"
        )
    simulator = ps.simulate.AxialSimulator(COVARIANCES["Model 1"], lat=lat, n_lon=n_lon)
    print(f"\n1,000 more fields from kept factors: {timed(simulator.draw, 1000, rng=1)[0]:.2f} s\n")


def memory():
    lat = np.linspace(-90, 90, 721)
    print("| On 721 x 1,440 | Factoring | One draw | Peak memory of the process so far |")
    print("|---|---|---|---|")
    for name in "Model 1", "Model 3", "Isotropic exponential":
        factoring, simulator = timed(
            ps.simulate.AxialSimulator, COVARIANCES[name], lat=lat, n_lon=1440
        )
        drawing = timed(simulator.draw, rng=1)[0]
        del simulator
        # macOS counts bytes, and Linux kibibytes.
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
        print(f"| {name} | {factoring:.0f} s | {drawing:.1f} s | {peak / 1e9:.2f} GB |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", nargs="?", choices=["speed", "memory"], help="default: both")
    part = parser.parse_args().part
    print(f"Python {sys.version.split()[0]}, NumPy {np.__version__}, SciPy {scipy.__version__}\n")
    with threadpool_limits(1):
        for study in speed, memory:
            if part in (None, study.__name__):
                study()

"""Compute the symmetric t-designs in pymc_sphere/sphere/tables.

Usage: python scripts/make_designs.py [LEVEL ...]

A set that is closed under x -> -x sums every odd harmonic to zero. It is a t-design when the even
harmonics of degree 2 to t - 1 sum to zero as well. We solve those equations for one point of each
pair by damped Gauss-Newton steps, starting from a spiral. With as many unknowns as equations the
search can stall, and then it starts again with a few more points.
"""

import math
import sys

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from pymc_sphere.sphere.designs import MAX_LEVEL, strength, table_path
from pymc_sphere.sphere.harmonics import adjoint, degrees_and_orders, synthesis_gradient
from pymc_sphere.sphere.sites import Sites

TOLERANCE = 2e-13


def spiral(pairs):
    """The northern half of a Fibonacci spiral."""
    k = np.arange(pairs)
    return Sites(np.degrees(np.arcsin((k + 0.5) / pairs)), k * 180 * (3 - np.sqrt(5)) % 360)


def move(sites, step):
    east, north = sites.tangents
    step_east, step_north = step.reshape(2, -1, 1)
    return Sites.from_vectors(sites.vectors + step_east * east + step_north * north)


class Equations:
    """The even harmonic sums, each over its degree so that the Jacobian is well scaled."""

    def __init__(self, t):
        self.lmax = t - 1
        degree = degrees_and_orders(self.lmax)[0]
        self.weight = np.where((degree % 2 == 0) & (degree > 0), 1 / np.maximum(degree, 1), 0)

    def residual(self, sites):
        return self.weight * adjoint(np.ones(len(sites)), sites, self.lmax)

    def jacobian(self, sites):
        def forward(step):
            # A central difference is enough: the residual, not the Jacobian, sets the accuracy.
            h = 1e-4 / self.lmax / np.abs(step).max()
            ahead, behind = move(sites, h * step), move(sites, -h * step)
            return (self.residual(ahead) - self.residual(behind)) / (2 * h)

        def transposed(series):
            return np.concatenate(synthesis_gradient(self.weight * series, sites))

        return LinearOperator((len(self.weight), 2 * len(sites)), forward, transposed, dtype=float)


def solve(t, pairs, iterations=120):
    """Return half of a design, or None if the search stalls."""
    equations, sites = Equations(t), spiral(pairs)
    residual, damping = equations.residual(sites), 0.3 * np.sqrt(pairs)
    for _ in range(iterations):
        step = lsqr(equations.jacobian(sites), -residual, damping, 1e-4, 1e-4, iter_lim=200)[0]
        trial = move(sites, step)
        trial_residual = equations.residual(trial)
        if np.linalg.norm(trial_residual) < np.linalg.norm(residual):
            sites, residual, damping = trial, trial_residual, damping / 3
        else:
            damping *= 4
        if np.abs(adjoint(np.ones(pairs), sites, t - 1) * (equations.weight > 0)).max() < (
            TOLERANCE * pairs
        ):
            return sites
    return None


def main(levels):
    for level in levels:
        t = strength(level)
        # Two unknowns a pair, less three for a rotation, against t (t + 1) / 2 - 1 equations.
        pairs = math.ceil((t * (t + 1) / 2 + 2) / 2)
        if level >= 4:
            # A stalled search is slow to detect at this size, so start with room to spare.
            pairs += pairs // 50
        while (half := solve(t, pairs)) is None:
            print(f"level {level}: stalled with {2 * pairs} nodes", flush=True)
            pairs += max(1, pairs // 100)
        header = f"Symmetric {t}-design: x y z of one node from each of {pairs} antipodal pairs"
        np.savetxt(table_path(level), half.vectors, fmt="%.16f", header=header)
        print(f"level {level}: {2 * pairs} nodes", flush=True)


if __name__ == "__main__":
    main([int(level) for level in sys.argv[1:]] or range(MAX_LEVEL + 1))

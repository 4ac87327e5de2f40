"""The mode and the curvature of a smooth log density."""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Array

LogDensity = Callable[[Array], float]
#: Returns a log density and its gradient. It may raise LinAlgError where the density is zero.
Differentiable = Callable[[Array], tuple[float, Array]]

# The coordinates are logarithms or the like: a search this far from its start has run away.
_REACH = 25.0
# The spread to assume in a direction in which the density is flat.
_WIDEST = 2.0
# An ascent by the gradient ends when it gains less than about this.
_SETTLED = 0.002
# In a finite difference, a density of zero counts as this fall in its logarithm.
_DEEPEST = 1e4


def checked_start(log_density: LogDensity, start: Array) -> float:
    """Return the log density where a search starts, which must be finite."""
    if not np.isfinite(found := log_density(start)):
        raise ValueError(
            "The likelihood cannot be evaluated at the centre of the priors. Check that they, and "
            "any fixed values, are in the units of the data."
        )
    return found


def maximize(
    log_density: LogDensity, start: Array, size: int, *, rough: bool = False
) -> tuple[Array, bool]:
    """Find a mode of a log density of `size` observations by differences. Say if that settled.

    A `rough` search is content with a start for a chain, and bears a density that has small jumps.
    """
    best, highest = start, checked_start(log_density, start)
    if not len(start):
        return start, True

    def loss(vector: Array) -> float:
        # The line search needs finite values, and recovers sooner from tame ones.
        drop = (highest - log_density(vector)) / size
        return drop if drop < 0 else np.log1p(min(drop, 1e12))

    bounds = np.column_stack([start - _REACH, start + _REACH])
    options = {"eps": 1e-6, "ftol": 1e-4 / size, "gtol": 1e-2 / size, "maxcor": 30}
    if rough:
        options |= {"eps": 1e-3, "ftol": 0.05 / size, "gtol": 0.3 / size, "maxls": 6}
    # A restart discards stale curvature, which can stop the search early along a curved ridge.
    for _ in range(8):
        result = minimize(loss, best, method="L-BFGS-B", bounds=bounds, options=options)
        gain = -result.fun * size
        if gain > 0:
            best, highest = result.x, highest + gain
        if gain < (3 if rough else 0.01):
            return best, bool(np.abs(best - start).max() < _REACH - 1e-6)
    return best, False


def damped_step(gradient: Array, curvature: Array, reach: float) -> Array:
    """Return Newton's step, damped until it is within reach."""
    values, vectors = np.linalg.eigh(curvature)
    damping = 1e-9
    while np.abs(step := vectors @ (gradient @ vectors / (np.abs(values) + damping))).max() > reach:
        damping *= 1.5
    return step


def quadratic(log_density: LogDensity, at: Array, axes: Array) -> tuple[Array, Array]:
    """Return the gradient and the curvature, by differences along the rows of `axes`."""
    top = checked_start(log_density, at)

    def rise(step: Array) -> float:
        return max(log_density(at + step) - top, -_DEEPEST)

    up, down = np.array([[rise(axis), rise(-axis)] for axis in axes]).T
    curvature = np.diag(-up - down)
    for i, j in combinations(range(len(axes)), 2):
        curvature[i, j] = curvature[j, i] = up[i] + up[j] - rise(axes[i] + axes[j])
    back = np.linalg.inv(axes)
    return back @ (up - down) / 2, back @ curvature @ back.T


def guarded(density: Differentiable, at: Array) -> tuple[float, Array]:
    """Evaluate a density, which counts as zero wherever that fails."""
    try:
        with np.errstate(all="ignore"):
            value, gradient = density(at)
    except np.linalg.LinAlgError:
        return -np.inf, np.zeros(len(at))
    return (
        (value, gradient) if np.isfinite(value + gradient.sum()) else (-np.inf, np.zeros(len(at)))
    )


def ascend(density: Differentiable, factor: Array, start: Array, steps: int) -> Array:
    """Take about so many quasi-Newton steps toward a mode, by the density's own gradient.

    `factor` is the lower Cholesky factor of a precision that resembles the density's.
    """
    values: list[float] = []

    def place(z: Array) -> Array:
        return start + linalg.whiten(factor, z, transposed=True)

    def loss(z: Array) -> tuple[float, Array]:
        value, gradient = guarded(density, place(z))
        values.append(value)
        # The line search needs finite values, and recovers sooner from tame ones.
        drop = min(values[0] - value, 1e12) if value > -np.inf else 1e12
        rise = -linalg.whiten(factor, gradient)
        return (drop, rise) if drop < 0 else (np.log1p(drop), rise / (1 + drop))

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-7, "gtol": _SETTLED**0.5}
    return place(minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).x)


def laplace_covariance(log_density: LogDensity, mode: Array) -> Array:
    """Invert the curvature at a mode, measured over steps of about one standard deviation."""
    top, axes = log_density(mode), np.eye(len(mode))

    def drop(step: Array) -> float:
        return min(2 * top - log_density(mode + step) - log_density(mode - step), 1e6)

    steps, drops = np.full(len(mode), 0.05), np.empty(len(mode))
    for i, axis in enumerate(axes):
        for _ in range(2):
            steps[i] = min(steps[i] / np.sqrt(max(drop(steps[i] * axis), 0.01)) / 2, _WIDEST / 4)
        drops[i] = drop(steps[i] * axis)
    curvature = np.diag(drops)
    for i, j in combinations(range(len(mode)), 2):
        both = drop(steps[i] * axes[i] + steps[j] * axes[j])
        curvature[i, j] = curvature[j, i] = (both - drops[i] - drops[j]) / 2
    return inverted(curvature / np.outer(steps, steps))


def inverted(curvature: Array) -> Array:
    """Return the covariance for a curvature, which in some directions may be none."""
    eigenvalues, vectors = np.linalg.eigh(curvature)
    return vectors / np.maximum(np.abs(eigenvalues), _WIDEST**-2) @ vectors.T


def falls(log_density: LogDensity, mode: Array, covariance: Array) -> Iterator[float]:
    """Yield how far the log density has fallen, 3 sd out either way in each parameter."""
    ways, top = 3 * covariance / np.sqrt(covariance.diagonal())[:, None], log_density(mode)
    return (top - log_density(mode + way) for way in (*ways, *-ways))


def nearly_normal(log_density: LogDensity, mode: Array, covariance: Array) -> bool:
    """Say whether those are about a normal's, which are 4.5."""
    return all(2.5 < fall < 9 for fall in falls(log_density, mode, covariance))

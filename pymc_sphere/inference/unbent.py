"""A coordinate for τ along which the posterior's ridges are straight.

Other parameters trade off against the noise's variance along a line, which its logarithm bends into
a corner. So above its value at the mode, the coordinate is linear in the variance.
"""

import math
from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The softplus is 1 at the first, where the second gives half its logarithm a slope of 1.
_CORNER, _STRETCH = math.log(math.e - 1), 2 * math.e / (math.e - 1)


def _softplus(x: float) -> float:
    return max(max(x, 0) + math.log1p(math.exp(-abs(x))), 1e-300)


class Unbent:
    """Stands in for `Hyperparameters`. The mode, and the scale of τ's coordinate there, stay."""

    def __init__(self, bent: Any, mode: Array) -> None:
        self._bent, self._corners = bent, [(k, mode[k]) for k in bent.moving_only("tau")]
        self.moving_only, self.initial = bent.moving_only, self.ravel(bent.unravel(bent.initial))

    def _bend(self, vector: Array) -> tuple[Array, float]:
        """Return the model's own vector, and the log Jacobian up to a constant."""
        vector, log_jacobian = vector.copy(), 0.0
        for k, corner in self._corners:
            soft = _CORNER + _STRETCH * float(vector[k] - corner)
            log = math.log(plus := _softplus(soft))
            vector[k], log_jacobian = corner + log / 2, log_jacobian + soft - plus - log
        return vector, log_jacobian

    def __call__(self, vector: Array) -> tuple[float, Parameters]:
        """Return the log prior, Jacobian included, and the parameters."""
        own, log_jacobian = self._bend(vector)
        log_prior, parameters = self._bent(own)
        return log_prior + log_jacobian, parameters

    def slope(self, vector: Array, by: Parameters) -> Array:
        """Return the gradient of the log prior, plus a function whose own gradient is `by`."""
        slope = self._bent.slope(self._bend(vector)[0], by)
        for k, corner in self._corners:
            plus = _softplus(soft := _CORNER + _STRETCH * float(vector[k] - corner))
            rise = math.exp(soft - plus)
            slope[k] = _STRETCH * ((slope[k] / 2 - 1) * rise / plus + 1 - rise)
        return slope

    def ravel(self, point: PointType) -> Array:
        """Gather the vector from a PyMC point."""
        vector = self._bent.ravel(point)
        for k, corner in self._corners:
            plus = np.exp(2 * (vector[k] - corner))
            vector[k] = corner + (plus + np.log(-np.expm1(-plus)) - _CORNER) / _STRETCH
        return vector

    def unravel(self, vector: Array) -> PointType:
        """Split the vector into entries of a PyMC point."""
        return self._bent.unravel(self._bend(vector)[0])

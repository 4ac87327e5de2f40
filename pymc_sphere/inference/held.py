"""The hyperparameters, less those of the local variances' priors, which move apart."""

from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.inference.structure import UnsupportedModelError
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The softplus is 1 at the first, where the second gives half its logarithm a slope of 1.
_CORNER, _STRETCH = np.log(np.e - 1), 2 * np.e / (np.e - 1)


class Held:
    """Stands in for `Hyperparameters`, with η and φ held and left out of the vector."""

    def __init__(self, whole: Any, prefixes: list[str]) -> None:
        names = [prefix + name for prefix in prefixes for name in ("eta_sd", "eta_range")]
        if not whole.separate(*names):
            raise UnsupportedModelError("A local variance shares a prior with another parameter.")
        self.whole, self.normal_mean, self.varies = whole, whole.normal_mean, whole.varies
        self._free = ~np.isin(np.arange(len(whole.initial)), whole.moving_only(*names))
        self.initial, self.phi = whole.initial[self._free], whole.initial[~self._free]
        self.etas: Parameters = {}
        self._bent, self._corner = np.empty(0, np.intp), np.empty(0)
        self.rugged = self.scan = None

    def unbend(self, name: str, mode: Array) -> None:
        """Make a log sd's coordinate linear in the variance, above its value at the mode.

        Other parameters trade off against a variance along a line, which its logarithm bends into
        a corner. The mode and the scale of the coordinate there stay as they were.
        """
        start, self._bent = self.unravel(self.initial), np.array(self.moving_only(name), np.intp)
        self._corner = mode[self._bent]
        self.initial = self.ravel(start)

    def _joined(self, vector: Array, phi: Array) -> tuple[Array, float]:
        """Return the whole vector, and the log Jacobian up to a constant."""
        whole, vector = np.empty(len(self._free)), vector.copy()
        soft = _CORNER + _STRETCH * (vector[self._bent] - self._corner)
        logs = np.log(plus := np.logaddexp(0, soft))
        vector[self._bent] = self._corner + logs / 2
        whole[self._free], whole[~self._free] = vector, phi
        return whole, (soft - plus - logs).sum()

    def __call__(self, vector: Array, phi: Array | None = None) -> tuple[float, Parameters]:
        """Return the log prior, and the parameters with η. φ is the held one, unless given."""
        whole, log_jacobian = self._joined(vector, self.phi if phi is None else phi)
        log_prior, parameters = self.whole(whole)
        return log_prior + log_jacobian, parameters | self.etas

    def ravel(self, point: PointType) -> Array:
        """Gather the vector from a PyMC point, and hold the φ that is there."""
        whole = self.whole.ravel(point)
        vector, self.phi = whole[self._free], whole[~self._free]
        plus = np.exp(2 * (vector[self._bent] - self._corner))
        soft = plus + np.log(-np.expm1(-plus))
        vector[self._bent] = self._corner + (soft - _CORNER) / _STRETCH
        return vector

    def unravel(self, vector: Array) -> PointType:
        """Split the whole vector into entries of a PyMC point."""
        return self.whole.unravel(self._joined(vector, self.phi)[0])

    def moving_only(self, *names: str) -> list[int]:
        """Return the vector's positions that change the named parameters and no others."""
        return (np.cumsum(self._free) - 1)[self.whole.moving_only(*names)].tolist()

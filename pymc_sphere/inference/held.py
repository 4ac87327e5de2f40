"""The hyperparameters, less those of the local variances' priors, which move apart."""

from typing import Any

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.inference.structure import UnsupportedModelError
from pymc_sphere.inference.unbent import Unbent
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array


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
        self.rugged = self.scan = None

    def unbend(self, mode: Array) -> None:
        """Change to the coordinates of `Unbent`."""
        self.whole = Unbent(self.whole, self._joined(mode, self.phi))
        self.initial = self.whole.initial[self._free]

    def _joined(self, vector: Array, phi: Array) -> Array:
        whole = np.empty(len(self._free))
        whole[self._free], whole[~self._free] = vector, phi
        return whole

    def __call__(self, vector: Array, phi: Array | None = None) -> tuple[float, Parameters]:
        """Return the log prior, and the parameters with η. φ is the held one, unless given."""
        log_prior, parameters = self.whole(self._joined(vector, self.phi if phi is None else phi))
        return log_prior, parameters | self.etas

    def slope(self, vector: Array, by: Parameters) -> Array:
        """Return the gradient of the log prior, plus a function whose own gradient is `by`."""
        return self.whole.slope(self._joined(vector, self.phi), by)[self._free]

    def ravel(self, point: PointType) -> Array:
        """Gather the vector from a PyMC point, and hold the φ that is there."""
        whole = self.whole.ravel(point)
        self.phi = whole[~self._free]
        return whole[self._free]

    def unravel(self, vector: Array) -> PointType:
        """Split the whole vector into entries of a PyMC point."""
        return self.whole.unravel(self._joined(vector, self.phi))

    def moving_only(self, *names: str) -> list[int]:
        """Return the vector's positions that change the named parameters and no others."""
        return (np.cumsum(self._free) - 1)[self.whole.moving_only(*names)].tolist()

"""Coordinates in which the parameters' posterior is easier to explore than in the model's own."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_sphere.sphere.sites import Array

# The softplus is 1 at the first, where the second gives half its logarithm a slope of 1.
_CORNER, _STRETCH = math.log(math.e - 1), 2 * math.e / (math.e - 1)


class Coordinates:
    """The model's own unconstrained coordinates. Subclasses are changes of them."""

    def to_model(self, vector: Array) -> tuple[Array, Array | float]:
        """Return the model's own vector, and the log Jacobian up to a constant."""
        return vector, 0.0

    def from_model(self, vector: Array) -> Array:
        """Undo `to_model`."""
        return vector


class LinearVariance(Coordinates):
    """Coordinates that are linear in the noise's variance, above its value at the mode.

    Other parameters trade off against that variance along a line, which its logarithm bends into a
    corner. The mode, and the coordinates' scale there, stay. Vectors may be stacked.
    """

    def __init__(self, positions: Sequence[int], mode: Array) -> None:
        self._positions, self._corners = list(positions), mode[list(positions)]

    def to_model(self, vector: Array) -> tuple[Array, Array | float]:
        """Return the model's own vector, and the log Jacobian up to a constant."""
        soft = _CORNER + _STRETCH * (vector[..., self._positions] - self._corners)
        log = np.log(plus := np.maximum(np.logaddexp(0, soft), 1e-300))
        own = vector.copy()
        own[..., self._positions] = self._corners + log / 2
        return own, (soft - plus - log).sum(axis=-1)

    def from_model(self, vector: Array) -> Array:
        """Undo `to_model`."""
        plus, own = np.exp(2 * (vector[self._positions] - self._corners)), vector.copy()
        own[self._positions] = (
            self._corners + (plus + np.log(-np.expm1(-plus)) - _CORNER) / _STRETCH
        )
        return own

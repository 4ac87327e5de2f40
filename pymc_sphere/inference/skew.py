"""Coordinates in which skewed parameters are more nearly normal, learned with their gradients."""

from typing import NamedTuple

import numpy as np

from pymc_sphere.sphere.sites import Array

_BENDS = np.linspace(-0.8, 0.8, 9)
# The width of the bend, in standard deviations.
_WIDTH = 1.5


class Skew(NamedTuple):
    """x = centre + y + bend (√(y² + width²) - width), with the slopes 1 ± bend far out."""

    centre: Array
    width: Array
    bend: Array

    @classmethod
    def none(cls, centre: Array) -> "Skew":
        """Return a mere shift."""
        return cls(centre, np.ones(len(centre)), np.zeros(len(centre)))

    @classmethod
    def learn(cls, draws: Array, gradients: Array) -> "Skew":
        """Bend each coordinate in turn, to make the draws and their gradients most like a normal's.

        The product of their covariances' determinants is least for a normal, by Cramér and Rao.
        """
        best = cls(np.median(draws, axis=0), _WIDTH * draws.std(axis=0) + 1e-9, 0 * draws[0])
        skews = (best._replace(bend=best.bend + x) for x in _BENDS)
        each = np.array([skew.straightened(draws, gradients) for skew in skews])
        each -= each.mean(axis=2, keepdims=True)
        chosen = each[len(_BENDS) // 2]
        for k in np.tile(np.arange(draws.shape[1]), 2):
            trials = np.where(np.arange(draws.shape[1]) == k, each, chosen)
            logs = np.linalg.slogdet(trials.mT @ trials)[1].sum(axis=1)
            # A bend must gain more than it would by chance.
            pick = np.argmin(logs + 10 / len(draws) * np.abs(_BENDS))
            best.bend[k], chosen = _BENDS[pick], trials[pick]
        return best

    def bent(self, y: Array) -> tuple[Array, Array, Array]:
        """Return x, its derivative, and the derivative of that one's logarithm."""
        root = np.hypot(y, self.width)
        slope = 1 + self.bend * y / root
        x = self.centre + y + self.bend * (root - self.width)
        return x, slope, self.bend * self.width**2 / root**3 / slope

    def straight(self, x: Array) -> Array:
        """Return y."""
        shifted, left = x - self.centre + self.bend * self.width, 1 - self.bend**2
        return (shifted - self.bend * np.sqrt(shifted**2 + left * self.width**2)) / left

    def straightened(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Return y, and the gradient of its log density from that of x's."""
        _, slope, turn = self.bent(y := self.straight(x))
        return y, slope * gradient + turn

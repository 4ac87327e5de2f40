"""The hyperparameters of a model with t noise, with the observations' weights held.

What is held is each log weight's distance from its prior mean, in prior standard deviations. The
weights then follow ν, which they would otherwise pin down.
"""

from typing import Any

import numpy as np
from scipy.special import digamma, gammaln, zeta

from pymc_sphere.solvers.regression import WEIGHTS, Parameters
from pymc_sphere.sphere.sites import Array

_NUDGE = 1e-5


def _moments(nu: float) -> tuple[float, float]:
    return np.log(nu / 2) - digamma(nu / 2), np.sqrt(zeta(2, nu / 2))


class Weighted:
    """Stands in for `Hyperparameters`. Until weights are held, they are all 1."""

    def __init__(self, whole: Any) -> None:
        self._whole, self._known = whole, dict[float, tuple[float, Array]]()
        self._scores: Array | None = None
        for name in "normal_mean", "initial", "rugged", "hints", "scan":
            setattr(self, name, getattr(whole, name))
        for name in "ravel", "unravel", "placed", "moving_only", "separate", "varies":
            setattr(self, name, getattr(whole, name))

    def hold(self, weights: Array | None, nu: Any = None) -> None:
        """Take up weights, which go with this ν."""
        centre, sd = _moments(float(nu or 1))
        self._scores, self._known = None if weights is None else (np.log(weights) - centre) / sd, {}

    def __call__(self, vector: Array) -> tuple[float, Parameters]:
        """Return the log prior, with that of what is held, and the parameters with the weights."""
        log_prior, parameters = self._whole(vector)
        if self._scores is None:
            return log_prior, parameters
        density, weights = self._at(float(parameters["noise_nu"]))
        return log_prior + density, parameters | {WEIGHTS: weights}

    def _at(self, nu: float) -> tuple[float, Array]:
        assert self._scores is not None
        if nu not in self._known:
            with np.errstate(all="ignore"):
                (centre, sd), half = _moments(nu), np.float64(nu / 2)
                weights = np.exp(logs := centre + sd * self._scores)
                each = half * np.log(half) - gammaln(half) + np.log(sd)
                density = logs.size * each - half * np.sum(logs + 1 / weights)
            self._known = dict([*list(self._known.items())[-3:], (nu, (density, weights))])
        return self._known[nu]

    def slope(self, vector: Array, by: Parameters) -> Array:
        """Do as `Hyperparameters` does, with the weights following ν."""
        own = {name: gradient for name, gradient in by.items() if name != WEIGHTS}
        if WEIGHTS in by:
            nu = float(self._whole(vector)[1]["noise_nu"])
            ends = (self._at(nu * (1 + step)) for step in (_NUDGE, -_NUDGE))
            above, below = (density + np.vdot(by[WEIGHTS], weights) for density, weights in ends)
            own["noise_nu"] = (above - below) / np.float64(2 * _NUDGE * nu)
        return self._whole.slope(vector, own)

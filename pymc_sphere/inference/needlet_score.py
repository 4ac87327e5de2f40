"""How the mixing weights displace the mode of the other parameters.

The score of the collapsed likelihood at one fixed point is a function of the weights alone, so a
sampler may centre its moves on a Newton step from there. Only the sampler's speed depends on it.

This is the score of the likelihood's quadratic form, which is that of the joint density of z and c
at the mean of c. The determinant's part costs an inverse, and hardly changes with the weights.
"""

from typing import Any

import numpy as np
from scipy.linalg import blas

from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.needlet_forms import Form, less_mean
from pymc_sphere.inference.needlet_likelihood import gaussian_counterpart
from pymc_sphere.inference.regression import Parameters
from pymc_sphere.sphere.basis import multiply
from pymc_sphere.sphere.sites import Array

_STEP = 1e-4


class _GroupScore:
    """The gradient of the data's log density given c, for the replicates of one group."""

    def __init__(self, part: Form, points: list[Parameters], shift: Array) -> None:
        """`points` are the fixed point, and then a small step along each coordinate."""
        self.part, self._size = part, len(points) - 1
        part.pin(points[0]["eta"])

        def terms(at: Parameters) -> list[Array]:
            gram, right = part.design.normal_equations(at["eta"])
            return [term / (_STEP * at["tau"] ** 2) for term in (gram, less_mean(right, shift))]

        base = terms(points[0])
        self._slopes = {
            k: [new - old for new, old in zip(terms(at), base, strict=True)]
            for k, at in enumerate(points[1:])
            if any(np.any(at[name] != points[0][name]) for name in ("eta", "tau"))
        }

    def __call__(self, coefficients: Array) -> Array:
        score = np.zeros(self._size)
        for t, a in enumerate(multiply(self.part.blocks, coefficients)):
            for k, (gram, right) in self._slopes.items():
                score[k] += a @ blas.dsymv(-0.5, gram, a, 1.0, right[:, t], lower=True)
        return score


class WeightScore:
    """The part of the score at `vector` that depends on the mixing weights."""

    def __init__(self, marginal: Marginal, vector: Array) -> None:
        state, self._likelihood = marginal.posterior(vector), marginal.likelihood
        self._at = state.parameters
        self._mean = state.parameters["mean"] if state.mean is None else state.mean.centre
        nearby = vector + _STEP * np.eye(len(vector) + 1, len(vector), k=-1)
        points = [marginal.hyperparameters(at)[1] for at in nearby]
        scales = np.log([gaussian_counterpart(at)["sigma"] for at in points])
        self._sigma_slope = (scales[1:] - scales[0]) / _STEP
        shift = self._mean - self._likelihood.data.rough
        self._groups = [_GroupScore(part, points, shift) for part in self._likelihood.groups]

    def __call__(self, condition: Any) -> Array:
        """Return the score for the weights that `condition` gives."""
        likelihood, at, weights = self._likelihood, self._at, condition(self._at)
        try:
            c = likelihood.draw(likelihood.solve(at, weights), at, weights, self._mean, None)
        except np.linalg.LinAlgError:
            return np.zeros(len(self._sigma_slope))
        squares = np.bincount(likelihood.basis.level_index, (c**2 / weights).sum(axis=0))
        score = self._sigma_slope @ (squares / at["sigma"] ** 2)
        return score + sum(group(c[group.part.group.replicates]) for group in self._groups)

"""How the mixing weights displace the mode of the other parameters.

The score of the collapsed likelihood at one fixed point is a function of the weights alone, so a
sampler may centre its moves on a Newton step from there. Only the sampler's speed depends on it.

This is the score of the likelihood's quadratic form, which is that of the joint density of z and c
at the mean of c. The determinant's part costs an inverse, and hardly changes with the weights.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.linalg import blas

from pymc_sphere.engine.likelihood import BasisLikelihood
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.solvers.low_rank import Form, variances
from pymc_sphere.solvers.regression import Parameters, less_mean
from pymc_sphere.sphere.basis import multiply
from pymc_sphere.sphere.sites import Array

_STEP = 1e-4


class _GroupScore:
    """The gradient of the data's log density given c, for the replicates of one group."""

    def __init__(self, form: Form, points: list[Parameters], shift: Array) -> None:
        """`points` are the fixed point, and then a small step along each coordinate."""
        self.form, self._size, design = form, len(points) - 1, form.design
        form.pin(points[0])

        def terms(at: Parameters) -> list[Array]:
            gram, right, *_ = design.normal_equations(at)
            noise = design.noise(at) ** 2
            return [term / (_STEP * noise) for term in (gram, less_mean(right, shift))]

        base = terms(points[0])
        self._derivatives = {
            k: [new - old for new, old in zip(terms(at), base, strict=True)]
            for k, at in enumerate(points[1:])
            if any(np.any(at.get(name) != points[0].get(name)) for name in (*design.shaping, "tau"))
        }

    def __call__(self, coefficients: Array) -> Array:
        score = np.zeros(self._size)
        for t, a in enumerate(multiply(self.form.prior.blocks, coefficients)):
            for k, (gram, right) in self._derivatives.items():
                score[k] += a @ blas.dsymv(-0.5, gram, a, 1.0, right[:, t], lower=True)
        return score


class WeightScore:
    """The part of the score at `vector` that depends on the mixing weights."""

    def __init__(self, marginal: Marginal, vector: Array) -> None:
        self._likelihood = cast(BasisLikelihood, marginal.likelihood)
        state = marginal.evaluate(vector)
        self._at = state.parameters
        self._mean = state.mean.centre
        nearby = vector + _STEP * np.eye(len(vector) + 1, len(vector), k=-1)
        points = [marginal.hyper(at)[1] for at in nearby]
        log_sd = np.log([variances(self._likelihood.bases.spreads(at))[0] for at in points]) / 2
        self._log_sd_gradient = (log_sd[1:] - log_sd[0]) / _STEP
        shift = self._mean - self._likelihood.data.rough
        self._groups = [_GroupScore(form, points, shift) for form in self._likelihood.forms]

    def __call__(self, condition: Callable[[Parameters], Parameters]) -> Array:
        """Return the score for the weights that `condition` gives."""
        likelihood, at = self._likelihood, self._at | condition(self._at)
        try:
            c, variance = likelihood.coefficients(likelihood.solve(at), at, self._mean, None)
        except np.linalg.LinAlgError:
            return np.zeros(len(self._log_sd_gradient))
        score = self._log_sd_gradient @ (c**2 / variance).sum(axis=0)
        return score + sum(group(c[group.form.group.replicates]) for group in self._groups)

"""Moving the weights of the needlets over a region, with their coefficients integrated out.

Needlets overlap, so a sharp feature can belong to any of several. Drawn in turn, a large
coefficient and its large weight hold each other up, and the feature seldom changes hands.
"""

from typing import Any, Self

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.low_rank import Form
from pymc_sphere.solvers.noise_weights import move_dense_weights
from pymc_sphere.solvers.regression import Parameters, less_mean
from pymc_sphere.sphere.basis import multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array

# A needlet counts if the sites see this share of what they see of its level's best.
_SEEN = 0.01
# The cost grows with the cube of their number.
_MOST = 600


class RegionalMoves:
    """One group's needlets that its sites see, given the coefficients of all the others."""

    def __init__(self, form: Form, chosen: Any, cross: Array, right: Array) -> None:
        self._form, self._chosen, self._cross, self._right = form, chosen, cross, right
        self._gram = cross[:, chosen]

    @classmethod
    def of(cls, form: Form, parameters: Parameters) -> Self | None:
        """Prepare for a design that stays fixed, unless its sites see too many of the needlets."""
        (lower, right, *_), blocks = form.design.normal_equations(parameters), form.prior.blocks
        gram = linalg.mirrored(lower)
        seen = [np.sum(m * (gram[rows, rows] @ m), axis=0) for rows, _, m in blocks]
        counted = np.concatenate([x > _SEEN * x.max() for x in seen])
        if not 0 < counted.sum() <= min(_MOST, len(counted) / 2):
            return None
        chosen = np.flatnonzero(counted)
        rows = multiply(blocks, 1.0 * (chosen[:, None] == np.arange(len(counted))))
        return cls(form, chosen, multiply_transposed(blocks, rows @ gram), rows @ right)

    def __call__(
        self, c: Array, weights: Array, prior: tuple, shift: Array, at: Parameters, rng: Any
    ) -> None:
        """Overwrite `c`, of shape (replicate, needlet), by way of new weights.

        `prior` holds each needlet's σ and ν.
        """
        chosen, noise = self._chosen, self._form.design.noise(at) ** 2
        pairs = zip(self._form.group.replicates, less_mean(self._right, shift).T, strict=True)
        scale, nu = (values[chosen] for values in prior)
        gram = self._gram * np.outer(scale, scale) / noise
        for t, right in pairs:
            right = scale * (right - self._cross @ c[t] + self._gram @ c[t, chosen]) / noise
            # The estimates of c / σ are like data whose noise has the variances w.
            w = weights[t, chosen]
            covariance = linalg.mirrored(linalg.inverse(_factor(gram, w)))
            precision = np.diag(1 / w) - covariance / np.outer(w, w)
            ones, solved = np.ones(len(w)), covariance @ right / w
            factor = _factor(gram, move_dense_weights(precision, solved, ones, w, nu, rng))
            drawn = linalg.whiten(factor, right) + rng.standard_normal(len(w))
            c[t, chosen] = scale * linalg.whiten(factor, drawn, transposed=True)


def _factor(gram: Array, weights: Array) -> Array:
    return linalg.cholesky((gram + np.diag(1 / weights)).T)

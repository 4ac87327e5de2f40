"""Covariances that are written out in full, or as their diagonal."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.noise_weights import move_dense_weights
from pymc_sphere.solvers.regression import Gradients, Sequential
from pymc_sphere.sphere.sites import Array

#: The share of a site's variance that is added to it, so that the error of a tabulated
#: correlation cannot make a matrix indefinite.
JITTER = 1e-8


class DiagonalFactor:
    """Independent values, with these standard deviations."""

    def __init__(self, sd: Array) -> None:
        self._sd = sd

    def whiten(self, columns: Array) -> tuple[Array, float]:
        """Return the standardised columns, and the log determinant."""
        return columns / self._sd[:, None], 2 * np.log(self._sd).sum()

    def precision(self, columns: Array) -> tuple[Array, Array]:
        """Return the inverse times the columns, and its diagonal."""
        return columns / self._sd[:, None] ** 2, self._sd**-2.0

    def solver(self) -> Callable[[Array], Array]:
        """Prepare to apply the inverse many times."""
        return lambda columns: self.precision(columns)[0]

    def gradients(self, columns: Array) -> Gradients:
        """Differentiate the log density of independent columns."""
        (solved, diagonal), count = self.precision(columns), columns.shape[1]
        log_density = -np.vdot(columns, solved) / 2 - count * np.log(self._sd).sum()
        by_diagonal = (np.vecdot(solved, solved) - count * diagonal) / 2
        return Gradients(log_density, -solved, np.empty((0, len(columns))), by_diagonal, None)

    def move_weights(
        self, residuals: Array, noise: Array, weights: Array, nu: float, rng: np.random.Generator
    ) -> Array:
        """Draw the weights of t noise, whose variance is `noise` for a weight of 1."""
        return (nu + residuals**2 / noise) / rng.chisquare(nu + 1, len(noise))


class DenseFactor(Sequential):
    """The Cholesky factor of a matrix, which it overwrites. It is the `terms` plus noise."""

    def __init__(self, matrix: Array, terms: Sequence[Array] = ()) -> None:
        self._lower, self._terms = linalg.cholesky(matrix), terms

    def conditionals(self, columns: Array) -> tuple[Array, Array]:
        """Return L⁻¹ times the columns, and the log of L's diagonal."""
        return linalg.whiten(self._lower, columns), np.log(self._lower.diagonal())

    def precision(self, columns: Array) -> tuple[Array, Array]:
        """Return the inverse times the columns, and its diagonal."""
        return linalg.solve(self._lower, columns), linalg.inverse(self._lower).diagonal()

    def solver(self) -> Callable[[Array], Array]:
        """Prepare to apply the inverse many times."""
        return partial(linalg.solve, self._lower)

    def move_weights(self, residuals: Array, *others: Any) -> Array:
        """Move the weights of t noise, as `DiagonalFactor` does."""
        lower = np.tril(linalg.inverse(self._lower))
        return move_dense_weights(lower + np.tril(lower, -1).T, residuals, *others)

    def gradients(self, columns: Array) -> Gradients:
        """Differentiate the log density of independent columns."""
        solved, count = linalg.solve(self._lower, columns), columns.shape[1]
        lower = np.tril(linalg.inverse(self._lower))
        twice = solved @ solved.T - count * (lower + np.tril(lower, -1).T)
        log_density = -(np.vdot(columns, solved) + count * linalg.log_determinant(self._lower)) / 2
        by_terms = np.array([np.vecdot(twice, term) for term in self._terms])
        return Gradients(float(log_density), -solved, by_terms, twice.diagonal() / 2, twice / 2)

    def sensitivities(self, column: Array, term: int, noise: Array) -> list[Any]:
        """Differentiate each conditional mean, over its sd, and log sd, in a term's log scales."""
        rows = linalg.whiten(self._lower, np.eye(len(column)))
        moved, white = rows @ self._terms[term] + rows * noise, (rows @ column)[:, None]
        solved, scaled = (np.cumsum(white * x, axis=0) - white * x for x in (rows, moved))
        return [rows * scaled + solved * moved, rows * moved]

"""The likelihood of a sum of terms, with every field integrated out.

The kernel terms and the noise have one covariance R. Whitened by it, the basis terms are a
regression with independent noise, whose normal equations change only when R or a profile does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_sphere.engine.basis import Bases, BasisMatrix
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.dense import DiagonalFactor
from pymc_sphere.solvers.low_rank import Design, Form, Inverse, NormalEquations, variances
from pymc_sphere.solvers.regression import (
    Factor,
    Group,
    Index,
    Likelihood,
    Parameters,
    Regression,
    Sequential,
    Solved,
    less_mean,
)
from pymc_sphere.sphere.sites import Array

#: Factors R among the sites that are present.
Factoring = Callable[[Parameters, Index], Any]


class KernelLikelihood(Likelihood):
    """The likelihood without basis terms, with one factor for replicates that share their sites."""

    def __init__(self, data: Regression, factor: Factoring) -> None:
        self.data, self._factor = data, factor

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        log_determinant, moments, parts = 0.0, [], []
        for group in self.data.groups:
            factor: Sequential = self._factor(group.own(parameters), group.present)
            parts.append(factor.conditionals(group.columns))
            log_determinant += 2 * len(group.replicates) * parts[-1][1].sum()
            moments.append(group.moments(parts[-1][0]))
        return Solved(log_determinant, np.sum(moments, axis=0), parts)

    def sequential(self, varies: Callable[[str], bool]) -> bool:
        """Each solver's factor takes the sites in turn."""
        return True

    def conditionals(self, solved: Solved, mean: Array) -> tuple[Array, Array]:
        """Return each value's error given the earlier ones, over its sd, and the log of that."""
        errors = [less_mean(whitened, mean - self.data.rough) for whitened, _ in solved.factors]
        logs = [np.repeat(x[1], z.shape[1]) for x, z in zip(solved.factors, errors, strict=True)]
        return np.concatenate(errors, axis=None), np.concatenate(logs)

    def precision(
        self, parameters: Parameters, residuals: Array, wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        weighted, diagonal = np.ones((2, *residuals.shape))
        for group in self.data.groups:
            own = np.ix_(group.replicates, group.present)
            factor = self._factor(group.own(parameters), group.present)
            solved, diagonal[own] = factor.precision(residuals[own].T)
            weighted[own] = solved.T
        return weighted, diagonal


class WhitenedDesign(Design):
    """Any basis terms beside any R. Without a `factor`, the noise has one variance."""

    def __init__(
        self, group: Group, matrix: BasisMatrix, factor: Factoring | None, shaping: tuple[str, ...]
    ) -> None:
        self.group, self._matrix, self._factoring, self.shaping = group, matrix, factor, shaping

    def _factor(self, parameters: Parameters) -> Factor:
        if self._factoring is None:
            return DiagonalFactor(np.ones(len(self.group.present)))
        return self._factoring(self.group.own(parameters), self.group.present)

    def noise(self, parameters: Parameters) -> Array | float:
        """Return τ, unless R holds all the noise."""
        return parameters["tau"] if self._factoring is None else 1.0

    def normal_equations(self, parameters: Parameters) -> NormalEquations:
        """Project the data."""
        columns, count = self._matrix(parameters, self.group.columns), self.group.columns.shape[1]
        whitened, log_determinant = self._factor(parameters).whiten(columns)
        gram, total = linalg.gram(whitened), self.group.moments(whitened[:, :count])
        own = np.asfortranarray(gram[count:, count:])
        return NormalEquations(own, gram[count:, :count].copy(), total, log_determinant)

    def inverse(self, parameters: Parameters, residuals: Array) -> Inverse:
        """Solve with R."""
        solved, diagonal = self._factor(parameters).precision(self._matrix(parameters, residuals.T))
        weighted, rows = np.hsplit(solved, [len(residuals)])
        return Inverse(weighted.T, diagonal, [(slice(None), rows)], rows.dot)


class BasisLikelihood(Likelihood):
    """The likelihood with basis terms, given any mixing weights among the parameters."""

    def __init__(self, data: Regression, bases: Bases, forms: list[Form]) -> None:
        self.data, self.bases, self.forms = data, bases, forms
        self.shaping = forms[0].design.shaping

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        parts = [
            form.solve(parameters, self.bases.spreads(parameters, form.group.replicates))
            for form in self.forms
        ]
        log_determinant = sum(part.log_determinant for part in parts)
        return Solved(log_determinant, np.sum([part.moments for part in parts], axis=0), parts)

    def coefficients(
        self, solved: Solved, parameters: Parameters, mean: Array, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """Draw c given all else, with shape (replicate, coefficient), and give its variance V.

        Without an `rng`, c is its mean.
        """
        variance, shift = variances(self.bases.spreads(parameters)), mean - self.data.rough
        drawn = np.empty((len(self.data.values), variance.shape[1]))
        for form, factored in zip(self.forms, solved.factors, strict=True):
            own = variance if len(variance) == 1 else variance[form.group.replicates]
            tau = form.design.noise(parameters)
            drawn[form.group.replicates] = form.draw(factored, own, tau, shift, rng)
        return drawn, variance

    def draw(
        self, solved: Solved, parameters: Parameters, mean: Array, rng: np.random.Generator | None
    ) -> dict[str, Array]:
        """Draw each term's standardised coefficients, by their name in the model."""
        drawn, variance = self.coefficients(solved, parameters, mean, rng)
        pairs = zip(self.bases, self.bases.split(drawn / np.sqrt(variance)), strict=True)
        return {part.prefix + "c_raw": raw for part, raw in pairs}

    def precision(
        self, parameters: Parameters, residuals: Array, wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        weighted, diagonal = np.ones((2, *residuals.shape))
        for form, solved in zip(self.forms, self.solve(parameters).factors, strict=True):
            own = np.ix_(form.group.replicates, form.group.present)
            weighted[own], diagonal[own] = form.precision(solved, parameters, residuals[own])
        return weighted, diagonal

"""`noise_formula`: covariates on the logarithm of a family's noise or dispersion."""

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.formulas import rank
from pymc_sphere.engine.formulas.design import Design
from pymc_sphere.engine.formulas.parsing import Formula, parse
from pymc_sphere.engine.priors import Scope, Tensor
from pymc_sphere.sphere.sites import Array

#: The name of the coefficients.
NOISE_BETA = "noise_beta"
# The prior sd of the change in the logarithm, for one sd of a column.
_PRIOR_SD = 1.0


def noise_terms(text: str | None) -> Formula:
    """Read the option. Each coefficient is a parameter, so there can be only a few."""
    formula = parse(text, "noise_formula")
    if penalised := [term.title for term in formula.stems]:
        raise ValueError(
            f"noise_formula takes no smooths or groups, and has {penalised[0]}. Write bs(x, df=4) "
            "for a curve, and C(name) for categories."
        )
    if text is not None and not formula.terms:
        raise ValueError(f"noise_formula={text!r} names no covariate. Leave it out.")
    # The family's own parameter is the intercept.
    return formula._replace(intercept=True)


class NoiseColumns:
    """The columns. They are zero for each factor's first level, and for the mean of any number."""

    def __init__(self, text: str, fitted: Rows, positions: NDArray) -> None:
        self.design = Design(noise_terms(text), fitted, positions, "noise_formula")
        columns, blocks = self.design(fitted), self.design.fixed
        rank.refuse_constants(columns, self.design.labels, "noise_formula")
        owners = [repr(block.term.title) for block in blocks for _ in block.labels]
        rank.refuse_repeats(
            rank.repeats(columns - columns.mean(axis=0), owners, 0), "noise_formula"
        )
        numeric = [len(x.factors) < len(x.term.factors) for x in blocks for _ in x.labels]
        self._centre, self._spread = columns.mean(axis=0) * numeric, columns.std(axis=0)
        # A rare level has a small sd, which is no reason to expect a vast change.
        self._spread[~np.array(numeric)] = 0.5

    def __call__(self, rows: Rows) -> Array:
        """Return them. Rows that were given none of the covariates have zeros."""
        if not set(self.design.formula.names) <= set(rows.covariates):
            return np.zeros((len(rows), len(self._centre)))
        return rows.derived(self, self._at)

    def _at(self, rows: Rows) -> Array:
        return self.design(rows) - self._centre

    def declare(self, scope: Scope) -> Tensor:
        """Declare the coefficients. Samplers move them on a unit scale."""
        dims = (scope.dim("noise_term", self.design.labels),)
        if scope.replaced(NOISE_BETA):
            return scope.parameter(NOISE_BETA, None, dims)
        raw = pm.Normal(f"{scope.prefix}{NOISE_BETA}_raw", shape=scope.shape(dims), dims=dims)
        return pm.Deterministic(
            scope.prefix + NOISE_BETA, raw * (_PRIOR_SD / self._spread), dims=dims
        )

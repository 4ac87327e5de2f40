"""A formula's columns: those of its fixed terms, of its smooths, and of its groups."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import listing, refuse_rows
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.formulas.curves import BSplines, Polynomials, Wiggles
from pymc_sphere.engine.formulas.parsing import Expression, Formula, Product
from pymc_sphere.engine.formulas.values import Levels, Values
from pymc_sphere.sphere.sites import Array

_CURVES: dict[str, Any] = {"poly": Polynomials, "bs": BSplines, "s": Wiggles}


class _Coding(NamedTuple):
    """One factor's columns."""

    labels: list[str]
    at: Callable[[Rows], Array]
    levels: Levels | None = None


def _numbers(values: Values, expression: Expression, curve: Callable | None, rows: Rows) -> Array:
    numbers = values.numbers(expression, rows)
    return numbers[:, None] if curve is None else curve(numbers)


def _indicators(levels: Levels, kept: list[int], rows: Rows) -> Array:
    return levels.indicators(rows)[:, kept]


class Columns:
    """A term's columns: the products of those of its factors."""

    def __init__(self, term: Product, codings: Sequence[_Coding], skipped: int = 0) -> None:
        """Leave out the first few, as `skipped`, if other terms make them up."""
        self.term, self._codings, self._skipped = term, codings, skipped
        self.labels = [":".join(x) for x in product(*(x.labels for x in codings))][skipped:]
        self.factors = [x.levels for x in codings if x.levels]

    def __call__(self, rows: Rows) -> Array:
        """Return them at some points."""
        columns = np.ones((len(rows), 1))
        for own in (coding.at(rows) for coding in self._codings):
            width = columns.shape[1] * own.shape[1]
            columns = (columns[:, :, None] * own[:, None]).reshape(len(rows), width)
        return columns[:, self._skipped :]


class Groups:
    """A coefficient for each group. It multiplies the term's factors, if there are any."""

    def __init__(self, term: Product, values: Values) -> None:
        self.term, self.levels = term, Levels(values, term.groups)
        self.labels = self.levels.labels
        codings = [_Coding([x.text], partial(_numbers, values, x, None)) for x in term.factors]
        self._factors = Columns(term, codings)

    def multiplier(self, rows: Rows) -> Array:
        """Return what each row's coefficient multiplies."""
        return self._factors(rows)[:, 0]

    def sparse(self, rows: Rows) -> csr_array:
        """Return a column for each fitted group. A row of another group has zeros."""
        known = np.flatnonzero((codes := self.levels.codes(rows)) >= 0)
        entries = self.multiplier(rows)[known], (known, codes[known])
        return csr_array(entries, (len(rows), len(self.labels)))

    def __call__(self, rows: Rows) -> Array:
        """Return the same as an array."""
        return self.sparse(rows).toarray()


class Design:
    """A formula at work. The fitted rows give it its categories, knots, centres and scales."""

    def __init__(
        self,
        formula: Formula,
        fitted: Rows,
        positions: NDArray | None = None,
        option: str = "formula",
    ) -> None:
        """Errors name the `option`, and count the rows by their `positions` in the field."""
        self.formula, self.values = formula, Values(fitted)
        self._expressions = list(
            dict.fromkeys(x for term in formula.terms for y in term for x in y)
        )
        for expression in self._expressions:
            wrong = np.flatnonzero(self.values.undefined(expression, fitted))
            refuse_rows(
                wrong if positions is None else positions[wrong],
                f"The term {expression.text} of {option} is not finite",
                "Correct its covariate there, set the field to NaN, or use another transform.",
            )
        fixed = [term for term in formula.terms if not term.groups]
        # A smooth has a straight part, which a term for the same line would repeat.
        straight = {frozenset(map(_straight, x.factors)): x for x in sorted(fixed, key=_is_smooth)}
        self._present = {*straight, *(frozenset(x.factors) for x in fixed)}
        self._present |= {frozenset()} if formula.intercept else set()
        self.fixed = [self._columns(x, False) for x in fixed if x in straight.values()]
        #: The terms whose coefficients share a learned variance, by the stem of their variables.
        self.penalised: dict[str, Any] = {
            stem: Groups(term, self.values) if term.groups else self._columns(term, True)
            for term, stem in formula.stems.items()
        }
        self.labels = [label for block in self.fixed for label in block.labels]

    def _columns(self, term: Product, wiggly: bool) -> Columns:
        """Code a term's factors. One loses a level if the term without it is there too, as in R."""
        factors = term.factors if wiggly else tuple(map(_straight, term.factors))
        whole = [frozenset(factors) - {x} not in self._present for x in factors]
        codings = [self._coding(x, full) for x, full in zip(factors, whole, strict=True)]
        constant = all(whole) and all(x.levels for x in codings)
        repeats = constant and frozenset() in self._present
        self._present |= {frozenset()} if constant else set()
        return Columns(term, codings, int(repeats))

    def _coding(self, expression: Expression, whole: bool) -> _Coding:
        values, (text, function, _, option) = self.values, expression
        if values.is_factor(expression):
            levels = Levels(values, [expression])
            if len(labels := levels.labels) == 1:
                raise ValueError(
                    f"The covariates {[levels.title]} are the same at every site. Leave them out."
                )
            if (reference := labels[0] if option is None else as_text(option)) not in labels:
                raise ValueError(f"In {text}, ref must be one of {listing(labels)}.")
            kept = [k for k, label in enumerate(labels) if whole or label != reference]
            named = [f"{levels.title}={labels[k]}" for k in kept]
            return _Coding(named, partial(_indicators, levels, kept), levels)
        if function not in _CURVES:
            return _Coding([text], partial(_numbers, values, expression, None))
        numbers = values.numbers(expression, values.fitted)
        if (count := len(np.unique(numbers))) <= (2 if function == "s" else option):
            raise ValueError(
                f"{text} has too many columns for the {count} values of its covariate. Write "
                f"C({expression.arguments[0].text}) instead."
            )
        curve = _CURVES[function](numbers, option)
        labels = [f"{text}[{k + 1}]" for k in range(curve.size)]
        return _Coding(labels, partial(_numbers, values, expression, curve))

    def __call__(self, rows: Rows) -> Array:
        """Return the fixed terms' columns at some points."""
        return np.hstack([np.empty((len(rows), 0)), *(block(rows) for block in self.fixed)])

    @property
    def factors(self) -> list[Levels]:
        """The categories that have fixed effects, and so can have no new level."""
        return [levels for block in self.fixed for levels in block.factors]

    def undefined(self, rows: Rows) -> dict[str, NDArray[np.bool_]]:
        """Mark where each expression is not finite, if the points have its coordinates."""
        known = {"lat", "lon", *rows.covariates}
        return {
            x.text: self.values.undefined(x, rows)
            for x in self._expressions
            if set(x.names) <= known
        }


def _is_smooth(term: Product) -> bool:
    return term.smooth is not None


def _straight(expression: Expression) -> Expression:
    return expression.arguments[0] if expression.function == "s" else expression

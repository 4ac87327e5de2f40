"""The value of a formula's expression at any rows: numbers, or the levels of a factor."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_sphere.data.clock import written
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import listing
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.formulas.parsing import CONSTANT, ELEMENTARY, NAME, Expression
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

_OPERATORS = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_FUNCTIONS = _OPERATORS | {name: getattr(np, name) for name in ELEMENTARY}


class Values:
    """Evaluates expressions. Any centre or scale is that of the `fitted` rows."""

    def __init__(self, fitted: Rows) -> None:
        self.fitted, self._moments = fitted, dict[Expression, tuple[float, float]]()

    def __call__(self, expression: Expression, rows: Rows) -> NDArray:
        """Return numbers or labels. A number is not finite where the expression is undefined."""
        text, function, arguments, _ = expression
        if function == NAME:
            return self._coordinate(text, rows)
        if function == CONSTANT:
            return np.full(len(rows), arguments[0], object if _is_text(arguments[0]) else float)
        if function in ("I", "C"):
            return self(arguments[0], rows)
        if function in ("==", "!="):
            first, second = (self(x, rows) for x in arguments)
            if first.dtype != second.dtype:
                first, second = _texts(first), _texts(second)
            return ((first == second) == (function == "==")).astype(float)
        numbers = [self.numbers(x, rows) for x in arguments]
        with np.errstate(all="ignore"):
            if function in ("center", "scale"):
                mean, sd = self.moments(arguments[0])
                return (numbers[0] - mean) / (sd if function == "scale" else 1)
            if function not in _FUNCTIONS:  # An expansion starts from its argument.
                return numbers[0]
            signed = len(numbers) == 1 and function in _OPERATORS
            operands: list[Any] = [0.0, *numbers] if signed else numbers
            return _FUNCTIONS[function](*operands).astype(float)

    def numbers(self, expression: Expression, rows: Rows) -> Array:
        """Return the same, and refuse labels."""
        if (values := self(expression, rows)).dtype.kind != "f":
            raise ValueError(
                f"The covariate {expression.text!r} must hold numbers here, but has labels such as "
                f"{str(values[0])!r}. Only a factor or a group takes categories, and only if it "
                "was fitted with them."
            )
        return values

    def moments(self, expression: Expression) -> tuple[float, float]:
        """Return the mean and the sd over the fitted rows."""
        if expression not in self._moments:
            values = self.numbers(expression, self.fitted)
            finite = values[np.isfinite(values)]
            self._moments[expression] = (finite.mean(), finite.std()) if finite.size else (0, 1)
        return self._moments[expression]

    def is_factor(self, expression: Expression) -> bool:
        """Tell whether an expression stands for categories."""
        return expression.function == "C" or self(expression, self.fitted[:1]).dtype.kind != "f"

    def undefined(self, expression: Expression, rows: Rows) -> NDArray[np.bool_]:
        """Mark the rows at which an expression has no finite value."""
        values = self(expression, rows)
        return ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros(len(rows), bool)

    @cached_property
    def _west(self) -> float:
        """The longitude from which others are counted, so that their convention is the data's."""
        return (self.fitted.sites.lon.min() + self.fitted.sites.lon.max()) / 2 - 180

    def _coordinate(self, name: str, rows: Rows) -> NDArray:
        if name in rows.covariates:
            return rows.covariates[name]
        if name == "lon":
            return self._west + (rows.sites.lon - self._west) % 360
        return rows.column(name)


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or value is None


def _texts(values: NDArray) -> NDArray:
    """Return labels. Categories that look like numbers may come as such, or as text."""
    if values.dtype.kind != "f":
        return values
    distinct, which = np.unique(values.round(8), return_inverse=True)
    return np.array([as_text(x) for x in distinct.tolist()], dtype=object)[which]


class Levels:
    """The categories that one or more expressions have at the fitted rows, in sorted order."""

    def __init__(self, values: Values, expressions: Sequence[Expression]) -> None:
        self._values, self._expressions = values, expressions
        self.names = [name for x in expressions for name in x.names]
        inner = (x.arguments[0] if x.function == "C" else x for x in expressions)
        self.title = ":".join(x.text for x in inner)
        columns = [values(x, values.fitted) for x in expressions]
        order = np.lexsort([np.unique(x, return_inverse=True)[1] for x in reversed(columns)])
        keys = pd.Index(self.keys(values.fitted)[order])
        #: A fitted row of each level.
        self.examples = order[~keys.duplicated()]
        self._known = keys.unique()
        self.labels = self._known.tolist()
        if self.title == "time" and (clock := values.fitted.clock):
            self.labels = written(clock.labels(columns[0][self.examples]))

    def keys(self, rows: Rows) -> NDArray:
        """Return a text that tells each row's category from the others."""
        first, *others = (_texts(self._values(x, rows)).astype(object) for x in self._expressions)
        return sum((":" + x for x in others), first)

    def codes(self, rows: Rows) -> Index:
        """Return the number of each row's level. One that was not fitted gets -1."""
        return self._known.get_indexer(pd.Index(self.keys(rows)))

    def indicators(self, rows: Rows) -> Array:
        """Return a column for each level, and refuse any other."""
        if ((codes := self.codes(rows)) < 0).any():
            raise ValueError(
                f"The covariate {self.title!r} has the labels "
                f"{listing(sorted(set(self.keys(rows)[codes < 0])))}, but the fit knows only "
                f"{listing(self._known)}. Relabel those sites, or leave them out. Only a group "
                f"effect, as in the formula (1|{self.title}), takes new ones."
            )
        return (codes[:, None] == np.arange(len(self.labels))).astype(float)

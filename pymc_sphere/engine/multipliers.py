"""`by`: a covariate that multiplies a term, or whose categories each get their own field."""

import zlib
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.formulas.parsing import EXPANSIONS, Expression, Formula, Product, parse
from pymc_sphere.engine.formulas.values import Levels, Values
from pymc_sphere.sphere.sites import Array

# A multiplier of zero counts as this share of its usual size, so that every variance is positive.
_LEAST = 1e-6
# Beside a term that all categories share, the next category is as far as this nearest neighbour.
_NEAREST = 12
# Otherwise it is beyond the antipode.
_FAR = 4.0


def by_expression(text: str) -> Expression:
    """Read the option, which is one term of a formula."""
    terms = parse(text, "by").terms
    if len(terms) != 1 or terms[0].groups or len(terms[0].factors) != 1:
        raise ValueError(
            f'by must be one covariate, such as "height", "log(depth)" or "C(year)"; got {text!r}. '
            "Put backticks around a name that has spaces or signs in it."
        )
    if (expression := terms[0].factors[0]).function in EXPANSIONS.keys() - {"C"}:
        raise ValueError(f"by={text!r} gives several columns. Name one covariate.")
    return expression


def by_formula(text: str | None) -> Formula:
    """Return the option as a formula, which is empty if it was not given."""
    return Formula() if text is None else Formula((Product((by_expression(text),)),))


class Multiplier:
    """The option at work. A covariate's centre, scale and categories are the `fitted` rows'."""

    def __init__(self, text: str, fitted: Rows, shared: bool) -> None:
        """`shared` says that the model has kernel terms that are not split in the same way."""
        self.expression, self.values, self._shared = by_expression(text), Values(fitted), shared
        #: The categories that each have a field of their own, unless the covariate multiplies.
        self.levels: Levels | None = None
        #: The root mean square of the multiplier.
        self.size = 1.0
        if text == "time" or self.values.is_factor(self.expression):
            self.levels = Levels(self.values, [self.expression])
        else:
            self.size = float(np.hypot(*self.values.moments(self.expression)))
        if not self.size:
            raise ValueError(f"by={text!r} is zero at every site. Leave the term out.")

    def factor(self, rows: Rows) -> Array | None:
        """Return what multiplies the field, if anything does."""
        if self.levels is not None:
            return None
        values = self.values.numbers(self.expression, rows)
        return np.where(abs(values) < _LEAST * self.size, _LEAST * self.size, values)

    def __call__(self, rows: Rows) -> Array:
        """Return the categories' numbers, as a further coordinate. New ones get fractions."""
        return rows.derived(self, self._codes)

    def _codes(self, rows: Rows) -> Array:
        assert self.levels is not None
        codes = self.levels.codes(rows).astype(float)
        if (new := codes < 0).any():
            which, labels = pd.factorize(self.levels.keys(rows[new]))
            codes[new] -= np.array([zlib.crc32(x.encode()) for x in labels])[which] / 2**32
        return codes

    @cached_property
    def stretch(self) -> float:
        """The radii between one category and the next, in choosing neighbours."""
        if not self._shared:
            return _FAR
        fitted = self.values.fitted
        points = np.unique(np.column_stack([fitted.sites.vectors, _FAR * self(fitted)]), axis=0)
        chords = KDTree(points).query(points[:: 1 + len(points) // 2000], _NEAREST + 1)[0]
        widest = np.where(chords < _FAR, chords, 0).max(axis=1)
        return float(np.median(widest[widest > 0])) if widest.any() else _FAR

"""Results as paragraphs, tables and code, which print as text and show in a page as HTML.

All text here is plain, and the template escapes it.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

_WIDTH = 100


def cell(value: Any) -> str:
    """Write a value for a table: a number to three significant digits, or to its units."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    if np.isnan(size := abs(float(value))):
        return ""
    return f"{value:,.0f}" if isinstance(value, Integral) or 100 <= size < 1e7 else f"{value:.3g}"


@dataclass(frozen=True)
class Table:
    """A heading and rows of text. The first `keys` columns name the row."""

    caption: str
    heading: list[str]
    rows: list[list[str]]
    keys: int
    numeric: list[bool]

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str) -> "Table":
        """Lay out a data frame."""
        keys = frame.index.nlevels
        names = [*(name or "" for name in frame.index.names), *frame.columns]
        columns = [*map(frame.index.get_level_values, range(keys)), *(c for _, c in frame.items())]
        rows = [list(map(cell, row)) for row in zip(*columns, strict=True)]
        numeric = [all(cell(value)[:1] in "-0123456789" for value in c) for c in columns[keys:]]
        return cls(caption, list(map(str, names)), rows, keys, [False] * keys + numeric)

    def __str__(self) -> str:
        columns = []
        for texts, numeric in zip(
            zip(self.heading, *self.rows, strict=True), self.numeric, strict=True
        ):
            pad, width = str.rjust if numeric else str.ljust, max(map(len, texts))
            columns.append([pad(text, width) for text in texts])
        lines = ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
        return "\n".join([*lines, *textwrap.wrap(self.caption, _WIDTH)])


@dataclass(frozen=True)
class Code:
    """Python to paste."""

    code: str

    def __str__(self) -> str:
        return textwrap.indent(self.code, "    ")


@dataclass(frozen=True)
class Folded:
    """Detail that a page shows on a click, and that printing leaves out."""

    summary: str
    folded: Sequence[Any]


Block: TypeAlias = str | Table | Code | Folded


def listed(items: Sequence[str]) -> str:
    """Join phrases as a sentence does: a, b and c."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def as_text(blocks: Sequence[Block]) -> str:
    """Lay blocks out for a terminal."""
    shown = [x for x in blocks if not isinstance(x, Folded)]
    # A keyword such as family="x" stays on one line.
    wrap = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n\n".join(wrap.fill(x) if isinstance(x, str) else str(x) for x in shown)


@cache
def template(name: str) -> Any:
    """Load one of the package's HTML templates."""
    import jinja2

    def source(name: str) -> str:
        return resources.files("pymc_sphere").joinpath(name).read_text(encoding="utf-8")

    options: dict[str, Any] = {"trim_blocks": True, "undefined": jinja2.StrictUndefined}
    loader = jinja2.FunctionLoader(source)
    return jinja2.Environment(loader=loader, autoescape=True, **options).get_template(name)


def as_html(blocks: Sequence[Block]) -> str:
    """Lay blocks out for a notebook."""
    return str(template("_display.html").module.notebook(blocks))


class Displayed:
    """A result that prints as its blocks, and shows them in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())

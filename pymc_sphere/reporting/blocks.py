"""What a report is made of. All text here is plain, and the template escapes it."""

import base64
import io
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg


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


@dataclass(frozen=True)
class Picture:
    """A PNG image in base 64, and its width on the page in pixels."""

    caption: str
    png: str
    width: int

    @classmethod
    def of(cls, figure: Any, caption: str) -> "Picture":
        """Render a Matplotlib figure, and close it."""
        buffer = io.BytesIO()
        try:
            # `savefig` would draw it twice, and write Matplotlib's web address into the file.
            figure.set_dpi(130)
            FigureCanvasAgg(figure).print_png(buffer, metadata={"Software": None})
        finally:
            plt.close(figure)
        width = round(90 * figure.get_figwidth())
        return cls(caption, base64.b64encode(buffer.getvalue()).decode(), width)


@dataclass(frozen=True)
class Section:
    """A titled run of paragraphs, tables and pictures, and its line in the summary."""

    title: str
    finding: str
    blocks: list[str | Table | Picture]
    tone: Literal["plain", "good", "bad"] = "plain"

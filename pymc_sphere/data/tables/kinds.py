"""Tell whether a column holds quantities or the labels of categories, and read it as that."""

import re
import unicodedata
from collections.abc import Collection

import numpy as np
import pandas as pd

from pymc_sphere.data.messages import warn
from pymc_sphere.data.request import Request
from pymc_sphere.data.tables import cells
from pymc_sphere.sphere.sites import Array

# As Python, R and spreadsheets in several languages write them.
_TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro"], "1")
_TRUTH |= dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar"], "0")
_FIGURE = re.compile(r"[<>~≈≤≥($€£]? ?[-+−–]?[.,]?\d(?:[\d.,'’\s]*\d)?\.?(?:[eEdD][+-]?\d+)?\)?")
# Among labels, these are answers and not gaps.
_ANSWERS = ("none", "nil")


def holds_labels(column: pd.Series, request: Request) -> bool:
    """Tell categories from numbers, even from numbers with mistakes or units among them."""
    if not cells.is_text(column):
        return False
    unique = request.mask(column.unique())
    distinct = [cell for cell in unique if not cells.is_missing(cell)]
    # What follows each number is nothing, its unit, or the rest of a code such as 3b.
    tails = [cell[found.end() :] for cell in distinct if (found := _FIGURE.match(cell))]
    plain = tails.count("") + sum(cell.casefold() in _TRUTH for cell in distinct)
    with_unit = len(tails) == len(distinct) and len(set(tails)) == 1
    dated = all(re.fullmatch(cells.ISO_DAY, cell) for cell in distinct)
    answered = any(cell.casefold() in _ANSWERS for cell in unique)
    return 2 * plain < len(distinct) + answered and not with_unit and not dated


def quantities(column: pd.Series, decimal: str) -> Array:
    """Parse a column of numbers, or of True and False as 1 and 0."""
    if cells.is_text(column):
        first = next((cell for cell in column if not cells.is_missing(cell)), "")
        if first.casefold() in _TRUTH:
            digits = [_TRUTH.get(cell.casefold(), cell) for cell in column]
            column = pd.Series(digits, column.index, object, column.name)
    return cells.numbers(column, decimal)


def categories(column: pd.Series, known: Collection[str] | None = None) -> np.ndarray:
    """Return labels, with "" for a gap. A `known` label is no gap, however it is spelled."""
    distinct = column.unique()
    gaps = {cell for cell in distinct if cells.is_missing(cell)}
    if known is None:
        _warn_if_alike([cell for cell in distinct if cell not in gaps], column.name)
        known = [cell for cell in gaps if cell.casefold() in _ANSWERS]
        if "NA" in gaps and all(re.fullmatch("[A-Z]{2}", cell) for cell in set(distinct) - gaps):
            known.append("NA")
            warn(
                f"In column {column.name!r}, 'NA' is read as a code like the others. If it marks "
                "a gap, pass missing='NA'."
            )
    return column.mask(column.isin(gaps.difference(known)), "").to_numpy(dtype=object)


def _warn_if_alike(labels: list[str], name: object) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        key = " ".join(unicodedata.normalize("NFKC", label).casefold().rstrip(".").split())
        if (first := seen.setdefault(key, label)) != label:
            warn(
                f"In column {name!r}, {first!r} and {label!r} are read as two categories. If they "
                "are one, spell it one way."
            )
            return

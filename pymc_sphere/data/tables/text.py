"""Split a text file into a header and rows of cells."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_sphere._text import decode_text
from pymc_sphere.data.messages import warn
from pymc_sphere.data.tables.cells import is_missing
from pymc_sphere.data.tables.quoting import Layout, split

_DELIMITERS = ("\t", ";", ",", "|", " ")
_PREAMBLE_LINES = 1000
# Between spaces, units in brackets belong to the heading before them.
_HEADING = re.compile(r'"([^"]*)"|([^ \t(\[]+(?: ?[(\[][^)\]]*[)\]])?)')
_COMMENT = re.compile(r"\s*(?:#(?!N/[ABDV]|N[AV]\b)|%|//|```)")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average):?", re.IGNORECASE)
_UNITS = re.compile(r"(.+?)\s*[(\[]\s*(.*?)\s*[)\]]")


@dataclass(frozen=True)
class Heading:
    """A column's heading as written, and its two parts."""

    text: str
    name: str
    units: str

    @classmethod
    def of(cls, text: str) -> "Heading":
        """Split off units in brackets."""
        match = _UNITS.fullmatch(text)
        return cls(text, match[1], match[2]) if match else cls(text, text, "")

    @property
    def attrs(self) -> dict[str, str]:
        """The units, as a NetCDF variable would have them."""
        return {"units": self.units} if self.units else {}


def read_cells(
    text: str, filename: str, locate: Callable[[Heading], set[str]]
) -> tuple[list[Heading], pd.DataFrame, str]:
    """Return the headings, the cells as text by line and column number, and the delimiter.

    The header is the line with columns that `locate` takes for lat and for lon.
    """
    lines = re.split(r"\r\n|\r|\n", text)
    start, delimiter, headings = _find_header(lines, locate, filename)
    if _has_row_names(lines[start : start + 2], delimiter):
        headings.insert(0, Heading.of(""))
    width = len(headings)
    header = [heading.text for heading in headings]
    named = max(index for index, text in enumerate(header) if text) + 1
    numbers, cells, commented, short = [], [], [], []
    layout = Layout(delimiter, named, [i for i, heading in enumerate(headings) if locate(heading)])
    for number, row in layout.rows(lines, start + 1, _COMMENT):
        if all(map(is_missing, row)) or row == header:
            continue
        if _COMMENT.match(row[0]):
            if len(row) == width and sum(map(_has_digit, row)) >= 3:
                commented.append(number)
            continue
        # Between spaces an empty cell leaves no trace, so the cells after it would shift.
        if len(row) != width and (any(row[width:]) or (len(row) < width and delimiter == " ")):
            raise ValueError(
                f"Row {number} of {filename} has {len(row)} cells, but the header in row "
                f"{start + 1} has {width}: {lines[number - 1][:80]!r}. Give each column a heading "
                "and a cell, and quote cells that hold the separator, such as decimal commas."
            )
        if len(row) < named:
            short.append(number)
        numbers.append(number)
        cells += row if len(row) == width else (row + [""] * width)[:width]
    # One flat list takes far less memory than a list for each row.
    rows = np.array(cells, dtype=object).reshape(-1, width)
    if short:
        warn(
            f"{len(short)} rows, from row {short[0]} on, have fewer cells than the header. Their "
            "last columns are taken as missing: check that no earlier cell was left out."
        )
    if commented:
        warn(f"Skipped {len(commented)} rows that are commented out, from row {commented[0]} on.")
    while len(rows) and _SUMMARY.fullmatch(label := next(filter(None, rows[-1]))):
        warn(f"Skipped row {numbers.pop()}, since {label!r} marks it as a summary of the others.")
        rows = rows[:-1]
    if len(rows) and (described := with_units(headings, list(rows[0]), locate)):
        headings = described
        rows, numbers = rows[1:], numbers[1:]
    if not numbers:
        raise ValueError(f"{filename} is empty below its header. Give it rows of data.")
    return headings, pd.DataFrame(rows, index=np.array(numbers), dtype=object), delimiter


def has_header(text: str, locate: Callable[[Heading], set[str]]) -> bool:
    """Tell whether some text has a header with latitude and longitude columns."""
    try:
        return bool(text.strip() and _find_header(text.splitlines(), locate, ""))
    except ValueError:
        return False


def text_of(path: Path, encoding: str | None) -> str:
    """Return a file's text."""
    data = path.read_bytes()
    try:
        text = data.decode(encoding) if encoding else decode_text(data)
    except LookupError as error:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from error
    except UnicodeError as error:
        raise ValueError(
            f"{path.name} is not text in {encoding} ({error}). Name its encoding with encoding=."
        ) from error
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path.name} is neither NetCDF nor text: row {row} holds a zero byte. If it is a "
            "table, remove that. Otherwise save it as NetCDF or CSV."
        )
    if not text.strip():
        raise ValueError(f"{path.name} is empty. Give it a header and rows of data.")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def _headings(line: str, delimiter: str) -> list[Heading]:
    line = re.sub(r"^ *(?:#+|%+ )? *", "", line)
    if delimiter == " ":
        cells = [a or b for a, b in _HEADING.findall(line)]
    else:
        cells = split(line, delimiter)
    return [Heading.of(cell.strip()) for cell in cells]


def _find_header(
    lines: list[str], locate: Callable[[Heading], set[str]], filename: str
) -> tuple[int, str, list[Heading]]:
    """Find the header. A title may mention lat and lon too, but no numbers follow below them."""
    fallback = None
    for index, line in enumerate(lines[:_PREAMBLE_LINES]):
        for delimiter in _DELIMITERS:
            if delimiter not in line:
                continue
            headings = _headings(line[:100_000], delimiter)
            roles = [locate(heading) for heading in headings]
            if not {"lat", "lon"} <= set().union(*roles) or sum(map(bool, roles)) < 2:
                continue
            fallback = index, delimiter, headings
            rest = (x for x in lines[index + 1 :] if x.strip(' \t,;|"') and not _COMMENT.match(x))
            below = [heading.text for heading in _headings(next(rest, ""), delimiter)]
            filled = len(below) >= len(headings)
            if filled and all(_has_digit(c) for c, r in zip(below, roles, strict=False) if r):
                return fallback
            break
    if fallback is None:
        first = next(line for line in lines if line.strip())
        raise ValueError(
            f"Found no header with latitude and longitude columns in {filename}, which starts "
            f"{first[:120]!r}. Name them with lat= and lon= as the header spells them, or add a "
            "header row such as 'lat,lon,value'."
        )
    return fallback


def _has_row_names(lines: list[str], delimiter: str) -> bool:
    """Recognise R's write.table, which starts each row with a quoted name that has no heading."""
    if delimiter == "," or len(lines) < 2 or not all(line.startswith('"') for line in lines):
        return False
    header, first = (_headings(line, delimiter) for line in lines)
    return len(first) == len(header) + 1 and first[-1].text != "" and lines[1].count('"') % 2 == 0


def with_units(
    headings: list[Heading], row: list[str], locate: Callable[[Heading], set[str]]
) -> list[Heading] | None:
    """Return the headings with the units in the row below them, or None if that holds data."""
    pairs = list(zip(headings, row, strict=True))
    angles = [cell for heading, cell in pairs if locate(heading)]
    if not angles or not all(re.match(r"(?i)[(\[]?(?:deg|rad|°)", cell) for cell in angles):
        return None
    return [Heading(h.text, h.name, cell.strip("()[]") or h.units) for h, cell in pairs]


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))

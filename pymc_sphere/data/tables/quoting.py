"""Split lines into cells, telling the quotes around a cell from those in free text."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache

from pymc_sphere.data.messages import warn
from pymc_sphere.data.tables.cells import is_missing

# What may stand between a cell's quotes. The standard doubles the text's own quotes.
_DOUBLED = '[^"]*(?:""[^"]*)*'
# R puts a backslash before them, others leave them alone, and some files quote no cell at all.
_BACKSLASHED, _UNESCAPED, _UNDELIMITED = r'(?:[^"\\]|\\.)*', ".*?", '[^"{stop}]*'
_STILL_OPEN = re.compile(_DOUBLED)
_ANGLE = re.compile(r"[NSEW]?\W*\d[\d\W]*(?:E[+-]?\d+|[NSEW]\W?)?", re.IGNORECASE)


@cache
def _cell(delimiter: str, inside: str) -> re.Pattern:
    """Match a delimiter, and the quoted or bare cell after it."""
    if delimiter == " ":
        stop, before, after, bare = " \t", "[ \t]", "", "[^ \t]+"
    else:
        stop = re.escape(delimiter)
        before, after, bare = f"[{stop}] *", " *", f"[^{stop}]*"
    quoted = f'"({inside.format(stop=stop)})"{after}(?![^{stop}])'
    return re.compile(f"{before}(?:{quoted}|({bare}))")


def split(text: str, delimiter: str, inside: str = _DOUBLED) -> list[str]:
    """Split one row. A quote that does not enclose a whole cell is ordinary text."""
    if '"' not in text and delimiter != " ":
        return list(map(str.strip, text.split(delimiter)))
    escape = '\\"' if inside == _BACKSLASHED else '""'
    found = _cell(delimiter, inside).findall(delimiter + text)
    return [(bare or quoted.replace(escape, '"')).strip() for quoted, bare in found]


def last_line(lines: list[str], first: int, delimiter: str) -> int:
    """Find where a row ends, if each quote that is open at a line's end encloses a cell."""
    last, text = first, delimiter + lines[first]
    cell = _cell(delimiter, _DOUBLED)
    while '"' in text and any(
        (found[2] or "").startswith('"') and _STILL_OPEN.fullmatch(text, found.start(2) + 1)
        for found in cell.finditer(text)
    ):
        rest = range(last + 1, len(lines))
        closing = next((index for index in rest if not _STILL_OPEN.fullmatch(lines[index])), None)
        if closing is None:
            break
        text = f'{delimiter}"{lines[closing]}'
        if not (found := cell.match(text)) or found[1] is None:
            break
        last = closing
    return last


@dataclass(frozen=True)
class Layout:
    """What a row of a table looks like, which settles what its quotes mean."""

    delimiter: str
    #: The number of columns, up to the last that has a heading.
    width: int
    #: The positions of the latitude and the longitude.
    angles: Collection[int]

    def rows(
        self, lines: list[str], start: int, comment: re.Pattern
    ) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows from lines[start] on, each with the number of the line where it begins."""
        index = start
        while index < len(lines):
            line, last = lines[index], index
            row = self._split(line)
            if '"' in line and '"' in "".join(row) and not comment.match(line):
                last, row = self._continued(lines, index, row)
            yield index + 1, row
            index = last + 1

    def _split(self, text: str) -> list[str]:
        """Split by the standard, unless only another way of quoting gives a whole row."""
        row = split(text, self.delimiter)
        if '"' in text and not self._is_full(row):
            for inside in _BACKSLASHED, _UNESCAPED, _UNDELIMITED:
                if self._is_whole(other := split(text, self.delimiter, inside)):
                    return other
        return row

    def _continued(self, lines: list[str], first: int, row: list[str]) -> tuple[int, list[str]]:
        """Take in the lines that a quoted cell spans, unless they are rows in their own right."""
        last = last_line(lines, first, self.delimiter)
        if last == first:
            return first, row
        joined = self._split("\n".join(lines[first : last + 1]))
        *inner, closing = map(self._split, lines[first + 1 : last + 1])
        if not self._is_full(joined) and self._is_located(row):
            return first, row
        # If the cell is in the first column, the line that closes it always looks like a row.
        if not any(map(self._is_located, inner)) and not (
            self._is_located(row) and self._is_whole(closing)
        ):
            return last, joined
        # Free text seldom holds tabs, but may well hold commas.
        if self.delimiter != "\t":
            warn(
                f"The quotes in rows {first + 1} and {last + 1} could enclose one cell, but the "
                "lines between them look like rows, and are read as such. If they are, remove "
                "the quotes. If not, put the cell on one line."
            )
        return first, row

    def _is_full(self, row: list[str]) -> bool:
        return len(row) >= self.width and not any(row[self.width :])

    def _is_located(self, row: list[str]) -> bool:
        angles = [row[index] for index in self.angles if index < len(row)]
        given = sum(_ANGLE.fullmatch(cell) is not None for cell in angles)
        blank = sum(map(is_missing, angles)) if self._is_full(row) else 0
        return given + blank >= 2

    def _is_whole(self, row: list[str]) -> bool:
        return self._is_full(row) and self._is_located(row)

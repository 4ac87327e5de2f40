"""Read numbers, angles and dates from a table's cells.

A column is a Series indexed by row number and named by its heading. It holds text, unless it comes
from a DataFrame and holds numbers or times already.
"""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

import numpy as np
import pandas as pd

from pymc_sphere.data.coordinates import Axis
from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array

ISO_DAY = r"\d{4}-(?:0\d|1[0-2])-[0-3]\d(?:[T ][\d:]+)?"

_NA = {"", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "#na", "<na>", "nat", "null", "none", "nil"}
_NA |= {"missing", "-", "--", "---", "–", "—", ".", "?", "\\n"}
# A spreadsheet's #N/A in other languages.
_NA |= {"#nv", "#n/v", "#n/d", "#n/b", "#i/t", "#saknas!", "#puuttuu!", "#н/д"}
_TYPOGRAPHY = str.maketrans("−–－＋．，\xa0\u202f\u2009", "---+.,   ")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eEdD][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_COMPASS = re.compile(r"([NSEW]?)\s*(.*?)\s*([NSEW]?)", re.IGNORECASE | re.DOTALL)
_SEXAGESIMAL = re.compile(
    r"""([+-]?[\d.,]+)\s*[°º˚](?:\s*([\d.,]+)\s*['′’](?:\s*([\d.,]+)\s*(?:["″”]|''))?)?"""
)
_DATE = re.compile(r"\d\d?([/.-])\d\d?\1(\d\d|\d{4})(?:( \d\d?:\d\d)(:\d\d)?( [AP]M)?)?")
_NAMED_MONTHS = ["%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_NAMED_MONTHS += ["%Y-%b", "%Y-%B", "%b %Y", "%B %Y"]
# Day zero of a spreadsheet, and the span of its days from 1927 to 2119.
_SERIAL_ORIGIN, _SERIAL_DAYS = "1899-12-30", (10_000, 80_000)


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or spells that it is."""
    return cell.casefold() in _NA


def is_text(column: pd.Series) -> bool:
    """Tell whether a column has yet to be parsed."""
    return column.dtype.kind == "O"


def as_text(column: pd.Series) -> pd.Series:
    """Write any column as a file would hold it."""
    texts = [str(int(x) if isinstance(x, float) and x % 1 == 0 else x).strip() for x in column]
    return pd.Series(texts, column.index, object, column.name)


def has_numbers(column: pd.Series) -> bool:
    """Tell whether a column is meant as numbers, even if they are all missing or misspelled."""
    if not is_text(column):
        return column.dtype.kind in "biuf"
    start = re.compile(r"(?!\d+([/.-])\d\d?\1\d)\W{0,3}\d")
    return any(map(start.match, column.values)) or all(map(is_missing, column.values))


def find_decimal(values: list[pd.Series], angles: list[pd.Series], delimiter: str) -> str:
    """Tell the decimal mark from the cells that only one mark can explain."""
    votes: Counter[str] = Counter()
    unclear = None
    for column in filter(is_text, values):
        marks = []
        for row, cell in column.items():
            text = cell.translate(_TYPOGRAPHY)
            if "," in text or "." in text:
                fits = [mark for mark in ".," if _NUMBER[mark].fullmatch(text)]
                if len(fits) == 1:
                    marks += fits
                # Spreadsheets that write a thousand as 1.000 part cells by semicolons or tabs.
                elif fits and ("," in text or delimiter in (";", "\t")):
                    unclear = unclear or (row, column.name, cell)
            if len(marks) == 100:
                break
        votes.update(marks)
    # Among semicolons, 1,250 is seldom a thousand, even if the coordinates have points.
    doubtful = not votes and unclear and "," in unclear[2] and delimiter == ";"
    for column in filter(is_text, angles):
        # No angle reaches a thousand, so any mark in one is the decimal mark.
        votes.update(islice((mark for cell in column for mark in ".," if mark in cell), 100))
    if votes and not (doubtful and votes["."]):
        return votes.most_common(1)[0][0]
    if unclear:
        doubt = f"Row {unclear[0]}, column {unclear[1]!r}: the mark in {unclear[2]!r}"
        if "," in unclear[2] or delimiter == ";":
            raise ValueError(
                f"{doubt} may be for decimals or thousands. Pass decimal=',' or decimal='.'."
            )
        warn(
            f"{doubt} is read as a decimal point. Pass decimal='.' to confirm that, or "
            "decimal=',' if it marks thousands."
        )
    return "."


def numbers(column: pd.Series, decimal: str, axis: Axis | None = None) -> Array:
    """Parse a column of numbers. Along an `axis`, 12.5S and 12°30'S are numbers too."""
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = _parse(column if is_text(column) else as_text(column), decimal, axis)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"Row {column.index[infinite.argmax()]}, column {column.name!r}: the number is "
            "infinite. Correct it, or leave it empty if it is missing."
        )
    return values


def _parse(column: pd.Series, decimal: str, axis: Axis | None) -> Array:
    # Nearly all columns are plain, but for their decimal mark and their gaps.
    joined = "\n".join(column.values)
    if "_" not in joined and ".,".replace(decimal, "") not in joined:
        with suppress(ValueError):
            plain = ("nan" if is_missing(x) else x.replace(",", ".") for x in column.values)
            return np.fromiter(map(float, plain), float, len(column))
    codes, cells = pd.factorize(column)
    parsed = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        text = cell.translate(_TYPOGRAPHY)
        try:
            parsed[index] = _angle(text, decimal, axis) if axis else _number(text, decimal)
        except ValueError:
            remedy = "Correct it, or leave it empty if it is missing."
            if _NUMBER[".,".replace(decimal, "")].fullmatch(text):
                remedy = f"The decimal mark is taken to be {decimal!r}: use one, or pass decimal=."
            elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", text):
                remedy = "If it is negative, write it with a minus sign in front."
            elif not any(map(str.isdigit, text)):
                remedy = f"Correct it, or pass missing={cell!r} if it marks a gap."
            kind = {"lat": "a latitude", "lon": "a longitude", None: "a number"}[axis]
            row = column.index[np.argmax(codes == index)]
            raise ValueError(
                f"Row {row}, column {column.name!r}: {cell!r} is not {kind}. {remedy}"
            ) from None
    return parsed[codes]


def _number(text: str, decimal: str, *, grouped: bool = True) -> float:
    if text.casefold().lstrip("+-") in ("inf", "infinity"):
        return float(text)
    plain = re.sub(rf"[^\deEdD+\-{decimal}]", "", text)
    if not _NUMBER[decimal].fullmatch(text) or (plain != text and not grouped):
        raise ValueError(text)
    return float(plain.replace(",", ".").lower().replace("d", "e"))


def _angle(text: str, decimal: str, axis: Axis) -> float:
    match = _COMPASS.fullmatch(text)
    assert match is not None
    letter, body = (match[1] + match[3]).upper(), match[2]
    positive, negative = {"lat": ("N", "S"), "lon": ("E", "W")}[axis]
    if letter not in ("", positive, negative) or (letter and body.startswith("-")):
        raise ValueError(text)
    split = _SEXAGESIMAL.fullmatch(body)
    parts = split.groups("0") if split else (body, "0", "0")
    degrees, minutes, seconds = (_number(part, decimal, grouped=False) for part in parts)
    if max(minutes, seconds) > 60:
        raise ValueError(text)
    size = abs(degrees) + minutes / 60 + seconds / 3600
    return -size if letter == negative or body.startswith("-") else size


def labels(column: pd.Series, decimal: str, date_format: str | None) -> np.ndarray:
    """Parse a column as dates or numbers if it holds them, and otherwise keep its text."""
    if column.dtype.kind in "mM":
        return column.to_numpy()
    if date_format == "excel":
        days = pd.to_timedelta(numbers(column, decimal), unit="D").round("s")
        return (pd.Timestamp(_SERIAL_ORIGIN) + days).to_numpy()
    if not is_text(column):
        if date_format is None:
            return column.to_numpy()
        column = as_text(column)
    blank = column.isin([cell for cell in column.unique() if is_missing(cell)])
    cells = column.mask(blank)
    if date_format is not None:
        dates = _dates(cells, date_format)
        if (bad := np.isnat(dates) & ~blank).any():
            row = bad.idxmax()
            raise ValueError(
                f"Row {row}, column {column.name!r}: {column[row]!r} does not fit "
                f"date_format={date_format!r}. Correct one or the other."
            )
        return dates
    with suppress(ValueError):
        values = numbers(column, decimal)
        warn_if_serial(column)
        return values.astype(np.int64) if np.all(values % 1 == 0) else values
    first = column[~blank].iloc[0]
    tried = {form: _dates(cells, form) for form in _date_formats(first)}
    readings = {form: d for form, d in tried.items() if not (np.isnat(d) & ~blank).any()}
    if not readings:
        # A model's calendar may have a 30 February. Such dates stay text, which sorts rightly.
        bad = np.isnat(min(tried.values(), key=lambda d: np.isnat(d).sum())) & ~blank
        if bad.sum() < (~blank).sum() and not column[bad].str.fullmatch(ISO_DAY).all():
            row = bad.idxmax()
            raise ValueError(
                f"Row {row}, column {column.name!r}: {column[row]!r} is not a date like the "
                "others. Write them all one way, such as 2020-01-31."
            )
        return cells.to_numpy(dtype=object)
    dates, *others = readings.values()
    if others and not np.array_equal(dates, others[0], equal_nan=True):
        options = " or ".join(f"date_format={form!r}" for form in readings)
        raise ValueError(
            f"Row {column[~blank].index[0]}, column {column.name!r}: dates such as {first!r} may "
            f"have the day or the month first. Pass {options}."
        )
    return dates


def warn_if_serial(column: pd.Series) -> None:
    """Warn if a column of dates holds what may be a spreadsheet's day numbers."""
    if "date" not in str(column.name).casefold():
        return
    days = pd.to_numeric(as_text(column.drop_duplicates()).str.replace(",", "."), errors="coerce")
    if days.between(*_SERIAL_DAYS).all():
        warn(
            f"Column {column.name!r} holds numbers such as {column.iloc[0]}, which are not read as "
            "dates. If they are a spreadsheet's, pass date_format='excel'."
        )


def _date_formats(example: str) -> Iterable[str]:
    match = _DATE.fullmatch(example)
    if match is None:
        clock = ("", " %H:%M", " %H:%M:%S")[min(example.count(":"), 2)]
        return ["ISO8601", *(form + clock for form in _NAMED_MONTHS)]
    year = "%Y" if len(match[2]) == 4 else "%y"
    clock = (" %H:%M" if match[3] else "") + (":%S" if match[4] else "")
    if match[5]:
        clock = clock.replace("%H", "%I") + " %p"
    # With dots, the day always comes first.
    orders = [("%d", "%m")] if match[1] == "." else [("%d", "%m"), ("%m", "%d")]
    return [match[1].join([*order, year]) + clock for order in orders]


def _dates(cells: pd.Series, form: str) -> np.ndarray:
    if re.fullmatch(r"%[dmy](?:%[dmyYHMS])+", form):
        # A number loses its leading zero, and 1012020 would pass for the tenth of January.
        width = len(pd.Timestamp("2000-01-01").strftime(form))
        cells = cells.map(lambda cell: cell.zfill(width), na_action="ignore")
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True)
    return dates.dt.tz_localize(None).to_numpy()

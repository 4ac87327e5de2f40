"""Recognise the columns that may hold some of the time, by their headings and their cells."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_sphere.data.coordinates import slug
from pymc_sphere.data.tables import cells
from pymc_sphere.data.tables.columns import Columns
from pymc_sphere.data.tables.text import Heading
from pymc_sphere.data.tables.times import Part, measure

# Names without their spaces, from the coarsest part to the finest.
_NAMES = {
    "date": "date(?:time)?|timestamp|timecounter|datum|fecha|year(?:month|moda)(?:day)?|ymdh?"
    "|(?:yy)+(?:mm[dhms]*|ddd)",
    "year": "year|yyyy|yr|jahr|jaar|jjjj|aaaa|año|anio|ann[eé]e",
    "label": "(?:iso|epi)?week|wk|quarter|season|pentad|de[ck]ade?",
    "month": "month(?:name|num|number|ofyear)?|monat|maand|mois|mes",
    "doy": "doy|dayof(?:the)?year|y(?:ear|r)?day|j(?:ul|ulian)?day|dayn(?:o|um|umber)",
    "day": "day(?:of(?:the)?month)?",
    "hour": "times?|(?:time|hour)ofday|clock(?:time)?|hour|h[hr]m[mn](?:ss)?|(?:uhr)?zeit|stunde"
    "|heure|hora",
    "minute": "minute(?:ofday)?",
    "second": "seconds?ofday|second",
}
# These also mean other things, such as wind direction, rain or molybdenum. Each counts only in a
# table with one of the parts listed.
_SHORT = {
    "year": ("yy?|years|an[no]*", {"month", "doy"}),
    "month": ("m[mno]?|mon|mn?th|months", {"year", "day"}),
    "doy": ("ddd|jd|julian(?:date)?", {"year"}),
    "day": ("d[ady]?|days|dom|tt|jj|tag|dag|jour|d[ií]a", {"month"}),
    "hour": ("h[hr]?|hrs|hours|ut[ch]?|gmt", {"date", "day", "doy"}),
    "minute": ("mi|mins?|minutes|minuto", {"hour"}),
    "second": ("ss?|secs?|seconds", {"minute"}),
}
ROLES = tuple(_NAMES)
UNIVERSAL = {"utc", "gmt", "ut", "z"}
ZONES = UNIVERSAL | {"local", "lst", "lt"}
_QUALIFIERS = ZONES | {"obs", "observation", "observed", "acq", "event", "sample", "sampling"}
_QUALIFIERS |= {"collection", "collected", "measurement", "mess", "iso", "valid"}
_AFFIXED = re.compile("(.*)(date|time|year|month|doy|day|hour|minute|second)(.*)")
_HINT = re.compile("(?:date|time|year|month|week|day|hour|minute|second)s?|timestamp|doy|ampm|am")
_DATE = re.compile(
    r"\d{4}([-/]\d\d?\b|\.\d\d?\.\d)|\d\d?([-/.])\d\d?\2\d\d|\d\d:\d\d:\d{4}"
    r"|(?=.*\d(?:\d{3}|\D+\d)).*(?<![a-z])(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)"
    r"(?:r?uary|ch|il|[ey]|ust|t|[toe]*m?ber)?(?![a-z])",
    re.IGNORECASE,
)
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_DIGITS = re.compile(_YEAR + r"(?:[0-3]\d\d|[01]\d(?:[0-3]\d(?:\d\d){0,3})?)$")
_CLOCK = re.compile(r"(?:.*[ T])?\d\d?:\d\d(?!:\d{4})")


def recognise(columns: Columns, date_format: str | None, *, named: bool = False) -> list[Part]:
    """List the columns headed as time, each in the first role that its cells fit.

    Unless the user `named` them, single letters count only in a calendar such as Y, M, D.
    """
    names = [heading.name for heading, _ in columns]
    stems = [_stem(heading) for heading, _ in columns]
    roles = ["", *(_role(heading) for heading, _ in columns), ""]
    parts = []
    for index, (heading, column) in enumerate(columns):
        before, role, after = roles[index : index + 3]
        stem, sure = stems[index], is_sure(heading)
        if not role or (len(stem) == 1 and not named and not {"m", "d"} <= set(stems)):
            continue
        after_hour = before == "hour" and after != "day"
        if stem in ("m", "mm", "mn") and (after_hour or (heading.name == "mm" and "MM" in names)):
            role = "minute"
        options = [role, "date"] if sure else [role]
        if stem == "date" and "month" in roles:
            options = ["day", "date"]
        elif role == "day" and sure and "year" in roles and not {"month", "label"} & set(roles):
            options = ["doy", "date"]
        fitting = (o for o in options if _fits(Part(o, heading, _sample(column)), date_format))
        if role := next(fitting, "label" if sure else ""):
            parts.append(Part(role, heading, column))
    return parts


def plausible(parts: Sequence[Part], columns: Columns) -> list[Part]:
    """Keep the parts whose names stand for time in this company."""
    roles = {part.role for part in parts}

    def stands(part: Part) -> bool:
        if is_sure(part.heading):
            # Within a day, a quarter is no time.
            daily = roles & {"date", "doy"} or roles >= {"month", "day"}
            return _role(part.heading) != "label" or not daily
        if part.role == "minute":
            minimum = _stem(part.heading) == "min" and any(_stem(h) == "max" for h, _ in columns)
            hours = any(p.role == "hour" and not has_clock(p.column) for p in parts)
            stamps = any(p.role == "date" and has_clock(p.column) for p in parts)
            return not minimum and (hours or (stamps and _stem(part.heading) != "mm"))
        return bool(roles & _SHORT[part.role][1])

    return list(filter(stands, parts))


def family(columns: Columns) -> Columns:
    """Return the columns named alike, such as start_year and start_month, under their bare names.

    There are none unless exactly one such group gives a day or a month.
    """
    groups: dict[tuple[str, ...], dict[str, tuple[Heading, pd.Series]]] = {}
    for heading, column in columns:
        if found := _AFFIXED.fullmatch(slug(heading.name)):
            before, word, after = found.groups()
            groups.setdefault((before, after), {})[word] = replace(heading, name=word), column
    pairs = {"year", "month"}, {"year", "doy"}, {"date", "time"}, {"date", "hour"}
    whole = [group for group in groups.values() if any(pair <= set(group) for pair in pairs)]
    return list(whole[0].values()) if len(whole) == 1 else []


def hinted(columns: Columns) -> list[bool]:
    """Mark columns with a word of time in their name, or with cells like a calendar's."""
    marks, in_calendar = [], False
    for heading, column in columns:
        counts = _mostly(re.compile(r"[0-3]?\d?\d$"), column)
        # Whatever the language, a year is followed by the finer parts.
        in_calendar = (in_calendar and counts) or _mostly(re.compile(_YEAR + "$"), column)
        named = any(map(_HINT.fullmatch, _words(heading.name)))
        marks.append(in_calendar or named or has_clock(column) or _mostly(_DATE, column))
    return marks


def is_sure(heading: Heading) -> bool:
    """Tell whether a name means a time, or a part of one, and nothing else."""
    return any(re.fullmatch(names, _stem(heading)) for names in _NAMES.values())


def qualifiers(heading: Heading) -> set[str]:
    """Return the words that say which time a column holds, such as obs or utc."""
    return (set(_words(heading.name)) & _QUALIFIERS) | (set(_words(heading.units)) & ZONES)


def has_clock(column: pd.Series) -> bool:
    """Tell whether the cells give hours and minutes."""
    return _mostly(_CLOCK, column)


def _words(name: str) -> list[str]:
    # pandas renames the second of two columns MM to MM.1.
    return slug(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|UTC)|\.1$", " ", name)).split("_")


def _stem(heading: Heading) -> str:
    words = _words(heading.name)
    return "".join([word for word in words if word not in _QUALIFIERS] or words)


def _role(heading: Heading) -> str:
    patterns = [*_NAMES.items(), *((role, names) for role, (names, _) in _SHORT.items())]
    return next((role for role, names in patterns if re.fullmatch(names, _stem(heading))), "")


def _fits(part: Part, date_format: str | None) -> bool:
    """Tell whether most cells suit a role. The others will be reported as mistakes."""
    if part.role == "label" or " since " in part.heading.units:
        return part.role == "label"
    if part.role == "date":
        stated = date_format is not None or "yy" in part.heading.text.lower()
        if stated and _role(part.heading) == "date":
            return True
        return _mostly(_DATE, part.column) or _mostly(_DIGITS, part.column)
    values = measure(part)
    values = values[~np.isnan(values)]
    good, sure = values[np.isfinite(values)], is_sure(part.heading)
    if not sure and part.role == "minute":
        return len(good) > 0.9 * len(values) and bool(np.all((good < 60) & (good % 1 == 0)))
    return len(good) >= max(1, len(values) * (0.5 if sure else 0.75))


def _sample(column: pd.Series) -> pd.Series:
    """Take some filled cells. Even steps could fall on the same hour of every day."""
    filled = column[column.notna() & (column != "")] if len(column) > 500 else column
    return filled.sample(500, random_state=0) if len(filled) > 500 else filled


def _mostly(pattern: re.Pattern, column: pd.Series) -> bool:
    texts = [cell for cell in cells.as_text(_sample(column)) if not cells.is_missing(cell)]
    return 2 * sum(pattern.match(cell) is not None for cell in texts) >= max(1, len(texts))

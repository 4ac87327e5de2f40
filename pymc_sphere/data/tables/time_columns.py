"""Choose the columns that together make a table's time, and warn of any that are left out."""

from collections.abc import Sequence

import pandas as pd

from pymc_sphere.data.coordinates import is_time_name, slug
from pymc_sphere.data.forecasts import is_lead_name
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.tables import time_names
from pymc_sphere.data.tables.columns import Columns
from pymc_sphere.data.tables.time_names import has_clock, is_sure, qualifiers
from pymc_sphere.data.tables.times import Part
from pymc_sphere.data.time_units import TimeUnits


def find_parts(columns: Columns, sites: pd.DataFrame, date_format: str | None) -> list[Part]:
    """Pick the columns that together make the time of the rows, whose `sites` are given."""
    found = _candidates(columns, date_format)
    if not any(map(_is_anchor, found)):
        # Such columns may also date something else, such as the founding of each station.
        alike = _candidates(time_names.family(columns), date_format)
        if any(_split(sites, part.column) for part in alike):
            found = alike
    parts = _without_repeats(_best(found), date_format)
    # Beside a plain date, obs_time may only say when each station reads its gauge.
    kind = qualifiers(parts[0].heading) | time_names.ZONES if parts else set()
    parts = [part for part in parts if qualifiers(part.heading) <= kind and not _may_be_span(part)]
    if not any(map(_is_anchor, parts)):
        # A count of steps, say, comes before an hour that stands alone.
        parts = [part for part in found if is_time_name(part.heading.name)][:1]
    # Any other column belongs to the time if it tells apart the rows of a site.
    for part in sorted(found, key=_fineness):
        taken = any(p is part or p.role == part.role != "label" for p in parts)
        if not taken and _split(
            pd.concat([sites, *(p.column for p in parts)], axis=1), part.column
        ):
            parts.append(part)
    return sorted(parts, key=_fineness)


def named_parts(columns: Columns, date_format: str | None) -> list[Part]:
    """Give a role to each of the columns that the user names as the time."""
    alike = time_names.family(columns)
    found = time_names.recognise(
        alike if len(alike) == len(columns) else columns, date_format, named=True
    )
    roles = {part.column.name: part.role for part in found}
    return [Part(roles.get(column.name, "label"), heading, column) for heading, column in columns]


def has_time(columns: Columns) -> bool:
    """Tell whether a table says when each row was measured."""
    found = _candidates(columns, None)
    return any(_is_anchor(part) or is_time_name(part.heading.name) for part in found)


def warn_if_left_out(columns: Columns, rows: pd.DataFrame, parts: Sequence[Part]) -> None:
    """Warn of columns that look like time, and tell apart rows of one site and one time."""
    if not rows.dropna().duplicated().any():
        return
    known = [part.heading for part in _candidates(columns, None)]
    # A mere hint, such as the date of an edit, must matter to many rows.
    lost = [
        str(column.name)
        for (heading, column), hint in zip(columns, time_names.hinted(columns), strict=True)
        if (hint or heading in known)
        and _split(rows, column) > (0 if heading in known else len(rows) / 4)
    ]
    used = [str(part.column.name) for part in parts]
    names = ",".join(dict.fromkeys([*used, *lost]))
    if lost:
        remedy = f"Name all the columns of the time, as in time={names!r}"
        if set(lost) <= set(used):
            remedy = "Write the whole time in one column"
        warn(
            f"{listing(lost)} may hold some of the time, but rows of one site that differ there "
            f"are read as repeated measurements. {remedy}, or keep some rows with select=."
        )


def warn_if_lead(columns: Columns, parts: Sequence[Part]) -> None:
    """Warn of an unused column of lead times, beside a time that may be the forecast's start."""
    if not any(map(_is_anchor, parts)) or any("valid" in qualifiers(p.heading) for p in parts):
        return
    for heading, column in columns:
        # Without units, these may be a metal or a counter.
        vague = slug(heading.name) in ("lead", "step") and column.dtype.kind != "m"
        if is_lead_name(heading.name) and (not vague or TimeUnits.of(heading.units).known):
            names = ",".join(str(part.column.name) for part in parts)
            warn(
                f"Column {column.name!r} looks like a forecast's lead time, and is not added to "
                f"{names!r}. If that is the forecast's start, add a column 'valid_time'. If not, "
                f"pass time={names!r} to confirm it."
            )


def _candidates(columns: Columns, date_format: str | None) -> list[Part]:
    return time_names.plausible(time_names.recognise(columns, date_format), columns)


def _fineness(part: Part) -> int:
    return time_names.ROLES.index(part.role)


def _is_anchor(part: Part) -> bool:
    """Tell a part that makes a time from one that only refines it, or may be a measurement."""
    return part.role in ("date", "year") or (
        part.role != "label" and is_time_name(part.heading.name)
    )


def _may_be_span(part: Part) -> bool:
    """Tell a column such as days or hours, which may count those with rain or sun."""
    plural = part.heading.name.casefold() in ("months", "days", "hours", "hrs", "minutes")
    return plural and not has_clock(part.column)


def _best(found: Sequence[Part]) -> dict[str, Part]:
    """Pick one column for each role, from the coarsest to the finest."""
    best: dict[str, Part] = {}
    for role in time_names.ROLES:
        if role != "label" and (rivals := [part for part in found if part.role == role]):
            best[role] = _choose(rivals, next(iter(best.values()), None))
    return best


def _choose(rivals: list[Part], first: Part | None) -> Part:
    """Prefer the plainest name, in the time zone of the `first` part or else in universal time."""

    def rank(part: Part) -> tuple[bool, ...]:
        own = qualifiers(part.heading)
        return (
            not is_sure(part.heading),
            first is not None and own != qualifiers(first.heading),
            # A forecast's plain "time" or "date" is its start.
            "valid" not in own or part.role != "date",
            not is_time_name(part.heading.name),
            not has_clock(part.column),
            not own & time_names.UNIVERSAL,
        )

    best, *others = sorted(rivals, key=rank)
    equals = [part for part in others if rank(part) == rank(best)]
    if any(not part.column.equals(best.column) for part in equals):
        names = [part.heading.text for part in (best, *equals)]
        raise ValueError(
            f"Several columns look like time: {listing(names)}. Name one with time=, or those "
            "that together make the time, with commas between them."
        )
    return best


def _without_repeats(best: dict[str, Part], date_format: str | None) -> list[Part]:
    """Keep one way of giving the day: a date, a month and its day, or a day of the year."""
    by_month = {"month", "day"} <= set(best)
    whole = "year" in best and (by_month or "doy" in best)
    date = best.get("date")
    # The parts cannot have the day and the month swapped, but may lack the time of day.
    if date and (not whole or date_format or has_clock(date.column)):
        repeats = {"year", "month", "doy", "day"}
    elif by_month or "doy" not in best:
        repeats = {"date", "doy"}
    else:
        repeats = {"date", "month", "day"}
    return [part for role, part in best.items() if role not in repeats]


def _split(keys: pd.DataFrame, column: pd.Series) -> int:
    """Count the rows that share their keys with another row, but not their cell in the column."""
    keys = keys.set_axis(range(keys.shape[1]), axis=1).dropna()
    cells = column.loc[keys.index].groupby([keys[name] for name in keys], sort=False)
    return int((cells.transform("nunique") > 1).sum())

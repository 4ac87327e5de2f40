"""What the user asks of a file, and how names and labels are matched in any format."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_sphere._text import decode_label
from pymc_sphere.data.compact_dates import read_compact
from pymc_sphere.data.coordinates import RESERVED, is_dates
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import listing
from pymc_sphere.data.missing import equals_any
from pymc_sphere.sphere.sites import Array, as_floats

_ISO_DATE = re.compile(r"\d{4}-\d\d?(?:-\d\d?.*)?")
_DIGITS = re.compile(r"(1[6-9]\d\d|2[01]\d\d)" + r"(\d\d)?" * 5)


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `read`."""

    var: str | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    lat: str | None = None
    lon: str | None = None
    time: str | None = None
    missing: Array = field(default_factory=lambda: np.empty(0))
    missing_text: tuple[str, ...] = ()
    decimal: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    cells: bool = False

    @classmethod
    def checked(
        cls, *, select: Any = None, covariates: Any = (), missing: Any = None, **others: Any
    ) -> Self:
        """Take the options as a user gives them."""
        if select is not None and not isinstance(select, Mapping):
            raise TypeError(
                f"select must map names to labels, as in {{'lev': 850}}, not {select!r}."
            )
        if (decimal := others.get("decimal")) not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
        if covariates is None:
            covariates = ()
        numbers, texts = _split_codes(missing)
        return cls(
            select=select or {},
            covariates=(covariates,) if isinstance(covariates, str) else tuple(covariates),
            missing=numbers,
            missing_text=texts,
            **others,
        )

    def refuse_table_options(self, source: str) -> None:
        """Refuse the options that could have no effect on arrays."""
        for option in "decimal", "date_format", "encoding":
            if (value := getattr(self, option)) is not None:
                raise ValueError(
                    f"{source} is no table. Leave out {option}={value!r}, which is for tables."
                )

    def mask(self, values: np.ndarray) -> np.ndarray:
        """Replace what is declared missing: numbers with NaN, and labels with no text."""
        if values.dtype.kind in "OU":
            codes = [*self.missing_text, *(f"{number:.15g}" for number in self.missing)]
            return np.where(np.isin(values, codes), "", values)
        if not self.missing.size:
            return values
        return np.where(equals_any(values, self.missing), np.nan, values)

    def mask_coordinate(self, values: Array, axis: str) -> Array:
        """Mask only impossible coordinates, so that missing=0 spares the equator."""
        impossible = np.abs(values) > (90 if axis == "lat" else 360)
        values = np.where(impossible, self.mask(values), values)
        marked = equals_any(np.abs(values), [999, 999.9, 9999, 99999])
        # A few of them are dropped later, like any impossible position.
        if marked.sum() > values.size / 4:
            marker = values[marked].flat[0]
            raise ValueError(
                f"{axis} holds {marker:g}, which cannot be degrees. If that marks an unknown "
                f"position, pass missing={marker:g}."
            )
        return values


def _split_codes(missing: Any) -> tuple[Array, tuple[str, ...]]:
    """Part the marks of missing data into numbers, even if given as text, and other text."""
    numbers, texts = [], []
    for code in np.ravel(np.array([] if missing is None else missing, dtype=object)):
        if isinstance(code, str) and not np.isfinite(pd.to_numeric(code, errors="coerce")):
            texts.append(code.strip())
        else:
            numbers.append(code)
    return as_floats(np.array(numbers, dtype=object), "missing"), tuple(texts)


def check_covariate(name: str, taken: Iterable[Any]) -> None:
    """Refuse a covariate that is already part of the field."""
    if name in (*RESERVED, *taken):
        raise ValueError(
            f"{name!r} cannot be a covariate: the field uses that name for its values or its "
            "coordinates. Leave it out of covariates."
        )


def resolve(wanted: str, names: Iterable[Any], option: str) -> Any:
    """Find a name as it is spelled, or else in another case."""
    names = list(names)
    if wanted in names:
        return wanted
    close = [name for name in names if str(name).casefold() == str(wanted).strip().casefold()]
    if len(close) != 1:
        raise ValueError(f"Found no {wanted!r} for {option}=. Choose from {listing(names)}.")
    return close[0]


def is_single(wanted: Any) -> bool:
    """Tell one label from a list or a slice of them."""
    return not isinstance(wanted, slice) and np.ndim(wanted) == 0


def positions(labels: np.ndarray, wanted: Any, name: object, *, wraps: bool = False) -> np.ndarray:
    """Return the positions that a label, a list or a slice picks, in the file's order.

    If the labels are degrees that wrap, they match whole turns away too.
    """
    codes, unique = pd.factorize(labels, use_na_sentinel=False)
    keep = np.zeros(len(unique), dtype=bool)
    for item in _items(wanted):
        if isinstance(item, slice) and item.step is not None:
            raise ValueError(f"select cannot take a step, as in {item}. Give a list of labels.")
        try:
            found = matches(unique, item, wraps=wraps)
        except (TypeError, ValueError):
            found = np.zeros_like(keep)
        if not found.any():
            timed = is_dates(unique) or unique.dtype.kind == "m"
            shown = pd.Index(unique).astype(str) if timed else unique
            raise ValueError(f"select asks for {name}={item!r}, but {name} has {listing(shown)}.")
        keep |= found
    return np.flatnonzero(keep[codes])


def matches(labels: np.ndarray, wanted: Any, *, wraps: bool = False) -> np.ndarray:
    """Mark the labels that a label, a list or a slice names."""
    found, items = np.zeros(len(labels), dtype=bool), _items(wanted)
    for item in chain.from_iterable(map(_turns, items)) if wraps else items:
        ends = (item.start, item.stop) if isinstance(item, slice) else ()
        sides = [
            np.full(len(labels), side) if end is None else _compare(labels, end)
            for end, side in zip(ends, (1, -1), strict=False)
        ]
        # Between the ends in either order, since latitudes and pressures often descend.
        found |= sides[0] * sides[1] <= 0 if sides else _compare(labels, item) == 0
    return found


def _items(wanted: Any) -> Iterable[Any]:
    return [wanted] if isinstance(wanted, slice) or is_single(wanted) else wanted


def _turns(item: Any) -> list[Any]:
    """List a longitude, or a range with both ends, in every convention."""
    ends = (item.start, item.stop) if isinstance(item, slice) else (item, item)
    if None in ends:
        return [item]
    return [
        slice(*(round(float(end) + 360 * k, 11) if k else end for end in ends))
        for k in range(-2, 3)
    ]


def _compare(labels: np.ndarray, wanted: Any) -> Array:
    """Return -1, 0 or 1 for labels below, at or above `wanted`, and NaN for missing ones."""
    # Dates such as 20191231 match in that spelling and in ISO's, whichever the file has.
    if _ISO_DATE.fullmatch(str(wanted)) or _DIGITS.fullmatch(as_text(wanted)):
        dates = read_compact(labels, {})
        labels = labels if dates is None else dates
    if labels.dtype.kind in "biuf":
        numbers, target = labels.astype(float), float(wanted)
        with np.errstate(over="ignore"):
            single = float(np.float32(target)) if labels.dtype.kind == "f" else target
        close = np.isclose(numbers, target, rtol=1e-12, atol=0) | (numbers == single)
        return np.where(close, 0.0, np.sign(numbers - target))
    if labels.dtype.kind == "m":
        return np.sign((pd.Index(labels) - pd.Timedelta(wanted)).total_seconds().to_numpy())
    texts = [decode_label(x) if isinstance(x, bytes) else str(x) for x in labels]
    keys: list[Any] = [text.strip() for text in texts]
    key: Any = str(wanted).strip()
    if is_dates(labels) or all(_ISO_DATE.fullmatch(text) for text in texts):
        # Comparing year, month, day ... as far as `wanted` goes serves every calendar.
        if digits := _DIGITS.fullmatch(as_text(wanted)):
            key = "-".join(filter(None, digits.groups()))
        if not re.fullmatch(r"\d{1,4}(?:-[\d\-T_ :.]+)?", key):
            raise ValueError(f"{key} is no ISO date")
        key = _date_parts(key)
        keys = [_date_parts(text)[: len(key)] for text in texts]
    return np.array([(k > key) - (k < key) if k else np.nan for k in keys], dtype=float)


def _date_parts(text: str) -> tuple[int, ...]:
    return tuple(int(part) for part in re.findall(r"\d+", text)[:6])

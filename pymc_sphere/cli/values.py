"""The values of flags, from their text."""

from argparse import ArgumentTypeError
from contextlib import suppress
from typing import Any


def number_or_word(text: str) -> Any:
    """Read a number or "none", and leave any other word for the library to judge."""
    for kind in int, float:
        with suppress(ValueError):
            return kind(text)
    return None if text.casefold() == "none" else text


def one_or_several(text: str) -> Any:
    """Read the same, or several with commas between them."""
    return tuple(map(number_or_word, text.split(","))) if "," in text else number_or_word(text)


def seed(text: str) -> int:
    """Read a seed."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def _pair(text: str, example: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not name or not value:
        raise ArgumentTypeError(f"expected a name and a value, as in {example}, not {text!r}")
    return name, value


def setting(text: str) -> tuple[str, Any]:
    """Read NAME=VALUE."""
    name, value = _pair(text, "p=0.5")
    return name, number_or_word(value)


def named_file(text: str) -> tuple[str, str]:
    """Read NAME=FILE."""
    return _pair(text, "height=terrain.tif")


def selection(text: str) -> tuple[str, Any]:
    """Read NAME=LABELS. Labels stay text, which the reader matches to numbers and dates."""
    name, labels = _pair(text, "lev=850")
    items = [_label(item) for item in labels.split(",")]
    return name, items if len(items) > 1 else items[0]


def _label(text: str) -> str | slice:
    # Not a colon, which times of day hold.
    first, is_range, last = text.partition("..")
    return slice(first or None, last or None) if is_range else text

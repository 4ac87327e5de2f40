"""Turn users' bytes into text."""

from collections.abc import Sequence
from functools import lru_cache

import chardet

# One code page only: a table has too few letters to tell several apart. They agree on digits, so
# the wrong one can garble a label but never a number.
_OF_FILES = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Latin-1 has a character for every byte, so labels that differ stay different.
_OF_LABELS = ("utf-8", "latin-1")


def decode_text(data: bytes, encodings: Sequence[str] = _OF_FILES) -> str:
    """Return bytes as text, in the one of `encodings` that fits them, or else in the last."""
    # chardet forgives a cut-off last character, and so would take a closing é for UTF-8.
    sample = data + data[:4]
    found = chardet.detect(
        sample, max_bytes=len(sample) + 1, include_encodings=encodings, no_match_encoding=None
    )
    # It names none if nothing fits, or for control characters such as DOS's end mark.
    return data.decode(found["encoding"] or encodings[-1], errors="replace")


@lru_cache(maxsize=4096)
def decode_label(label: bytes) -> str:
    """Return a label that is stored as bytes, as NetCDF's characters are, as text."""
    label = label.rstrip(b"\0")  # Padding can pass for the start of a binary file.
    # A detection takes 0.1 ms, and a file may hold a million names or times.
    return label.decode("ascii") if label.isascii() else decode_text(label, _OF_LABELS)

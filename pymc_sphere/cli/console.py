"""Everything that the command prints: results on stdout, and the rest on stderr."""

import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TextIO

from pymc_sphere._progress import log
from pymc_sphere.cli.options import Options
from pymc_sphere.cli.wording import as_flags


@dataclass(frozen=True)
class Result:
    """A subcommand's outcome, for people and for programs."""

    text: str
    data: dict[str, Any]
    status: int = 0


class Console(logging.Handler):
    """Prints plain lines, and remembers the warnings."""

    def __init__(self, options: Options) -> None:
        super().__init__()
        self._options, self._warnings = options, list[str]()
        self.progress = "quiet" not in options

    def reword(self, message: str) -> str:
        """Put a message of the library's in terms of this subcommand's flags."""
        return as_flags(message, self._options.known)

    def note(self, message: str) -> None:
        """Report progress."""
        if self.progress:
            _print(message, sys.stderr)

    def complain(self, kind: str, message: str) -> None:
        """Print an error or a warning, on one line."""
        _print(f"{kind}: {self._line(message)}", sys.stderr)

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        """Print a warning, once."""
        if (line := self._line(str(message))) not in self._warnings:
            self._warnings.append(line)
            _print(f"warning: {line}", sys.stderr)

    def emit(self, record: logging.LogRecord) -> None:
        """Pass on what the library says of its choices."""
        self.note(self.reword(record.getMessage()))

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over warnings, and the library's log."""
        level, propagate = log.level, log.propagate
        log.addHandler(self)
        log.setLevel(logging.DEBUG)
        log.propagate = False
        try:
            with warnings.catch_warnings():
                warnings.showwarning = self.warn
                yield
        finally:
            log.removeHandler(self)
            log.setLevel(level)
            log.propagate = propagate

    def show(self, result: Result) -> None:
        """Print the result."""
        data = _plain(result.data | {"warnings": self._warnings})
        as_json = "json" in self._options
        text = json.dumps(data, indent=2, allow_nan=False) if as_json else result.text
        # A reader such as `head` may have left.
        _print(text, sys.stdout, ignore=BrokenPipeError)

    def _line(self, message: str) -> str:
        return self.reword(" ".join(message.split()))


def _print(text: str, stream: TextIO, ignore: type[OSError] = OSError) -> None:
    """Print in any locale. A closed pipe must not cost a fit, and Ctrl-C ends `tee` too."""
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except ignore:
        # Otherwise Python would try again, and complain, as it exits.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _plain(value: Any) -> Any:
    """Convert to what strict JSON holds. A table becomes its rows, and NaN and infinity null."""
    if hasattr(value, "columns"):
        value = value.to_dict("records")
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)

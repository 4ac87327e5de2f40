"""Progress: bars on stderr in a terminal or a notebook, and otherwise a line in the debug log."""

import logging
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

T = TypeVar("T")

# A child of PyMC's logger, so that its messages appear, and are silenced, with PyMC's own.
log = logging.getLogger("pymc.sphere")
# Seconds between lines. Each wait is twice the last, so that a long run's log stays short.
_FIRST_WAIT, _LONGEST_WAIT = 10.0, 600.0


class Countdown:
    """Logs now and then how much is left, for a batch job, where a bar would show nothing."""

    def __init__(self, description: str, total: int) -> None:
        self._description, self._total, self._done = description, total, 0
        self._start, self._wait = time.monotonic(), _FIRST_WAIT
        self._due = self._start + self._wait

    def advance(self) -> None:
        """Count one step."""
        self._done += 1
        if (now := time.monotonic()) < self._due or self._done >= self._total:
            return
        self._wait = min(2 * self._wait, _LONGEST_WAIT)
        self._due = now + self._wait
        left = _duration((now - self._start) / self._done * (self._total - self._done))
        log.debug(f"{self._description}: {self._done:,} of {self._total:,}; about {left} left.")


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def _display(show: bool) -> Progress:
    console = Console(stderr=True)
    hidden = not show or not (console.is_terminal or console.is_jupyter)
    return Progress(console=console, transient=True, disable=hidden)


def track(items: Collection[T], description: str, show: bool) -> Iterator[T]:
    """Yield the items behind a bar."""
    countdown = Countdown(description, len(items))
    with _display(show) as progress:
        for item in progress.track(items, description=description):
            yield item
            if show and progress.disable:
                countdown.advance()


@contextmanager
def working(description: str, show: bool) -> Iterator[None]:
    """Show a moving bar during work of unknown length."""
    with _display(show) as progress:
        progress.add_task(description, total=None)
        with _reminding(description) if progress.disable else nullcontext():
            yield


@contextmanager
def _reminding(description: str) -> Iterator[None]:
    """Log now and then that the work goes on, if anyone listens."""
    if not log.isEnabledFor(logging.DEBUG):
        yield
        return
    done, start = threading.Event(), time.monotonic()

    def remind() -> None:
        wait = _FIRST_WAIT
        while not done.wait(wait := min(2 * wait, _LONGEST_WAIT)):
            log.debug(f"{description}: still at work after {_duration(time.monotonic() - start)}.")

    thread = threading.Thread(target=remind, daemon=True)
    thread.start()
    try:
        yield
    finally:
        # Chains may be forked next, which is unsafe beside a thread.
        done.set()
        thread.join()

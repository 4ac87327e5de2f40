"""Progress bars. They go to stderr, and only when it is a terminal or a notebook."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

T = TypeVar("T")


def _display(show: bool) -> Progress:
    console = Console(stderr=True)
    hidden = not show or not (console.is_terminal or console.is_jupyter)
    return Progress(console=console, transient=True, disable=hidden)


def track(items: Collection[T], description: str, show: bool) -> Iterator[T]:
    """Yield the items behind a bar."""
    with _display(show) as progress:
        yield from progress.track(items, description=description)


@contextmanager
def working(description: str, show: bool) -> Iterator[None]:
    """Show a moving bar during work of unknown length."""
    with _display(show) as progress:
        progress.add_task(description, total=None)
        yield

"""Libraries that only some formats need."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(extra: str, task: str) -> Iterator[None]:
    """Name the extra to install, if the work inside cannot import its library."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f'{task} needs the extra "{extra}" of pymc-sphere. To install it, run '
            f"pip install '.[{extra}]' in your clone."
        ) from error

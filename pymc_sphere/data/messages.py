"""Wording shared by the input layer's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]


def warn(message: str | Warning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listing(items: Iterable[Any]) -> str:
    """Format choices for a message, leaving out the middle of a long list."""
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    if len(texts) > 24:
        texts = [*texts[:8], f"... {len(texts) - 12} more ...", *texts[-4:]]
    return f"[{', '.join(texts)}]"

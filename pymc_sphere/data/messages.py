"""Wording shared by the input layer's errors and warnings."""

import inspect
import traceback
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[1]


def warn(message: str | Warning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    # Other libraries' frames may lie between the package's own, so look for its outermost.
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    depth = max(k for k, name in enumerate(files) if Path(name).is_relative_to(_PACKAGE))
    warnings.warn(message, stacklevel=depth + 2)


def listing(items: Iterable[Any]) -> str:
    """Format choices for a message, leaving out the middle of a long list."""
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    if len(texts) > 24:
        texts = [*texts[:8], f"... {len(texts) - 12} more ...", *texts[-4:]]
    return f"[{', '.join(texts)}]"


def refuse_rows(rows: Any, problem: str, remedy: str, what: str = "row") -> None:
    """Raise an error that names the rows at which something is wrong, if there are any."""
    if len(rows):
        raise ValueError(
            f"{problem} in {len(rows):,} {what}{'s' * (len(rows) > 1)}: {listing(rows)}, counting "
            f"from 0. {remedy}"
        )


def refuse(wrong: Any, problem: str, remedy: str) -> None:
    """Do so for a mask of the rows, or of the cells of an array."""
    cells = np.argwhere(np.atleast_1d(wrong))
    if cells.shape[1] == 1:
        return refuse_rows(cells[:, 0].tolist(), problem, remedy)
    return refuse_rows(list(map(tuple, cells.tolist())), problem, remedy, "cell")

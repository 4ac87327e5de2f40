"""Compiling the few loops that NumPy cannot express quickly."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def compiled(function: Callable) -> Callable:
    """Compile a function on first use, and keep the result on disk if there is a place for it."""
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.jit(**_OPTIONS)(function)

"""Decorators that compile loops with Numba, and leave them plain under NUMBA_DISABLE_JIT=1.

Assigning to slices, array expressions and sorting each take Numba seconds to compile, which a
user's first fit would wait for. So these loops are written out.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_DISABLED: bool = numba.config.DISABLE_JIT  # type: ignore[attr-defined]
# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def compiled(function: Callable) -> Callable:
    """Compile a function on first use, and keep the result on disk if there is a place for it."""
    if _DISABLED:
        # Compiled code divides by zero and overflows without a warning.
        return np.errstate(all="ignore")(function)
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.jit(**_OPTIONS)(function)


def inner(function: Callable) -> Callable:
    """Compile a helper of other loops, without reference counting. It must not allocate arrays."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return numba.jit(**_OPTIONS | options)(function)


def without_jit(plain: Callable) -> Callable[[Any], Any]:
    """Replace the decorated function by `plain` under NUMBA_DISABLE_JIT=1."""
    return lambda function: plain if _DISABLED else function

"""Compiling the few loops that NumPy cannot express quickly.

Assigning to slices, array expressions and sorting each take Numba seconds to compile, which a
user's first fit would wait for. So these loops are written out.
"""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, so that they vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}


def compiled(function: Callable) -> Callable:
    """Compile a function on first use, and keep the result on disk if there is a place for it."""
    try:
        return numba.jit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.jit(**_OPTIONS)(function)


def inner(function: Callable) -> Callable:
    """Compile a part of other loops. It makes no arrays, and so need not count their references."""
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    return numba.jit(**_OPTIONS | options)(function)

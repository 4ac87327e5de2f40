"""SIMD comparison of 64 int16 values with a limit, which gives a bit mask, for Numba."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from pymc_sphere._compiled import without_jit
from pymc_sphere._lanes import primitive

BITS = 64
_KEY = ir.IntType(16)
_KEYS = ir.VectorType(_KEY, BITS)


def _plain_less(keys: np.ndarray, start: int, limit: int) -> int:
    return sum(1 << int(k) for k in np.flatnonzero(keys[start : start + BITS] < limit))


@without_jit(_plain_less)
@primitive
def less(typing: Any, keys: Any, start: Any, limit: Any) -> Any:
    """Return the mask whose bit k says whether `keys[start + k] < limit`."""
    if (keys.ndim, keys.layout, keys.dtype) != (1, "C", types.int16):
        raise TypeError(f"Keys must be a contiguous vector of int16: {keys}.")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(keys)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), _KEYS.as_pointer())
        short = builder.trunc(arguments[2], _KEY)
        one = builder.insert_element(_KEYS(None), short, ir.IntType(32)(0))
        limits = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), BITS)(None))
        answers = builder.icmp_signed("<", builder.load(address, align=2), limits)
        return builder.bitcast(answers, ir.IntType(BITS))

    return types.int64(keys, types.intp, types.intp), emit


@without_jit(int.bit_count)
@primitive
def ones(typing: Any, word: Any) -> Any:
    """Count a word's set bits."""
    return types.int64(types.int64), lambda context, builder, _, words: builder.ctpop(words[0])

"""A SIMD vector of four float64 values, for Numba loops that solve four small problems at once.

Numba finds vector instructions only along a long inner loop, which a matrix of 30 rows lacks. With
one problem in each lane, every operation is one. LLVM splits them where a processor has none.
Without Numba's compiler, the lanes are a NumPy array.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_sphere._compiled import without_jit

#: Defines a function by its LLVM instructions. Callers do not pass its first argument.
primitive: Any = intrinsic

WIDTH = 4
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    """Numba's type for the vector."""

    def __init__(self) -> None:
        super().__init__("lanes")


LANES = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


def _define(operation: Callable, instruction: str) -> None:
    """Implement a binary operator on two vectors by an LLVM instruction."""

    @type_callable(operation)
    def _(context: Any) -> Any:
        return lambda left, right: LANES if left == right == LANES else None

    @lower_builtin(operation, _Lanes, _Lanes)
    def _(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=["contract"])


for _name, _instruction in ("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"):
    _define(getattr(operator, _name), _instruction)


def address(
    context: Any, builder: Any, kind: Any, array: Any, i: Any, j: Any, of: Any = VECTOR
) -> Any:
    """Emit a pointer to `array[i, j]`, in an array whose last axis has `WIDTH` entries."""
    if (kind.ndim, kind.layout, context.get_data_type(kind.dtype)) != (3, "C", of.element):
        raise TypeError(f"Lanes need a contiguous array of {of.element} with three axes: {kind}.")
    parts = context.make_array(kind)(context, builder, array)
    index = builder.add(builder.mul(i, builder.extract_value(parts.shape, 1)), j)
    start = builder.bitcast(parts.data, of.as_pointer())
    return builder.gep(start, [index], inbounds=True)


@without_jit(lambda array, i, j: array[i, j].copy())
@primitive
def get(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """Return `array[i, j]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, array, *arguments), align=8)

    return LANES(array, types.intp, types.intp), emit


@without_jit(lambda array, i, j, value: operator.setitem(array, (i, j), value))
@primitive
def put(typing: Any, array: Any, i: Any, j: Any, value: Any) -> Any:
    """Set `array[i, j]`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], address(context, builder, array, *arguments[:3]), align=8)

    return types.none(array, types.intp, types.intp, LANES), emit


@without_jit(lambda value: np.full(WIDTH, value, float))
@primitive
def every(typing: Any, value: Any) -> Any:
    """Broadcast a float to every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = VECTOR(None)
        for lane in range(WIDTH):
            result = builder.insert_element(result, arguments[0], ir.IntType(32)(lane))
        return result

    return LANES(types.float64), emit


@without_jit(lambda value: 1 / np.sqrt(value))
@primitive
def inverse_root(typing: Any, value: Any) -> Any:
    """Return 1 / sqrt(value)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.sqrt.v{WIDTH}f64"
        root = builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
        return builder.fdiv(VECTOR([1.0] * WIDTH), root)

    return LANES(LANES), emit

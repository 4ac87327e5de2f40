"""An interpreter for small PyTensor graphs, such as a model's log prior.

Compiling such a graph takes as long as a small fit, even from a warm cache, and PyTensor's own
interpreter takes longer for a call than many a likelihood. So the graph is unrolled into a tape of
scalar instructions, which one cached loop runs. A graph with any other operation is compiled.
"""

# ruff: noqa: E701
import math
import warnings
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.logprob.utils import CheckParameterValue
from pytensor import scalar
from pytensor.compile.ops import DeepCopyOp, ViewOp
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_sphere._compiled import compiled
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# The instructions, named as the functions of `pytensor.tensor` that they stand for.
_Code = IntEnum(
    "_Code",
    "add mul and_ or_ maximum minimum sub true_div pow gt ge eq switch "
    "exp log log1p neg sqrt abs gammaln softplus sigmoid",
)
_CODES = {type(getattr(pt, code.name).scalar_op): code for code in _Code}
_ASSOCIATIVE = _Code.add, _Code.mul, _Code.and_, _Code.or_, _Code.maximum, _Code.minimum
# These only rearrange their first input, so they can rearrange its registers.
_REARRANGING = DimShuffle, Reshape, Subtensor, AdvancedSubtensor
_IDENTITIES = ScalarFromTensor, TensorFromScalar, SpecifyShape, ViewOp, DeepCopyOp


class _Registers(NamedTuple):
    """An array that depends on the inputs, as the places of its entries in the tape's memory."""

    places: Index


def _perform(node: Apply, inputs: list) -> list:
    """Compute a node's outputs, by its operation's Python implementation."""
    cells: list[list] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


def _evaluate(
    outputs: Sequence[Variable], known: dict, step: Callable[[Apply, list], list]
) -> list:
    """Apply `step` to each node between the known variables and the outputs, in order."""

    def value(x: Variable) -> object:
        return known[x] if x in known else x.data if isinstance(x, Constant) else x.get_value()

    for node in toposort(outputs, blockers=known):
        known |= zip(node.outputs, step(node, list(map(value, node.inputs))), strict=True)
    return list(map(value, outputs))


def constants(outputs: Sequence[Variable]) -> list:
    """Evaluate graphs that have no inputs."""
    return _evaluate(outputs, {}, _perform)


class _Recorder:
    """Unrolls a graph into a tape. An unknown operation raises NotImplementedError."""

    def __init__(self, inputs: int) -> None:
        #: Each instruction is its code, and the places of its result and of three arguments.
        self.tape: list[tuple[int, ...]] = []
        self.memory = [0.0] * inputs

    def place(self, value: _Registers | ArrayLike) -> Index:
        """Return the places of an array's entries. A constant is first added to the memory."""
        if isinstance(value, _Registers):
            return value.places
        start = len(self.memory)
        self.memory.extend(np.ravel(value).astype(float))
        return np.arange(start, len(self.memory)).reshape(np.shape(value))

    def emit(self, code: int, *inputs: Index) -> Index:
        """Record an instruction for each entry of the broadcast inputs."""
        inputs = tuple(np.broadcast_arrays(*inputs))
        result = self.place(np.zeros(inputs[0].shape))
        columns = [np.ravel(x) for x in (result, *inputs, *inputs, *inputs)[:4]]
        self.tape.extend((code, *row) for row in zip(*columns, strict=True))
        return result

    def elementwise(self, op: scalar.ScalarOp, inputs: list[Index], dtype: str) -> Index:
        """Record a scalar operation, whose result has this dtype."""
        code, widening = _CODES.get(type(op)), isinstance(op, scalar.Cast) and dtype == "float64"
        if isinstance(op, scalar.AND | scalar.OR | scalar.Invert) and dtype != "bool":
            raise NotImplementedError(f"{op} on the bits of integers")
        if code == _Code.add and dtype == "bool":
            code = _Code.or_
        if code in _ASSOCIATIVE:
            return reduce(partial(self.emit, code), inputs)
        if code is not None:
            return self.emit(code, *inputs)
        if widening or isinstance(op, scalar.Identity | scalar.Second):
            return np.broadcast_arrays(*inputs)[-1]
        if isinstance(op, scalar.LT | scalar.LE):
            return self.emit(_Code.gt if isinstance(op, scalar.LT) else _Code.ge, *inputs[::-1])
        if isinstance(op, scalar.Invert):
            return self.emit(_Code.eq, *inputs, self.place(0))
        if isinstance(op, scalar.Sqr):
            return self.emit(_Code.mul, *inputs, *inputs)
        raise NotImplementedError(op)

    def __call__(self, node: Apply, inputs: list) -> list:
        """Record a node, or compute it now if its value does not depend on the inputs."""
        op, varying = node.op, [isinstance(x, _Registers) for x in inputs]
        scalar_op = getattr(op, "scalar_op", op)
        if isinstance(op, CheckParameterValue) and (any(varying[1:]) or not all(inputs[1:])):
            valid = reduce(partial(self.emit, _Code.and_), map(self.place, inputs[1:]))
            branches = self.place(inputs[0]), self.place(-np.inf)
            return [_Registers(self.emit(_Code.switch, valid, *branches))]
        if isinstance(op, (CheckParameterValue, *_IDENTITIES)):
            return inputs[:1]
        if not any(varying):
            return _perform(node, inputs)
        if isinstance(op, Shape | Shape_i):
            return _perform(node, [inputs[0].places])
        if isinstance(op, CAReduce) and not inputs[0].places.size:
            return _perform(node, [inputs[0].places.astype(node.inputs[0].dtype)])
        if isinstance(scalar_op, scalar.Second) and not varying[1]:
            return [np.broadcast_arrays(inputs[0].places, inputs[1])[1].copy()]
        if isinstance(op, Elemwise | scalar.ScalarOp):
            result = self.elementwise(scalar_op, [*map(self.place, inputs)], node.outputs[0].dtype)
        elif isinstance(op, CAReduce):
            axes = tuple(range(inputs[0].places.ndim)) if op.axis is None else op.axis
            places = np.moveaxis(inputs[0].places, axes, range(len(axes)))
            operands = list(places.reshape(-1, *places.shape[len(axes) :]))
            result = self.elementwise(scalar_op, operands, node.outputs[0].dtype)
        elif isinstance(op, MakeVector):
            result = np.array([*map(self.place, inputs)])
        elif isinstance(op, Alloc) and not any(varying[1:]):
            result = np.broadcast_to(inputs[0].places, tuple(map(int, inputs[1:])))
        elif isinstance(op, _REARRANGING) and not any(varying[1:]):
            (result,) = _perform(node, [inputs[0].places, *inputs[1:]])
        else:
            raise NotImplementedError(op)
        return [_Registers(np.asarray(result, np.intp))]


@compiled
def _apply(code: int, a: float, b: float, c: float) -> float:
    """Carry out one instruction. Truth values are 0 and 1."""
    # fmt: off
    match code:
        case _Code.add:      return a + b
        case _Code.mul:      return a * b
        case _Code.and_:     return 1.0 if a and b else 0.0
        case _Code.or_:      return 1.0 if a or b else 0.0
        case _Code.maximum:  return np.maximum(a, b)
        case _Code.minimum:  return np.minimum(a, b)
        case _Code.sub:      return a - b
        case _Code.true_div: return a / b
        case _Code.pow:      return a * a if b == 2 else a**b
        case _Code.gt:       return 1.0 * (a > b)
        case _Code.ge:       return 1.0 * (a >= b)
        case _Code.eq:       return 1.0 * (a == b)
        case _Code.switch:   return b if a else c
        case _Code.exp:      return np.exp(a)
        case _Code.log:      return np.log(a)
        case _Code.log1p:    return np.log1p(a)
        case _Code.neg:      return -a
        case _Code.sqrt:     return np.sqrt(a)
        case _Code.abs:      return abs(a)
        case _Code.gammaln:  return math.lgamma(a)
        case _Code.softplus: return np.logaddexp(0, a)
        case _Code.sigmoid:  return 1 / (1 + np.exp(-a))
    # fmt: on
    return np.nan


@compiled
def _run(tape: Index, memory: Array, outputs: Index, rows: Array) -> Array:
    """Run a tape on each row of inputs, and return the memory at the places `outputs`."""
    memory, results = memory.copy(), np.empty((len(rows), len(outputs)))
    for row in range(len(rows)):
        for k in range(rows.shape[1]):
            memory[k] = rows[row, k]
        for k in range(len(tape)):
            a, b, c = memory[tape[k, 2]], memory[tape[k, 3]], memory[tape[k, 4]]
            memory[tape[k, 1]] = _apply(tape[k, 0], a, b, c)
        for k in range(len(outputs)):
            results[row, k] = memory[outputs[k]]
    return results


class FlatFunction:
    """A PyTensor function whose inputs, and whose outputs, are flattened into one row."""

    def __init__(self, inputs: dict[Variable, Array], outputs: Sequence[Variable]) -> None:
        """Record or compile the graph. Each input comes with a value, which gives its shape."""
        edges, self._function = np.cumsum([0, *(x.size for x in inputs.values())]), None
        self._inputs = [
            np.arange(start, start + x.size).reshape(x.shape)
            for start, x in zip(edges, inputs.values(), strict=False)
        ]
        recorder = _Recorder(edges[-1])
        try:
            known = dict(zip(inputs, map(_Registers, self._inputs), strict=True))
            results = list(map(recorder.place, _evaluate(outputs, known, recorder)))
        except NotImplementedError:
            with warnings.catch_warnings():
                # A sum of many priors is then computed in several loops, which does no harm.
                warnings.filterwarnings("ignore", "Loop fusion failed")
                self._function = pm.compile(
                    list(inputs), outputs, on_unused_input="ignore", mode="NUMBA"
                )
            results = self._function(*inputs.values())
        else:
            tape = np.array(recorder.tape, np.intp).reshape(-1, 5)
            self._program = tape, np.array(recorder.memory), np.concatenate(results, axis=None)
        self.shapes = [np.shape(result) for result in results]

    def __call__(self, rows: Array) -> Array:
        """Evaluate at each row."""
        if (function := self._function) is None:
            return _run(*self._program, rows)
        results = (function(*(row[place] for place in self._inputs)) for row in rows)
        return np.array([np.concatenate(result, axis=None) for result in results], float)

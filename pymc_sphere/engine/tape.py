"""Small PyTensor graphs, run without compiling them.

A prior's graph holds the data's scale as a constant, so no cache serves a new data set, and
compiling takes longer than many fits. Such a graph is unrolled into a tape of scalar operations,
which one loop, compiled once, can run. A graph with any other operation is compiled after all.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarOp, Second
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_sphere._compiled import compiled
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# The operations by PyTensor's names for them, in the order of `_apply`.
_CHAINED = ["Add", "Mul", "AND", "OR", "Maximum", "Minimum"]
_OTHERS = "Switch Sub TrueDiv Pow GT GE EQ Exp Log Log1p Neg Sqrt Abs GammaLn Softplus Sigmoid"
_CODES = {name: code for code, name in enumerate([*_CHAINED, *_OTHERS.split()])}
# These only rearrange their first input, so they can rearrange its registers.
_REARRANGING = {"DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_UNCHANGING = {"ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "ViewOp", "DeepCopyOp"}


class _Registers:
    """Stands for an array that depends on the inputs."""

    def __init__(self, numbers: Any) -> None:
        self.numbers = np.asarray(numbers, np.intp)


def _perform(node: Any, inputs: list) -> list:
    cells: list[list] = [[None] for _ in node.outputs]
    node.op.prepare_node(node, None, None, "py")
    with np.errstate(all="ignore"):
        node.op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


def _walk(outputs: Sequence, known: dict, step: Callable[[Any, list], list]) -> list:
    def value(x: Any) -> Any:
        return known[x] if x in known else x.data if isinstance(x, Constant) else x.get_value()

    for node in toposort(outputs, blockers=known):
        known |= zip(node.outputs, step(node, list(map(value, node.inputs))), strict=True)
    return list(map(value, outputs))


def constants(outputs: Sequence) -> list:
    """Evaluate graphs that have no inputs."""
    return _walk(outputs, {}, _perform)


class _Recorder:
    """Unrolls a graph. It raises NotImplementedError at what it cannot."""

    def __init__(self, inputs: int) -> None:
        self.memory, self.tape = [0.0] * inputs, list[tuple[int, ...]]()

    def place(self, value: Any) -> Any:
        if isinstance(value, _Registers):
            return value.numbers
        self.memory.extend(np.ravel(value).astype(float))
        return np.arange(len(self.memory) - np.size(value), len(self.memory)).reshape(
            np.shape(value)
        )

    def emit(self, name: str, *inputs: Any) -> Any:
        if name not in _CODES:
            raise NotImplementedError(name)
        inputs = tuple(np.broadcast_arrays(*inputs))
        result = self.place(np.zeros(inputs[0].shape))
        columns = [np.ravel(x) for x in (result, *inputs, *inputs, *inputs)[:4]]
        self.tape.extend((_CODES[name], *row) for row in zip(*columns, strict=True))
        return result

    def scalar(self, op: Any, inputs: list, logical: bool) -> Any:
        name = type(op).__name__.removeprefix("Scalar")
        if name in ("AND", "OR", "Invert") and not logical:
            raise NotImplementedError(name)
        if name in _CHAINED:
            return reduce(partial(self.emit, name), inputs)
        if name in ("Identity", "Second") or (name == "Cast" and op.o_type.dtype == "float64"):
            return np.broadcast_arrays(*inputs)[-1]
        if name in ("LT", "LE"):
            return self.emit(name.replace("L", "G"), *inputs[::-1])
        if name == "Invert":
            return self.emit("EQ", *inputs, self.place(0))
        return self.emit(*(("Mul", *inputs, *inputs) if name == "Sqr" else (name, *inputs)))

    def __call__(self, node: Any, inputs: list) -> list:
        op, varying = node.op, [isinstance(x, _Registers) for x in inputs]
        name, logical = type(op).__name__, node.outputs[0].type.dtype == "bool"
        if isinstance(op, CheckParameterValue) and (any(varying[1:]) or not all(inputs[1:])):
            valid = reduce(partial(self.emit, "AND"), map(self.place, inputs[1:]))
            return [_Registers(self.emit("Switch", valid, *map(self.place, (inputs[0], -np.inf))))]
        if isinstance(op, CheckParameterValue) or name in _UNCHANGING:
            return inputs[:1]
        if not any(varying):
            return _perform(node, inputs)
        if name in ("Shape", "Shape_i"):
            return _perform(node, [inputs[0].numbers])
        if isinstance(getattr(op, "scalar_op", op), Second) and not varying[1]:
            return [np.broadcast_arrays(inputs[0].numbers, inputs[1])[1].copy()]
        if isinstance(op, Elemwise | ScalarOp):
            result = self.scalar(getattr(op, "scalar_op", op), [*map(self.place, inputs)], logical)
        elif isinstance(op, CAReduce):
            every = inputs[0].numbers
            axes = tuple(range(every.ndim)) if op.axis is None else op.axis
            every = np.moveaxis(every, axes, range(len(axes)))
            start = self.place(np.full(every.shape[len(axes) :], op.scalar_op.identity))
            rows = [every[index] for index in np.ndindex(every.shape[: len(axes)])]
            result = self.scalar(op.scalar_op, rows or [start], logical)
        elif name == "MakeVector":
            result = list(map(self.place, inputs))
        elif name == "Alloc" and not any(varying[1:]):
            result = np.broadcast_to(inputs[0].numbers, tuple(map(int, inputs[1:])))
        elif name in _REARRANGING and not any(varying[1:]):
            (result,) = _perform(node, [inputs[0].numbers, *inputs[1:]])
        else:
            raise NotImplementedError(name)
        return [_Registers(result)]


@compiled
def _apply(code: int, a: float, b: float, c: float) -> float:
    if code < 7:
        both, either = 1.0 if a and b else 0.0, 1.0 if a or b else 0.0
        return (a + b, a * b, both, either, np.maximum(a, b), np.minimum(a, b), b if a else c)[code]
    if code < 13:
        power = a if code != 9 else a * a if b == 2 else a**b
        return (a - b, a / b, power, 1.0 * (a > b), 1.0 * (a >= b), 1.0 * (a == b))[code - 7]
    if code < 16:
        return np.exp(a) if code == 13 else np.log(a) if code == 14 else np.log1p(a)
    if code < 19:
        return (-a, np.sqrt(a), abs(a))[code - 16]
    if code == 19:
        return math.lgamma(a)
    return np.logaddexp(0, a) if code == 20 else 1 / (1 + np.exp(-a))


@compiled
def _run(tape: Index, memory: Array, outputs: Index, vectors: Array) -> Array:
    memory, results = memory.copy(), np.empty((len(vectors), len(outputs)))
    for row in range(len(vectors)):
        for k in range(vectors.shape[1]):
            memory[k] = vectors[row, k]
        for k in range(len(tape)):
            a, b, c = memory[tape[k, 2]], memory[tape[k, 3]], memory[tape[k, 4]]
            memory[tape[k, 1]] = _apply(tape[k, 0], a, b, c)
        for k in range(len(outputs)):
            results[row, k] = memory[outputs[k]]
    return results


class FlatFunction:
    """A function of some tensors, which takes and gives their entries in a row for each call."""

    def __init__(self, inputs: dict[Any, Array], outputs: Sequence) -> None:
        """Take the `inputs` each with a value, which gives its shape."""
        edges, self._function = np.cumsum([0, *(x.size for x in inputs.values())]), None
        self._inputs = [
            np.arange(start, start + x.size).reshape(x.shape)
            for start, x in zip(edges, inputs.values(), strict=False)
        ]
        recorder = _Recorder(edges[-1])
        try:
            known = dict(zip(inputs, map(_Registers, self._inputs), strict=True))
            results = list(map(recorder.place, _walk(outputs, known, recorder)))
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

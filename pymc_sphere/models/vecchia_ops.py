"""Vecchia's sparse matrix W and its inverse, as PyTensor operations that NUTS can differentiate.

Each takes the correlation's table, the excess on the diagonal, and columns over the sites.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply

from pymc_sphere.inference import vecchia, vecchia_kernels
from pymc_sphere.inference.compat import DifferentiableOp
from pymc_sphere.inference.vecchia_blocks import Blocks
from pymc_sphere.models.declaration import Tensor


class _BlockOp(DifferentiableOp):
    """An operation on fixed blocks."""

    #: The number of axes of each result.
    _axes: tuple[int, ...]

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def make_node(self, *inputs: Any) -> Apply:
        """Declare the results' types."""
        results = [pt.tensor(dtype="float64", shape=(None,) * axes) for axes in self._axes]
        return Apply(self, [pt.as_tensor(x).astype("float64") for x in inputs], results)

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        """Compute the results."""
        # One layout means one compilation of each kernel.
        results = self._compute(*(np.require(x, requirements=["C", "W"]) for x in inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def _compute(self, *inputs: Any) -> tuple:
        raise NotImplementedError


class Whiten(_BlockOp):
    """W times the columns, and the covariance's log determinant."""

    _axes = 2, 0

    def _compute(self, *inputs: Any) -> tuple:
        return vecchia_kernels.whiten(self._blocks, *inputs)

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        """Return the gradients."""
        weights = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return _WhitenPullback(self._blocks)(*inputs, *weights)


class _WhitenPullback(_BlockOp):
    _axes = 2, 1, 2

    def _compute(self, *inputs: Any) -> tuple:
        return vecchia_kernels.whiten_pullback(self._blocks, *inputs[:-1], float(inputs[-1]))


class Colour(_BlockOp):
    """W⁻¹ times the columns, which takes standard normals to a field."""

    _axes = (2,)

    def _compute(self, *inputs: Any) -> tuple:
        return (vecchia.colour(vecchia.whitening_matrix(self._blocks, *inputs[:2]), inputs[2]),)

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        """Differentiate W x = white, which gives dx = W⁻¹ (d white - dW x)."""
        by_white = _ColourTransposed(self._blocks)(*inputs[:2], cotangents[0])
        through = _WhitenPullback(self._blocks)(*inputs[:2], outputs[0], -by_white, 0.0)
        return [*through[:2], by_white]


class _ColourTransposed(_BlockOp):
    _axes = (2,)

    def _compute(self, *inputs: Any) -> tuple:
        matrix = vecchia.whitening_matrix(self._blocks, *inputs[:2])
        return (vecchia.colour(matrix, inputs[2], transposed=True),)

"""Vecchia's sparse matrix W and its inverse, as PyTensor operations that NUTS can differentiate.

Each takes the four parts of a tabulated covariance, and then columns over the sites.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply

from pymc_sphere.engine.compat import DifferentiableOp
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.priors import Tensor
from pymc_sphere.solvers import triangular, vecchia, vecchia_kernels
from pymc_sphere.solvers.tables import Tabulated
from pymc_sphere.solvers.vecchia_blocks import Blocks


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
        arrays = [np.require(x, requirements=["C", "W"]) for x in inputs]
        results = self._compute(Tabulated(*arrays[:4]), *arrays[4:])
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def _compute(self, kernel: Tabulated, *inputs: Any) -> tuple:
        raise NotImplementedError


class Whiten(_BlockOp):
    """W times the columns, and the covariance's log determinant."""

    _axes = 2, 0

    def _compute(self, kernel: Tabulated, *inputs: Any) -> tuple:
        whitened, logs = vecchia.whitened(self._blocks, kernel, inputs[0])
        return whitened, 2 * logs.sum()

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        """Return the gradients."""
        weights = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return _WhitenPullback(self._blocks)(*inputs, *weights)


class _WhitenPullback(_BlockOp):
    _axes = 3, 2, 1, 2, 2

    def _compute(self, kernel: Tabulated, *inputs: Any) -> tuple:
        return vecchia_kernels.whiten_pullback(
            self._blocks, kernel, *inputs[:-1], float(inputs[-1])
        )


class Colour(_BlockOp):
    """W⁻¹ times the columns, which takes standard normals to a field."""

    _axes = (2,)

    def _compute(self, kernel: Tabulated, *inputs: Any) -> tuple:
        return (triangular.solve(vecchia.whitening_matrix(self._blocks, kernel), inputs[0]),)

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        """Differentiate W x = white, which gives dx = W⁻¹ (d white - dW x)."""
        by_white = _ColourTransposed(self._blocks)(*inputs[:4], cotangents[0])
        through = _WhitenPullback(self._blocks)(*inputs[:4], outputs[0], -by_white, 0.0)
        return [*through[:4], by_white]


class _ColourTransposed(_BlockOp):
    _axes = (2,)

    def _compute(self, kernel: Tabulated, *inputs: Any) -> tuple:
        matrix = vecchia.whitening_matrix(self._blocks, kernel)
        return (triangular.solve(matrix, inputs[0], transposed=True),)


def joint(mean: Tensor, blocks: Blocks, kernel: Tabulated) -> Joint:
    """Return the normal distribution, with one term of the log density for each replicate."""
    draw, density = partial(_draw, blocks), partial(_log_density, blocks)
    signature = "(n),(k,c,p),(k,n),(n),(k,a)->(n)"
    return Joint([mean, *kernel], draw, density, signature, "VecchiaNormal")


def _unpadded(kernel: tuple[Tensor, ...]) -> list[Tensor]:
    """Drop the axes of length 1 that PyMC adds for the replicates."""
    return [x[(0,) * (x.ndim - axes)] for x, axes in zip(kernel, (3, 2, 1, 2), strict=True)]


def _draw(blocks: Blocks, mean: Tensor, *others: Tensor) -> Tensor:
    *kernel, size = others
    shape = (*(() if rv_size_is_none(size) else tuple(size)), len(blocks.points))
    white = pm.Normal.dist(shape=shape).reshape((-1, shape[-1])).T
    return mean + Colour(blocks)(*_unpadded(tuple(kernel)), white).T.reshape(shape)


def _log_density(blocks: Blocks, value: Tensor, mean: Tensor, *kernel: Tensor) -> Tensor:
    count = len(blocks.points)
    columns = (value - mean).reshape((-1, count)).T
    whitened, log_determinant = Whiten(blocks)(*_unpadded(kernel), columns)
    density = -0.5 * (count * np.log(2 * np.pi) + log_determinant + pt.sqr(whitened).sum(axis=0))
    return pt.switch(pt.isnan(density), -np.inf, density).reshape(tuple(value.shape)[:-1])

"""The harmonics at many sites as a PyTensor operation, so that a model holds no matrix of them."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply

from pymc_sphere.engine.compat import DifferentiableOp
from pymc_sphere.engine.priors import Tensor
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.sites import Sites


class HarmonicTransform(DifferentiableOp):
    """Y or its transpose along the last axis. Each is the other's gradient."""

    def __init__(self, basis: NeedletBasis, sites: Sites, *, transposed: bool = False) -> None:
        self._basis, self._sites, self._transposed = basis, sites, transposed
        self._length = basis.rank if transposed else len(sites)

    def make_node(self, vectors: Any) -> Apply:
        """Declare the result's type."""
        vectors = pt.as_tensor(vectors, dtype="float64")
        result = pt.tensor(dtype="float64", shape=(*vectors.type.shape[:-1], self._length))
        return Apply(self, [vectors], [result])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        """Transform."""
        transform = self._basis.from_sites if self._transposed else self._basis.to_sites
        outputs[0][0] = np.ascontiguousarray(transform(inputs[0], self._sites))

    def infer_shape(self, *arguments: Any) -> list[tuple]:
        """Give the result's shape. The inputs' shapes come last in every PyTensor."""
        return [(*arguments[-1][0][:-1], self._length)]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        """Apply the transpose."""
        transpose = HarmonicTransform(self._basis, self._sites, transposed=not self._transposed)
        return [transpose(cotangents[0])]


def synthesize(series: Tensor, basis: NeedletBasis, sites: Sites) -> Tensor:
    """Sum harmonic series at the sites."""
    if basis.few(sites):
        return pt.dot(series, basis.harmonics(sites).T)
    return HarmonicTransform(basis, sites)(series)

"""NumPy functions that are worked out from a family's PyMC distribution."""

import threading
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.moments.means import mean
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor import scalar
from pytensor.compile import Mode
from pytensor.graph import Apply, FunctionGraph, node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All

from pymc_sphere.engine.distributions import is_distribution
from pymc_sphere.engine.priors import Tensor, Tensors
from pymc_sphere.engine.tape import constants
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# Each operation is one NumPy call on a whole array, so compiling would gain less than it costs.
_MODE = Mode("py", None)
# A PyTensor function keeps its work in itself, so threads take turns.
_LOCK = threading.Lock()
# Without compiling, PyTensor would loop over the elements for these operations.
_ON_ARRAYS: dict[type, Callable[..., Tensor]] = {
    scalar.Softplus: lambda x: pt.maximum(x, 0) + pt.log1p(pt.exp(-abs(x))),
    scalar.Log1mexp: lambda x: pt.switch(x < -1, pt.log1p(-pt.exp(x)), pt.log(-pt.expm1(x))),
    scalar.TriGamma: lambda x: (pt.psi(x * (1 + 1e-5)) - pt.psi(x * (1 - 1e-5))) / (2e-5 * x),
    scalar.Clip: lambda x, low, high: pt.minimum(pt.maximum(x, low), high),
}


def _conditions(test: Tensor) -> list[Tensor]:
    """Take apart PyMC's one test of all the rows' parameters."""
    if test.owner is not None and isinstance(test.owner.op, All | MakeVector | ScalarFromTensor):
        return [part for x in test.owner.inputs for part in _conditions(x)]
    return [test if test.ndim < 2 else test.all(axis=tuple(range(1, test.ndim)))]


@node_rewriter([CheckParameterValue])
def _check_each_row(_: FunctionGraph, node: Apply) -> list[Tensor] | None:
    """Keep one row's impossible parameters, as at a link of 40, from spoiling the other rows."""
    value, *tests = node.inputs
    if value.ndim != 1:
        return None
    valid = reduce(pt.and_, (part for test in tests for part in _conditions(test)))
    return [pt.switch(valid, value, -np.inf)]


@node_rewriter([Elemwise])
def _use_whole_arrays(_: FunctionGraph, node: Apply) -> list[Tensor] | None:
    formula = _ON_ARRAYS.get(type(node.op.scalar_op))
    return None if formula is None else [formula(*node.inputs).astype(node.outputs[0].dtype)]


class Derived:
    """A distribution's density, derivatives, tail, mean and draws, each made on first use."""

    def __init__(
        self, distribution: Callable[[Tensor, Tensors], Tensor], names: Sequence[str], owner: object
    ) -> None:
        self._names, self._owner = names, type(owner).__name__
        self._values, self._link, *own = (pt.dvector() for _ in range(2 + len(names)))
        self._inputs = [self._values, self._link, *own]
        self._law = distribution(self._link, dict(zip(names, own, strict=True)))
        if not is_distribution(self._law) or self._law.ndim != 1:
            raise TypeError(
                f"{self._owner}.distribution must return a distribution of one number for each "
                "link, such as pm.Poisson.dist(pm.math.exp(link))."
            )
        self.discrete = self._law.dtype.startswith(("int", "uint"))

    @staticmethod
    def typical(priors: Tensors) -> Parameters:
        """Return the value at which PyMC would start each parameter."""
        return dict(zip(priors, constants(list(map(support_point, priors.values()))), strict=True))

    def _compile(self, *outputs: Tensor) -> Callable:
        graph = FunctionGraph(outputs=outputs, copy_inputs=False, copy_orphans=False)
        in2out(_check_each_row).rewrite(graph)
        Mode("py", "stabilize").optimizer.rewrite(graph)
        in2out(_use_whole_arrays).rewrite(graph)
        return pm.compile(self._inputs, graph.outputs, mode=_MODE, on_unused_input="ignore")

    def _call(self, function: Callable, values: Any, link: Array, at: Parameters) -> list[Array]:
        arrays = np.broadcast_arrays(values, link, *(at[name] for name in self._names))
        with np.errstate(all="ignore"):
            results = function(*(np.array(x, float).ravel() for x in arrays))
        return [np.reshape(x, arrays[0].shape) for x in results]

    def _formula(self, method: str, make: Callable[[], Tensor]) -> Callable:
        try:
            return self._compile(make())
        except (NotImplementedError, TypeError) as error:
            raise NotImplementedError(
                f"PyMC cannot work out {self._owner}.{method} from its distribution. Write that "
                "method in the class."
            ) from error

    @cached_property
    def _logp(self) -> Tensor:
        return pm.logp(self._law, self._values.astype(self._law.dtype))

    @cached_property
    def _log_density(self) -> Callable:
        return self._compile(self._logp)

    @cached_property
    def _derivatives(self) -> Callable:
        gradient = pt.grad(self._logp.sum(), self._link)
        second = pt.grad(gradient.sum(), self._link, disconnected_inputs="ignore")
        return self._compile(self._logp, gradient, -second)

    @cached_property
    def _survival(self) -> Callable:
        values = pt.floor(self._values).astype(self._law.dtype) if self.discrete else self._values
        return self._formula("survival", lambda: -pt.expm1(pm.logcdf(self._law, values)))

    @cached_property
    def _mean(self) -> Callable:
        return self._formula("mean", lambda: mean(self._law))

    @cached_property
    def _draw(self) -> tuple[Callable, list]:
        return self._compile(self._law), find_rng_nodes([self._law])

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return each value's log density."""
        with _LOCK:
            return self._call(self._log_density, values, link, parameters)[0]

    def derivatives(
        self, values: Array, link: Array, parameters: Parameters
    ) -> tuple[Array, Array, Array]:
        """Return the log density, its derivative in the link, and minus its second derivative."""
        with _LOCK:
            density, gradient, curvature = self._call(self._derivatives, values, link, parameters)
        return density, gradient, curvature

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of exceeding each value."""
        with _LOCK:
            return self._call(self._survival, values, link, parameters)[0]

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected value."""
        with _LOCK:
            return self._call(self._mean, 0.0, link, parameters)[0]

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw an observation for each link."""
        with _LOCK:
            function, streams = self._draw
            reseed_rngs(streams, int(rng.integers(2**62)))
            return self._call(function, 0.0, link, parameters)[0]

"""The covariances within Vecchia's blocks: for any kernel, or faster from tables of distance."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pytensor.tensor as pt

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.engine.priors import indices
from pymc_sphere.solvers.regression import Gradients, Parameters
from pymc_sphere.solvers.tables import blank_tables
from pymc_sphere.solvers.vecchia_blocks import Blocks, pairs_of
from pymc_sphere.sphere.sites import Array

# A variance counts as at least this, so that correlations are defined.
_LEAST_VARIANCE = 1e-200


class Entries(NamedTuple):
    """The terms' covariances without their profiles, in the parts of a `Tabulated`."""

    tables: Any
    #: What multiplies the tables at each point, with shape (term, point) or (term, 1).
    sd: Any
    metric: Any


class Filler(Protocol):
    """Supplies the covariances within fixed blocks."""

    #: For each term, whether `pullback` reads the gradient in its table.
    tabled: np.ndarray

    def __call__(self, parameters: dict[str, Any], xp: Any = np) -> Entries:
        """Return the covariances, as arrays or as tensors."""

    def pullback(self, parameters: Parameters, gradients: Gradients) -> Parameters:
        """Take a gradient in the entries to one in the terms' parameters."""


class PairwiseFiller:
    """Evaluates any kernels at each pair of points within a block, and lists the correlations."""

    def __init__(self, kernels: Sequence[KernelComponent], blocks: Blocks, rows: Rows) -> None:
        """`rows` are the blocks' points."""
        _checks.fits_in_memory(
            (20.0 + 3 * len(kernels)) * blocks.corners[-1],
            f"Evaluating a kernel that reads its sites at {blocks.corners[-1]:,} pairs",
            "Use fewer neighbours, or a kernel of the chord alone.",
        )
        self._kernels, self._ends = kernels, pairs_of(blocks)
        self._pairs, self._same = Pairs.listed(rows, *self._ends), Pairs.same(rows)
        self._metric = np.ones((len(kernels), blocks.points.shape[1] - 2))
        self.tabled = np.ones(len(kernels), bool)

    def _term(self, kernel: KernelComponent, parameters: dict[str, Any], xp: Any = np) -> tuple:
        """Return a 1 followed by each pair's correlation, and each point's sd."""
        sd = xp.sqrt(xp.maximum(kernel.evaluate(parameters, self._same, xp), _LEAST_VARIANCE))
        first, second = self._ends if xp is np else map(indices, self._ends)
        correlations = kernel.evaluate(parameters, self._pairs, xp) / (sd[first] * sd[second])
        return xp.concatenate([np.ones(1), correlations]), sd

    def __call__(self, parameters: dict[str, Any], xp: Any = np) -> Entries:
        """Return tables with a constant cell for each pair."""
        cells, sds = zip(*(self._term(x, parameters, xp) for x in self._kernels), strict=True)
        return Entries(xp.stack(cells)[..., None], xp.stack(sds), self._metric)

    def pullback(self, parameters: Parameters, gradients: Gradients) -> Parameters:
        """Differentiate each kernel numerically."""
        total = Parameters()
        for k, kernel in enumerate(self._kernels):
            cells, sd = self._term(kernel, parameters)

            def change(at: Parameters, k: int = k, cells: Array = cells, sd: Array = sd) -> float:
                new_cells, new_sd = self._term(self._kernels[k], at)
                in_cells = gradients.by_kernel[0][k, :, 0] @ (new_cells - cells)
                return in_cells + gradients.by_terms[k] @ np.log(new_sd / sd)

            total |= kernel.differences(change, parameters)
        return total


class TableFiller:
    """Tabulates kernels that depend on a distance alone. One serves any blocks."""

    _last: tuple[Parameters, Entries] | None = None

    def __init__(
        self, kernels: Sequence[KernelComponent], stretch: dict[str, float], nearest: float = 0.0
    ) -> None:
        """`stretch` scales the blocks' further coordinates. No chord is below the `nearest`."""
        self._kernels, self._axes, self._nearest = kernels, {"": 1.0} | stretch, nearest
        self.tabled = np.array([kernel.tabled for kernel in kernels])

    def __call__(self, parameters: dict[str, Any], xp: Any = np) -> Entries:
        """Return the tables. Those of the last parameters are kept."""
        if xp is np and self._last is not None and self._last[0] is parameters:
            return self._last[1]
        kernels, sd = self._kernels, np.ones((len(self._kernels), 1))
        metrics = [kernel.metric(parameters) for kernel in kernels]
        weights = [own.get(name, 0.0) / x**2 for own in metrics for name, x in self._axes.items()]
        if xp is not np:
            tables = pt.stack([kernel.table(parameters, xp) for kernel in kernels])
            metric = pt.stack(weights).astype("float64").reshape((len(kernels), len(self._axes)))
            return Entries(tables, sd, metric)
        entries = Entries(blank_tables(len(kernels)), sd, np.reshape(weights, (len(kernels), -1)))
        for kernel, table in zip(kernels, entries.tables, strict=True):
            kernel.fill(parameters, table, self._nearest)
        self._last = parameters, entries
        return entries

    def pullback(self, parameters: Parameters, gradients: Gradients) -> Parameters:
        """Hand each kernel the gradients in its table and in its metric."""
        total, (by_tables, by_metric) = Parameters(), gradients.by_kernel
        by_logs = by_metric * self(parameters).metric
        for k, kernel in enumerate(self._kernels):
            named = dict(zip(self._axes, by_logs[k], strict=True))
            total |= kernel.pullback(parameters, gradients.by_terms[k].sum(), by_tables[k], named)
        return total

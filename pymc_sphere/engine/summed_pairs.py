"""A kernel term's covariance between weighted sums, such as the means over two areas.

It is a double sum over their nodes. Pairs that differ only by a shift in time, or for most terms by
a turn about the axis, have the same covariance, and are summed once. On a grid, or for a region at
many times, that leaves very few.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_sphere import _checks
from pymc_sphere._batches import batches
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.pairs import Ends, Pairs
from pymc_sphere.engine.priors import indices
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.table_matrix import Nodes, sums_between

# A term without a table is evaluated at so many pairs of nodes at once.
_BATCH = 2**21


def _alike(kernel: Any, ends: Ends) -> Index:
    """Give each pair a number from zero, which those with the same covariance share."""
    left, first, right, second = ends
    # A profile or a multiplier may depend on the time itself, and not only on a lag.
    dated = kernel.scaling.covariates if kernel.term.by == "time" else kernel.scale_covariates
    shifts = "time" in kernel.covariates and "time" not in dated
    names = tuple(name for name in kernel.covariates if not (shifts and name == "time"))
    compass = any(isinstance(axis, tuple) for axis in kernel.stretch)
    turns = kernel.tabulable and not (compass or kernel.scaling.ranges)

    def gap(values: Any) -> NDArray:
        ours, theirs = (rows.first_of(values(rows.nodes)) for rows in (left, right))
        return (ours[first] - theirs[second]).round(9)

    ours, theirs = (pd.factorize(x.shapes(names, turned=turns))[0] for x in (left, right))
    numbers = pd.factorize(ours[first] * len(right) + theirs[second])[0]
    gaps = [gap(lambda nodes: nodes.sites.lon) % 360] if turns else []
    gaps += [gap(lambda nodes: nodes.column("time"))] if shifts else []
    for codes, distinct in map(pd.factorize, gaps):
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


class _Side:
    """The rows at one end of the pairs. A weighted sum's nodes carry the term's scale."""

    def __init__(self, kernel: Any, rows: Rows, positions: Index) -> None:
        used, self.positions = np.unique(positions, return_inverse=True)
        rows = rows if len(used) == len(rows) else rows[used]
        self.nodes, matrix = rows.nodes, rows.matrix_of_weights
        self.cells, self.starts = matrix.indices, matrix.indptr.astype(np.intp)
        self._weights, self._scale = matrix.data, None
        if rows.weights and not kernel.scale(self.nodes[:1]).constant:
            # A profile's basis is wide, and a region has the same nodes at every time.
            places, place = self.nodes.distinct_shapes(kernel.scale_covariates)
            self._scale = kernel.scale(places), place[self.cells]

    @property
    def sizes(self) -> Index:
        """The number of nodes in each pair's row."""
        return np.diff(self.starts)[self.positions]

    def weights(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return the weight of each entry."""
        if self._scale is None:
            return self._weights
        scale, place = self._scale
        return self._weights * scale(parameters, xp)[place]


class SummedPairs:
    """One term's covariance within fixed pairs of rows, of which some are weighted sums."""

    def __init__(self, kernel: Any, ends: Ends) -> None:
        self._kernel, self._numbers = kernel, _alike(kernel, ends)
        one_each = np.empty(self._numbers.max() + 1, np.intp)
        one_each[self._numbers[::-1]] = np.arange(len(self._numbers))[::-1]
        sides = [
            _Side(kernel, ends.left, ends.first[one_each]),
            _Side(kernel, ends.right, ends.second[one_each]),
        ]
        self._left, self._right = sorted(sides, key=lambda side: side.sizes.sum())

    @cached_property
    def _edges(self) -> Index:
        return np.append(0, np.cumsum(self._left.sizes * self._right.sizes))

    def _of_nodes(self, run: slice) -> tuple[Index, Index, Index, Pairs]:
        """List a run of the pairs of nodes: the pair of rows, the two entries, and the nodes."""
        left, right, numbers = self._left, self._right, np.arange(run.start, run.stop)
        pair = self._edges.searchsorted(numbers, "right") - 1
        down, across = np.divmod(numbers - self._edges[pair], right.sizes[pair])
        down += left.starts[left.positions[pair]]
        across += right.starts[right.positions[pair]]
        nodes = Pairs.listed(left.nodes, left.cells[down], right.cells[across], right.nodes)
        return pair, down, across, nodes

    @cached_property
    def _all_nodes(self) -> tuple[Index, Index, Index, Pairs]:
        _checks.fits_in_memory(
            12.0 * self._edges[-1],
            f"Declaring the covariance of these cells, at {self._edges[-1]:,} pairs of points,",
            'Pass neighbors=24, or method="mle".',
        )
        return self._of_nodes(slice(0, self._edges[-1]))

    def _batches(self) -> Iterator[tuple[Index, Index, Index, Pairs]]:
        runs = batches(int(self._edges[-1]), 1, _BATCH)
        return iter([self._all_nodes]) if len(runs) == 1 else map(self._of_nodes, runs)

    def _from_table(self, parameters: Parameters) -> NDArray:
        kernel, sides = self._kernel, (self._left, self._right)
        left, right = (
            Nodes(kernel.coordinates(parameters, x.nodes)[x.cells], x.weights(parameters), x.starts)
            for x in sides
        )
        return sums_between(kernel.table(parameters), left, right, *(x.positions for x in sides))

    def __call__(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return the covariances, as an array or as a tensor."""
        kernel, count = self._kernel, len(self._left.positions)
        if xp is np and kernel.exact_table:
            return self._from_table(parameters)[self._numbers]
        left, right = (side.weights(parameters, xp) for side in (self._left, self._right))
        if xp is not np:
            pair, down, across, nodes = self._all_nodes
            terms = kernel.evaluate(parameters, nodes, xp) * left[down] * right[across]
            return pt.inc_subtensor(pt.zeros(count)[indices(pair)], terms)[indices(self._numbers)]
        total = np.zeros(count)
        for pair, down, across, nodes in self._batches():
            terms = kernel.evaluate(parameters, nodes) * left[down] * right[across]
            total += np.bincount(pair, terms, count)
        return total[self._numbers]

"""One kernel term's covariance as a dense matrix: from its table, or else pair by pair."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import squareform

from pymc_sphere._batches import batches
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.kernel import KernelComponent, places_of
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.solvers import table_matrix
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.timeline import groups
from pymc_sphere.sphere.sites import Array

#: Takes the parameters, a scale for each row and each column, and the matrix to add to.
AddBetween = Callable[[Parameters, Array, Array, Array], None]
#: Takes the parameters, and columns, to a covariance times those.
Product = Callable[[Parameters, Array], Array]

_BATCH = 2**20


class PairwiseMatrix:
    """Any term's covariance at fixed rows. A `scale` multiplies its sd at each of them."""

    def __init__(self, kernel: KernelComponent, rows: Rows) -> None:
        self.kernel, self.rows = kernel, rows

    @cached_property
    def _pairs(self) -> Pairs:
        return Pairs.among(self.rows)

    def _unscaled(self, parameters: Parameters) -> Array:
        values, count = self.kernel.evaluate(parameters, self._pairs), len(self.rows)
        matrix = squareform(values[:-count], checks=False)
        np.fill_diagonal(matrix, values[-count:] + JITTER * values[-count:].mean())
        return matrix

    def add_among(self, parameters: Parameters, scale: Array, into: Array) -> None:
        """Add the covariance among the rows to a symmetric matrix."""
        into += self._unscaled(parameters) * np.outer(scale, scale)

    def between(self, new: Rows) -> AddBetween:
        """Prepare to add the covariance between new rows and these."""
        pairs = Pairs.between(new, self.rows)

        def add(parameters: Parameters, new_scale: Array, scale: Array, into: Array) -> None:
            values = self.kernel.evaluate(parameters, pairs).reshape(into.shape)
            into += values * np.outer(new_scale, scale)

        return add

    def gradient(
        self, parameters: Parameters, present: Index, scale: Array, by_matrix: Array
    ) -> Parameters:
        """Take a gradient in the covariance among some of the rows to the term's parameters."""
        here, cells = self._unscaled(parameters), np.ix_(present, present)
        weights = by_matrix * np.outer(scale, scale)
        return self.kernel.differences(
            lambda at: np.vdot(weights, (self._unscaled(at) - here)[cells]), parameters
        )


class TableMatrix(PairwiseMatrix):
    """The same, several times as fast, for a term whose covariance is read from a table anyway."""

    def add_among(self, parameters: Parameters, scale: Array, into: Array) -> None:
        """Add the covariance among the rows to a symmetric matrix."""
        table = self.kernel.table(parameters)
        table_matrix.add_among(table, self.kernel.coordinates(parameters, self.rows), scale, into)
        into.flat[:: len(into) + 1] += JITTER * table[0, 0] * scale**2

    def between(self, new: Rows) -> AddBetween:
        """Prepare to add the covariance between new rows and these."""
        if new.weights is not None:
            return super().between(new)

        def add(parameters: Parameters, new_scale: Array, scale: Array, into: Array) -> None:
            rows, columns = (self.kernel.coordinates(parameters, x) for x in (new, self.rows))
            table = self.kernel.table(parameters)
            table_matrix.add_between(table, rows, columns, new_scale, scale, into)

        return add

    def gradient(
        self, parameters: Parameters, present: Index, scale: Array, by_matrix: Array
    ) -> Parameters:
        """Take a gradient in the covariance among some of the rows to the term's parameters."""
        table, where = self.kernel.table(parameters), self.kernel.coordinates(parameters, self.rows)
        by_table, by_axes = table_matrix.gradient(table, where[present], scale, by_matrix)
        by_table[0, 0] += JITTER * by_matrix.diagonal() @ scale**2
        # The first three axes make up the chord.
        by_logs = [by_axes[:3].sum(), *by_axes[3:]]
        named = dict(zip(self.kernel.metric(parameters), by_logs, strict=True))
        return self.kernel.pullback(parameters, 2 * np.vdot(by_table, table), by_table, named)


def matrix_of(kernel: KernelComponent, rows: Rows) -> PairwiseMatrix:
    """Return the quickest form of a term's matrix."""
    tabulated = kernel.always_tabulated and rows.weights is None
    return (TableMatrix if tabulated else PairwiseMatrix)(kernel, rows)


def product_of(kernel: KernelComponent, new: Rows, old: Rows) -> Product:
    """Prepare to multiply by a term's covariance between new rows and old, without holding it."""
    (places, place), nodes = places_of(new.nodes, [kernel]), old.nodes
    scales = [kernel.scale(rows) for rows in (places, nodes)]
    # Separate categories have no covariance.
    category = kernel.categories or (lambda rows: np.zeros(len(rows)))
    theirs, kind = category(nodes), TableMatrix if kernel.exact_table else PairwiseMatrix
    blocks = [(own, np.flatnonzero(theirs == code)) for code, own in groups(category(places))]

    def product(parameters: Parameters, columns: Array) -> Array:
        columns = scales[1](parameters)[:, None] * (old.matrix_of_weights.T @ columns)
        total = np.zeros((len(places), columns.shape[1]))
        for own, known in (block for block in blocks if len(block[1])):
            matrix = kind(kernel, nodes[known])
            for run in (own[run] for run in batches(len(own), len(known), _BATCH)):
                ones, cross = np.ones(len(run)), np.zeros((len(run), len(known)))
                matrix.between(places[run])(parameters, ones, np.ones(len(known)), cross)
                total[run] = cross @ columns[known]
        return new.combine((scales[0](parameters)[:, None] * total)[place])

    return product

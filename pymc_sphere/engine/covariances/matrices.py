"""One kernel term's covariance as a dense matrix: from its table, or else pair by pair."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.spatial.distance import squareform

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.solvers import table_matrix
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.sphere.sites import Array

#: Takes the parameters, a scale for each row and each column, and the matrix to add to.
AddBetween = Callable[[Parameters, Array, Array, Array], None]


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

    def _coordinates(self, parameters: Parameters, rows: Rows) -> Array:
        """Place rows so that their squared distance is the table's argument."""
        columns = [
            np.sqrt(weight) * (rows.column(axis) if axis else rows.sites.vectors)
            for axis, weight in self.kernel.metric(parameters).items()
        ]
        return np.ascontiguousarray(np.column_stack(columns))

    def add_among(self, parameters: Parameters, scale: Array, into: Array) -> None:
        """Add the covariance among the rows to a symmetric matrix."""
        table = self.kernel.table(parameters)
        table_matrix.add_among(table, self._coordinates(parameters, self.rows), scale, into)
        into.flat[:: len(into) + 1] += JITTER * table[0, 0] * scale**2

    def between(self, new: Rows) -> AddBetween:
        """Prepare to add the covariance between new rows and these."""

        def add(parameters: Parameters, new_scale: Array, scale: Array, into: Array) -> None:
            rows, columns = (self._coordinates(parameters, x) for x in (new, self.rows))
            table = self.kernel.table(parameters)
            table_matrix.add_between(table, rows, columns, new_scale, scale, into)

        return add

    def gradient(
        self, parameters: Parameters, present: Index, scale: Array, by_matrix: Array
    ) -> Parameters:
        """Take a gradient in the covariance among some of the rows to the term's parameters."""
        table, where = self.kernel.table(parameters), self._coordinates(parameters, self.rows)
        by_table, by_axes = table_matrix.gradient(table, where[present], scale, by_matrix)
        by_table[0, 0] += JITTER * by_matrix.diagonal() @ scale**2
        # The first three axes make up the chord.
        by_logs = [by_axes[:3].sum(), *by_axes[3:]]
        named = dict(zip(self.kernel.metric(parameters), by_logs, strict=True))
        return self.kernel.pullback(parameters, 2 * np.vdot(by_table, table), by_table, named)


def matrix_of(kernel: KernelComponent, rows: Rows) -> PairwiseMatrix:
    """Return the quickest form of a term's matrix."""
    return (TableMatrix if kernel.always_tabulated else PairwiseMatrix)(kernel, rows)

"""Rows: the linear functionals of a field that are observed or predicted.

A row is the field's value at a point, or a weighted sum of its values at several, such as the mean
over an area. Data and predictions are both rows.
"""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_sphere.data.clock import Clock
from pymc_sphere.sphere.sites import Array, Sites


class Weights(NamedTuple):
    """The points at which some rows read the field, and a matrix of shape (row, point)."""

    nodes: "Rows"
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Rows:
    """A list of rows, each with a site and its covariates. One covariate may be "time".

    Covariates hold numbers or labels. The site of a weighted sum is its centre, which only serves
    to say where it lies. To evaluate anything on rows, evaluate it at their `nodes`, and `combine`.
    """

    sites: Sites
    covariates: dict[str, NDArray]
    #: What the numbers under "time" stand for.
    clock: Clock | None = None
    #: The rows that these were picked from, and how.
    origin: "tuple[Rows, slice | NDArray] | None" = None
    #: None if each row is the value at its own site.
    weights: Weights | None = None
    _derived: dict[Hashable, Array] = dataclasses.field(default_factory=dict)

    @classmethod
    def weighted(cls, nodes: "Rows", matrix: sparse.csr_array) -> "Rows":
        """Make rows that are weighted sums over points. Their numeric covariates are averages."""
        sizes = abs(matrix)
        shares = sparse.diags_array(1 / sizes.sum(axis=1)) @ sizes
        covariates = {k: shares @ x for k, x in nodes.covariates.items() if x.dtype.kind == "f"}
        centres = Sites.from_vectors(shares @ nodes.sites.vectors)
        return cls(centres, covariates, nodes.clock, weights=Weights(nodes, matrix))

    @property
    def nodes(self) -> "Rows":
        """The points at which the rows read the field."""
        return self if self.weights is None else self.weights.nodes

    @property
    def matrix_of_weights(self) -> sparse.csr_array:
        """The weights, with shape (row, node). Those of points are the identity."""
        return self.weights.matrix if self.weights else sparse.eye_array(len(self), format="csr")

    def as_sums(self) -> "Rows":
        """Return the same rows, with any points written as sums of one term."""
        if self.weights is not None:
            return self
        weights = Weights(self, self.matrix_of_weights)
        return Rows(self.sites, self.covariates, self.clock, (self, slice(None)), weights)

    def first_of(self, values: NDArray) -> NDArray:
        """Pick, from a value at each node, that of each row's first."""
        matrix = self.matrix_of_weights
        return values[matrix.indices[matrix.indptr[:-1]]]

    def shapes(self, names: tuple[str, ...], *, turned: bool = False) -> NDArray[np.uint64]:
        """Return a number that is equal for rows with the same nodes, weights and named covariates.

        Unless it is named, time counts from a row's first node. If `turned`, so does longitude.
        """

        def hashed(rows: Rows) -> Any:
            matrix, nodes = rows.matrix_of_weights, rows.nodes
            cells, counts = matrix.indices, np.diff(matrix.indptr)

            def relative(values: Array) -> Array:
                return values[cells] - rows.first_of(values).repeat(counts)

            lon = relative(nodes.sites.lon) if turned else nodes.sites.lon[cells]
            columns = [nodes.sites.lat[cells].round(9), lon.round(9) % 360]
            columns += [np.log(abs(matrix.data) + 1e-300).round(9), np.sign(matrix.data)]
            columns += [nodes.covariates[name][cells] for name in names]
            columns += [relative(nodes.column("time"))] if "time" in nodes.covariates else []
            table = pd.DataFrame(dict(enumerate(columns)), copy=False)
            each = pd.util.hash_pandas_object(table, index=False).to_numpy()
            return np.add.reduceat(each, matrix.indptr[:-1])

        return self.derived(("shapes", names, turned), hashed)

    def distinct_shapes(self, names: tuple[str, ...]) -> tuple["Rows", NDArray[np.intp]]:
        """Return one row of each of the `shapes`, and which of those each row has."""
        _, first, which = np.unique(self.shapes(names), return_index=True, return_inverse=True)
        return self[first], which

    def combine(self, values: Any, axis: int = 0) -> Any:
        """Take an array or a tensor from the nodes to the rows, along one axis."""
        if self.weights is None:
            return values
        moved = values.swapaxes(axis, -1)
        if not isinstance(values, np.ndarray):
            return (moved @ self.weights.matrix.T.toarray()).swapaxes(axis, -1)
        flat = moved.reshape(-1, len(self.nodes)) @ self.weights.matrix.T
        return flat.reshape(*moved.shape[:-1], len(self)).swapaxes(axis, -1)

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, index: slice | NDArray) -> "Rows":
        covariates = {k: v[index] for k, v in self.covariates.items()}
        weights = self.weights
        if weights is not None:
            matrix = weights.matrix[index]
            used, columns = np.unique(matrix.indices, return_inverse=True)
            parts = matrix.data, columns, matrix.indptr
            matrix = sparse.csr_array(parts, (matrix.shape[0], len(used)))
            weights = Weights(weights.nodes[used], matrix)
        return Rows(self.sites[index], covariates, self.clock, (self, index), weights)

    @cached_property
    def places(self) -> tuple[Sites, NDArray[np.intp]]:
        """The distinct sites, and which of them each row is at."""
        place = self.sites.distinct()[1]
        return self.sites[np.unique(place, return_index=True)[1]], place

    @property
    def keywords(self) -> dict[str, Any]:
        """The arguments by which a fit's methods take these rows."""
        others = {k: v for k, v in self.covariates.items() if k != "time"}
        time = self.clock and self.clock.labels(self.covariates["time"])
        return {"lat": self.sites.lat, "lon": self.sites.lon, "time": time, "covariates": others}

    def rows_in(self, whole: "Rows | None") -> NDArray[np.intp] | None:
        """Return the rows' positions among others that they were picked from, or else None."""
        if self is whole:
            return np.arange(len(self))
        rows = self.origin and self.origin[0].rows_in(whole)
        return None if rows is None or self.origin is None else rows[self.origin[1]]

    def derived(self, key: Hashable, compute: Callable[["Rows"], NDArray]) -> NDArray:
        """Return a costly array with an entry for each row. It is kept, and serves subsets too."""
        if key not in self._derived:
            whole, index = self.origin or (self, slice(None))
            known = whole._derived.get(key)
            self._derived[key] = compute(self) if known is None else known[index]
        return self._derived[key]

    def column(self, name: Any) -> Array:
        """Return the latitudes, a covariate's numbers, degrees along a vector, or a function's."""
        if callable(name):
            return name(self)
        if isinstance(name, tuple):
            return np.degrees(self.sites.vectors @ name)
        return self.sites.lat if name == "lat" else self.matrix((name,))[:, 0]

    def matrix(self, names: tuple[str, ...]) -> Array:
        """Return the named covariates, which must be numbers, as columns."""
        for name in names:
            if (values := self.covariates[name]).dtype.kind != "f":
                raise ValueError(
                    f"The covariate {name!r} must hold numbers here, but has labels such as "
                    f"{str(values[0])!r}. Only the mean takes categories, and only if it was "
                    "fitted with them."
                )
        return np.array([self.covariates[name] for name in names]).reshape(-1, len(self)).T

    def joined(self, other: "Rows") -> "Rows":
        """List these rows and then the others, with the covariates that both have."""
        ours, theirs = self.sites, other.sites
        sites = Sites(np.append(ours.lat, theirs.lat), np.append(ours.lon, theirs.lon))
        shared = (name for name in self.covariates if name in other.covariates)
        covariates = {k: np.append(self.covariates[k], other.covariates[k]) for k in shared}
        if self.weights is None and other.weights is None:
            return Rows(sites, covariates, self.clock)
        blocks = [self.matrix_of_weights, other.matrix_of_weights]
        weights = Weights(self.nodes.joined(other.nodes), sparse.block_diag(blocks, "csr"))
        return Rows(sites, covariates, self.clock, weights=weights)

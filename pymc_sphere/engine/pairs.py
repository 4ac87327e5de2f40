"""The pairs of sites at which a kernel term gives its covariance."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial.distance import pdist

from pymc_sphere.data.rows import Rows
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.tables import table_chords
from pymc_sphere.sphere.sites import Array, Sites


class NeedsSitesError(ValueError):
    """A covariance asked for the sites themselves, where only distances can be had."""


class Ends(NamedTuple):
    """Pairs, as positions in two lists of rows."""

    left: Rows
    first: Index
    right: Rows
    second: Index


class Pairs:
    """A flat list of pairs of sites. It lasts through a fit, so work on it can be cached.

    Attributes
    ----------
    chord : numpy.ndarray
        The straight-line distance within each pair, in radii of the sphere: from 0 to 2.
    first, second
        The two sites of each pair, each with the arrays `lat` and `lon` in degrees.
    """

    def __init__(
        self, chord: Array, ends: Callable[[], Ends] | None = None, *, weighted: bool = False
    ) -> None:
        self.chord, self._list_ends, self._squares = chord, ends, dict[str, Array]()
        #: If some rows are weighted sums, what each term has prepared for them. Terms' own
        #: `evaluate` never sees such pairs, but only those of their nodes.
        self.sums: dict[Any, Any] | None = {} if weighted else None

    @classmethod
    def among(cls, rows: Rows) -> Self:
        """Pair each site with every later one, and then each with itself."""
        own = np.arange(len(rows))

        def ends() -> Ends:
            first, second = np.hstack([np.triu_indices(len(own), 1), [own, own]])
            return Ends(rows, first, rows, second)

        chord = np.append(pdist(rows.sites.vectors), np.zeros(len(own)))
        return cls(chord, ends, weighted=bool(rows.weights))

    @classmethod
    def between(cls, rows: Rows, columns: Rows) -> Self:
        """List the entries of a matrix, row by row."""

        def ends() -> Ends:
            first, second = np.divmod(np.arange(len(rows) * len(columns)), len(columns))
            return Ends(rows, first, columns, second)

        weighted = bool(rows.weights or columns.weights)
        return cls(rows.sites.chords(columns.sites).ravel(), ends, weighted=weighted)

    @classmethod
    def listed(cls, rows: Rows, first: Index, second: Index, others: Rows | None = None) -> Self:
        """Pair the sites at two lists of positions. The second may be among `others`."""
        ends = Ends(rows, first, rows if others is None else others, second)
        axes = zip(rows.sites.vectors.T, ends.right.sites.vectors.T, strict=True)
        chord = np.sqrt(sum((x[first] - y[second]) ** 2 for x, y in axes))
        return cls(chord, lambda: ends, weighted=bool(rows.weights or ends.right.weights))

    @classmethod
    def same(cls, rows: Rows) -> Self:
        """Pair each site with itself."""
        own = np.arange(len(rows))
        return cls(
            np.zeros(len(rows)), lambda: Ends(rows, own, rows, own), weighted=bool(rows.weights)
        )

    def ends(self) -> Ends:
        """List the rows of each pair."""
        if self._list_ends is None:
            raise NeedsSitesError("A table of distances has no sites.")
        return self._list_ends()

    @cached_property
    def _sites(self) -> tuple[Sites, Sites]:
        left, first, right, second = self.ends()
        return left.sites[first], right.sites[second]

    @property
    def first(self) -> Sites:
        """The first site of each pair."""
        return self._sites[0]

    @property
    def second(self) -> Sites:
        """The second site of each pair."""
        return self._sites[1]

    def alike(self, column: Callable[[Rows], Array]) -> Array | float:
        """Mark the pairs whose sites agree in a column. Those of a table of distances all do."""
        return 1.0 if self._list_ends is None else self.squares(column) == 0

    def squares(self, name: Any) -> Array:
        """Return the squared differences of a coordinate, or for "" the squared chords."""
        if name not in self._squares:
            apart = self.chord
            if name and self._list_ends:
                left, first, right, second = self.ends()
                apart = left.column(name)[first] - right.column(name)[second]
            self._squares[name] = apart**2
        return self._squares[name]


@cache
def table_nodes() -> Pairs:
    """Return the distances at which a covariance is tabulated."""
    return Pairs(table_chords())

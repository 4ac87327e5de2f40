"""The pairs of sites at which a kernel term gives its covariance."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial.distance import pdist

from pymc_sphere.data.rows import Rows
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.tables import table_chords
from pymc_sphere.sphere.sites import Array, Sites


class NeedsSitesError(ValueError):
    """A covariance asked for the sites themselves, where only distances can be had."""


class Pairs:
    """A flat list of pairs of sites. It lasts through a fit, so work on it can be cached.

    Attributes
    ----------
    chord : numpy.ndarray
        The straight-line distance within each pair, in radii of the sphere: from 0 to 2.
    first, second
        The two sites of each pair, each with the arrays `lat` and `lon` in degrees.
    """

    def __init__(self, chord: Array, ends: Callable[[], tuple[Rows, Rows]] | None = None) -> None:
        self.chord, self._list_ends, self._squares = chord, ends, dict[str, Array]()

    @classmethod
    def among(cls, rows: Rows) -> Self:
        """Pair each site with every later one, and then each with itself."""
        sites, own = rows.sites, np.arange(len(rows))

        def ends() -> tuple[Rows, Rows]:
            first, second = np.hstack([np.triu_indices(len(own), 1), [own, own]])
            return rows[first], rows[second]

        return cls(np.append(pdist(sites.vectors), np.zeros(len(own))), ends)

    @classmethod
    def between(cls, rows: Rows, columns: Rows) -> Self:
        """List the entries of a matrix, row by row."""

        def ends() -> tuple[Rows, Rows]:
            first, second = np.divmod(np.arange(len(rows) * len(columns)), len(columns))
            return rows[first], columns[second]

        return cls(rows.sites.chords(columns.sites).ravel(), ends)

    @classmethod
    def listed(cls, rows: Rows, first: Index, second: Index) -> Self:
        """Pair the sites at two lists of positions."""
        squares = sum((x[first] - x[second]) ** 2 for x in rows.sites.vectors.T)
        return cls(np.sqrt(squares), lambda: (rows[first], rows[second]))

    @classmethod
    def same(cls, rows: Rows) -> Self:
        """Pair each site with itself."""
        return cls(np.zeros(len(rows)), lambda: (rows, rows))

    @cached_property
    def _ends(self) -> tuple[Rows, Rows]:
        if self._list_ends is None:
            raise NeedsSitesError("A table of distances has no sites.")
        return self._list_ends()

    @property
    def first(self) -> Sites:
        """The first site of each pair."""
        return self._ends[0].sites

    @property
    def second(self) -> Sites:
        """The second site of each pair."""
        return self._ends[1].sites

    def alike(self, column: Callable[[Rows], Array]) -> Array | float:
        """Mark the pairs whose sites agree in a column. Those of a table of distances all do."""
        return 1.0 if self._list_ends is None else self.squares(column) == 0

    def squares(self, name: Any) -> Array:
        """Return the squared differences of a coordinate, or for "" the squared chords."""
        if name not in self._squares:
            ends = self._list_ends() if name and self._list_ends else None
            apart = self.chord if ends is None else ends[0].column(name) - ends[1].column(name)
            self._squares[name] = apart**2
        return self._squares[name]


@cache
def table_nodes() -> Pairs:
    """Return the distances at which a covariance is tabulated."""
    return Pairs(table_chords())

"""The pairs of sites at which a kernel term gives its covariance."""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import pdist

from pymc_sphere.data.observations import Points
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

    def __init__(self, chord: Array, ends: Callable[[], tuple[Sites, Sites]] | None = None) -> None:
        self.chord, self._list_ends = chord, ends

    @classmethod
    def among(cls, points: Points) -> Self:
        """Pair each site with every later one, and then each with itself."""
        sites, own = points.sites, np.arange(len(points))

        def ends() -> tuple[Sites, Sites]:
            first, second = np.hstack([np.triu_indices(len(own), 1), [own, own]])
            return sites[first], sites[second]

        return cls(np.append(pdist(sites.vectors), np.zeros(len(own))), ends)

    @classmethod
    def between(cls, rows: Points, columns: Points) -> Self:
        """List the entries of a matrix, row by row."""

        def ends() -> tuple[Sites, Sites]:
            first, second = np.divmod(np.arange(len(rows) * len(columns)), len(columns))
            return rows.sites[first], columns.sites[second]

        return cls(rows.sites.chords(columns.sites).ravel(), ends)

    @classmethod
    def same(cls, points: Points) -> Self:
        """Pair each site with itself."""
        return cls(np.zeros(len(points)), lambda: (points.sites, points.sites))

    @cached_property
    def _ends(self) -> tuple[Sites, Sites]:
        if self._list_ends is None:
            raise NeedsSitesError(
                "Vecchia's approximation needs every kernel term to depend on the chord alone. "
                "Leave out neighbors=, or set it to None."
            )
        return self._list_ends()

    @property
    def first(self) -> Sites:
        """The first site of each pair."""
        return self._ends[0]

    @property
    def second(self) -> Sites:
        """The second site of each pair."""
        return self._ends[1]

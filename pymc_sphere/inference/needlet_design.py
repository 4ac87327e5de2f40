"""The design G F of the needlet models, where F holds harmonics at one group's sites.

A likelihood needs only the normal equations, H = F'G²F and b = F'G [z X]. Unless the sites are few,
these are computed without F.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_sphere.inference import linalg
from pymc_sphere.inference.regression import Group, LatitudeBasis
from pymc_sphere.sphere.bands import ring_spectra
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.gram import FixedRings, HarmonicGram, RingGram
from pymc_sphere.sphere.harmonics import degrees_and_orders, legendre_table
from pymc_sphere.sphere.sites import Array

#: Up to this many sites x columns², a dense product is the fastest way to a Gram matrix.
DENSE_WORK = 4e6


class Design(ABC):
    """The ways to use G F."""

    group: Group
    rank: int
    #: The error in H and b, relative to their largest entries. If infinite, residuals are explicit.
    rounding: float

    @abstractmethod
    def normal_equations(self, eta: Array) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""

    @abstractmethod
    def apply(self, series: Array) -> Array:
        """Multiply columns by F."""

    @abstractmethod
    def rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield F, a block of sites at a time."""


class DenseDesign(Design):
    """F as a matrix."""

    rounding = np.inf

    def __init__(self, group: Group, matrix: Array) -> None:
        self.group, self._matrix, self.rank = group, matrix, matrix.shape[1]

    def normal_equations(self, eta: Array) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""
        g = self.group.profile({"eta": eta})
        right = self._matrix.T @ (g[:, None] * self.group.columns)
        return linalg.weighted_gram(self._matrix, g**2), right

    def apply(self, series: Array) -> Array:
        """Multiply columns by F."""
        return self._matrix @ series

    def rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield F whole."""
        yield slice(None), self._matrix


class TransformDesign(Design):
    """F as a harmonic transform, whose cost is linear in the sites."""

    rounding = 1e-12

    def __init__(self, group: Group, basis: NeedletBasis) -> None:
        self.group, self._basis, self.rank = group, basis, basis.rank

    @cached_property
    def _gram(self) -> HarmonicGram:
        return HarmonicGram(self.group.sites, self._basis.lmax, self._basis.lmin)

    def normal_equations(self, eta: Array) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""
        g = self.group.profile({"eta": eta})
        right = self._basis.from_sites(g * self.group.columns.T, self.group.sites)
        return self._gram.lower(g**2), right.T

    def apply(self, series: Array) -> Array:
        """Multiply columns by F."""
        return self._basis.to_sites(series.T, self.group.sites).T

    @cached_property
    def _whole(self) -> list[tuple[slice, Array]]:
        return list(self._basis.harmonic_blocks(self.group.sites))

    def rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield F, a block of sites at a time."""
        sites = self.group.sites
        return iter(self._whole) if self._basis.few(sites) else self._basis.harmonic_blocks(sites)


class RingDesign(TransformDesign):
    """For a profile in latitude: the sites become rings, and their number no longer matters."""

    rounding = 1e-14

    def __init__(self, group: Group, basis: NeedletBasis, profile: LatitudeBasis) -> None:
        super().__init__(group, basis)
        lmax, lmin = basis.lmax, basis.lmin
        lat, of_ones, of_columns = ring_spectra(group.sites, profile.knots, lmax, group.columns)
        self._profile_basis = profile.at(lat)
        self._rings = FixedRings(RingGram(lmax, lmin), lat, of_ones)
        degree, order = (index[lmin**2 :] for index in degrees_and_orders(lmax))
        self._harmonics = order + lmax, degree
        self._legendre = np.zeros((2 * lmax + 1, lmax + 1, len(lat)))
        self._legendre[self._harmonics] = legendre_table(lat, lmax)[:, lmin**2 :].T
        self._of_columns = np.ascontiguousarray(of_columns.transpose(1, 0, 2))

    def normal_equations(self, eta: Array) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""
        g = np.exp(self._profile_basis @ eta)
        return self._rings(g**2), (self._legendre @ (g[:, None] * self._of_columns))[
            self._harmonics
        ]


def harmonic_design(group: Group, basis: NeedletBasis, profile: LatitudeBasis | None) -> Design:
    """Choose the fastest design in which F is the harmonics themselves."""
    if len(group.sites) * basis.rank**2 <= DENSE_WORK:
        return DenseDesign(group, basis.harmonics(group.sites))
    if profile is not None:
        return RingDesign(group, basis, profile)
    # A transform's fixed cost is that of a dense product at a few thousand sites.
    if group.profile_basis.size and len(group.sites) * basis.rank**2 <= 25 * DENSE_WORK:
        return DenseDesign(group, basis.harmonics(group.sites))
    return TransformDesign(group, basis)

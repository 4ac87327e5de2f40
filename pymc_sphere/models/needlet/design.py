"""The design G F of a needlet term on its own, where F holds harmonics at one group's sites.

A likelihood needs only the normal equations, H = F'G²F and b = F'G [z X]. Unless the sites are few,
these are computed without F.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_sphere.engine.profiles import LatitudeBasis, Scale
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.low_rank import Design, Inverse, NormalEquations
from pymc_sphere.solvers.regression import Group, Parameters
from pymc_sphere.sphere.bands import ring_spectra
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.gram import FixedRings, HarmonicGram, RingGram
from pymc_sphere.sphere.harmonics import degrees_and_orders, legendre_table
from pymc_sphere.sphere.sites import Array, Sites

#: Up to this many sites x columns², a dense product is the fastest way to a Gram matrix.
DENSE_WORK = 4e6


class HarmonicDesign(Design):
    """The ways to use G F, beside noise of one variance."""

    shaping = ("eta",)

    def __init__(self, group: Group, sites: Sites, scale: Scale) -> None:
        self.group, self.sites, self.scale = group, sites, scale
        self._total = group.moments(group.columns)

    def profile(self, parameters: Parameters) -> Array:
        """Return g at the sites."""
        return np.broadcast_to(self.scale(parameters), len(self.sites))

    def normal_equations(self, parameters: Parameters) -> NormalEquations:
        """Project the data."""
        return NormalEquations(*self.project(parameters), self._total)

    def residuals(self, parameters: Parameters, series: Array) -> Array:
        """Return [z X] - G F series."""
        return self.group.columns - self.profile(parameters)[:, None] * self.apply(series)

    def inverse(self, parameters: Parameters, residuals: Array) -> Inverse:
        """Solve with the identity."""
        g = self.profile(parameters)[:, None]
        rows = ((part, g[part] * block) for part, block in self.rows())
        return Inverse(residuals, np.ones(len(g)), rows, lambda series: g * self.apply(series))

    @abstractmethod
    def project(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""

    @abstractmethod
    def apply(self, series: Array) -> Array:
        """Multiply columns by F."""

    @abstractmethod
    def rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield F, a block of sites at a time."""


class DenseDesign(HarmonicDesign):
    """F as a matrix."""

    def __init__(self, group: Group, sites: Sites, scale: Scale, matrix: Array) -> None:
        super().__init__(group, sites, scale)
        self._matrix = matrix

    def project(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""
        g = self.scale(parameters)
        right = self._matrix.T @ (g[:, None] * self.group.columns)
        return linalg.weighted_gram(self._matrix, g**2), right

    def apply(self, series: Array) -> Array:
        """Multiply columns by F."""
        return self._matrix @ series

    def rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield F whole."""
        yield slice(None), self._matrix


class TransformDesign(HarmonicDesign):
    """F as a harmonic transform, whose cost is linear in the sites."""

    rounding = 1e-12

    def __init__(self, group: Group, sites: Sites, scale: Scale, basis: NeedletBasis) -> None:
        super().__init__(group, sites, scale)
        self._basis = basis

    @cached_property
    def _gram(self) -> HarmonicGram:
        return HarmonicGram(self.sites, self._basis.lmax, self._basis.lmin)

    def project(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""
        g = self.profile(parameters)
        right = self._basis.from_sites(g * self.group.columns.T, self.sites)
        return self._gram.lower(g**2), right.T

    def apply(self, series: Array) -> Array:
        """Multiply columns by F."""
        return self._basis.to_sites(series.T, self.sites).T

    @cached_property
    def _whole(self) -> list[tuple[slice, Array]]:
        return list(self._basis.harmonic_blocks(self.sites))

    def rows(self) -> Iterator[tuple[slice, Array]]:
        """Yield F, a block of sites at a time."""
        sites = self.sites
        return iter(self._whole) if self._basis.few(sites) else self._basis.harmonic_blocks(sites)


class RingDesign(TransformDesign):
    """For a profile in latitude: the sites become rings, and their number no longer matters."""

    rounding = 1e-14

    def __init__(
        self, group: Group, sites: Sites, scale: Scale, basis: NeedletBasis, profile: LatitudeBasis
    ) -> None:
        super().__init__(group, sites, scale, basis)
        lmax, lmin = basis.lmax, basis.lmin
        lat, of_ones, of_columns = ring_spectra(sites, profile.knots, lmax, group.columns)
        self._profile_basis = profile.at(lat)
        self._rings = FixedRings(RingGram(lmax, lmin), lat, of_ones)
        degree, order = (index[lmin**2 :] for index in degrees_and_orders(lmax))
        self._harmonics = order + lmax, degree
        self._legendre = np.zeros((2 * lmax + 1, lmax + 1, len(lat)))
        self._legendre[self._harmonics] = legendre_table(lat, lmax)[:, lmin**2 :].T
        self._of_columns = np.ascontiguousarray(of_columns.transpose(1, 0, 2))

    def project(self, parameters: Parameters) -> tuple[Array, Array]:
        """Return H's lower triangle, and b."""
        g = np.exp(self._profile_basis @ parameters["eta"])
        right = self._legendre @ (g[:, None] * self._of_columns)
        return self._rings(g**2), right[self._harmonics]


def harmonic_design(
    group: Group, sites: Sites, scale: Scale, basis: NeedletBasis, profile: LatitudeBasis | None
) -> HarmonicDesign:
    """Choose the fastest design in which F is the harmonics themselves."""
    work = len(sites) * basis.rank**2
    if work > DENSE_WORK and profile is not None:
        return RingDesign(group, sites, scale, basis, profile)
    # A transform's fixed cost is that of a dense product at a few thousand sites.
    if work <= DENSE_WORK * (1 if scale.constant else 25):
        return DenseDesign(group, sites, scale, basis.harmonics(sites))
    return TransformDesign(group, sites, scale, basis)

"""Area-weighted least squares onto the harmonics (Sahoo et al. 2019, equation 3.2).

The regression takes every degree up to l_reg, so that they do not leak into the lower ones that are
asked for. l_reg is the highest degree at which the normal equations, in Schmidt's normalisation,
keep their smallest eigenvalue above 0.001 of their largest.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import isqrt

import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from pymc_sphere._batches import batches
from pymc_sphere.sphere.areas import band_areas, cell_areas
from pymc_sphere.sphere.gram import HarmonicGram
from pymc_sphere.sphere.harmonics import (
    adjoint,
    degrees_and_orders,
    grid_synthesis,
    legendre_table,
    of_order,
    synthesis,
)
from pymc_sphere.sphere.sites import Array, Sites

_SMALLEST_RATIO = 0.001
# The numbers in one block of fields: small enough to stay in the processor's cache.
_BLOCK = 2**17


def _stable_count(gram: Array, degree: NDArray[np.intp]) -> int:
    """Count the leading harmonics whose normal equations pass the rule for l_reg."""
    # Schmidt's normalisation divides by 2l + 1, and makes the largest eigenvalue that of the
    # constant. Cholesky's method stops at the first leading block that is not positive definite.
    failed = linalg.lapack.dpotrf(gram - np.diag(_SMALLEST_RATIO * (2 * degree + 1)))[1]
    return failed - 1 if failed else len(gram)


class Projection(ABC):
    """The map from fields at fixed sites to their harmonic coefficients."""

    l_reg: int
    sites: Sites
    areas: Array

    @abstractmethod
    def __call__(self, values: Array, lmax: int) -> Array:
        """Take values (field, site) to coefficients (harmonic, field), for `lmax` <= l_reg."""

    @abstractmethod
    def leakage(self, variances: Array) -> Iterator[Array]:
        """Yield, degree by degree, the variance of each coefficient's error.

        The field is isotropic, and its coefficients of degree l have the variance `variances[l]`.
        """

    @abstractmethod
    def noise(self, lmax: int) -> Array:
        """Return the coefficients' covariance, for independent values of variance one."""

    def _unresolved(self, variances: Array) -> Array:
        """Return the variance of each harmonic that the regression leaves out."""
        degree = degrees_and_orders(len(variances) - 1)[0]
        return np.where(degree > self.l_reg, variances[degree], 0)


class RingProjection(Projection):
    """Least squares on full rings of equally spaced longitudes, where the orders separate.

    The columns `eastward` run east from the longitude `start`. l_reg is at most `limit`.
    """

    def __init__(self, lat: Array, eastward: NDArray[np.intp], start: float, limit: int) -> None:
        self._lat, self._eastward, self._start = lat, eastward, np.radians(start)
        count = len(eastward)
        lon = start + np.argsort(eastward) * 360 / count
        self.sites = Sites.on_grid(lat, lon)
        bands = band_areas(lat)
        self.areas = np.repeat(bands / count, count)

        top = min(limit, len(lat) - 1, (count - 1) // 2)
        table = self._table = legendre_table(lat, top)
        columns = [table[:, of_order(m, top)] for m in range(top + 1)]
        # The mean of cos² around a ring is 1/2.
        weighted = [c.T * bands / (2 if m else 1) for m, c in enumerate(columns)]
        grams = [w @ c for w, c in zip(weighted, columns, strict=True)]
        self.l_reg = min(
            m + _stable_count(gram, np.arange(m, top + 1)) - 1 for m, gram in enumerate(grams)
        )
        # For each order, the map from its amplitude on each ring to its coefficients.
        self._solvers = [
            linalg.solve(grams[m][:size, :size], weighted[m][:size], assume_a="pos")
            for m, size in enumerate(range(self.l_reg + 1, 0, -1))
        ]

    def __call__(self, values: Array, lmax: int) -> Array:
        """Take values (field, site) to coefficients (harmonic, field), for `lmax` <= l_reg."""
        rings = values.reshape(len(values), len(self._lat), -1)
        amplitudes = np.empty((lmax + 1, len(self._lat), len(values)), dtype=complex)
        for run in batches(len(values), values.shape[1], _BLOCK):
            block = rings[run].take(self._eastward, axis=-1)
            amplitudes[..., run] = fft.rfft(block)[..., : lmax + 1].T
        coefficients = np.empty(((lmax + 1) ** 2, len(values)))
        for m in range(lmax + 1):
            series = (self._solvers[m][: lmax + 1 - m] @ amplitudes[m].view(float)).view(complex)
            series *= np.exp(-1j * m * self._start) * (2 if m else 1) / len(self._eastward)
            coefficients[of_order(-m, lmax)] = -series.imag
            coefficients[of_order(m, lmax)] = series.real
        return coefficients

    def synthesize(self, coefficients: Array) -> Array:
        """Take coefficients (harmonic, field) to values (field, site)."""
        lon = self.sites.lon[: len(self._eastward)]
        return grid_synthesis(coefficients, self._table, lon).reshape(coefficients.shape[1], -1)

    def noise(self, lmax: int) -> Array:
        """Return the coefficients' covariance, for independent values of variance one."""
        covariance = np.zeros(((lmax + 1) ** 2,) * 2)
        for m in range(-lmax, lmax + 1):
            solver, rows = self._solvers[abs(m)][: lmax + 1 - abs(m)], of_order(m, lmax)
            covariance[np.ix_(rows, rows)] = solver @ solver.T * (2 if m else 1)
        return covariance / len(self._eastward)

    def leakage(self, variances: Array) -> Iterator[Array]:
        """Yield, degree by degree, the variance of each coefficient's error."""
        top, count = len(variances) - 1, len(self._eastward)
        order = degrees_and_orders(top)[1]
        table, unresolved = legendre_table(self._lat, top), self._unresolved(variances)
        errors = np.empty((self.l_reg + 1) ** 2)
        for m, solver in enumerate(self._solvers):
            # On a ring, orders that differ by the number of longitudes look alike.
            aliases = np.flatnonzero((order - m) % count == 0)
            weights = unresolved[aliases] * np.where((m == 0) & (order[aliases] != 0), 0.5, 1)
            error = (solver @ table[:, aliases]) ** 2 @ weights
            errors[of_order(m, self.l_reg)] = errors[of_order(-m, self.l_reg)] = error
        yield from np.split(errors, np.arange(1, self.l_reg + 1) ** 2)


class ScatteredProjection(Projection):
    """Least squares at any sites, weighted by their Voronoi cells. l_reg is at most `limit`."""

    def __init__(self, sites: Sites, limit: int) -> None:
        self.sites, self.areas = sites, cell_areas(sites)
        top = min(limit, isqrt(len(sites)) - 1)
        gram = HarmonicGram(sites, top, 0)(self.areas)
        self.l_reg = isqrt(_stable_count(gram, degrees_and_orders(top)[0])) - 1
        size = (self.l_reg + 1) ** 2
        self._factor = linalg.cho_factor(gram[:size, :size])

    def _estimators(self, degree: int) -> Array:
        """Return the weights (order, site) that give one degree's coefficients."""
        units = np.eye((self.l_reg + 1) ** 2, 2 * degree + 1, -(degree**2))
        series = linalg.cho_solve(self._factor, units, check_finite=False)
        return np.array([synthesis(column, self.sites) for column in series.T]) * self.areas

    def __call__(self, values: Array, lmax: int) -> Array:
        """Take values (field, site) to coefficients (harmonic, field), for `lmax` <= l_reg."""
        if len(values) < (lmax + 1) ** 2:
            # One transform for each field is then less work than one for each harmonic.
            sums = np.array([adjoint(row * self.areas, self.sites, self.l_reg) for row in values])
            return linalg.cho_solve(self._factor, sums.T, check_finite=False)[: (lmax + 1) ** 2]
        return np.vstack([self._estimators(degree) @ values.T for degree in range(lmax + 1)])

    def noise(self, lmax: int) -> Array:
        """Return the coefficients' covariance, for independent values of variance one."""
        rows = linalg.cho_solve(self._factor, np.eye((self.l_reg + 1) ** 2, (lmax + 1) ** 2))
        return rows.T @ HarmonicGram(self.sites, self.l_reg, 0)(self.areas**2) @ rows

    def leakage(self, variances: Array) -> Iterator[Array]:
        """Yield, degree by degree, the variance of each coefficient's error."""
        top, unresolved = len(variances) - 1, self._unresolved(variances)
        for degree in range(self.l_reg + 1):
            rows = self._estimators(degree)
            yield np.array([adjoint(row, self.sites, top) ** 2 @ unresolved for row in rows])

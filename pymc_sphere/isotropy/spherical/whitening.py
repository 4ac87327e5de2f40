"""Take the mean and the memory out of series that run along the last axis."""

from dataclasses import dataclass
from math import isqrt

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymc_sphere.sphere.sites import Array

# Variation below this share of a series' size is rounding error.
ROUNDING = 1e-12


def orthonormal(columns: Array) -> Array:
    """Return a basis of the columns' span. Seasonal terms can coincide, as at two steps a year."""
    return linalg.orth(columns, rcond=1e-8)


def detrend(series: Array, basis: Array) -> Array:
    """Subtract each series' projection on an orthonormal basis."""
    return series - (series @ basis) @ basis.T


def pooled_by_degree(values: Array) -> Array:
    """Replace each harmonic's values, along the first axis, by their mean over its degree."""
    degree = np.arange(isqrt(len(values)))
    count = 2 * degree + 1
    return np.repeat((np.add.reduceat(values, degree**2).T / count).T, count, axis=0)


@dataclass(frozen=True, eq=False)
class Autoregression:
    """A regression of each series, at the times `rows`, on its own past and on a mean.

    `basis` is an orthonormal basis (row, term) of the mean. Sines, cosines and a constant keep
    their span when they are lagged, so the mean of the past needs no terms of its own.
    """

    order: int
    rows: NDArray[np.intp]
    basis: Array

    @property
    def dof(self) -> int:
        """The degrees of freedom of each series' innovations."""
        return len(self.rows) - self.basis.shape[1]

    def lagged(self, series: Array) -> list[Array]:
        """Return the series at the rows and at each lag, less their means."""
        lags = range(self.order + 1)
        return [detrend(series.take(self.rows - lag, axis=1), self.basis) for lag in lags]

    def fit(self, series: Array, *, pool: bool = False) -> tuple[Array, Array]:
        """Return the innovations (harmonic, row) and the coefficients (harmonic, lag).

        With `pool`, the harmonics of a degree share their coefficients.
        """
        lagged = self.lagged(series)
        products = np.array([[np.vecdot(a, b) for a in lagged] for b in lagged]).T
        products = pooled_by_degree(products) if pool else products
        # The ridge is far below rounding; it only lets a series of zeros through.
        ridge = (1e-14 * products[:, :1, :1] + 1e-300) * np.eye(self.order)
        ar = np.linalg.solve(products[:, 1:, 1:] + ridge, products[:, 1:, :1])[..., 0]
        return self._filter(lagged, ar), ar

    def innovations(self, series: Array, ar: Array) -> Array:
        """Return the innovations under given coefficients."""
        return self._filter(self.lagged(series), ar)

    @staticmethod
    def _filter(lagged: list[Array], ar: Array) -> Array:
        return lagged[0] - sum(ar[:, [k]] * past for k, past in enumerate(lagged[1:]))

    def colour(self, shocks: Array, ar: Array) -> Array:
        """Run the recursion, with coefficients that each degree shares.

        `shocks` holds innovations at the times `rows`, and starting values at the others.
        """
        if self.order == 0:
            return shocks
        series = np.empty_like(shocks)
        bands = np.zeros((self.order + 1, shocks.shape[1]), order="F")
        lags = np.arange(1, self.order + 1)[:, None]
        for degree in range(isqrt(len(shocks))):
            block = slice(degree**2, (degree + 1) ** 2)
            bands[lags, self.rows - lags] = -ar[degree**2, :, None]
            series[block] = linalg.lapack.dtbtrs(bands, shocks[block].T, uplo="L", diag="U")[0].T
        return series

"""Kriging from a grid to any sites, under an axially symmetric covariance."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import fft

from pymc_sphere._batches import batches
from pymc_sphere.models.axial.form import AxialForm
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.circulant import CirculantFactor
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.ring_grid import Complex, RingGrid
from pymc_sphere.sphere.sites import Array, Sites

# The number of floats that one working array may hold.
_WORKING_SIZE = 2**21


class AxialKriger:
    """Kriging by FFT.

    New sites that are a whole number of columns apart on one latitude form an orbit. They have the
    same covariance with the grid, turned about the axis, so one solve serves them all.
    """

    def __init__(
        self,
        form: AxialForm,
        factor: Callable[[Parameters], CirculantFactor],
        grid: RingGrid,
        profile_basis: Array,
        new: Sites,
    ) -> None:
        """`factor` factors the whole grid's covariance. `profile_basis` has a row for each ring."""
        self._form, self._factor, self._grid = form, factor, grid
        self._profile_basis, self._new = profile_basis, new
        position = ((new.lon - grid.first) % 360 * grid.n_lon / 360).round(11)
        turns = np.floor(position)
        self._turns = turns.astype(np.intp) % grid.n_lon
        keys = np.column_stack([new.lat, (position - turns).round(11)])
        orbits, orbit = np.unique(keys, axis=0, return_inverse=True)
        self._lat, self._offset = orbits[:, 0], orbits[:, 1] * 360 / grid.n_lon
        self._orbit = orbit.ravel()

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige each column of data. Return shape (new site, column), and the variance."""
        grid, gaps = self._grid, self._grid.gaps
        factor, root = self._factors(parameters)
        spectrum = grid.transform(columns)
        if root is not None:
            # With the gaps at their conditional means, the whole grid predicts as the rest does.
            weighted = grid.restore(factor.precision @ spectrum)[gaps.column, gaps.row]
            spectrum -= gaps.transform(linalg.solve(root, weighted))
        whitened = factor.inverse @ spectrum
        means = np.empty((len(self._new), columns.shape[1]))
        variance = self._form.variance(parameters, self._new.lat)
        weights = grid.multiplicity / grid.n_lon
        for part, sites, own in self._parts(max(len(grid.lat), columns.shape[1], len(gaps.row))):
            cross = self._whitened_cross(parameters, factor, part)
            means[sites] = grid.restore(cross.conj().mT @ whitened)[self._turns[sites], own]
            variance[sites] -= (weights @ np.square(np.abs(cross)).sum(axis=1))[own]
            if root is not None:
                variance[sites] += np.square(self._lost(factor, root, cross, sites, own)).sum(0)
        return means, np.maximum(variance, 0)

    def covariance(self, parameters: Parameters) -> Array:
        """Return the covariance of the new sites given the data, in the lower triangle."""
        grid, (factor, root) = self._grid, self._factors(parameters)
        cross = self._whitened_cross(parameters, factor, slice(None))
        covariance = self._form.between(parameters, self._new, self._new).T
        for order, weight in enumerate(grid.multiplicity / grid.n_lon):
            turn = np.exp(-2j * np.pi * order * self._turns / grid.n_lon)
            turned = cross[order][:, self._orbit] * turn
            covariance = linalg.add_gram(covariance, np.vstack([turned.real, turned.imag]), -weight)
        if root is not None:
            lost = self._lost(factor, root, cross, np.arange(len(self._new)), self._orbit)
            covariance = linalg.add_gram(covariance, lost, 1.0)
        return covariance

    def _factors(self, parameters: Parameters) -> tuple[CirculantFactor, Array | None]:
        """Factor the whole grid's covariance, and the gaps' precision if there are any."""
        factor = self._factor(parameters)
        return factor, factor.gap_factor(self._grid.gaps) if len(self._grid.gaps.row) else None

    def _profile(self, parameters: Parameters) -> Array:
        return np.exp(self._profile_basis @ parameters["eta"])

    def _parts(self, width: int) -> Iterator[tuple[slice, Index, Index]]:
        """Yield runs of orbits, with their sites and each site's orbit within the run."""
        for run in batches(len(self._lat), self._grid.n_lon * width, _WORKING_SIZE):
            sites = np.flatnonzero((self._orbit >= run.start) & (self._orbit < run.stop))
            yield run, sites, self._orbit[sites] - run.start

    def _whitened_cross(
        self, parameters: Parameters, factor: CirculantFactor, part: slice
    ) -> Complex:
        """Whiten the grid's covariance with some orbits. Return shape (order, ring, orbit)."""
        rings, lat = self._grid.lat[:, None], self._lat[part]
        dlon = self._grid.lags[:, None, None] - self._offset[part]
        cross = fft.rfft(self._form.along(parameters, rings - lat, dlon), axis=0)
        cross *= self._profile(parameters)[:, None] * self._form.across(parameters, rings, lat)
        return factor.inverse @ cross

    def _lost(
        self, factor: CirculantFactor, root: Array, cross: Complex, sites: Index, own: Index
    ) -> Array:
        """Return a root of the covariance that the gaps would have explained: (gap, site)."""
        gaps, weights = self._grid.gaps, self._grid.restore(factor.inverse.conj().mT @ cross)
        lag = gaps.column[:, None] - self._turns[sites]
        return linalg.whiten(root, weights[lag, gaps.row[:, None], own])

"""The correlations that a covariance of harmonic coefficients implies, and their isotropic twin."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymc_sphere._batches import batches
from pymc_sphere.sphere.harmonics import gauss_legendre_grid, harmonic_matrix
from pymc_sphere.sphere.sites import Array, Sites

_BLOCK = 2**21


class ImpliedCorrelations:
    """Two fields: one with the sample covariance of `innovations`, one isotropic with its spectrum.

    Each is held as features: rows, one for each site, whose inner products are covariances.
    """

    def __init__(self, innovations: xr.DataArray) -> None:
        degree, order = innovations.degree.to_numpy(), innovations.order.to_numpy()
        self._lmax, self._columns = int(degree.max()), degree * (degree + 1) + order
        self._root = np.transpose(np.linalg.qr(innovations.to_numpy(), mode="r"))
        power = np.bincount(degree, np.sum(self._root**2, axis=1))
        self._sd = np.sqrt(power[degree] / (2 * degree + 1))

    def _features(self, sites: Sites) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, by blocks of sites, both fields' unit features and the ratio of their sds."""
        for run in batches(len(sites), (self._lmax + 1) ** 2, _BLOCK):
            harmonics = harmonic_matrix(sites[run], self._lmax)[:, self._columns]
            both = harmonics @ self._root, harmonics * self._sd
            sd, isotropic_sd = (np.linalg.norm(features, axis=1) for features in both)
            # A site that never varies is correlated with nothing.
            unit = both[0] / np.where(sd > 0, sd, 1)[:, None]
            yield unit, both[1] / isotropic_sd[:, None], sd / isotropic_sd

    def between(self, site: Sites, sites: Sites) -> Array:
        """Return the anisotropic and the isotropic correlation of one site with others."""
        ours, twin, _ = next(self._features(site))
        return np.hstack([[a @ ours[0], b @ twin[0]] for a, b, _ in self._features(sites)])

    def departures(self, sites: Sites) -> Array:
        """Return the root mean square difference of each site's two maps, and its ratio of sds."""
        lat, lon, weight = gauss_legendre_grid(4 * self._lmax)
        grid = Sites.on_grid(lat, lon)
        features = np.vstack([np.hstack([a, -b]) for a, b, _ in self._features(grid)])
        gram = features.T * np.repeat(weight / (4 * np.pi), len(lon)) @ features
        blocks = []
        for a, b, ratio in self._features(sites):
            both = np.hstack([a, b])
            blocks.append([np.sqrt(np.fmax(np.vecdot(both @ gram, both), 0)), ratio])
        return np.hstack(blocks)

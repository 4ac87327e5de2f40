"""Harmonic coefficients from any sites, by penalised least squares.

The isotropy tests need unbiased coefficients, and so refuse gaps and regions. Here synthetic data
pass through the same map as the real, so bias costs only power, and a penalty can stand in for the
missing sites.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.sphere.gram import HarmonicGram
from pymc_sphere.sphere.harmonics import adjoint, degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array, Sites

_HIGHEST_DEGREE = 31
_SITES_PER_HARMONIC = 1.5
# The penalty on the highest degree, as a share of the weight that the data give it.
_PENALTY = 0.02
# Up to this many numbers, a stored matrix of harmonics is quicker than a transform for each field.
_DENSE = 2**24


class Expansion:
    """The map from values at the sites to the harmonics up to `lmax`.

    A small region is first magnified about its centre, to between 45° and 90° in radius. Degree l
    then stands for about `zoom` times l. The zoom is a power of two, so needlet levels only shift.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        centre, radius = design.cap
        self.octaves = max(0, int(np.floor(np.log2(np.pi / 2 / radius))))
        self.zoom = 2**self.octaves
        self.sites = _magnified(design.sites, centre, self.zoom) if self.octaves else design.sites
        self.spacing = design.spacing * self.zoom
        harmonics = 4 * np.pi / self.spacing**2 / _SITES_PER_HARMONIC
        # Tight clusters have a fine spacing, but few sites to spend on it.
        harmonics = min(harmonics, 4 * design.places[0].n)
        self.lmax = min(int(np.sqrt(harmonics)) - 1, _HIGHEST_DEGREE)

    @cached_property
    def _inverse(self) -> Array:
        gram = HarmonicGram(self.sites, self.lmax, 0)(self._design.weights)
        density = min(self.spacing**-2, len(self.sites))
        roughness = ((degrees_and_orders(self.lmax)[0] + 1) / (self.lmax + 1)) ** 2
        return linalg.inv(gram + np.diag(_PENALTY * density * roughness))

    @cached_property
    def _matrix(self) -> Array | None:
        if len(self.sites) * (self.lmax + 1) ** 2 > _DENSE:
            return None
        return harmonic_matrix(self.sites, self.lmax)

    def __call__(self, values: Array) -> Array:
        """Take values (..., site) to coefficients (..., harmonic)."""
        rows = values.reshape(-1, len(self.sites)) * self._design.weights
        if self._matrix is None:
            sums = np.array([adjoint(row, self.sites, self.lmax) for row in rows])
        else:
            sums = rows @ self._matrix
        return (sums @ self._inverse).reshape(*values.shape[:-1], -1)


def _magnified(sites: Sites, centre: Array, zoom: int) -> Sites:
    """Move `centre` to the north pole, and multiply every angle from it."""
    east, north = Sites.from_vectors(centre[None]).tangents
    turned = Sites.from_vectors(sites.vectors @ np.vstack([east, north, centre]).T)
    return Sites(90 - zoom * (90 - turned.lat), turned.lon)

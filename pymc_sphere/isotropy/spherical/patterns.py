"""What a field's slopes show: variance that changes with place, and stretching or tilt.

Each site counts by its rank or its direction alone, so that no outlier counts for much.
"""

from functools import lru_cache

import numpy as np
from scipy import linalg, stats

from pymc_sphere.isotropy.spherical.statistics import degree_scales
from pymc_sphere.sphere.areas import even_sites
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array, Sites

#: For each finding: the option that answers it, and the predictive check that sees it.
REMEDIES = {
    "Variance that changes with place": ("profile=ps.LocalVariance()", "roughness_by_place"),
    "Stretching from east to west": ('ps.Matern(along=["lat"])', "directional_variogram"),
    "Stretching from north to south": ("ps.Axial()", "directional_variogram"),
    "Tilt": ("ps.Axial()", "asymmetry"),
}
# The variance's pattern is that up to the first degree. Chance is judged from there to the second.
_BROAD, _LOCAL = 2, 6
_STEP = 1e-6


class Patterns:
    """The slopes at some sites, of harmonics up to `lmax`."""

    def __init__(self, sites: Sites, lmax: int) -> None:
        self.harmonics, (east, north) = harmonic_matrix(sites, lmax), sites.tangents
        moved = (Sites.from_vectors(sites.vectors + _STEP * way) for way in (east, north))
        self._slopes = [(harmonic_matrix(x, lmax) - self.harmonics) / _STEP for x in moved]
        self._degree, low = degrees_and_orders(lmax)[0], harmonic_matrix(sites, _LOCAL)
        low -= low.mean(axis=0)
        self._broad = linalg.orth(low[:, : (_BROAD + 1) ** 2], rcond=1e-3)
        self._local = linalg.orth(low - self._broad @ (self._broad.T @ low), rcond=1e-3)
        # Stretching about an axis is a fixed tensor, seen in each site's own frame.
        i, j = np.triu_indices(3)
        plus = east[:, i] * east[:, j] - north[:, i] * north[:, j]
        cross = east[:, i] * north[:, j] + north[:, i] * east[:, j]
        self._stretch, self._tilt = (
            linalg.orth(np.vstack(x), rcond=1e-3) for x in ((plus, cross), (-cross, plus))
        )

    def names(self, coefficients: Array) -> tuple[str, str, str]:
        """Name variance by place, the way that these fields are stretched, and tilt."""
        (place, zonal, meridional, tilt), (east, north) = REMEDIES, self._slopes
        steeper = np.abs(north @ coefficients) > np.abs(east @ coefficients)
        return place, zonal if steeper.mean() > 0.5 else meridional, tilt

    def __call__(self, coefficients: Array) -> list[Array]:
        """Return the variance's local pattern, and then those of `names`, as (mode, field)."""
        east, north = (slope @ coefficients for slope in self._slopes)
        values, steepness = self.harmonics @ coefficients, east**2 + north**2
        bending = self._degree * (self._degree + 1) @ coefficients**2 / np.sum(coefficients**2, 0)
        ranks = stats.rankdata(values**2 + steepness / bending, axis=0) / len(values)
        directions = np.vstack([east**2 - north**2, 2 * east * north]) / np.tile(steepness, (2, 1))
        directions = np.nan_to_num(directions)
        modes = self._local.T @ ranks, self._broad.T @ ranks
        return [*modes, self._stretch.T @ directions, self._tilt.T @ directions]


@lru_cache(maxsize=1)
def _everywhere(lmax: int) -> Patterns:
    return Patterns(even_sites(4 * (max(lmax, _LOCAL) + 1) ** 2), lmax)


def shared_patterns(innovations: Array) -> list[str]:
    """Name the patterns that innovations (harmonic, time) share, the clearest first."""
    some = innovations[:, :: -(-innovations.shape[1] // 2000)]
    some, slopes = some / degree_scales(some), _everywhere(round(len(some) ** 0.5) - 1)
    names, patterns = slopes.names(some), slopes(some)
    patterns = [np.vstack(patterns[:2]), *patterns[2:]]
    ratios = np.array([np.mean(x.mean(1) ** 2) / x.var(1, ddof=1).mean() for x in patterns])
    ratios *= some.shape[1]
    limits = [stats.f.isf(0.01, len(x), len(x) * (some.shape[1] - 1) / 4) for x in patterns]
    clear = (ratios > limits) & (ratios > ratios.max() / 10)
    return [names[k] for k in np.argsort(-ratios) if clear[k]]

"""The test of one field, against variance that changes with place and against stretching.

One field cannot tell a patch of large variance from an outlier. So the variance's broad pattern is
measured against its local ones, and the simulated fields have tails as heavy as the data's.
"""

from functools import lru_cache

import numpy as np

from pymc_sphere._batches import batches
from pymc_sphere._progress import track
from pymc_sphere.isotropy.spherical.cells import Thinned
from pymc_sphere.isotropy.spherical.completion import Completion, Geometry, expected_scales
from pymc_sphere.isotropy.spherical.patterns import Patterns
from pymc_sphere.isotropy.spherical.statistics import degree_scales
from pymc_sphere.isotropy.verdicts import LEVEL
from pymc_sphere.sphere.areas import even_sites
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array

DEFAULT_LMAX = 20
# The degrees below this one are the mean.
_FIRST = 3
# The degrees of freedom that are tried for the tails, and the fields that try each.
_TAILS, _TRIALS = (1000, 4, 3, 2.5, 2, 1.6, 1.3), 9


@lru_cache(maxsize=1)
def _prepared(geometry: Geometry) -> tuple[Patterns, Array]:
    """Return the slopes at the sites, and the harmonics at nodes that cover the sphere."""
    nodes = even_sites(4 * (geometry.top + 1) ** 2)
    return Patterns(geometry.sites, geometry.top), harmonic_matrix(nodes, geometry.top)


class SingleField:
    """One field's whitened harmonics, and isotropic fields that are seen at the same sites."""

    def __init__(self, thinned: Thinned, lmin: int, lmax: int) -> None:
        values = thinned.values - thinned.values.mean()
        if values.std() <= 1e-12 * np.abs(thinned.values).max():
            raise ValueError("The field is constant. Check that this is the right variable.")
        geometry, scale = Geometry.of(thinned.sites, lmax), values.std()
        model = Completion(geometry, values / scale)
        weights, self._projection = model.features(degrees_and_orders(lmax)[0] >= max(lmin, _FIRST))
        self._features = (values / scale @ weights).T
        self._scales = expected_scales(self._features, self._projection)
        degrees = np.unique(degrees_and_orders(lmax)[0][self._scales[:, 0] > 0])
        if len(degrees) < 3:
            raise ValueError(
                f"One field needs three degrees from {max(lmin, _FIRST)} to lmax={lmax} that vary "
                f"and that its sites resolve, and it has {len(degrees)}. Raise lmax, or give "
                "replicates."
            )
        self.degrees, self.coefficients = tuple(degrees.tolist()), scale * model.mean
        self._patterns, self._nodes = _prepared(geometry)

    def _whitened(self, features: Array) -> Array:
        """Give each degree of each field the power that the model expects."""
        return self._scales * np.hstack([x / degree_scales(x) for x in features.T[..., None]])

    def _draw(self, nu: float, count: int, rng: np.random.Generator) -> Array:
        """Draw fields from t variables at the nodes."""
        return self._projection @ (rng.standard_t(nu, (count, len(self._nodes))) @ self._nodes).T

    def _kurtosis(self, features: Array) -> float:
        squares = (self._patterns.harmonics @ self._whitened(features)) ** 2
        return float(np.median(np.mean(squares**2, axis=0) / np.mean(squares, axis=0) ** 2))

    def _measure(self, features: Array) -> Array:
        """Return the strength of variance by place, of any stretching, and the tilt's share."""
        local, broad, stretch, tilt = (
            np.mean(x**2, axis=0) for x in self._patterns(self._whitened(features))
        )
        return np.array([np.log(broad / local), np.cbrt(stretch + tilt), tilt / (stretch + tilt)])

    def test(self, count: int, rng: np.random.Generator, show: bool) -> tuple[Array, list[str]]:
        """Return the statistics of the data and then of `count` copies, and what the data show."""
        trials = np.log([self._kurtosis(self._draw(nu, _TRIALS, rng)) for nu in _TAILS])
        nu = _TAILS[np.abs(trials - np.log(self._kurtosis(self._features))).argmin()]
        runs = track(batches(count, len(self._nodes), 2**18), "Simulating", show)
        copies = (self._measure(self._draw(nu, run.stop - run.start, rng)) for run in runs)
        *both, tilt = np.hstack([self._measure(self._features), *copies])
        # The data count in the mean and the sd, so that they stay exchangeable with the copies.
        scores = np.array([(x - x.mean()) / x.std() for x in both])
        place, stretch, lean = self._patterns.names(self._whitened(self._features))
        statistics, names = scores.max(axis=0), (place, lean if tilt[0] > 0.5 else stretch)
        limit = min(np.quantile(statistics[1:], 1 - LEVEL), statistics[0])
        return statistics, [names[k] for k in np.argsort(-scores[:, 0]) if scores[k, 0] >= limit]

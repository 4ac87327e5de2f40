"""An isotropic model fitted at any sites, and draws of the harmonics that they leave unseen.

The model has a free variance for each degree up to `top`, a power law beyond, and noise. Its
covariance is linear in those variances, so a step of Fisher scoring is a least-squares problem.
It is fitted in the span of the harmonics at the sites. What lies outside adds one mean square.
"""

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.optimize import nnls

from pymc_sphere._batches import batches
from pymc_sphere.isotropy.spherical.whitening import pooled_by_degree
from pymc_sphere.sphere.harmonics import degrees_and_orders, harmonic_matrix
from pymc_sphere.sphere.sites import Array, Sites

_STEPS, _DAMPING = 4, 0.1
# The least noise, as a share of the variance. A field without fine detail has none.
_FLOOR = 1e-4
# A replicate counts as heavy beyond this multiple of the median mean square.
_HEAVY = 1.5
# A combination of harmonics is tested if the sites give this share of a whole globe's information.
_SEEN = 0.2
# The power law runs to this multiple of `top`, and is tabulated at this many distances.
_TAIL, _KNOTS = 8, 2048


class Geometry:
    """What the model needs of the sites alone."""

    def __init__(self, sites: Sites, top: int) -> None:
        self.sites, self.top, self.harmonics = sites, top, harmonic_matrix(sites, top)
        squares, vectors = np.linalg.eigh(self.harmonics.T @ self.harmonics)
        kept = squares > 1e-6 * squares[-1]
        vectors, lengths = vectors[:, kept], np.sqrt(squares[kept])
        #: An orthonormal basis (site, direction) of the span, and the harmonics in it.
        self.span, self.design = self.harmonics @ (vectors / lengths), (vectors * lengths).T
        degree, chords = np.arange(_TAIL * top + 1.0), np.linspace(0, 2, _KNOTS)
        spectrum = (degree > top) / np.fmax(degree, 1) ** 3
        table = np.polynomial.legendre.legval(1 - chords**2 / 2, spectrum / spectrum.sum())
        self.tail = np.zeros((len(lengths),) * 2)
        for run in batches(len(sites), len(sites), 2**21):
            knots = np.rint(sites[run].chords(sites) / chords[1]).astype(np.intp)
            self.tail += self.span[run].T @ (table[knots] @ self.span)

    @staticmethod
    def of(sites: Sites, top: int) -> "Geometry":
        """Keep the last, since fields are often tested one after another at the same sites."""
        return _geometry(sites.lat.astype(float).tobytes(), sites.lon.astype(float).tobytes(), top)


@lru_cache(maxsize=1)
def _geometry(lat: bytes, lon: bytes, top: int) -> Geometry:
    return Geometry(Sites(np.frombuffer(lat), np.frombuffer(lon)), top)


class Completion:
    """The model, fitted to complete values (time, site) of mean zero and mean square one."""

    def __init__(self, geometry: Geometry, values: Array) -> None:
        self.geometry, self._data = geometry, (values @ geometry.span).T
        self._degree, (count, rank) = degrees_and_orders(geometry.top)[0], geometry.span.shape
        self._outside = np.sum(values**2, axis=1) - np.sum(self._data**2, axis=0)
        #: The variance of a coefficient of each degree, and then of the power law and the noise.
        self._variances = np.append(4 / (2 + np.arange(geometry.top + 1.0)) ** 3, [0.03, 0.03])
        self._traces = np.append(np.zeros(geometry.top + 1), [0.0, 1.0])
        self._traces[-2] = (count - np.trace(geometry.tail)) / max(count - rank, 1)
        self._solve()
        for _ in range(_STEPS):
            self._variances += (1 - _DAMPING) * (self._scored() - self._variances)
            self._solve()

    def _rest(self) -> Array:
        """Return the covariance of the power law and the noise."""
        tail, noise = self._variances[-2:]
        return tail * self.geometry.tail + (noise + _FLOOR) * np.eye(len(self._data))

    def _solve(self) -> None:
        design = self.geometry.design
        self._precision = np.linalg.inv(
            design * self._variances[self._degree] @ design.T + self._rest()
        )
        self._weights = self._precision @ design
        squares = np.sum(self._data * (self._precision @ self._data), axis=0)
        #: Each replicate's scale, which is 1 for all but the heavy.
        self._sizes = np.sqrt(np.fmax(squares / (_HEAVY * np.median(squares) + 1e-300), 1))

    def _scored(self) -> Array:
        """Return the variances after one step, none of them negative."""
        design, tail, weights = self.geometry.design, self.geometry.tail, self._weights
        starts, solved = np.arange(self.geometry.top + 1) ** 2, self._precision @ self._data
        solved /= self._sizes
        cross = np.add.reduceat(
            np.transpose([np.sum(weights * x, axis=0) for x in (tail @ weights, weights)]), starts
        )
        own = np.add.reduceat(np.add.reduceat((design.T @ weights) ** 2, starts), starts, axis=1)
        others = self._precision @ tail, self._precision
        corner = np.array([[np.sum(a * b.T) for a in others] for b in others])
        information = np.block([[own, cross], [cross.T, corner]])
        by_degree = np.add.reduceat(np.mean((design.T @ solved) ** 2, axis=1), starts)
        rest = [np.sum(solved * x) / solved.shape[1] for x in (tail @ solved, solved)]
        weighted = self._traces / (self._traces @ self._variances + _FLOOR)
        left = len(self.geometry.span) - len(solved)
        information += left * np.outer(weighted, weighted)
        outside = np.mean(self._outside / self._sizes**2) * weighted * weighted[-1]
        right = np.append(by_degree, rest) + outside - _FLOOR * information[-1]
        scale = information.diagonal() ** -0.5
        root = linalg.cholesky(information * np.outer(scale, scale) + 1e-8 * np.eye(len(scale)))
        target = linalg.solve_triangular(root, scale * right, trans="T")
        return scale * nnls(root, target, maxiter=50 * len(scale))[0]

    def features(self, wanted: NDArray[np.bool_]) -> tuple[Array, Array]:
        """Return the map (site, harmonic) to whitened coefficients, and their covariance.

        That is a projection: onto the combinations of `wanted` harmonics that the sites see well.
        """
        degree, geometry = self._degree[: len(wanted)], self.geometry
        noise = (self._variances[-2:].sum() + _FLOOR) * 4 * np.pi / len(geometry.span)
        sd = np.sqrt(self._variances[degree] + noise) * wanted
        weights, design = self._weights[:, : len(sd)] * sd, geometry.design[:, : len(sd)] * sd
        shares, vectors = np.linalg.eigh(design.T @ weights)
        vectors, shares = vectors[:, shares > _SEEN], shares[shares > _SEEN]
        whitened = weights @ (vectors / np.sqrt(shares)) @ vectors.T
        return geometry.span @ whitened, vectors @ vectors.T

    @cached_property
    def mean(self) -> Array:
        """The harmonics' conditional mean, with shape (harmonic, time)."""
        return self._variances[self._degree, None] * (self._weights.T @ self._data)

    @cached_property
    def _rest_root(self) -> Array:
        """The symmetric root, which does not depend on the signs that LAPACK gives the span."""
        squares, vectors = np.linalg.eigh(self._rest())
        return vectors * np.sqrt(squares.clip(0)) @ (self.geometry.span @ vectors).T

    def prior(self, standard: Array) -> Array:
        """Scale series (harmonic, time) of variance one to the model."""
        return np.sqrt(self._variances[self._degree, None]) * standard * self._sizes

    def draw(self, prior: Array, rng: np.random.Generator) -> Array:
        """Bring isotropic harmonics into line with the data, by Matheron's rule."""
        white = rng.standard_normal((len(self.geometry.span), prior.shape[1]))
        seen = self.geometry.design @ prior + self._rest_root @ white * self._sizes
        variances = self._variances[self._degree, None]
        return self.mean + prior - variances * (self._weights.T @ seen)


def expected_scales(features: Array, projection: Array) -> Array:
    """Return each harmonic's sd under the model as a column, pooled over its degree.

    It is zero for a degree that has far less: the model's least noise then stands for nothing.
    """
    expected, found = map(pooled_by_degree, (projection.diagonal(), np.mean(features**2, axis=1)))
    return np.sqrt(np.where((found > 0.1 * expected) & (expected > 0.01), expected, 0))[:, None]

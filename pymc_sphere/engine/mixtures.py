"""Equal mixtures of normals, one for each site, and increasing functions of them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from pymc_sphere._batches import batches, chunks
from pymc_sphere._threads import share
from pymc_sphere.engine import ranks
from pymc_sphere.sphere.sites import Array

# Quantiles are those of at least this many representative values, but beyond this probability.
_SAMPLE, _TAIL = 4000, 0.01
# The nodes of Gauss and Hermite's rule, for the moments of a function of a normal.
_NODES = 24
# The values that a thread takes at once.
_THREADED = 2**20


def normal_log_density(error: Array, sd: Array) -> Array:
    """Return the normal log density."""
    return -0.5 * (error / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


class Predictive(Protocol):
    """A distribution at each row of each replicate. Results have the shape (replicate, row)."""

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""

    def log_density(self, values: Array) -> Array:
        """Return the log density."""


class Mixture(NamedTuple):
    """Components of shape (component, replicate, site). Results have shape (replicate, site)."""

    means: Array
    variances: Any

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        return summarize(self.means, self.variances + np.zeros((len(self.means), 1, 1)), levels)

    def tails(self, threshold: Array | float) -> Array:
        """Return each component's probability of a larger value."""
        with np.errstate(all="ignore"):
            return ndtr(
                np.nan_to_num((self.means - threshold) / np.sqrt(self.variances), nan=-np.inf)
            )

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        return self.tails(threshold).mean(axis=0)

    def log_densities(self, values: Array) -> Array:
        """Return each component's log density."""
        return normal_log_density(values - self.means, np.sqrt(self.variances))

    def log_density(self, values: Array) -> Array:
        """Return the log density."""
        return logsumexp(self.log_densities(values), axis=0) - np.log(len(self.means))

    def nodes(self, count: int) -> tuple[Array, np.ndarray]:
        """Return `count` evenly spaced quantiles, along a first axis, and the component of each."""
        values = self.means + np.sqrt(self.variances) * _scores(len(self.means))[..., None, None]
        values = values.reshape(-1, *self.means.shape[1:])
        ranks = ((np.arange(count) + 0.5) * len(values) / count).astype(int)
        order = np.argsort(values, axis=0)[ranks]
        return np.take_along_axis(values, order, 0), order % len(self.means)


class Transformed:
    """An increasing function of a mixture."""

    def __init__(self, inner: Mixture, forward: Callable, inverse: Callable) -> None:
        self._inner, self._forward, self._inverse = inner, forward, inverse

    @staticmethod
    def exponential(inner: Mixture) -> "Transformed":
        """Return a mixture of lognormals."""
        return _LogNormals(inner, np.exp, lambda values: np.log(np.maximum(values, 1e-300)))

    def _moments(self) -> tuple[Array, Array]:
        """Return the mean, and the mean square."""
        means, variances = self._inner
        first, second = np.zeros((2, *means.shape[1:]))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES if np.any(variances) else 1)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            values = self._forward(means + node * np.sqrt(variances))
            first += weight * values.mean(axis=0)
            second += weight * np.mean(values**2, axis=0)
        return first, second

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        with np.errstate(over="ignore", invalid="ignore"):
            first, second = self._moments()
            sd = np.where(np.isinf(second), np.inf, np.sqrt(np.maximum(second - first**2, 0)))
        quantiles = self._forward(self._inner.summarize(levels)[2:]) if levels else []
        return np.array([first, sd, *quantiles])

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        return self._inner.above(self._inverse(threshold))

    def log_density(self, values: Array) -> Array:
        """Return the log density, which only the lognormal family needs."""
        return self._inner.log_density(logs := self._inverse(values)) - logs


class _LogNormals(Transformed):
    """Quadrature misses the tail of a wide lognormal, whose moments have a closed form."""

    def _moments(self) -> tuple[Array, Array]:
        means, variances = self._inner
        first, second = np.exp(means + variances / 2), np.exp(2 * (means + variances))
        return first.mean(axis=0), second.mean(axis=0)


@lru_cache(maxsize=4)
def _scores(count: int) -> Array:
    """Deal evenly spaced normal scores to the components in a fixed shuffle, to stand for noise."""
    repeats = -(-_SAMPLE // count)
    scores = ndtri((np.arange(repeats * count) + 0.5) / (repeats * count))
    return np.random.default_rng(0).permuted(scores.reshape(repeats, -1), axis=1)


def summarize(means: Array, variances: Array, levels: list[float]) -> Array:
    """Stack the mean, sd and quantiles, for components of shape (component, replicate, site)."""
    count, *shape = means.shape
    if count == 1:
        mean, sd = means[0], np.sqrt(variances[0]) * np.ones(shape)
        return np.array([mean, sd, *(mean + ndtri(level) * sd for level in levels)])
    scores, inner = _scores(count), np.clip(levels, _TAIL, 1 - _TAIL)
    places = np.column_stack([inner, ndtri(inner)])
    table = np.empty((shape[0] * shape[1], 2 + len(places)))
    uniform = variances[0].size == 1
    rows, noises = (
        np.ascontiguousarray(x.transpose(1, 2, 0).reshape(-1, count), float)
        for x in (means, variances if uniform else np.broadcast_to(variances, means.shape))
    )

    def fill(run: slice) -> None:
        ranks.summarize(rows[run], noises if uniform else noises[run], scores, places, table[run])

    share(fill, batches(len(rows), scores.size, _THREADED))
    table = table.T.reshape(-1, *shape)
    for k in np.flatnonzero(inner != levels):
        sign, level = (1, levels[k]) if levels[k] < 0.5 else (-1, 1 - levels[k])
        for part in chunks(shape[1], count * shape[0]):
            spreads = np.sqrt(variances if variances.shape[2] == 1 else variances[..., part])
            far, own = _lower_tail(sign * means[..., part], spreads, level), table[2 + k, :, part]
            own[:] = sign * np.minimum(far, sign * own)
    return table


def _lower_tail(centres: Array, spreads: Array, level: float) -> Array:
    """Return a low quantile.

    Where the components lie further apart than they are wide, they are draws, and say nothing of
    what lies beyond the last few. From there the quantiles go on as a normal distribution's do.
    """
    shape, count = centres.shape[1:], len(centres)
    centres, spreads = (x.reshape(count, -1) for x in np.broadcast_arrays(centres, spreads))
    found, last = _solve(centres, spreads, level), min(2 / count, _TAIL)
    if level < last and (apart := centres.var(axis=0) > np.mean(spreads**2, axis=0)).any():
        mean = centres[:, apart].mean(axis=0)
        edge = _solve(centres[:, apart], spreads[:, apart], last)
        found[apart] = np.minimum(found[apart], mean + (edge - mean) * ndtri(level) / ndtri(last))
    return found.reshape(shape)


def _solve(centres: Array, spreads: Array, level: float) -> Array:
    """Invert the distribution function of each column's mixture."""
    if not spreads.any():
        return np.quantile(centres, level, axis=0, method="hazen")
    rows, found = np.ascontiguousarray([centres.T, spreads.T], float), np.empty(centres.shape[1])
    share(
        lambda run: ranks.invert(rows[0, run], rows[1, run], level, ndtri(level), found[run]),
        batches(len(found), len(centres), _THREADED // 16),
    )
    return found

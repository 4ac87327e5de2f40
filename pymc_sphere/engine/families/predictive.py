"""The predictive distribution under any family, by integrating over the link numerically."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.special import logsumexp

from pymc_sphere._batches import chunks
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The link's distribution is represented by this many values, and each by this many observations.
_NODES, _DRAWS = 400, 10
# Integrating one normal link out takes these steps toward the mode, and these nodes about it.
_NEWTON_STEPS, _HERMITE = 15, 16


class Law(Protocol):
    """What this file needs of a `Family`."""

    log_density: Callable[[Array, Array, Parameters], Array]
    derivatives: Callable[[Array, Array, Parameters], tuple[Array, Array, Array]]
    survival: Callable[[Array, Array, Parameters], Array]
    mean: Callable[[Array, Parameters], Array]
    draw: Callable[[Array, Parameters, np.random.Generator], Array]


class OverNodes:
    """New observations, or with `noise` off their expected value, for a link that is a mixture.

    Each parameter has the shape (component, 1, row), where the first and the last may be 1.
    """

    def __init__(
        self, family: Any, link: Mixture, parameters: Parameters, noise: bool, discrete: bool
    ) -> None:
        self.family: Law = family
        self._noise, self._method = noise, "inverted_cdf" if discrete and noise else "hazen"
        self._link = Mixture(*np.broadcast_arrays(*link))
        shape = link.means.shape
        self._parameters = {name: np.broadcast_to(x, shape) for name, x in parameters.items()}

    def _by_parts(self, function: Callable[..., Array], values: Any, size: int) -> Array:
        """Call function(values, link, parameters) on a few rows at a time."""
        (means, variances), found = self._link, []
        values = np.broadcast_to(values, means.shape[1:])
        for part in chunks(means.shape[2], 8 * means.shape[1] * size):
            own = {name: x[..., part] for name, x in self._parameters.items()}
            link = Mixture(means[..., part], variances[..., part])
            found.append(function(values[:, part], link, own))
        return np.concatenate(found, axis=-1)

    def at_nodes(self, function: Callable[..., Array], values: Any = 0.0) -> Array:
        """Call function(values, link, parameters) on evenly spread links, along a first axis."""

        def call(values: Array, link: Mixture, parameters: Parameters) -> Array:
            nodes, component = link.nodes(_NODES)
            own = {name: np.take_along_axis(x, component, 0) for name, x in parameters.items()}
            return function(values, nodes, own)

        return self._by_parts(call, values, max(len(self._link.means), _NODES * _DRAWS))

    def sample(self, link: Array, parameters: Parameters) -> Array:
        """Draw from each node. Every row has the same seed, so that none depends on the others."""
        draws = np.empty((_DRAWS * len(link), *link.shape[1:]))
        for cell in ((slice(None), *index) for index in np.ndindex(link.shape[1:])):
            own = {name: np.repeat(x[cell], _DRAWS) for name, x in parameters.items()}
            rng = np.random.default_rng(0)
            draws[cell] = self.family.draw(np.repeat(link[cell], _DRAWS), own, rng)
        return draws

    def quantiles(self, levels: list[float], link: Array, parameters: Parameters) -> Array:
        """Return the quantiles of a sample from the nodes."""
        return np.quantile(self.sample(link, parameters), levels, axis=0, method=self._method)  # type: ignore[call-overload]

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""

        def summary(_: Array, link: Array, parameters: Parameters) -> Array:
            means = self.family.mean(link, parameters)
            values = self.sample(link, parameters) if self._noise else means
            quantiles = np.quantile(values, levels, axis=0, method=self._method)  # type: ignore[call-overload]
            return np.array([means.mean(axis=0), values.std(axis=0), *quantiles])

        return self.at_nodes(summary)

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""

        def chance(values: Array, link: Array, parameters: Parameters) -> Array:
            if self._noise:
                return self.family.survival(values, link, parameters).mean(axis=0)
            return np.mean(self.family.mean(link, parameters) > values, axis=0)

        return self.at_nodes(chance, threshold)

    def log_density(self, values: Array) -> Array:
        """Return the log density, by adaptive Gauss-Hermite quadrature in each component."""
        return self._by_parts(self._integrated, values, _HERMITE * len(self._link.means))

    def _integrated(self, values: Array, link: Mixture, parameters: Parameters) -> Array:
        mean, sd = link.means, np.sqrt(link.variances)
        # The nodes sit about the integrand's mode, since a precise observation makes it narrow.
        score, spread = np.zeros(mean.shape), np.ones(1)
        for _ in range(_NEWTON_STEPS if sd.any() else 0):
            _, gradient, curvature = self.family.derivatives(values, mean + sd * score, parameters)
            spread = 1 / np.sqrt(1 + np.where(curvature > 0, curvature, gradient**2) * sd**2)
            reach = np.minimum(1 / np.maximum(sd, 1e-9), 4)
            score += np.nan_to_num(np.clip((sd * gradient - score) * spread**2, -reach, reach))
        rule = np.polynomial.hermite_e.hermegauss(_HERMITE if sd.any() else 1)
        nodes, weights = (x.reshape(-1, 1, 1, 1) for x in rule)
        scores = score + spread * nodes
        terms = self.family.log_density(values, mean + sd * scores, parameters)
        weights = spread * weights / weights.sum() / len(mean)
        return logsumexp(terms + (nodes**2 - scores**2) / 2, axis=(0, 1), b=weights)

"""Families of counts. The link is the log odds, or the log of the rate."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_sphere.data.observations import Rows
from pymc_sphere.engine.families.base import Family, LeftOutTerms, refuse
from pymc_sphere.engine.mixtures import Mixture, Transformed
from pymc_sphere.engine.priors import POSITIVE, Range, Scope, Tensor, Tensors
from pymc_sphere.fits.parts import chunks
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# A prediction is a mixture over this many values of the link.
_NODES = 400
# Beyond this many quantiles, they are those of a sample of this many values for each node.
_MANY_LEVELS, _DRAWS = 20, 10
# Integrating one link out takes these steps toward the mode, and these nodes.
_NEWTON_STEPS, _HERMITE = 15, 16
# NumPy draws no counts of a larger mean.
_LARGEST = 1e15


class Counts(Family):
    """A count whose size, which is its trials or its exposure, is known."""

    latent, default = True, 1.0
    ranges: ClassVar[dict[str, Range]] = {}

    def _check_values(self, values: Array, known: Array) -> None:
        remedy = f"The {self.name} family takes counts. Correct them, or set them to NaN."
        refuse(values < 0, "The field is negative", remedy)
        refuse(values % 1 > 0, "The field is no whole number", remedy)

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare nothing."""
        return {}

    def sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """There is no normal noise."""
        return np.zeros(1)

    def shape(self, parameters: Parameters) -> Array:
        """Return the one further parameter of each set, along a last axis. By default, none."""
        return np.zeros(1)

    def expected(self, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return the expected count."""
        return self.known(rows) * self.rate(link)

    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw counts."""
        return self.sample(link, self.known(rows), self.shape(parameters), rng).astype(float)

    def response(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Any:
        """Return the distribution of the counts, or of their expectation."""
        expectation = self.expectation(link, sizes := self.known(rows))
        return _Counted(self, link, sizes, self.shape(sets), expectation) if noise else expectation

    def left_out(
        self, values: Array, error: Array, sd: Array, parameters: Parameters, cells: tuple
    ) -> LeftOutTerms:
        """Describe each count, whose link is normal about the count less the `error`."""
        assert self.rows is not None
        given, mean = (self.known(self.rows[cells[1]]), self.shape(parameters)), values - error
        # The nodes sit about the integrand's mode, since a large count makes it narrow.
        score, spread = 0 * mean, np.ones(1)
        for _ in range(_NEWTON_STEPS):
            _, slope, bend = self.kernel(values, mean + sd * score, *given)
            spread = 1 / np.sqrt(1 + bend * sd**2)
            reach = 1 / np.maximum(sd, 1e-9)
            score = score + np.clip((sd * slope - score) * spread**2, -reach, reach)
        nodes, weights = (x[:, None] for x in np.polynomial.hermite_e.hermegauss(_HERMITE))
        scores = score + spread * nodes
        terms = self.log_mass(values, mean + sd * scores, *given) + (nodes**2 - scores**2) / 2
        density = special.logsumexp(terms, axis=0, b=spread * weights / weights.sum())
        return density, lambda rng: self.sample(rng.normal(mean, sd), *given, rng).astype(float)

    @abstractmethod
    def observe(self, link: Tensor, sizes: Array, parameters: Tensors, **keywords: Any) -> Tensor:
        """Declare `y`."""

    @abstractmethod
    def rate(self, link: Array) -> Array:
        """Return the expected count for a size of 1."""

    @abstractmethod
    def expectation(self, link: Mixture, sizes: Array) -> Transformed:
        """Return the distribution of the expected count."""

    @abstractmethod
    def variance(self, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the count's variance."""

    @abstractmethod
    def sample(self, link: Array, sizes: Array, shape: Array, rng: np.random.Generator) -> Any:
        """Draw counts."""

    @abstractmethod
    def tail(self, values: Array, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the probability of a count above some that are whole, and not negative."""

    @abstractmethod
    def constant(self, values: Array, sizes: Array, shape: Array) -> Array:
        """Return the part of the log probability that is free of the link."""

    @abstractmethod
    def kernel(self, values: Array, link: Array, sizes: Array, shape: Array) -> tuple[Array, ...]:
        """Return the rest of it, its slope in the link, and minus its second derivative."""

    def log_mass(self, values: Array, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the log probability."""
        return self.constant(values, sizes, shape) + self.kernel(values, link, sizes, shape)[0]


def _logistic(successes: Array, trials: Array, odds: Array) -> tuple[Array, Array, Array]:
    """Return successes x odds - trials x log(1 + exp(odds)), with its derivatives as `kernel`."""
    small = np.exp(-np.abs(odds))
    share = np.where(odds > 0, 1, small) / (1 + small)
    height = successes * odds - trials * (np.maximum(odds, 0) + np.log1p(small))
    return height, successes - trials * share, trials * small / (1 + small) ** 2


class Binomial(Counts):
    """Successes in some trials. Without those, 0 or 1."""

    name, option = "binomial", "trials"

    @property
    def link(self) -> str:
        """The link's name."""
        return "log odds"

    def describe_rate(self, name: str) -> dict[str, str]:
        """Describe a probability."""
        return {"long_name": f"probability of {name}", "units": "1"}

    def check_known(self, known: np.ndarray, used: Any = True) -> None:
        """Refuse fractions too."""
        super().check_known(known, used)
        refuse(used & (known % 1 > 0), f"trials={self.column!r} is no whole number", "Correct it.")

    def _check_values(self, values: Array, known: Array) -> None:
        super()._check_values(values, known)
        remedy = "Correct them." if self.column else "Name the numbers of trials with trials=."
        refuse(values > known, "There are more successes than trials", remedy)

    def working(self, values: Array, rows: Rows) -> Array:
        """Return the empirical log odds."""
        return np.log((values + 0.5) / (self.known(rows) - values + 0.5))

    def observe(self, link: Tensor, sizes: Array, parameters: Tensors, **keywords: Any) -> Tensor:
        """Declare `y`."""
        return pm.Binomial("y", sizes.astype(int), logit_p=link, **keywords)

    def rate(self, link: Array) -> Array:
        """Return the probability."""
        return special.expit(link)

    def expectation(self, link: Mixture, sizes: Array) -> Transformed:
        """Return the distribution of the expected count."""

        def inverse(values: Array) -> Array:
            return special.logit(np.clip(values / np.maximum(sizes, 1e-300), 0, 1))

        return Transformed(link, lambda x: sizes * special.expit(x), inverse)

    def variance(self, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the count's variance."""
        return _logistic(0 * sizes, sizes, link)[2]

    def sample(self, link: Array, sizes: Array, shape: Array, rng: np.random.Generator) -> Any:
        """Draw counts."""
        return rng.binomial(sizes.astype(int), special.expit(link))

    def tail(self, values: Array, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the probability of a larger count."""
        left = np.maximum(sizes - values, 1)
        return special.betainc(values + 1, left, special.expit(link)) * (values < sizes)

    def constant(self, values: Array, sizes: Array, shape: Array) -> Array:
        """Return the log of the binomial coefficient."""
        return -np.log1p(sizes) - special.betaln(values + 1, sizes - values + 1)

    def kernel(self, values: Array, link: Array, sizes: Array, shape: Array) -> tuple[Array, ...]:
        """Return the rest of the log probability, and its derivatives."""
        return _logistic(values, sizes, link)


class Poisson(Counts):
    """Independent events, at a rate for each unit of exposure."""

    name, option = "poisson", "exposure"

    @property
    def link(self) -> str:
        """The link's name."""
        return "log rate"

    @property
    def exponential(self) -> bool:
        """The expected count is the exposure times the exponential of the link."""
        return True

    def describe_rate(self, name: str) -> dict[str, str] | None:
        """Describe a rate, whose units depend on the exposure's."""
        return {"long_name": f"{name} per unit of {self.column}"} if self.column else None

    def check_known(self, known: np.ndarray, used: Any = True) -> None:
        """Refuse zero too."""
        super().check_known(known, used)
        remedy = "Nothing can be counted there: set the value to NaN to leave it out."
        refuse(used & (known == 0), f"The coordinate of exposure={self.column!r} is zero", remedy)

    def working(self, values: Array, rows: Rows) -> Array:
        """Return the empirical log rate."""
        return np.log((values + 0.5) / self.known(rows))

    def observe(self, link: Tensor, sizes: Array, parameters: Tensors, **keywords: Any) -> Tensor:
        """Declare `y`."""
        return pm.Poisson("y", sizes * pt.exp(link), **keywords)

    def rate(self, link: Array) -> Array:
        """Return the rate."""
        return np.exp(link)

    def expectation(self, link: Mixture, sizes: Array) -> Transformed:
        """Return the distribution of the expected count."""
        return Transformed.exponential(Mixture(link.means + np.log(sizes), link.variances))

    def variance(self, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the count's variance."""
        return sizes * np.exp(link)

    def sample(self, link: Array, sizes: Array, shape: Array, rng: np.random.Generator) -> Any:
        """Draw counts."""
        return rng.poisson(np.minimum(sizes * np.exp(link), _LARGEST))

    def tail(self, values: Array, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the probability of a larger count."""
        return special.gammainc(values + 1, sizes * np.exp(link))

    def constant(self, values: Array, sizes: Array, shape: Array) -> Array:
        """Return the part of the log probability that is free of the link."""
        return values * np.log(sizes) - special.gammaln(values + 1)

    def kernel(self, values: Array, link: Array, sizes: Array, shape: Array) -> tuple[Array, ...]:
        """Return the rest of it, and its derivatives."""
        mean = sizes * np.exp(link)
        return values * link - mean, values - mean, mean


class NegativeBinomial(Poisson):
    """Counts whose variance is mean + mean² / dispersion."""

    name = "negative_binomial"
    ranges: ClassVar[dict[str, Range]] = {"dispersion": POSITIVE}

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare the dispersion."""
        return {"dispersion": scope.parameter("dispersion", pm.LogNormal.dist(np.log(3), 1.5))}

    def shape(self, parameters: Parameters) -> Array:
        """Return the dispersion."""
        return np.expand_dims(parameters["dispersion"], -1)

    def observe(self, link: Tensor, sizes: Array, parameters: Tensors, **keywords: Any) -> Tensor:
        """Declare `y`."""
        mean = sizes * pt.exp(link)
        return pm.NegativeBinomial("y", mu=mean, alpha=parameters["dispersion"], **keywords)

    def variance(self, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the count's variance."""
        return (mean := sizes * np.exp(link)) + mean**2 / shape

    def sample(self, link: Array, sizes: Array, shape: Array, rng: np.random.Generator) -> Any:
        """Draw counts."""
        return super().sample(link, sizes * rng.gamma(shape, 1 / shape, link.shape), shape, rng)

    def tail(self, values: Array, link: Array, sizes: Array, shape: Array) -> Array:
        """Return the probability of a larger count."""
        return special.betainc(values + 1, shape, special.expit(link + np.log(sizes / shape)))

    def constant(self, values: Array, sizes: Array, shape: Array) -> Array:
        """Return the part of the log probability that is free of the link."""
        return -np.log(values + shape) - special.betaln(values + 1, shape)

    def kernel(self, values: Array, link: Array, sizes: Array, shape: Array) -> tuple[Array, ...]:
        """Return the rest of it, and its derivatives."""
        return _logistic(values, values + shape, link + np.log(sizes / shape))


class _Counted:
    """The counts' predictive distribution."""

    def __init__(
        self, family: Counts, link: Mixture, sizes: Array, shape: Array, expectation: Transformed
    ) -> None:
        self._family, self._link, self._expectation = family, link, expectation
        self._sizes = np.broadcast_to(sizes, link.means.shape[2])
        self._shape = np.broadcast_to(shape, (len(link.means), 1))

    def _map(self, function: Any, values: Any = 0.0) -> Array:
        """Call function(values, link, sizes, shape) on the nodes, for a few sites at a time."""
        shape, parts = self._link.means.shape[1:], []
        variances = np.broadcast_to(self._link.variances, self._link.means.shape)
        for part in chunks(shape[1], 8 * shape[0] * max(len(variances), _NODES * _DRAWS)):
            link, own = Mixture(self._link.means[..., part], variances[..., part]).nodes(_NODES)
            given = link, self._sizes[part], self._shape[own, 0]
            parts.append(function(np.broadcast_to(values, shape)[:, part], *given))
        return np.concatenate(parts, axis=-1)

    def _quantiles(self, levels: list[float], *given: Array) -> Array:
        family, link = self._family, given[0]
        if len(levels) > _MANY_LEVELS:
            many = np.broadcast_to(link, (_DRAWS, *link.shape))
            draws = family.sample(many, given[1], given[2], np.random.default_rng(0))
            return np.quantile(np.vstack(list(draws)), levels, axis=0, method="inverted_cdf")
        # Bisect between a count that is too low, and one that Cantelli's inequality makes enough.
        means, found = given[1] * family.rate(link), []
        mean, variance = (
            means.mean(axis=0),
            means.var(axis=0) + family.variance(*given).mean(axis=0),
        )
        for level in levels:
            low = np.maximum(np.ceil(mean - np.sqrt(variance * (1 - level) / level)) - 1, -1)
            high = np.maximum(np.floor(mean + np.sqrt(variance * level / (1 - level))), low + 1)
            for _ in range(int(np.ceil(np.log2(np.max(high - low))))):
                middle = np.floor((low + high + 1) / 2)
                enough = family.tail(middle, *given).mean(axis=0) <= 1 - level
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            found.append(high)
        return np.reshape(found, (len(levels), *mean.shape))

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        mean, sd = self._expectation.summarize([])
        noise = self._map(lambda _, *given: self._family.variance(*given).mean(axis=0))
        quantiles = self._map(lambda _, *given: self._quantiles(levels, *given))
        return np.array([mean, np.sqrt(sd**2 + noise), *quantiles])

    def above(self, threshold: Any) -> Array:
        """Return the probability of a larger count."""
        whole = np.floor(np.maximum(threshold, 0))
        tails = self._map(lambda *given: self._family.tail(*given).mean(axis=0), whole)
        return np.where(np.asarray(threshold) < 0, 1, tails)

    def log_density(self, values: Array) -> Array:
        """Return the log probability."""
        masses = self._map(
            lambda *given: special.logsumexp(self._family.log_mass(*given), 0), values
        )
        return masses - np.log(_NODES)

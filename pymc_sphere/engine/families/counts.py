"""Families of counts. The link is the log odds, or the log of the rate."""

from abc import abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_sphere.data.messages import refuse
from pymc_sphere.engine.families.base import Family, Wording
from pymc_sphere.engine.families.exposure import PerExposure
from pymc_sphere.engine.families.predictive import OverNodes
from pymc_sphere.engine.mixtures import Mixture, Predictive, Transformed
from pymc_sphere.engine.priors import Tensor, Tensors
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# Beyond this many quantiles, they are those of a sample.
_MANY_LEVELS = 20
# NumPy draws no counts of a larger mean.
_LARGEST = 1e15

Derivatives = tuple[Array, Array, Array]


class _Counts(Family):
    """A count whose moments and tail have closed forms."""

    _discrete = True
    _mean_reads_dispersion = False

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the log probability."""
        return self._constant(values, parameters) + self.derivatives(values, link, parameters)[0]

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        remedy = f"The {self._wording.name} family takes counts. Correct them, or set them to NaN."
        refuse(values < 0, "The field is negative", remedy)
        refuse(values % 1 > 0, "The field is no whole number", remedy)

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        expectation = self._expectation(link, parameters[str(self.option)][0])
        return _Counted(self, link, parameters, expectation) if noise else expectation

    @abstractmethod
    def _constant(self, values: Array, parameters: Parameters) -> Array:
        """Return the part of the log probability that `derivatives` leaves out."""

    @abstractmethod
    def _variance(self, link: Array, parameters: Parameters) -> Array:
        """Return the count's variance."""

    @abstractmethod
    def _expectation(self, link: Mixture, sizes: Array) -> Transformed:
        """Return the distribution of the expected count."""


def _logistic(successes: Array, trials: Array, odds: Array) -> Derivatives:
    """Return successes x odds - trials x log(1 + exp(odds)), with its derivatives in the odds."""
    small = np.exp(-np.abs(odds))
    share = np.where(odds > 0, 1, small) / (1 + small)
    value = successes * odds - trials * (np.maximum(odds, 0) + np.log1p(small))
    return value, successes - trials * share, trials * small / (1 + small) ** 2


class Binomial(_Counts):
    """Successes in some trials. Without those, 0 or 1."""

    option = "trials"
    _link_function = "logit"
    _wording = Wording(
        "binomial",
        "The data are binomial counts, whose log odds are {}.",
        "The probability of a success",
        "log odds",
    )

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a binomial distribution."""
        return pm.Binomial.dist(parameters["trials"], logit_p=link)

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Return the empirical log odds."""
        return np.log((values + 0.5) / (parameters["trials"] - values + 0.5))

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Derivatives:
        """Return the log probability up to a constant, and its derivatives."""
        return _logistic(values, parameters["trials"], link)

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of a count above some that are whole, and not negative."""
        left = parameters["trials"] - values
        return special.betainc(values + 1, np.maximum(left, 1), special.expit(link)) * (left > 0)

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected count."""
        return parameters["trials"] * special.expit(link)

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Any:
        """Draw counts."""
        return rng.binomial(parameters["trials"].astype(int), special.expit(link))

    def _constant(self, values: Array, parameters: Parameters) -> Array:
        trials = parameters["trials"]
        return -np.log1p(trials) - special.betaln(values + 1, trials - values + 1)

    def _variance(self, link: Array, parameters: Parameters) -> Array:
        return _logistic(np.zeros(1), parameters["trials"], link)[2]

    def _expectation(self, link: Mixture, sizes: Array) -> Transformed:
        def inverse(values: Array) -> Array:
            return special.logit(np.clip(values / np.maximum(sizes, 1e-300), 0, 1))

        return Transformed(link, lambda x: sizes * special.expit(x), inverse)

    def _rate_attrs(self, name: str, column: str | None) -> dict[str, str]:
        return {"long_name": f"probability of {name}", "units": "1"}

    def _check_known(self, known: Array, used: Any, label: str) -> None:
        refuse(used & (known % 1 > 0), f"{label} is no whole number", "Correct it.")

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        super()._check_values(values, known, named)
        remedy = "Correct them." if named else "Name the numbers of trials with trials=."
        refuse(values > known["trials"], "There are more successes than trials", remedy)


class Poisson(_Counts, PerExposure):
    """Independent events, at a rate for each unit of exposure."""

    _verb = "counted"
    _wording = Wording(
        "poisson",
        "The data are Poisson counts, whose log rate is {}.",
        "The rate for an exposure of 1",
        "log rate",
    )

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a Poisson distribution."""
        return pm.Poisson.dist(parameters["exposure"] * pt.exp(link))

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Return the empirical log rate."""
        return np.log((values + 0.5) / parameters["exposure"])

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Derivatives:
        """Return the log probability up to a constant, and its derivatives."""
        mean = self.mean(link, parameters)
        return values * link - mean, values - mean, mean

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of a count above some that are whole, and not negative."""
        return special.gammainc(values + 1, self.mean(link, parameters))

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Any:
        """Draw counts."""
        return rng.poisson(np.minimum(self.mean(link, parameters), _LARGEST))

    def _constant(self, values: Array, parameters: Parameters) -> Array:
        return values * np.log(parameters["exposure"]) - special.gammaln(values + 1)

    def _variance(self, link: Array, parameters: Parameters) -> Array:
        return self.mean(link, parameters)

    def _expectation(self, link: Mixture, sizes: Array) -> Transformed:
        return Transformed.exponential(Mixture(link.means + np.log(sizes), link.variances))


class NegativeBinomial(Poisson):
    """Counts whose variance is mean + mean² / dispersion."""

    _wording = Wording(
        "negative_binomial",
        "The data are negative binomial counts, whose log rate is {}.",
        "The rate for an exposure of 1",
        "log rate",
        {"dispersion": "the variance is mean + mean² / dispersion"},
    )

    def default_priors(self, scale: float) -> dict[str, Any]:
        """Return the prior of the dispersion."""
        return {"dispersion": pm.LogNormal.dist(np.log(3), 1.5)}

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a negative binomial distribution."""
        mean = parameters["exposure"] * pt.exp(link)
        return pm.NegativeBinomial.dist(mu=mean, alpha=parameters["dispersion"])

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Derivatives:
        """Return the log probability up to a constant, and its derivatives."""
        return _logistic(values, values + parameters["dispersion"], self._odds(link, parameters))

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of a count above some that are whole, and not negative."""
        share = special.expit(self._odds(link, parameters))
        return special.betainc(values + 1, parameters["dispersion"], share)

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Any:
        """Draw Poisson counts whose exposure has a gamma factor."""
        factor = rng.gamma(parameters["dispersion"], 1 / parameters["dispersion"], link.shape)
        return super().draw(link, {"exposure": parameters["exposure"] * factor}, rng)

    def _odds(self, link: Array, parameters: Parameters) -> Array:
        return link + np.log(parameters["exposure"] / parameters["dispersion"])

    def _constant(self, values: Array, parameters: Parameters) -> Array:
        dispersion = parameters["dispersion"]
        return -np.log(values + dispersion) - special.betaln(values + 1, dispersion)

    def _variance(self, link: Array, parameters: Parameters) -> Array:
        return (mean := self.mean(link, parameters)) + mean**2 / parameters["dispersion"]


class _Counted(OverNodes):
    """The counts' predictive distribution, whose moments and quantiles need no draws."""

    def __init__(
        self, family: _Counts, link: Mixture, parameters: Parameters, expectation: Transformed
    ) -> None:
        super().__init__(family, link, parameters, noise=True, discrete=True)
        self._variance, self._expected = family._variance, expectation

    def _summary(self, levels: list[float], _: Array, link: Array, at: Parameters) -> Array:
        """Stack the mean of the counts' variance given the link, and their quantiles."""
        found = [noise := self._variance(link, at).mean(axis=0)]
        if len(levels) > _MANY_LEVELS:
            return np.array([noise, *self.quantiles(levels, link, at)])
        # Bisect between a count that is too low, and one that Cantelli's inequality makes enough.
        means = self.family.mean(link, at)
        mean, variance = means.mean(axis=0), means.var(axis=0) + noise
        for level in levels:
            low = np.maximum(np.ceil(mean - np.sqrt(variance * (1 - level) / level)) - 1, -1)
            high = np.maximum(np.floor(mean + np.sqrt(variance * level / (1 - level))), low + 1)
            for _step in range(int(np.ceil(np.log2(np.max(high - low))))):
                middle = np.floor((low + high + 1) / 2)
                enough = self.family.survival(middle, link, at).mean(axis=0) <= 1 - level
                low, high = np.where(enough, low, middle), np.where(enough, middle, high)
            found.append(high)
        return np.array(found)

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        mean, sd = self._expected.summarize([])
        noise, *quantiles = self.at_nodes(partial(self._summary, levels))
        return np.array([mean, np.sqrt(sd**2 + noise), *quantiles])

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger count."""
        tails = super().above(np.floor(np.maximum(threshold, 0)))
        return np.where(np.asarray(threshold) < 0, 1, tails)

"""Families of amounts, such as rain or biomass. The link is the logarithm of the mean."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_sphere.data.messages import refuse
from pymc_sphere.engine.families import tweedie
from pymc_sphere.engine.families.base import Wording
from pymc_sphere.engine.families.counts import Derivatives
from pymc_sphere.engine.families.exposure import PerExposure
from pymc_sphere.engine.families.predictive import OverNodes
from pymc_sphere.engine.mixtures import Mixture, Predictive, Transformed
from pymc_sphere.engine.priors import POSITIVE, Range, Scope, Tensor, Tensors
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: What to do about zeros that a family cannot take.
FOR_ZEROS = (
    'For exact zeros, pass family="tweedie", "hurdle_gamma" or "hurdle_lognormal", or for rain '
    '"sqrt_normal".'
)
# Before its logarithm is taken, an amount that may be zero gets this share of the mean added.
_LIFT = 0.1
# At the ends of its range, the power makes the density a comb, or the series endless.
_POWERS = 1.01, 1.99


def lifted_logarithm(values: Array) -> Array:
    """Return a logarithm that is finite at zero, and the same in any units but for a constant."""
    with np.errstate(invalid="ignore"):
        means = np.nansum(values, -1, keepdims=True) / np.sum(~np.isnan(values), -1, keepdims=True)
    return np.log(values + _LIFT * np.where(means > 0, means, 1))


def check_amounts(values: Array, name: str) -> None:
    """Refuse negative values, for a family that takes zeros."""
    remedy = f"The {name} family takes zeros and positive values. Correct them, or set them to NaN."
    refuse(values < 0, "The field is negative", remedy)


class _Amounts(PerExposure):
    """A value whose variance is a power of its mean."""

    _discrete = False
    _mean_reads_dispersion = False

    @abstractmethod
    def _variance(self, parameters: Parameters) -> tuple[Array, Array | float]:
        """Return φ and p, for the variance φ mean^p."""

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        logs = Mixture(link.means + np.log(parameters["exposure"]), link.variances)
        return _Measured(self, link, parameters, logs) if noise else Transformed.exponential(logs)


class Gamma(_Amounts):
    """Positive values whose sd is the mean over the root of `shape`."""

    _wording = Wording(
        "gamma",
        "The data have a gamma distribution, the logarithm of whose mean is {}.",
        link="log mean",
        meanings={"shape": "the variance is mean² / shape"},
    )

    def default_priors(self, scale: float) -> dict[str, Any]:
        """Return the prior of the shape."""
        return {"shape": pm.LogNormal.dist(np.log(3), 1.5)}

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a gamma distribution."""
        shape = parameters["shape"]
        return pm.Gamma.dist(shape, shape / (parameters["exposure"] * pt.exp(link)))

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Take logarithms."""
        return np.log(values / parameters["exposure"])

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Derivatives:
        """Return the log density up to a constant, and its derivatives."""
        shape = parameters["shape"]
        ratio = shape * values / self.mean(link, parameters)
        return -shape * link - ratio, ratio - shape, ratio

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the log density."""
        shape = parameters["shape"]
        rate = shape / self.mean(link, parameters)
        logs = shape * np.log(rate) + special.xlogy(shape - 1, values)
        return logs - rate * values - special.gammaln(shape)

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of a larger value."""
        shape = parameters["shape"]
        return special.gammaincc(shape, shape * np.maximum(values, 0) / self.mean(link, parameters))

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw values."""
        return rng.gamma(parameters["shape"], self.mean(link, parameters) / parameters["shape"])

    def _log_tail(self, values: Array, link: Array, parameters: Parameters, upper: bool) -> Array:
        shape, tail = parameters["shape"], special.gammaincc if upper else special.gammainc
        return np.log(tail(shape, shape * values / self.mean(link, parameters)) + 1e-300)

    def _variance(self, parameters: Parameters) -> tuple[Array, float]:
        return 1 / parameters["shape"], 2.0

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        remedy = f"The gamma family takes positive data alone. {FOR_ZEROS}"
        refuse(values <= 0, "The field is zero or negative", remedy)


class Tweedie(_Amounts):
    """Values that are exactly zero or else positive, with the variance dispersion x mean^power."""

    _ranges: ClassVar[dict[str, Range]] = {
        "dispersion": POSITIVE,
        "power": Range("between 1 and 2", 1, 2),
    }
    _zeros = True
    _wording = Wording(
        "tweedie",
        "The data have Tweedie's distribution, with exact zeros. The logarithm of its mean is {}.",
        link="log mean",
        meanings={
            "dispersion": "the variance is dispersion × mean^power",
            "power": "1 is as for counts, and 2 as for a gamma",
        },
    )

    def _arguments(self, link: Array, parameters: Parameters) -> tuple[Array, Array, Array]:
        return self.mean(link, parameters), parameters["dispersion"], parameters["power"]

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return Tweedie's distribution."""
        mean = parameters["exposure"] * pt.exp(link)
        return tweedie.distribution(mean, parameters["dispersion"], parameters["power"])

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Take logarithms, once a little has been added."""
        return lifted_logarithm(values / parameters["exposure"])

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Derivatives:
        """Return the log density up to a constant, and its derivatives."""
        mean, dispersion, power = self._arguments(link, parameters)
        factor = mean ** (1 - power) / dispersion
        return (
            factor * (values / (1 - power) - mean / (2 - power)),
            factor * (values - mean),
            factor * ((power - 1) * values + (2 - power) * mean),
        )

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the log density, or at zero the log probability."""
        mean, *others = self._arguments(link, parameters)
        return tweedie.exponent(values, mean, *others) + tweedie.log_constant(values, *others)

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of a larger value."""
        return tweedie.survival(values, *self._arguments(link, parameters))

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw values."""
        return tweedie.draw(*self._arguments(link, parameters), rng)

    def _variance(self, parameters: Parameters) -> tuple[Array, Array]:
        return parameters["dispersion"], parameters["power"]

    def _declare(self, scope: Scope, dims: tuple[str, ...], floor: float) -> Tensors:
        power = scope.parameter("power", pm.Uniform.dist(*_POWERS))
        if scope.replaced("dispersion"):
            return {"dispersion": scope.parameter("dispersion", None), "power": power}
        # The dispersion has the data's units to the power 2 - p. This is free of them.
        raw = pm.LogNormal(scope.prefix + "dispersion_raw", 0, 2)
        dispersion = raw * pt.exp((2 - power) * scope.location)
        return {
            "dispersion": pm.Deterministic(scope.prefix + "dispersion", dispersion),
            "power": power,
        }

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        check_amounts(values, "tweedie")


class _Measured(OverNodes):
    """New amounts, whose moments have a closed form."""

    def __init__(
        self, family: _Amounts, link: Mixture, parameters: Parameters, logs: Mixture
    ) -> None:
        """Take too the distribution of the logarithm of their mean, as `logs`."""
        super().__init__(family, link, parameters, noise=True, discrete=False)
        self._logs, self._variance = logs, family._variance(parameters)

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        (means, variances), (dispersion, power) = self._logs, self._variance
        mean, sd = Transformed.exponential(self._logs).summarize([])
        with np.errstate(over="ignore"):
            noise = np.mean(dispersion * np.exp(power * means + power**2 * variances / 2), axis=0)
        quantiles: Any = self.at_nodes(lambda _, *at: self.quantiles(levels, *at)) if levels else []
        return np.array([mean, np.sqrt(sd**2 + noise), *quantiles])

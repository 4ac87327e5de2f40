"""Families whose noise is normal: as it is, given a weight, or in the logarithm."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import gammaincinv, gammaln, log_ndtr, logsumexp, stdtr

from pymc_sphere.data.messages import refuse
from pymc_sphere.engine.families.amounts import FOR_ZEROS
from pymc_sphere.engine.families.base import Family, Wording
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.mixtures import Mixture, Predictive, Transformed
from pymc_sphere.engine.priors import POSITIVE, Range, Scope, Tensor, Tensors
from pymc_sphere.solvers.regression import WEIGHTS, Parameters
from pymc_sphere.sphere.sites import Array

# The nodes in log w by which a weight is integrated out.
_LOG_WEIGHTS = np.arange(-5, 30, 0.25)
# A prediction's quantiles come from at least this many weights.
_SAMPLE = 1000
# By default, the log of ν - 2 is normal with this mean and sd.
_LOG_EXCESS = np.log(3), 1.25
_FIELD = "The field without its noise"


def noise_scale(parameters: dict[str, Any], xp: Any = np) -> Any:
    """Return the noise's sd, or its scale: τ² adds to the square of any known sd."""
    tau, known = parameters["tau"], parameters["noise_sd"]
    if isinstance(known, np.ndarray) and known.size == 1 and not known.any():
        return tau
    return xp.sqrt(tau**2 + known**2)


class Normal(Family):
    """Independent normal noise."""

    option = "noise_sd"
    _ranges: ClassVar[dict[str, Range]] = {"tau": POSITIVE}
    _discrete = False
    _mean_reads_dispersion = False
    _link_function: str | None = "identity"
    _wording = Wording(
        "normal",
        "The data are {}, plus independent noise.",
        _FIELD,
        None,
        {"tau": "the noise's standard deviation"},
        bell_shaped=True,
    )

    def default_priors(self, scale: float) -> dict[str, Any]:
        """Return the prior of τ."""
        return {"tau": pm.HalfNormal.dist(scale)}

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a normal distribution about the link."""
        return pm.Normal.dist(link, noise_scale(parameters, pt))

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Return the values themselves."""
        return values

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the link itself."""
        return link

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw observations."""
        return link + noise_scale(parameters) * rng.standard_normal(link.shape)

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        pass

    def _log_tail(self, values: Array, link: Array, parameters: Parameters, upper: bool) -> Array:
        scores = (self.to_link(values, parameters) - link) / noise_scale(parameters)
        return log_ndtr(-scores if upper else scores)

    def _declare(self, scope: Scope, dims: tuple[str, ...], floor: float) -> Tensors:
        prior = Normal.default_priors(self, scope.scale)["tau"]
        return {"tau": scope.parameter("tau", pm.Truncated.dist(prior, lower=floor * scope.scale))}

    def _noise_sd(self, parameters: dict[str, Any], xp: Any) -> Any:
        return noise_scale(parameters, xp)

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        return Mixture(link.means, link.variances + noise_scale(parameters) ** 2 * noise)


class LogNormal(Normal):
    """The logarithm of the data has normal noise."""

    _mean_reads_dispersion = True
    _link_function = None
    _wording = Wording(
        "lognormal",
        "The logarithms of the data are {}, plus independent noise.",
        link="logarithm",
        meanings={"tau": "the noise's standard deviation in the logarithm"},
    )

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a lognormal distribution, whose median is the exponential of the link."""
        return pm.LogNormal.dist(link, noise_scale(parameters, pt))

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Take logarithms."""
        return np.log(values)

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected value, which lies above the median."""
        return np.exp(link + noise_scale(parameters) ** 2 / 2)

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw observations."""
        return np.exp(super().draw(link, parameters, rng))

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        remedy = f"The lognormal family takes positive data alone. {FOR_ZEROS}"
        refuse(values <= 0, "The field is zero or negative", remedy)

    def _declare_joint(self, name: str, joint: Joint, **keywords: Any) -> Tensor:
        return joint.exponentiated().declare(name, **keywords)

    def _log_jacobian(self, values: Array) -> float:
        return -np.nansum(np.log(values))

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        own = noise_scale(parameters) ** 2
        logs = Mixture(link.means + own / 2 * (not noise), link.variances + own * noise)
        return Transformed.exponential(logs)


class StudentT(Normal):
    """Student's t noise: normal noise whose variance has an inverse gamma weight at each row."""

    _ranges: ClassVar[dict[str, Range]] = {"tau": POSITIVE, "noise_nu": POSITIVE}
    _wording = Wording(
        "student_t",
        "The data are {}, plus independent Student-t noise.",
        _FIELD,
        None,
        {
            "tau": "the scale of the Student-t noise",
            "noise_nu": "the noise's degrees of freedom: fewer mean wilder outliers",
        },
    )

    def default_priors(self, scale: float) -> dict[str, Any]:
        """Return the priors of τ and ν."""
        return super().default_priors(scale) | {"noise_nu": 2 + pm.LogNormal.dist(*_LOG_EXCESS)}

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return a t distribution about the link."""
        return pm.StudentT.dist(parameters["noise_nu"], mu=link, sigma=noise_scale(parameters, pt))

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw observations, each with a fresh weight."""
        return link + noise_scale(parameters) * rng.standard_t(parameters["noise_nu"], link.shape)

    def _declare(self, scope: Scope, dims: tuple[str, ...], floor: float) -> Tensors:
        if scope.replaced("noise_nu"):
            nu = scope.parameter("noise_nu", None)
        else:
            excess = pm.LogNormal(scope.prefix + "noise_nu_raw", *_LOG_EXCESS)
            nu = pm.Deterministic(scope.prefix + "noise_nu", 2 + excess)
        weights = {}
        if dims:
            shape = scope.shape(dims)
            weights[WEIGHTS] = pm.InverseGamma(WEIGHTS, nu / 2, nu / 2, shape=shape, dims=dims)
        return super()._declare(scope, dims, floor) | {"noise_nu": nu} | weights

    def _log_tail(self, values: Array, link: Array, parameters: Parameters, upper: bool) -> Array:
        scores = (values - link) / noise_scale(parameters)
        return np.log(stdtr(parameters["noise_nu"], -scores if upper else scores) + 1e-300)

    def _declared(self, link: Tensor, parameters: Tensors) -> Tensor:
        if WEIGHTS not in parameters:
            return self.distribution(link, parameters)
        return pm.Normal.dist(link, self._noise_sd(parameters, pt))

    def _noise_sd(self, parameters: dict[str, Any], xp: Any) -> Any:
        sd = noise_scale(parameters, xp)
        return sd * xp.sqrt(parameters[WEIGHTS]) if WEIGHTS in parameters else sd

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        return (
            _WithStudent(link, noise_scale(parameters) ** 2, parameters["noise_nu"])
            if noise
            else link
        )


def _log_shares(nu: Array) -> Array:
    """Return the prior's share of each node in log w, along a first axis."""
    half, nodes = nu / 2, _LOG_WEIGHTS.reshape(-1, *[1] * nu.ndim)
    density = half * np.log(half) - gammaln(half) - half * (nodes + np.exp(-nodes))
    return density - logsumexp(density, axis=0)


class _WithStudent:
    """A mixture of normals, each plus t noise with these squared scales and degrees of freedom."""

    def __init__(self, link: Mixture, scales: Array, nu: Array) -> None:
        self._link, self._scales, self._nu = link, scales, nu

    def _given(self, log_weight: float) -> Mixture:
        return Mixture(self._link.means, self._link.variances + self._scales * np.exp(log_weight))

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles. Evenly spread weights stand for the noise."""
        (means, variances), nu = self._link, self._nu
        count, rng = len(means) * -(-_SAMPLE // len(means)), np.random.default_rng(0)
        shares, own = (rng.permutation(count) + 0.5) / count, np.arange(count) % len(means)
        weights = nu[own] / 2 / gammaincinv(nu[own] / 2, shares[:, None, None])
        variances = np.broadcast_to(variances, means.shape)
        table = Mixture(means[own], variances[own] + self._scales[own] * weights).summarize(levels)
        with np.errstate(divide="ignore"):
            noise = self._scales * nu / np.maximum(nu - 2, 0)
        table[1] = np.sqrt(means.var(axis=0) + np.mean(variances + noise, axis=0))
        return table

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        nodes = zip(_LOG_WEIGHTS, np.exp(_log_shares(self._nu)), strict=True)
        return np.mean(sum(share * self._given(x).tails(threshold) for x, share in nodes), axis=0)

    def log_density(self, values: Array) -> Array:
        """Return the log density."""
        total = np.array(-np.inf)
        for node, share in zip(_LOG_WEIGHTS, _log_shares(self._nu), strict=True):
            total = np.logaddexp(total, share + self._given(node).log_densities(values))
        return logsumexp(total, axis=0) - np.log(len(total))

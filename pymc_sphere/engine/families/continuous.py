"""Families whose noise is normal: as it is, given a weight, or in the logarithm."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from scipy.special import gammaincinv, gammaln, logsumexp

from pymc_sphere import _checks
from pymc_sphere.data.observations import Rows
from pymc_sphere.engine.families.base import Family, LeftOutTerms, refuse
from pymc_sphere.engine.mixtures import Mixture, Transformed, normal_log_density
from pymc_sphere.engine.priors import POSITIVE, Range, Scope, Tensors, indices
from pymc_sphere.solvers.regression import WEIGHTS, Parameters
from pymc_sphere.sphere.sites import Array

# The nodes in log w by which a weight is integrated out.
_LOG_WEIGHTS = np.arange(-5, 30, 0.25)
# A prediction's quantiles come from at least this many weights.
_SAMPLE = 1000


class Normal(Family):
    """Independent normal noise. Its variance is any known one plus τ², or (τ g)² for a local g."""

    name, option = "normal", "noise_sd"
    default: float = 0.0  # type: ignore[misc]
    ranges: ClassVar[dict[str, Range]] = {"tau": POSITIVE}

    def __init__(self, known_sd: str | float | None, *details: Any) -> None:
        """`known_sd` names a coordinate, or is one number for all the observations."""
        if known_sd is not None and not isinstance(known_sd, str):
            self.default, known_sd = _checks.number(known_sd, self.option, 0), None
        super().__init__(known_sd, *details)

    @property
    def partly_known(self) -> bool:
        """Whether a known variance adds to that of τ."""
        return bool(self.column or self.default)

    @property
    def uniform(self) -> bool:
        """Whether the noise is normal, with the sd τ everywhere."""
        return super().uniform and not self.partly_known

    @property
    def plain(self) -> bool:
        """Whether the data themselves have normal noise, with the sd τ but for a local g."""
        return super().plain and not self.partly_known

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare τ."""
        default = pm.Truncated.dist(pm.HalfNormal.dist(scope.scale), lower=self.floor * scope.scale)
        return {"tau": scope.parameter("tau", default)}

    def sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """Return the noise's sd along a last axis, of length 1 if uniform. Sets may be stacked."""
        tau = np.expand_dims(parameters["tau"], -1) if xp is np else parameters["tau"]
        sd = tau * (self.follows.scale(rows)(parameters, xp) if self.follows else np.ones(1))
        return xp.sqrt(sd**2 + self.known(rows) ** 2) if self.partly_known else sd

    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw observations."""
        return link + self.sd(parameters, rows) * rng.standard_normal(link.shape)

    def response(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Any:
        """Add the noise's variance."""
        return Mixture(link.means, link.variances + self.sd(sets, rows)[:, None] ** 2 * noise)

    def left_out(
        self, values: Array, error: Array, sd: Array, parameters: Parameters, cells: tuple
    ) -> LeftOutTerms:
        """Describe each observation given the others."""
        return normal_log_density(error, sd), lambda rng: rng.normal(values - error, sd)


class LogNormal(Normal):
    """The logarithm of the data has normal noise."""

    name, logged = "lognormal", True

    def _check_values(self, values: Array, known: Array) -> None:
        remedy = "The lognormal family takes positive data alone. Set those to NaN, or use another."
        refuse(values <= 0, "The field is zero or negative", remedy)

    def working(self, values: Array, rows: Rows) -> Array:
        """Take logarithms."""
        return np.log(values)

    def expected(self, link: Array, parameters: Parameters, rows: Rows) -> Array:
        """Return the expected response, which lies above the median."""
        return np.exp(link + self.sd(parameters, rows) ** 2 / 2)

    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw observations."""
        return np.exp(super().draw(link, parameters, rows, rng))

    def response(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Any:
        """Return a mixture of lognormals."""
        own = self.sd(sets, rows)[:, None] ** 2
        logs = Mixture(link.means + own / 2 * (not noise), link.variances + own * noise)
        return Transformed.exponential(logs)

    def left_out(
        self, values: Array, error: Array, sd: Array, parameters: Parameters, cells: tuple
    ) -> LeftOutTerms:
        """Describe each observation given the others, on the data's own scale."""
        density, draw = super().left_out(logs := np.log(values), error, sd, parameters, cells)
        return density - logs, lambda rng: np.exp(draw(rng))


def _log_shares(nu: Any) -> Array:
    """Return the prior's share of each node in log w, along a first axis."""
    half, nodes = np.asarray(nu) / 2, _LOG_WEIGHTS.reshape(-1, *[1] * np.ndim(nu))
    density = half * np.log(half) - gammaln(half) - half * (nodes + np.exp(-nodes))
    return density - logsumexp(density, axis=0)


class StudentT(Normal):
    """Normal noise whose variance is multiplied by an inverse gamma weight at each observation."""

    name, mixing = "student_t", (WEIGHTS,)
    ranges: ClassVar[dict[str, Range]] = {"tau": POSITIVE, "noise_nu": POSITIVE}

    def declare(self, scope: Scope, dims: tuple[str, ...]) -> Tensors:
        """Declare ν and the weights too."""
        if scope.replaced("noise_nu"):
            nu = scope.parameter("noise_nu", None)
        else:
            nu = pm.Deterministic("noise_nu", 2 + pm.LogNormal("noise_nu_raw", np.log(3), 1.25))
        weights = pm.InverseGamma(WEIGHTS, nu / 2, nu / 2, shape=scope.shape(dims), dims=dims)
        return super().declare(scope, dims) | {"noise_nu": nu, WEIGHTS: weights}

    def scale(self, parameters: dict[str, Any], rows: Rows) -> Array:
        """Return the sd for a weight of 1."""
        return super().sd(parameters, rows)

    def sd(self, parameters: dict[str, Any], rows: Rows, xp: Any = np) -> Any:
        """Return the sd given the weights. Points that are not the data's have none."""
        sd = super().sd(parameters, rows, xp)
        if WEIGHTS not in parameters or (span := rows.rows_in(self.rows)) is None:
            return sd
        weights = parameters[WEIGHTS]
        if xp is not np:
            return sd * xp.sqrt(weights)[..., indices(span)]
        return sd * np.sqrt(weights[0] if weights.ndim > 1 else weights)[..., span]

    def draw(
        self, link: Array, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw observations."""
        nu = np.expand_dims(parameters["noise_nu"], -1)
        return link + self.scale(parameters, rows) * rng.standard_t(nu, link.shape)

    def response(self, link: Mixture, sets: Parameters, rows: Rows, noise: bool) -> Any:
        """Return the link plus t noise."""
        scales, nu = self.scale(sets, rows)[:, None] ** 2, sets["noise_nu"][:, None, None]
        return _WithStudent(link, scales, nu) if noise else link

    def left_out(
        self, values: Array, error: Array, sd: Array, parameters: Parameters, cells: tuple
    ) -> LeftOutTerms:
        """Describe each observation given the others, with its own weight integrated out."""
        assert self.rows is not None
        own, nu = self.scale(parameters, self.rows[cells[1]]) ** 2, parameters["noise_nu"]
        field = np.maximum(sd**2 - own * np.atleast_2d(parameters[WEIGHTS])[cells], 0)
        terms = normal_log_density(error, np.sqrt(field + own * np.exp(_LOG_WEIGHTS)[:, None]))

        def draw(rng: np.random.Generator) -> Array:
            noise = np.sqrt(own) * rng.standard_t(nu, len(values))
            return rng.normal(values - error, np.sqrt(field)) + noise

        return logsumexp(terms + _log_shares(nu)[:, None], axis=0), draw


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

    def above(self, threshold: Any) -> Array:
        """Return the probability of a larger value."""
        nodes = zip(_LOG_WEIGHTS, np.exp(_log_shares(self._nu)), strict=True)
        return np.mean(sum(share * self._given(x).tails(threshold) for x, share in nodes), axis=0)

    def log_density(self, values: Array) -> Array:
        """Return the log density."""
        total = np.array(-np.inf)
        for node, share in zip(_LOG_WEIGHTS, _log_shares(self._nu), strict=True):
            total = np.logaddexp(total, share + self._given(node).log_densities(values))
        return logsumexp(total, axis=0) - np.log(len(total))

"""Amounts whose square root is a normal variable, cut off at zero.

This is a usual model of daily rain (Bárdossy and Plate 1992, Water Resources Research 28). Its mean
grows as the square of the link, so it has none of the far tail that exp(link) has.
"""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import log_ndtr, logsumexp, ndtr

from pymc_sphere.engine.families.amounts import check_amounts
from pymc_sphere.engine.families.base import Family, Wording
from pymc_sphere.engine.families.predictive import OverNodes
from pymc_sphere.engine.mixtures import Mixture, Predictive
from pymc_sphere.engine.priors import POSITIVE, Range, Tensor, Tensors
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2


def _moments(mean: Array, sd: Array) -> tuple[Array, Array]:
    """Return the second and the fourth moment of the positive part of a normal variable."""
    above, edge = ndtr(mean / sd), sd * np.exp(-((mean / sd) ** 2) / 2 - _LOG_ROOT_TAU)
    second = (mean**2 + sd**2) * above + mean * edge
    fourth = (mean**4 + 6 * (mean * sd) ** 2 + 3 * sd**4) * above + (
        mean**2 + 5 * sd**2
    ) * mean * edge
    # Far below zero, the two terms cancel but for rounding.
    return np.maximum(second, 0), np.maximum(fourth, 0)


def _logp(values: Tensor, link: Tensor, tau: Tensor) -> Tensor:
    law, root = pm.Normal.dist(link, tau), pt.sqrt(pt.switch(values > 0, values, 1))
    density = pt.switch(values > 0, pm.logp(law, root) - pt.log(2 * root), pm.logcdf(law, 0))
    return pt.switch(values < 0, -np.inf, density)


def _draw(link: Array, tau: Array, rng: np.random.Generator, size: Any = None) -> Array:
    return np.maximum(rng.normal(link, tau, size), 0) ** 2


class SqrtNormal(Family):
    """The square of the link plus normal noise, or zero where that sum is negative."""

    _ranges: ClassVar[dict[str, Range]] = {"tau": POSITIVE}
    _discrete, _zeros = False, True
    _wording = Wording(
        "sqrt_normal",
        "The square roots of the data are {}, plus independent noise, and cut off at zero.",
        link="square root",
        meanings={"tau": "the noise's standard deviation in the square root"},
    )

    def default_priors(self, scale: float) -> dict[str, Any]:
        """Return the prior of τ."""
        return {"tau": pm.HalfNormal.dist(scale)}

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return it as a PyMC distribution."""
        return pm.CustomDist.dist(
            link,
            parameters["tau"],
            logp=_logp,
            random=_draw,
            support_point=lambda variable, *_: pt.ones_like(variable),
            class_name="SqrtNormal",
        )

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Take square roots."""
        return np.sqrt(values)

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Any:
        """Return the log density up to a constant, and its derivatives."""
        tau, dry = parameters["tau"], values == 0
        score = (np.sqrt(values) - link) / tau
        below = log_ndtr(score)
        ratio = np.exp(-(score**2) / 2 - _LOG_ROOT_TAU - below)
        return (
            np.where(dry, below, -(score**2) / 2),
            np.where(dry, -ratio, score) / tau,
            np.where(dry, ratio * (ratio + score), 1) / tau**2,
        )

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the log density, or at zero the log probability."""
        jacobian = 2 * parameters["tau"] * np.sqrt(np.where(values > 0, values, 1))
        constant = np.where(values > 0, np.log(jacobian) + _LOG_ROOT_TAU, 0)
        return self.derivatives(values, link, parameters)[0] - constant

    def survival(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the probability of a larger value."""
        above = ndtr((link - np.sqrt(np.maximum(values, 0))) / parameters["tau"])
        return np.where(values < 0, 1, above)

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected value."""
        return _moments(link, parameters["tau"])[0]

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw values."""
        return _draw(link, parameters["tau"], rng)

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        if not noise:
            return OverNodes(self, link, parameters, noise=False, discrete=False)
        return _Squared(self, Mixture(link.means, link.variances + parameters["tau"] ** 2))

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        check_amounts(values, "sqrt_normal")


class _Squared:
    """New amounts, given the mixture of normals that their roots are cut from."""

    def __init__(self, family: SqrtNormal, roots: Mixture) -> None:
        self._family, self._roots = family, roots

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        moments = _moments(self._roots.means, np.sqrt(self._roots.variances))
        mean, square = (x.mean(axis=0) for x in moments)
        quantiles = np.maximum(self._roots.summarize(levels)[2:], 0) ** 2
        return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0)), *quantiles])

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        return np.where(threshold < 0, 1, self._roots.above(np.sqrt(np.maximum(threshold, 0))))

    def log_density(self, values: Array) -> Array:
        """Return the log density, or at zero the log probability."""
        means, variances = self._roots
        each = self._family.log_density(values, means, {"tau": np.sqrt(variances)})
        return logsumexp(each, axis=0) - np.log(len(each))

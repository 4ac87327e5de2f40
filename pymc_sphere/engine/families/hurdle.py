"""Hurdle families: whether a value is above zero, and if so how large it is, as two models.

The parts share no parameter, so their posteriors are independent, and each is fitted by itself.
What is here joins them: in one observed variable, and in one prediction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from pymc_sphere.engine.families.amounts import Gamma, check_amounts, lifted_logarithm
from pymc_sphere.engine.families.base import Family, Wording
from pymc_sphere.engine.families.continuous import LogNormal, noise_scale
from pymc_sphere.engine.mixtures import Predictive
from pymc_sphere.engine.priors import Range, Tensor, Tensors
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

#: The parameter that holds each row's log odds of a value above zero.
ODDS = "odds"
# A part's quantiles are found at these normal scores, and interpolated in their logarithm.
_SCORES = np.concatenate([[-3.5], np.linspace(-2.3, 2.3, 47), [2.6, 3.0, 3.5]])
# Two consecutive Fibonacci numbers, which pair two lists of quantiles evenly.
_PAIRS, _STRIDE = 987, 610


class Hurdle(Family):
    """Its link and its parameters are those of the amount."""

    #: The family of the positive values, and its name.
    amount: Family
    _discrete = False
    _zeros = True

    @property
    def option(self) -> str | None:  # type: ignore[override]
        """That of the amount."""
        return self.amount.option

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Take logarithms, once a little has been added."""
        return lifted_logarithm(values / parameters.get("exposure", 1))

    @cached_property
    def _ranges(self) -> dict[str, Range]:
        return self.amount._ranges

    @property
    def _wording(self) -> Wording:
        own = self.amount._wording
        story = "Each value is zero or else positive, and each of those parts has its own model."
        link = f"{own.link} of the positive values"
        return own._replace(name=f"hurdle_{own.name}", story=story, link=link)

    @property
    def _dispersion(self) -> str | None:
        return self.amount._dispersion

    @property
    def _mean_reads_dispersion(self) -> bool:
        return self.amount._mean_reads_dispersion

    def _rate_attrs(self, name: str, column: str | None) -> dict[str, str] | None:
        return self.amount._rate_attrs(name, column)

    def _check_known(self, known: Array, used: Any, label: str) -> None:
        self.amount._check_known(known, used, label)

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        check_amounts(values, self._wording.name)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HurdleGamma(Hurdle):
    """Zeros, and gamma amounts."""

    amount = Gamma()

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return PyMC's distribution."""
        shape, mean = parameters["shape"], parameters["exposure"] * pt.exp(link)
        return pm.HurdleGamma.dist(pt.sigmoid(parameters[ODDS]), shape, shape / mean)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HurdleLogNormal(Hurdle):
    """Zeros, and lognormal amounts."""

    amount = LogNormal()

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return PyMC's distribution."""
        return pm.HurdleLogNormal.dist(
            pt.sigmoid(parameters[ODDS]), link, noise_scale(parameters, pt)
        )


def _quantiles(table: Array, levels: Array) -> Array:
    """Interpolate a positive distribution's quantiles at `_SCORES`. Each row has its own levels."""
    logs, scores = np.log(np.maximum(table, 1e-300)), ndtri(levels.clip(1e-12, 1 - 1e-12))
    scores = np.broadcast_to(scores, (len(levels), *table.shape[1:]))
    upper = _SCORES.searchsorted(scores).clip(1, len(_SCORES) - 1)
    low, high = (np.take_along_axis(logs, k, 0) for k in (upper - 1, upper))
    share = (scores - _SCORES[upper - 1]) / np.diff(_SCORES)[upper - 1]
    return np.exp(low + share * (high - low))


class _Expected:
    """The expected value: the probability of a positive value, times the expected amount."""

    def __init__(self, chance: Predictive, amount: Predictive) -> None:
        self._chance, self._amount = chance, amount

    def _products(self) -> Array:
        """Return evenly spread values of the product."""
        steps = np.arange(_PAIRS)[:, None, None]
        chance, amount = (
            _quantiles(law.summarize(ndtr(_SCORES).tolist())[2:], (k + 0.5) / _PAIRS)
            for law, k in ((self._chance, steps), (self._amount, steps * _STRIDE % _PAIRS))
        )
        return np.minimum(chance, 1) * amount

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        (chance, spread), (mean, sd) = self._chance.summarize([]), self._amount.summarize([])
        variance = (chance**2 + spread**2) * sd**2 + spread**2 * mean**2
        quantiles: Any = (
            np.quantile(self._products(), levels, axis=0, method="hazen") if levels else []
        )
        return np.array([chance * mean, np.sqrt(variance), *quantiles])

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        return np.mean(self._products() > threshold, axis=0)

    def log_density(self, values: Array) -> Array:
        """Refuse, since nothing observes an expected value."""
        raise NotImplementedError


class _Observed:
    """New observations: zero, or else an amount."""

    def __init__(self, chance: Predictive, amount: Predictive) -> None:
        self._chance, self._amount = chance.summarize([])[0], amount

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        chance, table = (
            self._chance,
            self._amount.summarize(ndtr(_SCORES).tolist() if levels else []),
        )
        mean, sd = (
            chance * table[0],
            np.sqrt(chance * (table[1] ** 2 + (1 - chance) * table[0] ** 2)),
        )
        own = 1 - (1 - np.reshape(levels, (-1, 1, 1))) / np.maximum(chance, 1e-300)
        return np.array([mean, sd, *(_quantiles(table[2:], own) * (own > 0) if levels else [])])

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        positive = np.asarray(threshold) > 0
        given = np.where(positive, self._amount.above(threshold), 1) if positive.any() else 1
        return np.where(np.asarray(threshold) < 0, 1, self._chance * given)

    def log_density(self, values: Array) -> Array:
        """Return the log density, or at zero the log probability."""
        amount = self._amount.log_density(np.where(values > 0, values, 1))
        with np.errstate(divide="ignore"):
            return np.where(values > 0, np.log(self._chance) + amount, np.log1p(-self._chance))


def joined(laws: Sequence[Predictive], noise: bool) -> Predictive:
    """Join the distributions of a fit's parts: its only one, or the chance and the amount."""
    return laws[0] if len(laws) == 1 else (_Observed if noise else _Expected)(*laws)

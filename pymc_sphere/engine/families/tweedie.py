"""Tweedie's distribution with a power between 1 and 2: a Poisson number of gamma amounts.

Its density at y > 0 is a series over that number j (Dunn and Smyth 2005, Statistics and Computing
15). The terms are a smooth bell in j. So where the bell is wide, every few of them stand for the
rest, by the trapezium rule, and a fixed number of terms serves any y.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from scipy import special

from pymc_sphere.engine.priors import Tensor
from pymc_sphere.sphere.sites import Array

# The terms that are summed, and how many of them lie below the largest.
_TERMS, _BELOW = 56, 24
# Poisson's probabilities count up to this many sds from their mean.
_REACH = 8
# NumPy draws no counts of a larger mean.
_LARGEST = 1e15


def log_series(peak: Any, power: Any, xp: Any = np) -> Any:
    """Return the log of the series, whose largest term is near j = y^(2-p) / (φ (2 - p))."""
    gammaln = special.gammaln if xp is np else pt.gammaln
    peak, power = peak[..., None], power[..., None]
    shape = (2 - power) / (power - 1)
    # A stride is up to half the bell's sd, which leaves a relative error below 1e-7.
    stride = xp.maximum(xp.floor(xp.sqrt(peak * (power - 1)) / 2), 1)
    j = xp.maximum(xp.floor(peak) - _BELOW * stride, 1) + stride * np.arange(_TERMS)
    terms = j * (xp.log(peak) + shape * xp.log(shape * peak)) - gammaln(1 + j) - gammaln(shape * j)
    top = terms.max(axis=-1, keepdims=True)
    return (top + xp.log(stride * xp.exp(terms - top).sum(axis=-1, keepdims=True)))[..., 0]


def exponent(values: Any, mean: Any, dispersion: Any, power: Any) -> Any:
    """Return the part of the log density that depends on the mean. At zero it is the whole."""
    return mean ** (1 - power) * (values / (1 - power) - mean / (2 - power)) / dispersion


def log_constant(values: Array, dispersion: Array, power: Array) -> Array:
    """Return the rest of the log density."""
    values, dispersion, power = np.broadcast_arrays(values, dispersion, power)
    found, positive = np.zeros(values.shape), values > 0
    values, dispersion, power = values[positive], dispersion[positive], power[positive]
    # Rounded data have few distinct values.
    pairs = values ** (2 - power) / (dispersion * (2 - power)) + 1j * power
    distinct, which = np.unique(pairs, return_inverse=True)
    found[positive] = log_series(distinct.real, distinct.imag)[which] - np.log(values)
    return found


def _parts(mean: Any, dispersion: Any, power: Any) -> tuple[Any, Any, Any]:
    """Return the mean number of the amounts, and the shape and the scale of each."""
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    return rate, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


def survival(values: Array, mean: Array, dispersion: Array, power: Array) -> Array:
    """Return the probability of a larger value."""
    values, *parts = np.broadcast_arrays(values, *_parts(mean, dispersion, power))
    found, positive = np.where(values < 0, 1, -np.expm1(-parts[0])), values > 0
    values, rate, shape, scale = (x[positive] for x in (values, *parts))
    # Near the first amounts the terms are no bell, so those are all taken.
    stride = np.where(rate > 2 * _REACH**2, np.maximum(np.floor(np.sqrt(rate / (1 + shape))), 1), 1)
    first = np.maximum(np.floor(rate - _REACH * np.sqrt(rate)), 1)
    last, total = rate + _REACH * np.sqrt(rate) + _REACH, np.zeros(len(values))
    for step in range(int(np.max((last - first) / stride, initial=0)) + 1):
        j = (first + step * stride)[own := first + step * stride <= last]
        chance = np.exp(j * np.log(rate[own]) - rate[own] - special.gammaln(j + 1))
        total[own] += chance * special.gammaincc(j * shape[own], values[own] / scale[own])
    found[positive] = np.minimum(stride * total, 1)
    return found


def draw(
    mean: Array, dispersion: Array, power: Array, rng: np.random.Generator, size: Any = None
) -> Array:
    """Draw values."""
    rate, shape, scale = _parts(mean, dispersion, power)
    return rng.gamma(shape * rng.poisson(np.minimum(rate, _LARGEST), size), scale)


def _logp(values: Tensor, mean: Tensor, dispersion: Tensor, power: Tensor) -> Tensor:
    positive = pt.switch(values > 0, values, 1)
    peak = positive ** (2 - power) / (dispersion * (2 - power))
    constant = pt.switch(values > 0, log_series(peak, power, pt) - pt.log(positive), 0)
    density = pt.switch(values < 0, -np.inf, exponent(values, mean, dispersion, power) + constant)
    return check_parameters(density, dispersion > 0, power > 1, power < 2, msg="φ > 0, 1 < p < 2")


def distribution(mean: Tensor, dispersion: Tensor, power: Tensor) -> Tensor:
    """Return it as a PyMC distribution."""
    return pm.CustomDist.dist(
        mean,
        dispersion,
        power,
        logp=_logp,
        random=draw,
        support_point=lambda variable, size, mean, *_: mean * pt.ones_like(variable),
        class_name="Tweedie",
    )

"""PyMC's standard distributions as a name and numbers, so that they can be printed and saved."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph.traversal import ancestors

# For each distribution, the keyword that each parameter of its operation stands for. One that
# begins with "1/" is the reciprocal, and "-" is a parameter that PyMC itself fixes.
_KEYWORDS = {
    name: keywords.split()
    for keywords, names in {
        "mu sigma": "Normal LogNormal LogitNormal Moyal",
        "- sigma": "HalfNormal",
        "1/lam": "Exponential",
        "alpha 1/beta": "Gamma",
        "alpha beta": "InverseGamma Beta Cauchy Weibull",
        "beta": "HalfCauchy",
        "nu sigma": "HalfStudentT",
        "nu mu sigma": "StudentT",
        "lower upper": "Uniform DiscreteUniform",
        "mu sigma lower upper": "TruncatedNormal",
        "mu b": "Laplace",
        "mu s": "Logistic",
        "mu beta": "Gumbel",
        "a b": "Kumaraswamy",
        "alpha m": "Pareto",
        "b sigma": "Rice",
        "mu sigma alpha": "SkewNormal",
        "a b mu sigma": "SkewStudentT",
        "b kappa mu": "AsymmetricLaplace",
        "lower c upper": "Triangular",
        "mu kappa": "VonMises",
        "mu lam alpha": "Wald",
        "mu sigma nu": "ExGaussian",
        "mu cov": "MvNormal",
        "mu": "Poisson",
        "": "Flat HalfFlat",
    }.items()
    for name in names.split()
}


@dataclass(frozen=True)
class UnsavedPrior:
    """Stands for a prior in a loaded fit, if the file could not hold it without pickle."""

    distribution: str


def is_random(value: Any) -> bool:
    """Tell whether a value is a random variable."""
    node = getattr(value, "owner", None)
    return node is not None and isinstance(node.op, MeasurableOp)


def is_distribution(value: Any) -> bool:
    """Tell the result of `.dist()` from a variable in a model, which has a name."""
    return is_random(value) and value.name is None


def has_random_parameters(prior: pt.TensorVariable) -> bool:
    """Tell whether a distribution depends on another."""
    return any(map(is_random, ancestors(prior.owner.inputs)))


def _kind(op: Any) -> tuple:
    return type(op).__name__, op.name


@cache
def _kind_of(name: str) -> tuple:
    keywords = (word.removeprefix("1/") for word in _KEYWORDS[name] if word != "-")
    examples = {word: np.eye(1) if word == "cov" else 1 for word in keywords}
    return _kind(getattr(pm, name).dist(**examples).owner.op)


def _described(op: Any, inputs: list) -> dict[str, Any] | None:
    if (name := next((name for name in _KEYWORDS if _kind_of(name) == _kind(op)), None)) is None:
        return None
    return {"name": name, "parameters": _numbers(_KEYWORDS[name], inputs)}


def _numbers(keywords: list[str], inputs: list) -> dict[str, Any]:
    numbers = {}
    for word, tensor in zip(keywords, inputs, strict=True):
        value = np.asarray(tensor.eval(mode="FAST_COMPILE"), dtype=float)
        # PyMC pads the parameters with axes, up to the shape of the draws.
        while (
            value.ndim > 2 * (word == "cov") + ("cov" in keywords and word == "mu")
            and len(value) == 1
        ):
            value = value[0]
        if word != "-" and not (word in ("lower", "upper") and np.isinf(value).all()):
            numbers[word.removeprefix("1/")] = (1 / value if "/" in word else value).tolist()
    return numbers


def describe_distribution(prior: pt.TensorVariable) -> dict[str, Any] | None:
    """Return a distribution as JSON values, or None unless it is standard and has no unknowns."""
    if not is_distribution(prior) or has_random_parameters(prior):
        return None
    op, inputs = prior.owner.op, prior.owner.inputs
    if not hasattr(op, "base_rv_op"):
        return _described(op, op.dist_params(prior.owner)) if hasattr(op, "dist_params") else None
    # A truncation's inputs are the base's random state, size and parameters, and then the bounds.
    *own, lower, upper = (x for x in inputs if isinstance(x, pt.TensorVariable))
    name = next((name for name in _KEYWORDS if _kind_of(name) == _kind(op.base_rv_op)), None)
    if name is None:
        return None
    base = _described(op.base_rv_op, own[len(own) - len(_KEYWORDS[name]) :])
    bounds = _numbers(["lower", "upper"], [lower, upper])
    return {"name": "Truncated", "parameters": {"dist": base} | bounds}


def make_distribution(name: str, parameters: dict[str, Any]) -> pt.TensorVariable:
    """Undo `describe_distribution`. Only the distributions listed here can be named."""
    if name not in (*_KEYWORDS, "Truncated"):
        raise ValueError(f"The file has a prior {name!r}, which this pymc-sphere cannot make.")
    keywords = {
        word: make_distribution(**value) if word == "dist" else np.array(value, dtype=float)
        for word, value in parameters.items()
    }
    return getattr(pm, name).dist(**keywords)


def write_distribution(name: str, parameters: dict[str, Any]) -> str:
    """Write what `describe_distribution` returned as Python."""
    words = (
        write_distribution(**value) if word == "dist" else f"{word}={value!r}"
        for word, value in parameters.items()
    )
    return f"pm.{name}.dist({', '.join(words)})"

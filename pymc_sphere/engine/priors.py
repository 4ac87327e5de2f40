"""Replaceable priors, and the declaration of a model's parameters in a `pm.Model`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous, UnitContinuous
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from pymc_sphere.engine.distributions import UnsavedPrior, has_random_parameters, is_distribution
from pymc_sphere.engine.tape import constants
from pymc_sphere.sphere.sites import as_floats

Priors = Mapping[str, Any] | str | None
Tensor: TypeAlias = pt.TensorVariable
Tensors = dict[str, Tensor]
#: The standard deviation of each profile coefficient under Fan's priors.
FAN_ETA_SD = 10


def indices(positions: np.ndarray) -> Tensor:
    """Wrap positions to index a tensor by. PyTensor would inspect each of an array's, in Python."""
    return pt.constant(positions)


class Range(NamedTuple):
    """The values that a parameter can take. The ends are excluded, unless `from_low` is set."""

    words: str
    low: float
    high: float = np.inf
    from_low: bool = False

    def check(self, name: str, value: Any) -> Any:
        """Return a value, or several, as plain numbers."""
        array = as_floats(value, name)
        above = array >= self.low if self.from_low else array > self.low
        if not np.all(above & (array < self.high)):
            raise ValueError(f"{name} must be {self.words}; got {value!r}.")
        return array.tolist()


SIGNED, POSITIVE = Range("finite", -np.inf), Range("finite and positive", 0)
NOT_NEGATIVE = Range("finite and not negative", 0, from_low=True)
SHARE = Range("between 0 and 1", 0, 1)


def range_under(prior: Tensor) -> Range:
    """Return the values that a parameter can take, to judge by its default prior."""
    if isinstance(prior.owner.op, UnitContinuous):
        return SHARE
    return POSITIVE if isinstance(prior.owner.op, PositiveContinuous) else SIGNED


def check_priors(priors: Priors, parameters: Mapping[str, Range]) -> Priors:
    """Return the priors with fixed values as plain numbers."""
    if priors is None or (isinstance(priors, str) and priors == "fan"):
        return priors
    if not isinstance(priors, Mapping):
        raise ValueError(
            'priors must be "fan", or a dict such as {"tau": pm.HalfNormal.dist(1)}; '
            f"got {priors!r}."
        )
    if unknown := [name for name in priors if name not in parameters]:
        raise ValueError(
            f"priors has {unknown}, but this model's parameters are {list(parameters)}. "
            'A prior on nu, alpha or kappa needs that option set to "infer".'
        )
    return {name: _check_prior(name, prior, parameters[name]) for name, prior in priors.items()}


def _check_prior(name: str, prior: Any, valid: Range) -> Any:
    if is_distribution(prior):
        if any(map(is_distribution, ancestors(prior.owner.inputs))):
            raise ValueError(
                f"The prior of {name} has a distribution as a parameter. Declare the hyperprior "
                "in a pm.Model of your own, and add the field to it with `prior`."
            )
        below = -1 if prior.dtype.startswith("int") else -1e-300
        if valid.low == 0 and _allows(prior, below):
            raise ValueError(
                f"{name} is positive, but its prior allows negative values. Use one such as "
                "pm.HalfNormal.dist or pm.LogNormal.dist."
            )
        too_low = valid.low > 0 and valid.high < np.inf and _allows(prior, valid.low - 1e-9)
        if too_low or (valid.high < np.inf and _allows(prior, valid.high + 1e-9)):
            way = "smaller" if too_low else "larger"
            raise ValueError(
                f"{name} is {valid.words}, but its prior allows {way} values. Use one such as "
                "pm.Beta.dist or pm.Uniform.dist."
            )
    if isinstance(prior, pt.TensorVariable | UnsavedPrior):
        return prior
    if callable(prior) or isinstance(prior, str):
        raise ValueError(
            f"The prior of {name} must be a distribution such as pm.HalfNormal.dist(1), or a "
            f"number to fix it at; got {prior!r}."
        )
    return valid.check(f"The fixed value of {name}", prior)


def _allows(prior: pt.TensorVariable, value: float) -> bool:
    if has_random_parameters(prior):
        return False  # It depends on a variable in the user's model, and has no fixed density.
    density = pm.logp(prior, pt.full(prior.shape, np.array(value)))
    return bool(np.isfinite(constants([density])[0]).any())


def refuse_foreign_variables(priors: Priors) -> None:
    """Refuse priors that only make sense inside the user's own `pm.Model`."""
    for name, prior in priors.items() if isinstance(priors, Mapping) else ():
        if isinstance(prior, pt.TensorVariable) and (
            not is_distribution(prior) or has_random_parameters(prior)
        ):
            raise ValueError(
                f"The prior of {name} is an expression, or uses a variable of another model. Give "
                "a plain distribution such as pm.HalfNormal.dist(1), or use `prior` in that model."
            )


def fixed_values(priors: Priors) -> dict[str, Any]:
    """Return the parameters that the priors fix."""
    given = priors.items() if isinstance(priors, Mapping) else ()
    return {name: value for name, value in given if isinstance(value, float | list)}


def walk_log_density(values: Any, steps: np.ndarray) -> Any:
    """Return the log density of a walk from zero with normal steps, for arrays or tensors."""
    differences = (np.eye(len(steps)) - np.eye(len(steps), k=-1)) / steps[:, None]
    # A product and a sum can be run without compiling, which a matrix product cannot.
    scores = (values[..., None, :] * differences).sum(axis=-1)
    return -(scores**2).sum(axis=-1) / 2 - np.log(np.sqrt(2 * np.pi) * steps).sum()


def random_walk(name: str, steps: np.ndarray, dims: tuple[str, ...]) -> pt.TensorVariable:
    """Declare a walk from zero, whose steps are normal with these standard deviations."""

    def draw(sd: np.ndarray, rng: np.random.Generator, size: tuple | None) -> np.ndarray:
        return rng.normal(0, sd, (*(size or ()), len(steps))).cumsum(axis=-1)

    return pm.CustomDist(
        name,
        steps,
        logp=lambda values, _: walk_log_density(values, steps),
        random=draw,
        support_point=lambda variable, size, sd: pt.zeros(len(steps)),
        signature="(n)->(n)",
        class_name="RandomWalk",
        dims=dims,
    )


def _no_draws(*args: Any, **kwargs: Any) -> NoReturn:
    raise ValueError(
        'Fan\'s priors are improper, so they cannot be drawn from. Leave out priors="fan" for '
        "prior predictive sampling."
    )


@dataclass(frozen=True)
class Scope:
    """Declares variables and dims under one prefix in the `pm.Model` in context."""

    prefix: str
    priors: Priors
    #: The centre of the field's values, and a generous guess at their standard deviation.
    location: float
    scale: float

    def within(self, prefix: str) -> "Scope":
        """Return the scope of the names that begin with a further prefix."""
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = {k.removeprefix(prefix): x for k, x in priors.items() if k.startswith(prefix)}
        return replace(self, prefix=self.prefix + prefix, priors=priors)

    def dim(self, name: str, labels: Sequence[Any] | np.ndarray) -> str:
        """Add a dimension, and return its full name."""
        model, name = pm.modelcontext(None), self.prefix + name
        # Nested models share their dims. One that is taken gets this model's name before it.
        if name in model.coords and not np.array_equal(model.coords[name], labels):
            name = model.name_for(name)
        model.add_coord(name, labels)
        return name

    def shape(self, dims: tuple[str, ...]) -> tuple[int, ...]:
        """Return the lengths of dims. Static shapes let PyTensor simplify much of the graph."""
        return tuple(len(pm.modelcontext(None).coords[dim]) for dim in dims)

    def replaced(self, key: str) -> bool:
        """Say whether the user gave a prior."""
        return isinstance(self.priors, Mapping) and key in self.priors

    def parameter(
        self, key: str, default: Any, dims: tuple[str, ...] = (), name: str | None = None
    ) -> pt.TensorVariable:
        """Declare a parameter with the user's prior under `key`, or else the default."""
        name, shape = self.prefix + (name or key), self.shape(dims)
        prior = self.priors.get(key, default) if isinstance(self.priors, Mapping) else default
        if (self.priors == "fan" and key in ("sigma", "tau")) or isinstance(prior, str):
            return self._jeffreys(name, dims)
        if self.priors == "fan" and key == "eta":
            prior = pm.Normal.dist(0, FAN_ETA_SD)
        if isinstance(prior, UnsavedPrior):
            raise ValueError(
                f"This model was loaded from a file, which names the prior of {key} "
                f"({prior.distribution}) but cannot hold it. To fit again, give it anew: "
                "dataclasses.replace(fit.model, priors={...})."
            )
        if not isinstance(prior, pt.TensorVariable):
            prior = pt.constant(np.array(prior, dtype=float))
        found = prior.type.shape
        if found and not (len(found) == len(shape) == 1 and found[0] in (None, 1, shape[0])):
            wanted = f"a scalar, or of length {shape[0]}" if shape else "a scalar"
            raise ValueError(f"The prior of {key} has shape {found}. It must be {wanted}.")
        if not is_distribution(prior):
            return pt.broadcast_to(prior, shape)
        # A prior may serve other variables, so it is copied. A truncated one is slow to copy, and
        # as the default of one number it is fresh.
        if shape or self.replaced(key) or not hasattr(prior.owner.op, "base_rv_op"):
            prior = change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])
        return pm.modelcontext(None).register_rv(prior, name, dims=dims or None)

    def _jeffreys(self, name: str, dims: tuple[str, ...]) -> pt.TensorVariable:
        start = np.full(self.shape(dims), self.scale)
        return pm.CustomDist(
            name,
            logp=lambda value: -pt.log(value),
            random=_no_draws,
            support_point=lambda variable, size: pt.constant(start),
            default_transform=pm.distributions.transforms.log,
            class_name="Jeffreys",
            shape=start.shape,
            dims=dims or None,
        )

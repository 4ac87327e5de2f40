"""Any family, with its values recorded as a limit where they lie beyond it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from scipy.special import ndtr

from pymc_sphere.data.messages import refuse
from pymc_sphere.engine.families.base import LIMITS, Family, Wording
from pymc_sphere.engine.mixtures import Mixture, Predictive
from pymc_sphere.engine.priors import Range, Scope, Tensor, Tensors
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The step of the differences in the link, as a share of the noise's sd if there is one.
_DIFFERENCE = 1e-3
# A prediction's moments are those of these quantiles, unless it is a mixture of normals.
_LEVELS = ((np.arange(400) + 0.5) / 400).tolist()
# A value counts as at its limit within this share of it, which allows for single precision.
_ROUNDING = 1e-6


def _sides(values: Array, parameters: Parameters) -> list[Any]:
    """Mark the values that are at the lower limit, and those at the upper."""
    lower, upper = (np.asarray(parameters.get(name, np.nan)) for name in LIMITS)
    with np.errstate(invalid="ignore"):
        return [values <= lower + _ROUNDING * abs(lower), values >= upper - _ROUNDING * abs(upper)]


def _ends(parameters: Parameters) -> tuple[Any, Any]:
    return parameters.get("lower", -np.inf), parameters.get("upper", np.inf)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Censored(Family):
    """The limits are among the parameters, as `lower` and `upper`, if there are any."""

    inner: Family

    @property
    def option(self) -> str | None:  # type: ignore[override]
        """That of the family within."""
        return self.inner.option

    def distribution(self, link: Tensor, parameters: Tensors) -> Tensor:
        """Return PyMC's censored distribution."""
        law = self.inner._distribution(link, parameters)
        return pm.Censored.dist(law, *(parameters.get(name) for name in LIMITS))

    def to_link(self, values: Array, parameters: Parameters) -> Array:
        """Take a censored value for its limit."""
        return self.inner.to_link(values, parameters)

    def _tails(self, values: Array, link: Array, parameters: Parameters) -> Any:
        """Yield, for each side, its cells and their log probability as a function of a shift."""
        shape = np.broadcast_shapes(values.shape, link.shape, *map(np.shape, parameters.values()))
        for upper, side in enumerate(_sides(values, parameters)):
            if np.any(cells := np.broadcast_to(side, shape)):
                at = {k: np.broadcast_to(x, shape)[cells] for k, x in parameters.items()}
                own = np.broadcast_to(link, shape)[cells]
                yield cells, (at[LIMITS[upper]], own, at, bool(upper))

    def log_density(self, values: Array, link: Array, parameters: Parameters) -> Array:
        """Return the log density, or at a limit the log probability of lying there or beyond."""
        density = np.array(self.inner.log_density(values, link, parameters))
        for cells, arguments in self._tails(values, link, parameters):
            density[cells] = self.inner._log_tail(*arguments)
        return density

    def derivatives(self, values: Array, link: Array, parameters: Parameters) -> Any:
        """Take those of a tail by differences. Only a sampler's speed depends on their accuracy."""
        found = np.array(np.broadcast_arrays(*self.inner.derivatives(values, link, parameters)))
        for cells, (limits, own, at, upper) in self._tails(values, link, parameters):
            sd = self.inner._noise_sd(at, np)
            step = _DIFFERENCE * np.where(sd > 0, sd, 1)
            down, here, up = (
                self.inner._log_tail(limits, own + k * step, at, upper) for k in (-1, 0, 1)
            )
            found[:, cells] = here, (up - down) / (2 * step), (2 * here - up - down) / step**2
        return found

    def mean(self, link: Array, parameters: Parameters) -> Array:
        """Return the expected value of the quantity itself, which no limit hides."""
        return self.inner.mean(link, parameters)

    def draw(self, link: Array, parameters: Parameters, rng: np.random.Generator) -> Array:
        """Draw values as they would be recorded."""
        return np.clip(self.inner.draw(link, parameters, rng), *_ends(parameters))

    @cached_property
    def _ranges(self) -> dict[str, Range]:
        return self.inner._ranges

    @property
    def _wording(self) -> Wording:
        own = self.inner._wording
        story = f"{own.story} A value at a limit may lie anywhere beyond it."
        return own._replace(name=f"censored {own.name}", story=story, bell_shaped=False)

    @property
    def _discrete(self) -> bool:
        return self.inner._discrete

    @property
    def _dispersion(self) -> str | None:
        return self.inner._dispersion

    @property
    def _mean_reads_dispersion(self) -> bool:
        return self.inner._mean_reads_dispersion

    def _rate_attrs(self, name: str, column: str | None) -> dict[str, str] | None:
        return self.inner._rate_attrs(name, column)

    def _declare(self, scope: Scope, dims: tuple[str, ...], floor: float) -> Tensors:
        return self.inner._declare(scope, (), floor)

    def _predictive(self, link: Mixture, parameters: Parameters, noise: bool) -> Predictive:
        own = {name: x for name, x in parameters.items() if name not in LIMITS}
        law = self.inner._predictive(link, own, noise)
        limits = {name: parameters[name][0] for name in LIMITS if name in parameters}
        return _Recorded(law, limits, self._discrete) if noise and limits else law

    def _check_known(self, known: Array, used: Any, label: str) -> None:
        self.inner._check_known(known, used, label)

    def _check_values(self, values: Array, known: Parameters, named: bool) -> None:
        (lower, upper), present = _ends(known), ~np.isnan(values)
        remedy = "Give censored=(lower, upper)."
        refuse(present & (lower >= upper), "The lower limit is not below the upper", remedy)
        for side, beyond in (
            ("below the lower", values < lower - _ROUNDING * np.abs(lower)),
            ("above the upper", values > upper + _ROUNDING * np.abs(upper)),
        ):
            remedy = "Record a censored value as its limit, as with field.clip(lower, upper)."
            refuse(beyond, f"The field is {side} limit of censored=", remedy)
        own = {name: x for name, x in known.items() if name not in LIMITS}
        self.inner._check_values(values, own, named)


class _Recorded:
    """A distribution whose tails are gathered at its limits."""

    def __init__(self, law: Predictive, limits: Parameters, discrete: bool) -> None:
        self._law, self._limits, self._discrete = law, limits, discrete

    def _moments(self) -> tuple[Array, Array]:
        lower, upper = _ends(self._limits)
        if not isinstance(self._law, Mixture):
            values = self._law.summarize(_LEVELS)[2:].clip(lower, upper)
            return values.mean(axis=0), values.std(axis=0)
        means, sd = self._law.means, np.sqrt(self._law.variances)
        low, high = (np.clip((x - means) / sd, -30, 30) for x in (lower, upper))
        at_low, at_high = (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) for z in (low, high))
        below, above = ndtr(low), ndtr(-high)
        first = low * below + high * above + at_low - at_high
        second = (low**2 - 1) * below + (high**2 - 1) * above + 1 + low * at_low - high * at_high
        centres = np.clip(means + sd * first, lower, upper)
        within = np.mean(sd**2 * np.maximum(second - first**2, 0), axis=0)
        return centres.mean(axis=0), np.sqrt(centres.var(axis=0) + within)

    def summarize(self, levels: list[float]) -> Array:
        """Stack the mean, the sd and the quantiles."""
        quantiles = self._law.summarize(levels)[2:].clip(*_ends(self._limits))
        return np.array([*self._moments(), *quantiles])

    def above(self, threshold: Array | float) -> Array:
        """Return the probability of a larger value."""
        lower, upper = _ends(self._limits)
        return np.where(threshold < lower, 1, self._law.above(threshold) * (threshold < upper))

    def log_density(self, values: Array) -> Array:
        """Return the log density, or at a limit the log probability."""
        at_lower, at_upper = _sides(values, self._limits)
        above = self._law.above(values - at_upper * self._discrete)
        tails = np.log(np.maximum(np.where(at_lower, 1 - above, above), 1e-300))
        return np.where(at_lower | at_upper, tails, self._law.log_density(values))

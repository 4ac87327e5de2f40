"""What a solver does for the kernel terms and the noise, and the solver for noise alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.engine.families.base import Family
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.likelihood import KernelLikelihood
from pymc_sphere.engine.priors import Scope, Tensor, Tensors, indices
from pymc_sphere.solvers.dense import DiagonalFactor
from pymc_sphere.solvers.regression import (
    Factor,
    Index,
    Likelihood,
    Parameters,
    Regression,
    Slopes,
    gap_patterns,
    of_replicate,
)
from pymc_sphere.sphere.sites import Array

#: Draws a number of fields, with shape (count, site).
Draw = Callable[[int, np.random.Generator], Array]


class Rescaled(Factor, Protocol):
    """A factor of R, whose terms have been scaled."""

    def slopes(self, columns: Array, tabled: Any = None) -> Slopes:
        """Differentiate the log density of independent columns: in tables too, where `tabled`."""

    def sensitivities(self, column: Array, term: int, noise: Array) -> list[Any]:
        """Differentiate each site's distribution given the earlier ones, in a term's log scales.

        The matrices are for the mean over the sd, and for the log sd. `noise` is scaled too.
        """


class Rescaler(Protocol):
    """The terms at some parameters. It takes factors on their sd, with shape (term, site)."""

    def __call__(self, factors: Array, noise: Array) -> Rescaled:
        """Factor the scaled terms, with noise of this variance."""

    def pullback(self, factors: Array, slopes: Slopes) -> Parameters:
        """Return the log density's gradient in the terms' parameters."""


class Kriger(Protocol):
    """Predicts some of the kernel terms at new sites, from values that hold them all, and noise."""

    #: Which of the old sites it reads.
    used: Index | slice

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige columns over the used sites. Return shape (new site, column), and variances."""

    def errors(self, parameters: Parameters) -> Draw:
        """Prepare to draw the errors of the predictions, jointly."""


class Known(NamedTuple):
    """Replicates whose values, of shape (replicate, site), are known at the same sites."""

    replicates: Index
    present: Index
    values: Tensor


def part_of(values: Tensor, replicates: Index, present: Index) -> Tensor:
    """Index a tensor of shape (replicate, site), or one of shape (site,) that stands for all."""
    if values.ndim == 2 and values.type.shape[0] != len(replicates):
        values = values[replicates]
    return values if values.type.shape[-1] == len(present) else values[..., indices(present)]


def multivariate(
    name: str, inputs: list, draw: Callable, density: Callable, logged: bool, **keywords: Any
) -> Tensor:
    """Declare a variable whose first input is its mean, or if `logged` that of its logarithm."""
    grow = pt.exp if logged else lambda values: values

    def log_density(values: Tensor, *inputs: Tensor) -> Tensor:
        if not logged:
            return density(values, *inputs)
        return density(logs := pt.log(values), *inputs) - logs.sum(axis=-1)

    return pm.CustomDist(
        name,
        *inputs,
        dist=lambda *arguments: grow(draw(*arguments)),
        logp=log_density,
        support_point=lambda variable, size, mean, *_: pt.zeros_like(variable) + grow(mean),
        shape=keywords["observed"].shape,
        **keywords,
    )


class Covariance(ABC):
    """The covariance R of the kernel terms and the noise, at fixed points."""

    #: The number of floats that kriging one new site works with.
    width = 0

    def __init__(self, kernels: Sequence[KernelComponent], family: Family, rows: Rows) -> None:
        self.kernels, self.family, self.rows = kernels, family, rows
        self.scales = [kernel.scale(rows) for kernel in kernels]

    def noise(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return the noise's variance at each point."""
        return self.family.sd(parameters, self.rows, xp) ** 2 * np.ones(len(self.rows))

    def exact_if_affordable(self, sizes: Sequence[int]) -> "Covariance":
        """Return the solver for a few uses, such as predictions, from groups of so many values."""
        return self

    def likelihood(self, data: Regression) -> Likelihood:
        """Return the likelihood of a model without basis terms."""
        return KernelLikelihood(data, self.factor)

    @abstractmethod
    def factor(self, parameters: Parameters, present: Index) -> Factor:
        """Prepare to solve with R among some of the points."""

    @abstractmethod
    def observe(
        self, scope: Scope, parameters: Tensors, mean: Tensor, data: Observations, leading: tuple
    ) -> list[Known]:
        """Declare the data about a mean, with the kernel terms integrated out."""


class Noise(Covariance):
    """No kernel terms."""

    def factor(self, parameters: Parameters, present: Index) -> Factor:
        """Prepare to solve with R among some of the points."""
        sd = self.family.sd(parameters, self.rows)
        return DiagonalFactor(np.broadcast_to(sd, len(self.rows))[present])

    def rescaler(self, parameters: Parameters, present: Index) -> Any:
        """Prepare to replace the noise."""
        return lambda factors, noise: DiagonalFactor(np.sqrt(noise))

    def observe(
        self, scope: Scope, parameters: Tensors, mean: Tensor, data: Observations, leading: tuple
    ) -> list[Known]:
        """Declare the data as `y`, which is flat if they have gaps."""
        observed, dims = data.values.reshape(*scope.shape(leading), -1), (*leading, "site")
        sd = self.family.sd(parameters, self.rows, pt)
        if np.isnan(observed).any():
            present = np.flatnonzero(~np.isnan(observed))
            sd = (
                sd
                if self.family.uniform
                else (sd * np.ones(observed.shape)).ravel()[indices(present)]
            )
            mean, observed = mean.ravel()[indices(present)], observed.ravel()[present]
            dims = (scope.dim("observation", present),)
        (pm.LogNormal if self.family.logged else pm.Normal)(
            "y", mean, sd, observed=observed, dims=dims
        )
        return []


class KernelCovariance(Covariance):
    """One or more kernel terms."""

    @property
    def stretch(self) -> dict[str, float]:
        """The further coordinates, each with the factor by which neighbours are chosen along it."""
        return {k: v for kernel in self.kernels for k, v in kernel.stretch.items()}

    def locate(self, rows: Rows) -> Array:
        """Return the coordinates in which neighbours are chosen."""
        further = (factor * rows.column(name) for name, factor in self.stretch.items())
        return np.column_stack([rows.sites.vectors, *further])

    def profiles(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return each term's g, with shape (term, site)."""
        ones = np.ones(len(self.rows))
        each = [scale(parameters, xp) * ones for scale in self.scales]
        return np.array(each) if xp is np else pt.stack(each)

    @abstractmethod
    def rescaler(self, parameters: Parameters, present: Index) -> Rescaler:
        """Prepare to scale the terms, and replace the noise, at some of the points."""

    @abstractmethod
    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the sum of the chosen terms, from some of the points."""

    @abstractmethod
    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the terms without noise, with shape (count, site)."""

    @abstractmethod
    def latent(self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]) -> Tensor:
        """Declare the sum of the terms without noise, non-centred."""

    @abstractmethod
    def coloured(self, parameters: Tensors, raw: Tensor) -> Tensor:
        """Take standard normals to the sum at distinct points, along a last axis, by one factor."""

    @abstractmethod
    def root(self, parameters: Parameters) -> Any:
        """Return the triangle W that undoes `coloured`."""

    @abstractmethod
    def extend(
        self, name: str, parameters: Tensors, known: Known, new: Rows, *, noisy: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Return the sum at new points given known values, with shape (replicate, site).

        That is its mean and its covariance, or else a draw and None, by free variables `name`.
        """

    @abstractmethod
    def normals(self, parameters: Tensors) -> Callable[..., Tensor]:
        """Prepare to declare observed variables, as ``normal(name, mean, present, **keywords)``."""

    def observe(
        self, scope: Scope, parameters: Tensors, mean: Tensor, data: Observations, leading: tuple
    ) -> list[Known]:
        """Declare the data as `y`, or as `y_0`, `y_1` and so on if the replicates' gaps differ."""
        apart, known = bool(self.family.mixing), []
        groups, shared = (
            gap_patterns(data.values, apart=apart),
            None if apart else self.normals(parameters),
        )
        for k, (rows, present) in enumerate(groups):
            name, dims = "y", (*leading, "site")
            if len(groups) > 1:
                assert data.times is not None
                times = scope.dim(f"time_{k}", data.times[rows])
                name, dims = f"y_{k}", (times, scope.dim(f"site_{k}", data.positions[present]))
            values = data.values[np.ix_(rows, present)].reshape(scope.shape(dims))
            normal = shared or self.normals(of_replicate(parameters, rows[0]))
            y = normal(name, part_of(mean, rows, present), present, observed=values, dims=dims)
            data_values = pm.modelcontext(None).rvs_to_values[y]
            known.append(
                Known(rows, present, pt.log(data_values) if self.family.logged else data_values)
            )
        return known

"""What every solver does for the kernel terms plus the noise, and the solver for noise alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.kernel import KernelComponent, locate
from pymc_sphere.engine.likelihood import KernelLikelihood
from pymc_sphere.engine.priors import Scope, Tensor, Tensors, indices
from pymc_sphere.solvers.dense import JITTER, DiagonalFactor
from pymc_sphere.solvers.latent_field import Triangle
from pymc_sphere.solvers.regression import (
    Factor,
    Gradients,
    Index,
    Likelihood,
    Parameters,
    Regression,
    Whitener,
    gap_patterns,
    of_replicate,
)
from pymc_sphere.sphere.sites import Array

#: The share of a sampled field's variance that is independent from place to place, under Vecchia's
#: approximation. Without it, a smooth field's neighbours predict it almost exactly, and both its
#: posterior's factor and its kriging magnify the approximation's error without bound.
NUGGET = 1e-4

#: Draws a number of fields, with shape (count, row).
Draw = Callable[[int, np.random.Generator], Array]


class Rescaled(Factor, Protocol):
    """A factor of R, whose terms have been scaled."""

    def gradients(self, columns: Array) -> Gradients:
        """Differentiate the log density of independent columns."""

    def sensitivities(self, column: Array, term: int, noise: Array) -> list[Any]:
        """Differentiate each site's distribution given the earlier ones, in a term's log scales.

        The matrices are for the mean over the sd, and for the log sd. `noise` is scaled too.
        """


class Rescaler(Protocol):
    """The terms at some parameters. It takes factors on their sd, with shape (term, site)."""

    def __call__(self, factors: Array, noise: Array) -> Rescaled:
        """Factor the scaled terms, with noise of this variance."""

    def pullback(self, factors: Array, gradients: Gradients) -> Parameters:
        """Return the log density's gradient in the terms' parameters."""


class Kriger(Protocol):
    """Predicts some of the kernel terms at new rows, from values that hold them all, and noise."""

    #: Which of the old rows it reads.
    used: Index | slice

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Krige columns over the used rows. Return shape (new row, column), and variances."""

    def means(self, parameters: Parameters, columns: Array) -> Array:
        """Krige without the variances, which may be much the dearer."""
        return self(parameters, columns)[0]

    def errors(self, parameters: Parameters) -> Draw:
        """Prepare to draw the errors of the predictions, jointly."""


class Known(NamedTuple):
    """Replicates whose values, of shape (replicate, row), are known at the same rows."""

    replicates: Index
    present: Index
    values: Tensor


def part_of(values: Tensor, replicates: Index, present: Index) -> Tensor:
    """Index a tensor of shape (replicate, row), or one of shape (row,) that stands for all."""
    if values.ndim == 2 and values.type.shape[0] != len(replicates):
        values = values[replicates]
    return values if values.type.shape[-1] == len(present) else values[..., indices(present)]


class Kriging(ABC):
    """The covariance R of the kernel terms and the noise at fixed rows, as predictions need it.

    The noise is that of the `source`. Without one, there is none.
    """

    #: The number of floats that kriging one new row works with.
    width = 0

    def __init__(
        self, kernels: Sequence[KernelComponent], rows: Rows, source: Source | None = None
    ) -> None:
        self.kernels, self.rows, self.source = kernels, rows, source
        self.scales = [kernel.scale(rows) for kernel in kernels]
        approximate = all(kernel.neighbors for kernel in kernels)
        #: The share of the terms' variance that R has again on its diagonal.
        self.jitter = NUGGET if approximate and source is None else JITTER

    def noise(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return the noise's variance at each row."""
        sd = 0.0 if self.source is None else self.source.noise_sd(parameters, self.rows, xp)
        return sd**2 * np.ones(len(self.rows))

    def profiles(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return each term's g, with shape (term, row)."""
        ones = np.ones(len(self.rows))
        each = [scale(parameters, xp) * ones for scale in self.scales]
        return np.array(each) if xp is np else pt.stack(each)

    @cached_property
    def stretch(self) -> dict[str, float]:
        """The further coordinates, each with the factor by which neighbours are chosen along it."""
        return {k: v for kernel in self.kernels for k, v in kernel.stretch.items()}

    def locate(self, rows: Rows) -> Array:
        """Return the coordinates in which neighbours are chosen."""
        where = locate(rows, self.stretch)
        if self.rows.weights is None:
            return where
        # A cell differs from a station at its centre, and from a wider cell, by its width.
        spread = 1 - np.square(rows.combine(rows.nodes.sites.vectors)).sum(axis=1)
        return np.column_stack([where, np.sqrt(np.maximum(spread - 1e-14, 0)) / 2])

    @abstractmethod
    def factor(self, parameters: Parameters, present: Index) -> Whitener:
        """Prepare to whiten by R among some of the rows."""

    def likelihood(self, data: Regression) -> Likelihood:
        """Return the likelihood of a model without basis terms."""
        return KernelLikelihood(data, self.factor)

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to condition the sum of the chosen terms at new rows on some of these."""
        raise NotImplementedError("There are no kernel terms to krige.")


class Covariance(Kriging):
    """A solver: the same covariance, as a likelihood and a declared model need it too."""

    @abstractmethod
    def factor(self, parameters: Parameters, present: Index) -> Factor:
        """Prepare to whiten by R, and to solve with it, among some of the rows."""

    @abstractmethod
    def rescaler(self, parameters: Parameters, present: Index) -> Rescaler:
        """Prepare to differentiate in a factor on each term's sd, at some of the rows."""

    @abstractmethod
    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the terms without noise, with shape (count, row)."""

    @abstractmethod
    def observe(
        self, scope: Scope, parameters: Tensors, mean: Tensor, leading: tuple[str, ...]
    ) -> list[Known]:
        """Declare the source's values about a mean, with the kernel terms integrated out."""


class Noise(Covariance):
    """The solver where there are no kernel terms, so that R is diagonal."""

    source: Source

    def factor(self, parameters: Parameters, present: Index) -> Factor:
        """Return the noise's standard deviations."""
        sd = self.source.noise_sd(parameters, self.rows)
        return DiagonalFactor(np.broadcast_to(sd, len(self.rows))[present])

    def rescaler(self, parameters: Parameters, present: Index) -> Any:
        """Prepare to replace the noise."""
        return lambda factors, noise: DiagonalFactor(np.sqrt(noise))

    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Return zeros."""
        return np.zeros((count, len(self.rows)))

    def observe(
        self, scope: Scope, parameters: Tensors, mean: Tensor, leading: tuple[str, ...]
    ) -> list[Known]:
        """Declare independent observations."""
        self.source.observe(scope, mean, parameters, (*leading, "site"))
        return []


class KernelCovariance(Covariance):
    """A solver for one or more kernel terms."""

    @abstractmethod
    def coloured(self, parameters: Tensors, raw: Tensor) -> Tensor:
        """Take standard normals to the sum at distinct rows, along a last axis, by one factor."""

    @abstractmethod
    def root(self, parameters: Parameters) -> Triangle:
        """Return the triangle W that undoes `coloured`."""

    @abstractmethod
    def joint(self, parameters: Tensors) -> Callable[[Tensor, Index], Joint]:
        """Prepare to give the normal distribution about a mean, at some of the rows."""

    def latent(self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]) -> Tensor:
        """Declare the sum of the terms at distinct rows, non-centred."""
        raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
        return self.coloured(parameters, raw)

    def observe(
        self, scope: Scope, parameters: Tensors, mean: Tensor, leading: tuple[str, ...]
    ) -> list[Known]:
        """Declare the data as `y`, or as `y_0`, `y_1` and so on if the replicates' gaps differ."""
        assert self.source is not None
        data = self.source.data
        assert data is not None
        known, apart = [], bool(self.source.mixing)
        groups = gap_patterns(data.values, apart=apart)
        shared = None if apart else self.joint(parameters)
        for k, (replicates, present) in enumerate(groups):
            name, dims = "y", (*leading, "site")
            if len(groups) > 1:
                assert data.times is not None
                times = scope.dim(f"time_{k}", data.times[replicates])
                name, dims = f"y_{k}", (times, scope.dim(f"site_{k}", data.positions[present]))
            values = data.values[np.ix_(replicates, present)].reshape(scope.shape(dims))
            about = shared or self.joint(of_replicate(parameters, replicates[0]))
            joint = about(part_of(mean, replicates, present), present)
            links = self.source.observe_jointly(name, joint, observed=values, dims=dims)
            known.append(Known(replicates, present, links))
        return known

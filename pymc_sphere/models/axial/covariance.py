"""The solver for an axially symmetric term alone, which works order by order on a grid."""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, cast

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.base import Draw, Kriger
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.engine.priors import Scope, Tensor, Tensors
from pymc_sphere.engine.profiles import Scale
from pymc_sphere.models.axial import gridded
from pymc_sphere.models.axial.form import AxialForm
from pymc_sphere.models.axial.kriging import AxialKriger
from pymc_sphere.models.axial.likelihood import AxialLikelihood
from pymc_sphere.models.axial.ring_normal import RingNormal
from pymc_sphere.models.axial.series import AxialSeries
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.circulant import CirculantFactor
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.regression import Index, Likelihood, Parameters, Regression
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.sites import Array

# Up to this many new sites, and pairs of an old and a new one, their covariance is written out.
_FEW_SITES, _FEW_PAIRS = 1000, 2**25


class RingCovariance(DenseCovariance):
    """It factors and declares on a grid, and kriges and simulates at any sites."""

    description = "the exact solver for rings, with an FFT along longitude"

    # The kriger bounds its own work.
    width = 0
    obstacle = staticmethod(gridded.obstacle)

    @property
    def form(self) -> AxialForm:
        """The covariance's formulas."""
        return cast(Any, self.kernels[0]).form

    @cached_property
    def grid(self) -> RingGrid:
        """The data's grid."""
        return RingGrid.of(self.rows.sites)

    @cached_property
    def rings(self) -> Array:
        """The profile's basis on each ring."""
        return self.grid.per_ring(self.scales[0].basis)

    @cached_property
    def _ring_points(self) -> Rows:
        """One of the points on each ring."""
        return self.rows[self.grid.per_ring(np.arange(len(self.rows)))]

    def _ring_noise(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        assert self.source is not None
        return self.source.noise_sd(parameters, self._ring_points, xp) ** 2

    def grid_factor(self, parameters: Parameters) -> CirculantFactor:
        """Factor the covariance on the whole grid, with the noise."""
        profile = np.exp(self.rings @ parameters["eta"])
        return self.form.factor(parameters, self.grid, profile, self._ring_noise(parameters))

    def likelihood(self, data: Regression) -> Likelihood:
        """Return the likelihood by FFT."""
        return AxialLikelihood(self.grid_factor, self.grid, data)

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict from some of the grid's cells."""
        if self.source is None:
            # A field without noise may have any profile, and needs a jitter.
            return super().kriger(present, new, chosen)
        if new.weights is not None:
            return super().kriger(present, new, chosen)
        return _Kriger(self, present, new)

    @cached_property
    def _series(self) -> AxialSeries:
        return AxialSeries(self.form, self.rows.sites)

    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the field without noise, with shape (count, site)."""
        return self.scales[0](parameters) * self._series(parameters, count, rng)

    def _noisy_factor(self, parameters: Tensors) -> Tensor:
        profile = Scale(self.rings, "eta")(parameters, pt) * pt.ones(len(self.grid.lat))
        noise = self._ring_noise(parameters, pt)
        return RingNormal(self.grid).factor(self.form, parameters, profile, noise)

    def joint(self, parameters: Tensors) -> Callable[[Tensor, Index], Joint]:
        """Prepare to give the normal distribution about a mean, at some of the cells."""
        factor = self._noisy_factor(parameters)
        return lambda mean, present: RingNormal(self.grid[present]).joint(mean, factor)

    def latent(self, scope: Scope, parameters: Tensors, dims: tuple[str, ...]) -> Tensor:
        """Declare the field by orders, non-centred. With no noise beside it, any profile serves."""
        normal, jitter = RingNormal(self.grid), JITTER * parameters["sigma"] ** 2
        factor = normal.factor(self.form, parameters, pt.ones(len(self.grid.lat)), jitter)
        orders, terms = map(range, normal.shape)
        dims = (*dims[:-1], scope.dim("order", orders), scope.dim("ring_term", terms))
        raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
        return self.scales[0](parameters, pt) * normal.colour(factor, raw)


class _Kriger(Kriger):
    """Adds the profile at the new sites, and joint errors, to `AxialKriger`."""

    used: Index | slice = slice(None)

    def __init__(self, whole: RingCovariance, present: Index, new: Rows) -> None:
        self._whole, self._present, self._old, self._new = whole, present, whole.rows[present], new
        self._krige = AxialKriger(
            whole.form, whole.grid_factor, whole.grid[present], whole.rings, new.sites
        )
        self._scale = whole.kernels[0].scale(new)

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        (means, variance), g = self._krige(parameters, columns), self._scale(parameters)
        return g[:, None] * means, g**2 * variance

    @cached_property
    def _both(self) -> RingCovariance:
        return RingCovariance(self._whole.kernels, self._old.joined(self._new))

    def errors(self, parameters: Parameters) -> Draw:
        def by_matheron(count: int, rng: np.random.Generator) -> Array:
            there, here = np.hsplit(self._both.simulate(parameters, count, rng), [len(self._old)])
            sd = np.sqrt(self._whole.noise(parameters)[self._present])
            there = there + sd * rng.standard_normal(there.shape)
            return here - self(parameters, there.T)[0].T

        if len(self._new) > min(_FEW_SITES, _FEW_PAIRS // len(self._old)):
            return by_matheron
        # Matheron's rule would simulate the whole grid for every draw and replicate.
        root = linalg.semidefinite_root(self._krige.covariance(parameters))
        root *= self._scale(parameters)[:, None]
        return lambda count, rng: rng.standard_normal((count, len(root))) @ root.T

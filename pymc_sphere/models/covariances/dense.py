"""The exact solver, by a Cholesky factor of the whole covariance."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial, reduce
from operator import iadd
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import squareform

from pymc_sphere import _checks
from pymc_sphere.data.observations import Points
from pymc_sphere.models.covariances.base import (
    Draw,
    KernelCovariance,
    Known,
    Kriger,
    Rescaler,
    multivariate,
)
from pymc_sphere.models.kernel import NEIGHBORS, KernelComponent
from pymc_sphere.models.pairs import Pairs
from pymc_sphere.models.priors import Scope, Tensor, Tensors
from pymc_sphere.models.profiles import Scale
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.dense import JITTER, DenseFactor
from pymc_sphere.solvers.latent_field import DenseTriangle
from pymc_sphere.solvers.regression import Factor, Index, Parameters, Slopes
from pymc_sphere.sphere.sites import Array


def _check_size(kernels: Sequence[KernelComponent], count: int) -> None:
    remedy = "Use fewer sites"
    if all(kernel.isotropic for kernel in kernels):
        remedy = f"Use neighbors={NEIGHBORS}, whose cost is linear in the sites"
    _checks.fits_in_memory(
        12 * count**2,
        f"An exact covariance at {count:,} sites",
        f"{remedy}, or predict_summary for a map.",
    )


def _scaled(matrix: Any, rows: Scale, columns: Scale, parameters: dict[str, Any], xp: Any) -> Any:
    if rows.constant:
        return matrix
    matrix = matrix * columns(parameters, xp)
    matrix *= rows(parameters, xp)[:, None]
    return matrix


def _draw(mean: Tensor, matrix: Tensor, size: Tensor) -> Tensor:
    return pm.MvNormal.dist(mean, matrix, size=size)


def _log_density(values: Tensor, mean: Tensor, matrix: Tensor) -> Tensor:
    return pm.logp(pm.MvNormal.dist(mean, matrix), values)


class _Between:
    """The terms' covariance between two lists of points."""

    def __init__(self, kernels: Sequence[KernelComponent], rows: Points, columns: Points) -> None:
        self._pairs, self._shape = Pairs.between(rows, columns), (len(rows), len(columns))
        self._parts = [(kernel, kernel.scale(rows), kernel.scale(columns)) for kernel in kernels]

    def __call__(self, parameters: dict[str, Any], xp: Any = np, *, jitter: bool = False) -> Any:
        matrices = []
        for kernel, rows, columns in self._parts:
            matrix = kernel.evaluate(parameters, self._pairs, xp).reshape(self._shape)
            if jitter:
                matrix = matrix + JITTER * matrix.diagonal().mean() * xp.eye(self._shape[0])
            matrices.append(_scaled(matrix, rows, columns, parameters, xp))
        return sum(matrices[1:], matrices[0])


class DenseCovariance(KernelCovariance):
    """The covariance, written out."""

    _last: tuple[Parameters, Array] | None = None

    @property
    def width(self) -> int:  # type: ignore[override]
        """Each lot of new sites costs a factor, so the lots should not be small."""
        return max(4000, len(self.points))

    @cached_property
    def _pairs(self) -> Pairs:
        _check_size(self.kernels, len(self.points))
        return Pairs.among(self.points)

    def term(self, k: int, parameters: Parameters) -> Array:
        """Return one term's covariance."""
        values, count = self.kernels[k].evaluate(parameters, self._pairs), len(self.points)
        matrix = squareform(values[:-count], checks=False)
        np.fill_diagonal(matrix, values[-count:] + JITTER * values[-count:].mean())
        return _scaled(matrix, self.scales[k], self.scales[k], parameters, np)

    def matrix(self, parameters: Parameters, noise: Array | float = 0.0) -> Array:
        """Return the terms' covariance, with noise of this variance."""
        total = reduce(iadd, (self.term(k, parameters) for k in range(len(self.kernels))))
        total.flat[:: len(total) + 1] += noise
        return total.T

    def rescaler(self, parameters: Parameters, present: Index) -> Rescaler:
        """Prepare to scale the terms, and replace the noise, at some of the points."""
        return _Rescaler(self, parameters, present)

    def factor(self, parameters: Parameters, present: Index) -> Factor:
        """Factor R among some of the points."""
        if len(present) == len(self.points):
            return DenseFactor(self.matrix(parameters, self.noise(parameters)))
        # Each pattern of gaps takes its part of the same matrix.
        if self._last is None or self._last[0] is not parameters:
            self._last = parameters, self.matrix(parameters, self.noise(parameters))
        return DenseFactor(self._last[1][np.ix_(present, present)].T)

    def kriger(self, present: Index, new: Points, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the sum of the chosen terms, from some of the points."""
        kernels = [kernel for kernel in self.kernels if kernel in chosen]
        return _Kriger(self, present, DenseCovariance(kernels, self.family, new))

    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the terms without noise, with shape (count, site)."""
        root = linalg.semidefinite_root(self.matrix(parameters))
        return rng.standard_normal((count, len(self.points))) @ root.T

    def tensor(self, parameters: Tensors, points: Points, *, noisy: bool) -> Tensor:
        """Return the covariance among these points, or among new ones without noise."""
        _check_size(self.kernels, len(points))
        matrix = _Between(self.kernels, points, points)(parameters, pt, jitter=True)
        return matrix + self.noise(parameters, pt) * pt.eye(len(points)) if noisy else matrix

    def normals(self, parameters: Tensors) -> Callable[..., Tensor]:
        """Prepare to declare observed variables."""
        matrix = self.tensor(parameters, self.points, noisy=True)

        def normal(name: str, mean: Tensor, present: Index, **keywords: Any) -> Tensor:
            own = matrix if len(present) == len(self.points) else matrix[present][:, present]
            if not self.family.logged:
                return pm.MvNormal(name, mean, own, **keywords)
            keywords |= {"signature": "(n),(n,n)->(n)", "class_name": "MvLogNormal"}
            return multivariate(name, [mean, own], _draw, _log_density, True, **keywords)

        return normal

    def latent(self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]) -> Tensor:
        """Declare the sum of the terms without noise, non-centred."""
        dims = (*leading, scope.dim("site", range(len(self.points))))
        raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
        return self.coloured(parameters, raw)

    def coloured(self, parameters: Tensors, raw: Tensor) -> Tensor:
        """Take standard normals to the sum, along a last axis."""
        return pt.dot(raw, pt.linalg.cholesky(self.tensor(parameters, self.points, noisy=False)).T)

    def root(self, parameters: Parameters) -> DenseTriangle:
        """Return the triangle W that undoes `coloured`."""
        return DenseTriangle(linalg.cholesky(self.matrix(parameters)), inverted=True)

    def whitener(self, parameters: Tensors, present: Index, *, noisy: bool) -> Callable:
        """Return a map from columns x over some of the points to w, such that w'w = x'R⁻¹x."""
        matrix = self.tensor(parameters, self.points, noisy=noisy)[present][:, present]
        return partial(pt.linalg.solve_triangular, pt.linalg.cholesky(matrix), lower=True)

    def extend(
        self, name: str, parameters: Tensors, known: Known, new: Points, *, noisy: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Return the mean and the covariance of the sum at new points."""
        prior = self.tensor(parameters, new, noisy=False)
        whiten = self.whitener(parameters, known.present, noisy=noisy)
        weights = whiten(_Between(self.kernels, self.points[known.present], new)(parameters, pt))
        return whiten(known.values.T).T @ weights, prior - weights.T @ weights


class _Rescaler:
    def __init__(self, whole: DenseCovariance, parameters: Parameters, present: Index) -> None:
        self._whole, self._parameters, self._cells = whole, parameters, np.ix_(present, present)
        self._terms = [whole.term(k, parameters)[self._cells] for k in range(len(whole.kernels))]

    def __call__(self, factors: Array, noise: Array) -> DenseFactor:
        own = [term * g * g[:, None] for term, g in zip(self._terms, factors, strict=True)]
        return DenseFactor(sum(own, np.diag(noise)).T, own)

    def pullback(self, factors: Array, slopes: Slopes) -> Parameters:
        def height(k: int, parameters: Parameters) -> float:
            matrix = self._whole.term(k, parameters)[self._cells]
            return factors[k] @ (slopes.by_kernel * (matrix - self._terms[k])) @ factors[k]

        total = Parameters()
        for k, kernel in enumerate(self._whole.kernels):
            total |= kernel.differences(partial(height, k), self._parameters)
        return total


class _Kriger:
    """Kriging from every site that is present."""

    used: Index | slice = slice(None)
    _last: tuple[Parameters, Factor, Array] | None = None

    def __init__(self, old: DenseCovariance, present: Index, new: DenseCovariance) -> None:
        self._old, self._present, self._new = old, present, new
        self._cross = _Between(new.kernels, new.points, old.points[present])
        self._same = Pairs.same(new.points)

    def _whitened(self, parameters: Parameters) -> tuple[Factor, Array]:
        if self._last is None or self._last[0] is not parameters:
            self._last = None  # Frees the old factor first.
            factor = self._old.factor(parameters, self._present)
            self._last = parameters, factor, factor.whiten(self._cross(parameters).T)[0]
        return self._last[1:]

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        factor, cross = self._whitened(parameters)
        prior = sum(
            kernel.evaluate(parameters, self._same) * scale(parameters) ** 2
            for kernel, scale in zip(self._new.kernels, self._new.scales, strict=True)
        )
        variance = prior * (1 + JITTER) - np.square(cross).sum(axis=0)
        return cross.T @ factor.whiten(columns)[0], np.maximum(variance, 0)

    def errors(self, parameters: Parameters) -> Draw:
        prior, cross = self._new.matrix(parameters), self._whitened(parameters)[1]
        root = linalg.semidefinite_root(linalg.add_gram(prior, cross, -1.0))
        return lambda count, rng: rng.standard_normal((count, len(root))) @ root.T

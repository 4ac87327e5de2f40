"""The exact solver, by a Cholesky factor of the whole covariance."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere import _checks
from pymc_sphere._batches import batches
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.base import (
    Draw,
    KernelCovariance,
    Kriger,
    Rescaler,
)
from pymc_sphere.engine.covariances.matrices import (
    AddBetween,
    PairwiseMatrix,
    Product,
    matrix_of,
    product_of,
)
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.kernel import MOST_KRIGED, NEIGHBORS, KernelComponent, places_of
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.engine.priors import Tensor, Tensors
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.block_draws import draw_by_blocks
from pymc_sphere.solvers.dense import JITTER, DenseFactor
from pymc_sphere.solvers.latent_field import DenseTriangle
from pymc_sphere.solvers.regression import Factor, Gradients, Index, Parameters
from pymc_sphere.solvers.vecchia_blocks import Blocks, ordered_blocks
from pymc_sphere.sphere.sites import Array

# The number of covariances between new and old sites that are held at once.
_BATCH = 2**20
# The neighbours of each block of new sites, where there are too many sites for one factor.
_BLOCK_NEIGHBORS = 192


def _check_size(count: int) -> None:
    _checks.fits_in_memory(
        12 * count**2,
        f"An exact covariance at {count:,} sites",
        f"Use fewer sites, or neighbors={NEIGHBORS} if the terms take it, whose cost is linear in "
        "the sites, or predict_summary for a map.",
    )


def _draw(mean: Tensor, matrix: Tensor, size: Tensor) -> Tensor:
    return pm.MvNormal.dist(mean, matrix, size=size)


def _log_density(values: Tensor, mean: Tensor, matrix: Tensor) -> Tensor:
    return pm.logp(pm.MvNormal.dist(mean, matrix), values)


def tensor_between(
    kernels: Sequence[KernelComponent], rows: Rows, columns: Rows, parameters: Tensors
) -> Tensor:
    """Return the terms' covariance between two lists of rows. A list with itself has a jitter."""
    _check_size(min(len(rows), len(columns)))
    pairs, matrices = Pairs.between(rows, columns), []
    for kernel in kernels:
        matrix = kernel.evaluate(parameters, pairs, pt).reshape((len(rows), len(columns)))
        if rows is columns:
            matrix = matrix + JITTER * matrix.diagonal().mean() * pt.eye(len(rows))
        if not (scale := kernel.scale(columns)).constant:
            matrix = matrix * scale(parameters, pt)
        if not (scale := kernel.scale(rows)).constant:
            matrix = matrix * scale(parameters, pt)[:, None]
        matrices.append(matrix)
    return sum(matrices[1:], matrices[0])


class DenseCovariance(KernelCovariance):
    """The exact solver, which writes the covariance out."""

    _last: tuple[Parameters, Array] | None = None

    @property
    def width(self) -> int:  # type: ignore[override]
        """Each lot of new sites costs a factor, so lots are as large as what they keep allows."""
        tabulated = all(kernel.always_tabulated for kernel in self.kernels)
        return 0 if tabulated and self.rows.weights is None else max(4000, len(self.rows))

    @cached_property
    def terms(self) -> list[PairwiseMatrix]:
        """Each term's matrix."""
        _check_size(len(self.rows))
        return [matrix_of(kernel, self.rows) for kernel in self.kernels]

    def term(self, k: int, parameters: Parameters) -> Array:
        """Return one term's covariance."""
        term, matrix = self.terms[k], np.zeros((len(self.rows),) * 2)
        term.add_among(parameters, self.profiles(parameters)[k], matrix)
        return matrix

    def matrix(self, parameters: Parameters, noise: Array | float = 0.0) -> Array:
        """Return the terms' covariance, with noise of this variance."""
        terms, total = self.terms, np.zeros((len(self.rows),) * 2)
        for term, g in zip(terms, self.profiles(parameters), strict=True):
            term.add_among(parameters, g, total)
        total.flat[:: len(total) + 1] += noise
        return total.T

    @cached_property
    def _same(self) -> Pairs:
        return Pairs.same(self.rows)

    def variance(self, parameters: Parameters) -> Array:
        """Return the terms' variance at each row."""
        each = np.array([kernel.evaluate(parameters, self._same) for kernel in self.kernels])
        return (1 + JITTER) * np.sum(each * self.profiles(parameters) ** 2, axis=0)

    def rescaler(self, parameters: Parameters, present: Index) -> Rescaler:
        """Prepare to scale the terms, and replace the noise, at some of the rows."""
        return _Rescaler(self, parameters, present)

    def _noisy(self, parameters: Parameters) -> Array:
        """Return R, with any nugget."""
        noise = self.noise(parameters)
        if self.jitter > JITTER:
            noise = noise + (self.jitter - JITTER) * self.variance(parameters)
        return self.matrix(parameters, noise)

    def factor(self, parameters: Parameters, present: Index) -> Factor:
        """Factor R among some of the rows."""
        if len(present) == len(self.rows):
            return DenseFactor(self._noisy(parameters))
        # Each pattern of gaps takes its part of the same matrix.
        if self._last is None or self._last[0] is not parameters:
            self._last = parameters, self._noisy(parameters)
        return DenseFactor(self._last[1][np.ix_(present, present)].T)

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the sum of the chosen terms, from some of the rows."""
        kernels = [kernel for kernel in self.kernels if kernel in chosen]
        return _Kriger(self, present, DenseCovariance(kernels, new))

    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the terms without noise, with shape (count, site)."""
        root = linalg.semidefinite_root(self.matrix(parameters))
        return rng.standard_normal((count, len(self.rows))) @ root.T

    def tensor(self, parameters: Tensors) -> Tensor:
        """Return R."""
        matrix = tensor_between(self.kernels, self.rows, self.rows, parameters)
        noise = self.noise(parameters, pt) + (self.jitter - JITTER) * matrix.diagonal()
        return matrix + noise * pt.eye(len(self.rows))

    def joint(self, parameters: Tensors) -> Callable[[Tensor, Index], Joint]:
        """Prepare to give the normal distribution about a mean, at some of the rows."""
        matrix = self.tensor(parameters)

        def about(mean: Tensor, present: Index) -> Joint:
            own = matrix if len(present) == len(self.rows) else matrix[present][:, present]
            return Joint(
                [mean, own], _draw, _log_density, "(n),(n,n)->(n)", "MvNormal", pm.MvNormal
            )

        return about

    def coloured(self, parameters: Tensors, raw: Tensor) -> Tensor:
        """Take standard normals to the sum, along a last axis."""
        return pt.dot(raw, pt.linalg.cholesky(self.tensor(parameters)).T)

    def root(self, parameters: Parameters) -> DenseTriangle:
        """Return the triangle W that undoes `coloured`."""
        return DenseTriangle(linalg.cholesky(self.matrix(parameters)), inverted=True)


class _Rescaler:
    def __init__(self, whole: DenseCovariance, parameters: Parameters, present: Index) -> None:
        self._whole, self._parameters, self._present = whole, parameters, present
        self._terms = [whole.term(k, parameters) for k in range(len(whole.kernels))]
        if len(present) < len(whole.rows):
            self._terms = [term[np.ix_(present, present)] for term in self._terms]

    def __call__(self, factors: Array, noise: Array) -> DenseFactor:
        own = [term * g * g[:, None] for term, g in zip(self._terms, factors, strict=True)]
        return DenseFactor(sum(own, np.diag(noise)).T, own)

    def pullback(self, factors: Array, gradients: Gradients) -> Parameters:
        total, at = Parameters(), self._parameters
        scales = factors * self._whole.profiles(at)[:, self._present]
        for term, scale in zip(self._whole.terms, scales, strict=True):
            total |= term.gradient(at, self._present, scale, gradients.by_kernel)
        return total


class _Kriger(Kriger):
    """Kriging from every site that is present."""

    used: Index | slice = slice(None)
    _last: tuple[Parameters, Factor] | None = None

    def __init__(self, old: DenseCovariance, present: Index, new: DenseCovariance) -> None:
        self._old, self._present, self._new = old, present, new
        self._known = DenseCovariance(new.kernels, old.rows[present])

    @cached_property
    def _batches(self) -> list[tuple[slice, DenseCovariance, list[AddBetween]]]:
        new, runs = self._new, batches(len(self._new.rows), len(self._present), _BATCH)
        parts = ((run, DenseCovariance(new.kernels, new.rows[run])) for run in runs)
        return [(run, x, [own.between(x.rows) for own in self._known.terms]) for run, x in parts]

    @cached_property
    def _products(self) -> list[Product]:
        return [product_of(x, self._new.rows, self._known.rows) for x in self._new.kernels]

    def means(self, parameters: Parameters, columns: Array) -> Array:
        solved = self._factor(parameters).solver()(columns)
        return np.sum([product(parameters, solved) for product in self._products], axis=0)

    def _factor(self, parameters: Parameters) -> Factor:
        if self._last is None or self._last[0] is not parameters:
            self._last = None  # Frees the old factor first.
            self._last = parameters, self._old.factor(parameters, self._present)
        return self._last[1]

    def _whitened(self, parameters: Parameters) -> Iterator[tuple[slice, Array]]:
        """Yield runs of the new sites, each with L⁻¹ times their covariance with the old."""
        factor, there = self._factor(parameters), self._known.profiles(parameters)
        for run, part, terms in self._batches:
            cross = np.zeros((len(part.rows), there.shape[1]))
            for add, new_g, g in zip(terms, part.profiles(parameters), there, strict=True):
                add(parameters, new_g, g, cross)
            yield run, factor.whiten(cross.T)[0]

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        variance = self._new.variance(parameters)
        white = self._factor(parameters).whiten(columns)[0]
        means = np.empty((len(variance), columns.shape[1]))
        for run, cross in self._whitened(parameters):
            means[run] = cross.T @ white
            variance[run] -= np.einsum("ij,ij->j", cross, cross)
        return means, np.maximum(variance, 0)

    @cached_property
    def _blocks(self) -> Blocks:
        return ordered_blocks(self._new.locate(self._new.rows), _BLOCK_NEIGHBORS)

    @cached_property
    def _distinct(self) -> tuple["_Kriger", Index] | None:
        """The kriger of each place once, and the place of each row, if any place is repeated."""
        places, place = places_of(self._new.rows, kernels := self._new.kernels)
        if len(places) == len(place):
            return None
        return _Kriger(self._old, self._present, DenseCovariance(kernels, places)), place

    def errors(self, parameters: Parameters) -> Draw:
        if self._distinct:
            kriger, place = self._distinct
            kriger._last = self._last
            draw = kriger.errors(parameters)
            return lambda count, rng: draw(count, rng)[:, place]
        new = self._new
        # A model that allows neighbours is drawn at any number of sites. Its errors' covariance is
        # still the exact one, but each block of sites sees only its neighbours' errors.
        by_blocks = len(new.rows) > MOST_KRIGED and all(x.neighbors for x in new.kernels)
        prior = None if by_blocks else new.matrix(parameters)
        _checks.fits_in_memory(
            float(len(new.rows)) * len(self._present),
            f"Drawing jointly at {len(new.rows):,} sites",
            "Use fewer sites, or predict_summary for a map.",
        )
        cross = np.empty((len(new.rows), len(self._present)))
        for run, part in self._whitened(parameters):
            cross[run] = part.T
        if prior is not None:
            root = linalg.semidefinite_root(linalg.add_gram(prior, cross.T, -1.0))
            return lambda count, rng: rng.standard_normal((count, len(root))) @ root.T

        def among(rows: Index) -> Array:
            own = DenseCovariance(new.kernels, new.rows[rows]).matrix(parameters)
            return linalg.add_gram(own, cross[rows].T, -1.0)

        return partial(draw_by_blocks, self._blocks, among)

"""Predictions from many values: inducing points for the large scales, and patches for the rest.

This is the full-scale approximation (Sang and Huang 2012, JRSS B 74), with Vecchia's for what the
inducing points leave (Gyger, Furrer and Sigrist 2026). The terms are B z plus a residual. Each
patch of data, given its earlier neighbours, adds what it says of z. Given z, a new site's residual
is kriged from its patch's neighbourhood. docs/methods/vecchia.md has the algebra.
"""

import zlib
from collections.abc import Collection, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere._batches import batches
from pymc_sphere._threads import share
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.base import Draw, Kriger, Kriging
from pymc_sphere.engine.covariances.inducing import InducingPoints, LowRankPart
from pymc_sphere.engine.covariances.matrices import matrix_of
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.kernel import KernelComponent, places_of
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.solvers import linalg, unlocked
from pymc_sphere.solvers.block_draws import nudged_factor
from pymc_sphere.solvers.dense import JITTER
from pymc_sphere.solvers.patches import Patches
from pymc_sphere.solvers.regression import Index, Parameters, Sequential
from pymc_sphere.solvers.timeline import groups
from pymc_sphere.sphere.sites import Array

# A patch has this share of its neighbourhood, and each term has this many inducing points for it.
_OWN, _INDUCING = 1 / 4, 1 / 2
# The number of covariances between new sites and a neighbourhood that are held at once.
_BATCH = 2**19
# What the data say of z is kept between predictions, while that takes at most so many floats.
_MOST_KEPT = 2**25
# A local variance's basis has up to 300 columns, and is kept for at most this many new rows.
_KEPT_ROWS = 2**18
# Threads share the patches in this many lots. A fixed number keeps the sums' order the same.
_LOTS = 8


class _Sites(NamedTuple):
    """Some rows, at which the terms with the `chosen` numbers are added up."""

    rows: Rows
    profiles: Array
    chosen: Collection[int]

    def at(self, index: Index) -> "_Sites":
        return _Sites(self.rows[index], self.profiles[:, index], self.chosen)


class _Data(NamedTuple):
    """The distinct places among some of the rows, which of them each row is at, and the patches."""

    rows: Rows
    place: Index
    patches: Patches


class _Weights(NamedTuple):
    """What some columns of data say of z."""

    #: The Cholesky factor of its precision, and its mean for each column.
    factor: Array
    means: Array
    #: The columns' x'R⁻¹x, and log det R.
    moments: Array
    log_determinant: float


class FullScale(Kriging):
    """The approximation in which a neighbourhood has `size` places."""

    def __init__(
        self, kernels: Sequence[KernelComponent], rows: Rows, source: Source | None, size: int
    ) -> None:
        super().__init__(kernels, rows, source)
        self.size, self.own, self.inducing_count = size, int(_OWN * size), int(_INDUCING * size)
        self._data: dict[bytes, _Data] = {}
        self.kept: dict[tuple[int, ...], _Weights] = {}

    @cached_property
    def inducing(self) -> list[InducingPoints]:
        """Each term's points."""
        return [InducingPoints.of(x, self.rows, self.inducing_count) for x in self.kernels]

    def data(self, present: Index) -> _Data:
        """Arrange some of the rows."""
        if (key := present.tobytes()) not in self._data:
            places, place = places_of(self.rows[present], self.kernels)
            self._data[key] = _Data(places, place, Patches(self.locate(places), self.own))
        return self._data[key]

    def factor(self, parameters: Parameters, present: Index) -> "_Factor":
        """Prepare to whiten by R among some of the rows."""
        return _Factor(self, parameters, present)

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the sum of the chosen terms, from some of the rows."""
        numbers = [k for k, kernel in enumerate(self.kernels) if kernel in chosen]
        return _Kriger(self, present, new, numbers)


class _Factor(Sequential):
    """The approximation at one set of parameters. Values at one place count by their mean."""

    def __init__(self, whole: FullScale, parameters: Parameters, present: Index) -> None:
        self._whole, self.parameters, self._present = whole, parameters, present
        rows, self._place, self.patches = whole.data(present)
        self.low_rank = LowRankPart(whole.inducing, parameters)
        # The data's own rows have the profiles' bases at hand, which are too large to copy.
        first = present[np.unique(self._place, return_index=True)[1]]
        self.old = _Sites(rows, self._profiles(whole.rows)[:, first], range(len(whole.kernels)))
        jitter = whole.jitter * self.variance(self.old)[self._place]
        self._precisions = 1 / (whole.noise(parameters)[present] + jitter)
        self._noise = 1 / np.bincount(self._place, self._precisions)

    def _profiles(self, rows: Rows) -> Array:
        ones = np.ones(len(rows))
        return np.array([x.scale(rows)(self.parameters) * ones for x in self._whole.kernels])

    def sites(self, rows: Rows, chosen: Collection[int]) -> _Sites:
        """Evaluate the profiles at new rows. Those of a large map do not keep their bases."""
        parts = batches(len(rows), 1, _KEPT_ROWS)
        profiles = [self._profiles(rows[part] if len(parts) > 1 else rows) for part in parts]
        return _Sites(rows, np.hstack(profiles), chosen)

    def variance(self, sites: _Sites) -> Array:
        """Return the terms' variance at each site."""
        same, kernels = Pairs.same(sites.rows), self._whole.kernels
        each = (
            kernels[k].evaluate(self.parameters, same) * sites.profiles[k] ** 2
            for k in sites.chosen
        )
        return sum(each, np.zeros(len(sites.rows)))

    def residual(self, sites: _Sites) -> tuple[Array, Array]:
        """Return B' at some sites, and the residual's covariance among them."""
        basis, matrix = self.low_rank(*sites), np.zeros((len(sites.rows),) * 2)
        for k in sites.chosen:
            term = matrix_of(self._whole.kernels[k], sites.rows)
            term.add_among(self.parameters, sites.profiles[k], matrix)
        return basis, unlocked.add_gram(matrix.T, basis, -1.0)

    def among(self, places: Index) -> tuple[Array, Array]:
        """Return B' at some places, and the Cholesky factor of their residual plus their noise."""
        basis, matrix = self.residual(self.old.at(places))
        matrix.flat[:: len(matrix) + 1] += self._noise[places]
        return basis, unlocked.cholesky(matrix)

    def between(self, places: Index, basis: Array, new: _Sites, new_basis: Array) -> Array:
        """Return the residual's covariance between places and new sites, given B' at each."""
        old, cross = self.old.at(places), -new_basis.T @ basis
        for k in new.chosen:
            add = matrix_of(self._whole.kernels[k], old.rows).between(new.rows)
            add(self.parameters, new.profiles[k], old.profiles[k], cross)
        return cross.T

    @cached_property
    def pooling(self) -> csr_array:
        """What takes the mean of the values at each place, weighted by their precisions."""
        shares = self._precisions * self._noise[self._place]
        return csr_array((shares, (self._place, np.arange(len(shares)))))

    def pooled(self, columns: Array) -> Array:
        """Take those means."""
        return self.pooling @ columns

    def weights(self, columns: Array) -> _Weights:
        """Condition z on the data. That is a pass over them all, so the result is kept."""
        arrays = self._present, columns, *self.parameters.values()
        key = tuple(zlib.crc32(np.ascontiguousarray(x).data) for x in arrays)
        if (found := self._whole.kept.get(key)) is None:
            found = self._condition(columns)
            if (len(self._whole.kept) + 1) * (
                self.low_rank.rank + columns.shape[1]
            ) ** 2 < _MOST_KEPT:
                self._whole.kept[key] = found
        return found

    def _whitener(self, patch: int) -> tuple[Index, Array, Array, float]:
        """Return a patch's places after its neighbours, B' there, what whitens it, and log det."""
        own = self.patches.members[patch]
        places = np.append(self.patches.neighbours(patch, self._whole.size, earlier=True), own)
        basis, factor = self.among(places)
        # The last rows of the factor's inverse whiten the patch, given its neighbours.
        last = np.eye(len(places), len(own), len(own) - len(places), order="F")
        last = unlocked.whiten(factor, last, transposed=True)
        return places, basis, last, 2 * np.log(factor.diagonal()[-len(own) :]).sum()

    def pull(self, loadings: Array) -> Array:
        """Return the residual's precision times B times some columns, at each place."""
        total = np.zeros((len(self._noise), loadings.shape[1]))
        for places, basis, last, _ in map(self._whitener, range(len(self.patches.members))):
            total[places] += last @ (last.T @ (basis.T @ loadings))
        return total

    def _whitened(self, pooled: Array, patches: Index) -> tuple[Array, float]:
        """Whiten B and the columns in some patches. Return their products, and log det R there."""
        gram, logs = np.zeros((self.low_rank.rank + pooled.shape[1],) * 2, order="F"), 0.0
        for places, basis, last, log_determinant in map(self._whitener, patches):
            gram = unlocked.add_gram(gram, last.T @ np.hstack([basis.T, pooled[places]]), 1.0)
            logs += log_determinant
        return gram, logs

    def _condition(self, columns: Array) -> _Weights:
        pooled, rank, count = self.pooled(columns), self.low_rank.rank, len(self.patches.members)
        lots = [np.arange(k, count, _LOTS) for k in range(min(_LOTS, count))]
        grams, logs = zip(*share(partial(self._whitened, pooled), lots), strict=True)
        gram = sum(grams[1:], grams[0])
        log_determinant = sum(logs) - np.log(self._precisions).sum() - np.log(self._noise).sum()
        scatter = columns - pooled[self._place]
        moments = linalg.mirrored(gram[rank:, rank:]) + scatter.T * self._precisions @ scatter
        factor = linalg.cholesky(np.asfortranarray(gram[:rank, :rank] + np.eye(rank)))
        white = linalg.whiten(factor, gram[rank:, :rank].T)
        means = linalg.whiten(factor, white, transposed=True)
        log_determinant += linalg.log_determinant(factor)
        return _Weights(factor, means, moments - white.T @ white, log_determinant)

    def conditionals(self, columns: Array) -> tuple[Array, Array]:
        """Stand in for the values' own errors by a few rows, with the same sums of products."""
        found = self.weights(columns)
        sizes = np.sqrt(np.abs(found.moments.diagonal())) + 1e-150
        values, vectors = np.linalg.eigh(found.moments / np.outer(sizes, sizes))
        logs = np.full(len(sizes), found.log_determinant / 2 / len(sizes))
        return (vectors * np.sqrt(values.clip(0))).T * sizes, logs


class _Kriger(Kriger):
    """Kriging of z from all the data, and of the residual from each patch's neighbourhood."""

    used: Index | slice = slice(None)
    _last: tuple[_Factor, _Weights] | None = None

    def __init__(self, whole: FullScale, present: Index, new: Rows, chosen: list[int]) -> None:
        self._whole, self._present, self._new, self._chosen = whole, present, new, chosen
        self._patches = whole.data(present).patches

    @cached_property
    def _blend(self) -> list[tuple[int, Index, Array]]:
        return list(self._patches.blend(self._whole.locate(self._new)))

    def means(self, parameters: Parameters, columns: Array) -> Array:
        data = self._whole.factor(parameters, self._present)
        centre, pooled = data.weights(columns).means, data.pooled(columns)
        new = data.sites(self._new, self._chosen)

        def by_patch(task: tuple[int, Index, Array]) -> Array:
            places, points = self._patches.neighbours(task[0], self._whole.size), task[1]
            basis, factor = data.among(places)
            white = unlocked.whiten(factor, pooled[places] - basis.T @ centre)
            solved, means = unlocked.whiten(factor, white, transposed=True), []
            for run in batches(len(points), len(places), _BATCH):
                new_basis = data.low_rank(*(sites := new.at(points[run])))
                whole = data.between(places, basis[:0], sites, new_basis[:0])
                means.append(new_basis.T @ (centre - basis @ solved) + whole.T @ solved)
            return np.vstack(means)

        means = np.zeros((len(self._new), columns.shape[1]))
        for task in self._blend:
            means[task[1]] += task[2][:, None] * by_patch(task)
        return means

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        data = self._whole.factor(parameters, self._present)
        self._last = data, (weights := data.weights(columns))
        new, pooled = data.sites(self._new, self._chosen), data.pooled(columns)

        def by_patch(task: tuple[int, Index, Array]) -> tuple[Array, Array]:
            """Return the means at a patch's points, and the variance that the data explain."""
            places, points = self._patches.neighbours(task[0], self._whole.size), task[1]
            basis, factor = data.among(places)
            residuals, means, explained = pooled[places] - basis.T @ weights.means, [], []
            for run in batches(len(points), len(places), _BATCH):
                new_basis = data.low_rank(*(sites := new.at(points[run])))
                cross = unlocked.whiten(factor, data.between(places, basis, sites, new_basis))
                slopes = unlocked.whiten(factor, cross, transposed=True)
                means.append(new_basis.T @ weights.means + slopes.T @ residuals)
                # Kriging the residual makes up for some of the error of z, and leaves this.
                spread = unlocked.whiten(weights.factor, new_basis - basis @ slopes)
                explained.append(_squares(new_basis) + _squares(cross) - _squares(spread))
            return np.vstack(means), np.hstack(explained)

        means = np.zeros((len(self._new), columns.shape[1]))
        variance = (1 + JITTER) * data.variance(new)
        found = share(by_patch, self._blend)
        for (_, points, shares), (own, explained) in zip(self._blend, found, strict=True):
            means[points] += shares[:, None] * own
            variance[points] -= shares * explained
        return means, np.maximum(variance, 0)

    @cached_property
    def _blocks(self) -> tuple[Rows, Index, Patches, Index]:
        """The new places, which of them each new row is at, their blocks, and their patches."""
        places, place = places_of(self._new, self._whole.kernels)
        patch = self._patches.of(where := self._whole.locate(places))
        return places, place, Patches(where, self._whole.own, patch), patch

    def errors(self, parameters: Parameters) -> Draw:
        """Draw the error of z, and the residual's errors a block at a time, given earlier ones."""
        if self._last is None or self._last[0].parameters is not parameters:
            self(parameters, np.empty((len(self._present), 0)))
        assert self._last is not None
        (data, weights), (rows, place, blocks, patch) = self._last, self._blocks
        new, steps = data.sites(rows, self._chosen), {}
        homes = np.array([patch[own[0]] for own in blocks.members])
        for home, numbers in groups(homes):
            places = self._patches.neighbours(home, self._whole.size)
            basis, factor = data.among(places)
            white_basis = linalg.whiten(factor, basis.T)
            for block in numbers:
                own = blocks.members[block]
                given = blocks.neighbours(block, self._whole.size, earlier=True)
                new_basis, matrix = data.residual(sites := new.at(np.append(given, own)))
                cross = linalg.whiten(factor, data.between(places, basis, sites, new_basis))
                root, split = nudged_factor(linalg.add_gram(matrix, cross, -1.0)), len(given)
                slopes = linalg.whiten(
                    root[:split, :split], root[split:, :split].T, transposed=True
                )
                loading = new_basis[:, split:] - white_basis.T @ cross[:, split:]
                spread = linalg.whiten(weights.factor, loading)
                steps[block] = given, own, slopes.T, root[split:, split:].copy(), spread.T

        def draw(count: int, rng: np.random.Generator) -> Array:
            errors, total = np.empty((2, len(rows), count))
            shared = rng.standard_normal((data.low_rank.rank, count))
            for _, (given, own, slopes, root, spread) in sorted(steps.items()):
                errors[own] = slopes @ errors[given] + root @ rng.standard_normal((len(own), count))
                total[own] = errors[own] + spread @ shared
            return total[place].T

        return draw


def _squares(columns: Array) -> Array:
    return np.einsum("ij,ij->j", columns, columns)


def summed_weights(
    whole: FullScale,
    present: Index,
    new: Rows,
    chosen: Collection[KernelComponent],
    parameters: Parameters,
    columns: Array,
) -> Array:
    """Return the weights, of shape (sum, value), that add up the kriged means at sums' nodes.

    The pass over the data for these `columns` may be at hand. Any others would serve as well.
    """
    data, sums = whole.factor(parameters, present), new.matrix_of_weights.tocsc()
    nodes = data.sites(new.nodes, [k for k, x in enumerate(whole.kernels) if x in chosen])
    direct = np.zeros((data.pooling.shape[0], len(new)))
    through_z = np.zeros((data.low_rank.rank, len(new)))
    for patch, points, shares in data.patches.blend(whole.locate(new.nodes)):
        places = data.patches.neighbours(patch, whole.size)
        (basis, factor), own = data.among(places), np.unique(sums[:, points].indices)
        new_basis, cross = np.zeros((len(basis), len(own))), np.zeros((len(places), len(own)))
        for run in batches(len(points), len(places), _BATCH):
            sites, weights = nodes.at(points[run]), (sums[:, points[run]][own] * shares[run]).T
            new_basis += (at_nodes := data.low_rank(*sites)) @ weights
            cross += data.between(places, basis[:0], sites, at_nodes[:0]) @ weights
        slopes = linalg.solve(factor, cross - basis.T @ new_basis)
        direct[np.ix_(places, own)] += slopes
        through_z[:, own] += new_basis - basis @ slopes
    if data.low_rank.rank:
        direct += data.pull(linalg.solve(data.weights(columns).factor, through_z))
    return direct.T @ data.pooling

"""The solver whose cost is linear in the sites, by Vecchia's approximation."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances import vecchia_ops
from pymc_sphere.engine.covariances.base import Draw, KernelCovariance, Kriger, Rescaler
from pymc_sphere.engine.covariances.entries import Filler, PairwiseFiller, TableFiller
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.joint import Joint
from pymc_sphere.engine.kernel import NEIGHBORS, KernelComponent
from pymc_sphere.engine.priors import Tensor, Tensors, indices
from pymc_sphere.solvers import triangular, vecchia
from pymc_sphere.solvers.latent_field import SparseTriangle
from pymc_sphere.solvers.regression import Gradients, Index, Parameters
from pymc_sphere.solvers.tables import Tabulated
from pymc_sphere.solvers.vecchia import Neighbourhoods, VecchiaFactor
from pymc_sphere.solvers.vecchia_blocks import Blocks, ordered_blocks
from pymc_sphere.sphere.sites import Array, distinct_rows

# Beyond this many sites, making the tables is a negligible part of a factor's time.
_FEW = 10_000


def _first_of_each(place: Index) -> Index:
    return np.unique(place, return_index=True)[1]


class VecchiaCovariance(KernelCovariance):
    """Any kernels. Each site is conditioned on as many others as any of the terms asks for."""

    def __init__(
        self,
        kernels: Sequence[KernelComponent],
        rows: Rows,
        source: Source | None = None,
        neighbors: int | None = None,
    ) -> None:
        self.neighbors, count = neighbors or max(x.neighbors for x in kernels), len(rows)
        _checks.fits_in_memory(
            6 * count * min(self.neighbors, count),
            f"Conditioning {count:,} sites on {self.neighbors:,} neighbours each",
            f"Use fewer sites or fewer neighbours: the default is {NEIGHBORS}.",
        )
        super().__init__(kernels, rows, source)
        # These depend on the pattern of gaps.
        self._blocks: dict[bytes, tuple[Blocks, Filler]] = {}
        self._near: dict[bytes, Neighbourhoods] = {}
        self._links: list[Index] = []

    @property
    def width(self) -> int:  # type: ignore[override]
        """Each new site keeps every pair among its neighbours."""
        return 8 * min(self.neighbors, len(self.rows)) ** 2

    def filler(self, blocks: Blocks, rows: Callable[[], Rows], *, own: bool = False) -> Filler:
        """Return what fills some blocks. With `own`, their points are all among these rows."""
        return PairwiseFiller(self.kernels, blocks, rows())

    def at(self, rows: Rows) -> "VecchiaCovariance":
        """Return the same covariance at other rows."""
        return type(self)(self.kernels, rows, self.source, self.neighbors)

    def with_neighbors(self, neighbors: int) -> "VecchiaCovariance":
        """Return the same covariance with another number of neighbours."""
        return type(self)(self.kernels, self.rows, self.source, neighbors)

    def blocks(self, present: Index) -> tuple[Blocks, Filler]:
        """Return the order and the neighbours of some of the rows, and what fills those blocks."""
        if (key := present.tobytes()) not in self._blocks:
            blocks = ordered_blocks(self.locate(rows := self.rows[present]), self.neighbors)
            self._blocks[key] = blocks, self.filler(blocks, lambda: rows, own=True)
        return self._blocks[key]

    def neighbourhoods(self, present: Index) -> Neighbourhoods:
        """Return the search for new sites' neighbours among some of the rows."""
        if (key := present.tobytes()) not in self._near:
            self._near[key] = Neighbourhoods(self.locate(self.rows[present]), self.neighbors)
        return self._near[key]

    def _tabulated(self, parameters: dict[str, Any], present: Index, xp: Any = np) -> Tabulated:
        """Return R among some of the rows."""
        tables, sd, metric = self.blocks(present)[1](parameters, xp)
        scales, noise = self.profiles(parameters, xp), self.noise(parameters, xp)
        if len(present) < len(self.rows):
            own = present if xp is np else indices(present)
            scales, noise = xp.take(scales, own, axis=1), xp.take(noise, own, axis=0)
        return vecchia.noisy(tables, scales * sd, metric, noise, self.jitter)

    def factor(self, parameters: Parameters, present: Index) -> VecchiaFactor:
        """Prepare to solve with R among some of the rows."""
        kernel = self._tabulated(parameters, present)
        return VecchiaFactor(self.blocks(present)[0], kernel, jitter=self.jitter)

    def rescaler(self, parameters: Parameters, present: Index) -> Rescaler:
        """Prepare to scale the terms, and replace the noise, at some of the rows."""
        return _Rescaler(self, parameters, present)

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the sum of the chosen terms, from some of the rows."""
        whole = self
        if self.rows.weights or new.weights:
            # Blocks hold old and new rows together, so either all are sums, or none.
            if self.rows.weights is None:
                sums = self.rows.as_sums()
                whole = VecchiaCovariance(self.kernels, sums, self.source, self.neighbors)
            new = new.as_sums()
        return _Kriger(whole, present, new, np.array([x in chosen for x in self.kernels]))

    @cached_property
    def _fields(self) -> "FreshFields":
        return FreshFields(self, self.rows, len(self.rows))

    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the terms without noise, with shape (count, row)."""
        return self._fields(parameters, self.profiles(parameters))(count, rng)

    def joint(self, parameters: Tensors) -> Callable[[Tensor, Index], Joint]:
        """Prepare to give the normal distribution about a mean, at some of the rows."""
        return lambda mean, present: vecchia_ops.joint(
            mean, self.blocks(present)[0], self._tabulated(parameters, present, pt)
        )

    def coloured(self, parameters: Tensors, raw: Tensor) -> Tensor:
        """Take standard normals to the sum at distinct rows, along a last axis, by one factor."""
        every = np.arange(count := len(self.rows))
        colour = vecchia_ops.Colour(self.blocks(every)[0])
        fields = colour(*self._tabulated(parameters, every, pt), raw.reshape((-1, count)).T)
        return fields.T.reshape(raw.type.shape)

    def root(self, parameters: Parameters) -> SparseTriangle:
        """Return the triangle W that undoes `coloured`."""
        every = np.arange(len(self.rows))
        matrix = self.factor(parameters, every).matrix
        return SparseTriangle(matrix, self.blocks(every)[0], self._links)


class TabulatedVecchia(VecchiaCovariance):
    """The fast case, for kernels that depend on a distance alone."""

    @property
    def width(self) -> int:  # type: ignore[override]
        """Each new site keeps its neighbours and their weights."""
        return 4 * min(self.neighbors, len(self.rows))

    @cached_property
    def _own_tables(self) -> TableFiller:
        """Tables that leave out the distances below that of the nearest two rows."""
        vectors, nearest = self.rows.sites.vectors, 0.0
        if 1 < len(vectors) <= _FEW:
            nearest = KDTree(vectors).query(vectors, [2])[0].min()
        return TableFiller(self.kernels, self.stretch, nearest)

    def filler(self, blocks: Blocks, rows: Callable[[], Rows], *, own: bool = False) -> Filler:
        """Return the tables."""
        return self._own_tables if own else TableFiller(self.kernels, self.stretch)


class _Rescaler:
    def __init__(self, whole: VecchiaCovariance, parameters: Parameters, present: Index) -> None:
        self._parameters, (self._blocks, self._filler) = parameters, whole.blocks(present)
        self._tables, sd, self._metric = self._filler(parameters)
        self._scales = whole.profiles(parameters).take(present, axis=1) * sd
        self._jitter = whole.jitter

    def __call__(self, factors: Array, noise: Array) -> VecchiaFactor:
        kernel = vecchia.noisy(
            self._tables, self._scales * factors, self._metric, noise, self._jitter
        )
        return VecchiaFactor(self._blocks, kernel, self._filler.tabled, self._jitter)

    def pullback(self, factors: Array, gradients: Gradients) -> Parameters:
        return self._filler.pullback(self._parameters, gradients)


class FreshFields:
    """Draws each term's field by its own factor. Repeated sites are one place, with one value.

    Rows after the first `known` are each drawn from their own nearest neighbours. Their relation
    to the known rows is then as good as kriging's, however smooth the field is.
    """

    def __init__(self, whole: VecchiaCovariance, rows: Rows, known: int) -> None:
        places, self._place = distinct_rows(whole.locate(rows))
        last = np.setdiff1d(self._place, self._place[:known])
        self._blocks = ordered_blocks(places, whole.neighbors, last)
        self._filler = whole.filler(self._blocks, lambda: rows[_first_of_each(self._place)])

    def __call__(self, parameters: Parameters, profiles: Array) -> Draw:
        """Prepare to draw the sum of the terms, each times its profile."""
        ones, factors = np.ones((1, len(self._blocks.points))), []
        for table, sd, metric in zip(*self._filler(parameters), strict=True):
            kernel = vecchia.noisy(table[None], sd * ones, metric[None])
            factors.append(VecchiaFactor(self._blocks, kernel).matrix)

        def draw(count: int, rng: np.random.Generator) -> Array:
            total = np.zeros((count, len(self._place)))
            for g, factor in zip(profiles, factors, strict=True):
                white = rng.standard_normal((ones.size, count))
                total += g * triangular.solve(factor, white)[self._place].T
            return total

        return draw


class _Kriger(Kriger):
    """Kriging of each new site from its own neighbours."""

    _last: tuple[Parameters, csr_array, Array] | None = None

    def __init__(self, whole: VecchiaCovariance, present: Index, new: Rows, chosen: Array) -> None:
        self.used: Index | slice
        where = whole.locate(new)
        self.used, self._place, self._blocks = whole.neighbourhoods(present).of(where)
        self._old, self._new = whole.at(whole.rows[present[self.used]]), whole.at(new)
        self._chosen = chosen[:, None]
        self._filler = whole.filler(
            self._blocks, lambda: self._old.rows[_first_of_each(self._place)].joined(new)
        )

    def _weights(self, parameters: Parameters) -> tuple[csr_array, Array]:
        if self._last is None or self._last[0] is not parameters:
            tables, sd, metric = self._filler(parameters)
            sd = np.broadcast_to(sd, (len(tables), len(self._blocks.points)))
            there = self._old.profiles(parameters) * sd[:, self._place]
            here = self._chosen * self._new.profiles(parameters) * sd[:, -len(self._new.rows) :]
            noise = self._old.noise(parameters)
            old = vecchia.noisy(tables, there, metric, noise, self._old.jitter)
            new = vecchia.noisy(tables, here, metric)
            self._last = parameters, *vecchia.kriging_weights(self._blocks, self._place, old, new)
        return self._last[1:]

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        weights, variance = self._weights(parameters)
        return weights @ columns, variance

    @cached_property
    def _fields(self) -> FreshFields:
        return FreshFields(self._old, self._old.rows.joined(self._new.rows), len(self._old.rows))

    def errors(self, parameters: Parameters) -> Draw:
        """Use Matheron's rule: a fresh field, less what would be kriged from its noisy values."""
        weights, sd = self._weights(parameters)[0], np.sqrt(self._old.noise(parameters))
        profiles = self._old.profiles(parameters), self._chosen * self._new.profiles(parameters)
        fresh = self._fields(parameters, np.hstack(profiles))

        def draw(count: int, rng: np.random.Generator) -> Array:
            there, here = np.hsplit(fresh(count, rng), [len(sd)])
            return here - (weights @ (there + sd * rng.standard_normal(there.shape)).T).T

        return draw

"""The solver whose cost is linear in the sites, by Vecchia's approximation."""

from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pymc_sphere import _checks
from pymc_sphere.data.observations import Rows
from pymc_sphere.engine.covariances import vecchia_ops
from pymc_sphere.engine.covariances.base import Draw, KernelCovariance, Known, Kriger, Rescaler
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.engine.families.base import Family
from pymc_sphere.engine.kernel import MOST_KRIGED, NEIGHBORS, KernelComponent
from pymc_sphere.engine.priors import Scope, Tensor, Tensors, indices
from pymc_sphere.solvers import vecchia
from pymc_sphere.solvers.latent_field import SparseTriangle
from pymc_sphere.solvers.regression import Index, Parameters, Slopes
from pymc_sphere.solvers.tables import Tabulated, blank_tables
from pymc_sphere.solvers.vecchia import Neighbourhoods, VecchiaFactor, VecchiaField
from pymc_sphere.solvers.vecchia_blocks import Blocks, ordered_blocks
from pymc_sphere.sphere.sites import Array

# Beyond this many sites, making the tables is a negligible part of a factor's time.
_FEW = 10_000
# `conditional` takes a new factor for every posterior draw, so it is exact for fewer sites.
_MOST_EXTENDED = 1000


class VecchiaCovariance(KernelCovariance):
    """Each site is conditioned on as many others as any of the terms asks for."""

    _last: tuple[Parameters, float, Array] | None = None

    def __init__(self, kernels: Sequence[KernelComponent], family: Family, rows: Rows) -> None:
        self.neighbors, count = max(kernel.neighbors for kernel in kernels), len(rows)
        _checks.fits_in_memory(
            6 * count * min(self.neighbors, count),
            f"Conditioning {count:,} sites on {self.neighbors:,} neighbours each",
            f"Use fewer sites or fewer neighbours: the default is {NEIGHBORS}.",
        )
        super().__init__(kernels, family, rows)
        self.axes = {"": 1.0} | self.stretch
        self.width = 4 * min(self.neighbors, count)
        # These depend on the pattern of gaps.
        self._blocks: dict[bytes, Blocks] = {}
        self._near: dict[bytes, Neighbourhoods] = {}
        self._links: list[Index] = []

    def at(self, rows: Rows) -> "VecchiaCovariance":
        """Return the same covariance at other points."""
        return VecchiaCovariance(self.kernels, self.family, rows)

    def exact_if_affordable(self, sizes: Sequence[int]) -> KernelCovariance:
        """Neighbours harm predictions far more than the likelihood, which is needed more often."""
        if np.linalg.norm(sizes, 3) > MOST_KRIGED or len(self.rows) > MOST_KRIGED:
            return self
        return DenseCovariance(self.kernels, self.family, self.rows)

    def metric(self, parameters: dict[str, Any], xp: Any = np) -> Any:
        """Return each term's weights on the squared differences of those coordinates, as a row."""
        rows = [kernel.metric(parameters) for kernel in self.kernels]
        entries = [row.get(name, 0.0) / x**2 for row in rows for name, x in self.axes.items()]
        flat = np.array(entries) if xp is np else pt.stack(entries).astype("float64")
        return flat.reshape((len(self.kernels), len(self.axes)))

    def blocks(self, present: Index) -> Blocks:
        """Return the order and the neighbours of some of the points."""
        if (key := present.tobytes()) not in self._blocks:
            self._blocks[key] = ordered_blocks(self.locate(self.rows[present]), self.neighbors)
        return self._blocks[key]

    def neighbourhoods(self, present: Index) -> Neighbourhoods:
        """Return the search for new sites' neighbours among some of the points."""
        if (key := present.tobytes()) not in self._near:
            self._near[key] = Neighbourhoods(self.locate(self.rows[present]), self.neighbors)
        return self._near[key]

    @cached_property
    def nearest(self) -> float:
        """A chord that no two of the points are nearer than."""
        vectors = self.rows.sites.vectors
        return KDTree(vectors).query(vectors, [2])[0].min() if 1 < len(vectors) <= _FEW else 0.0

    def tables(self, parameters: dict[str, Any], xp: Any = np, nearest: float = 0.0) -> Any:
        """Tabulate each term's covariance, from the `nearest` chord on. The last are kept."""
        if xp is not np:
            return pt.stack([kernel.table(parameters, xp) for kernel in self.kernels])
        if self._last is None or self._last[0] is not parameters or self._last[1] != nearest:
            tables = blank_tables(len(self.kernels))
            for kernel, table in zip(self.kernels, tables, strict=True):
                kernel.fill(parameters, table, nearest)
            self._last = parameters, nearest, tables
        return self._last[2]

    def tabulated(
        self, parameters: dict[str, Any], xp: Any = np, nearest: float = 0.0
    ) -> Tabulated:
        """Return R."""
        profiles, noise = self.profiles(parameters, xp), self.noise(parameters, xp)
        return vecchia.noisy(
            self.tables(parameters, xp, nearest), profiles, self.metric(parameters, xp), noise
        )

    def factor(self, parameters: Parameters, present: Index) -> VecchiaFactor:
        """Prepare to solve with R among some of the points."""
        tables, scales, diagonal, metric = self.tabulated(parameters, np, self.nearest)
        if len(present) < len(self.rows):
            scales, diagonal = scales.take(present, axis=1), diagonal[present]
        return VecchiaFactor(self.blocks(present), Tabulated(tables, scales, diagonal, metric))

    def rescaler(self, parameters: Parameters, present: Index) -> Rescaler:
        """Prepare to scale the terms, and replace the noise, at some of the points."""
        return _Rescaler(self, parameters, present)

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the sum of the chosen terms, from some of the points."""
        return _Kriger(self, present, new, np.array([kernel in chosen for kernel in self.kernels]))

    @cached_property
    def _field(self) -> VecchiaField:
        return VecchiaField(self.locate(self.rows), self.neighbors)

    def field_with(self, new: Rows) -> VecchiaField:
        """Return one term's field at these points, and then at new ones."""
        both = np.vstack([self.locate(self.rows), self.locate(new)])
        return VecchiaField(both, self.neighbors, len(self.rows))

    def simulate(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw the sum of the terms without noise, with shape (count, site)."""
        field, fields = self._field, np.zeros((count, len(self.rows)))
        tables, profiles, _, metric = self.tabulated(parameters | {"tau": np.zeros(())})
        for table, g, weights in zip(tables, profiles, metric, strict=True):
            fields += g * field.draw(field.factor(table, weights), count, rng).T
        return fields

    def normals(self, parameters: Tensors) -> Callable[..., Tensor]:
        """Prepare to declare observed variables."""
        tables, scales, diagonal, metric = self.tabulated(parameters, pt)

        def normal(name: str, mean: Tensor, present: Index, **keywords: Any) -> Tensor:
            own = indices(present)
            kernel = Tabulated(tables, scales[:, own], diagonal[own], metric)
            return vecchia_ops.normal(
                name, mean, self.blocks(present), kernel, self.family.logged, **keywords
            )

        return normal

    def _coloured(self, field: VecchiaField, parameters: Tensors, raw: Tensor) -> list[Tensor]:
        """Take standard normals to each term's fields, with shape (replicate, site)."""
        tables, metric = self.tables(parameters, pt), self.metric(parameters, pt)
        white, colour = (
            raw.reshape((-1, len(self.kernels), field.size)),
            vecchia_ops.Colour(field.blocks),
        )
        return [
            colour(*field.kernel(tables[k], metric[k]), white[:, k].T)[indices(field.place)].T
            for k in range(len(self.kernels))
        ]

    def latent(self, scope: Scope, parameters: Tensors, leading: tuple[str, ...]) -> Tensor:
        """Declare the sum of the terms without noise, non-centred."""
        dims = (*leading, scope.dim("term", range(len(self.kernels) * self._field.size)))
        raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
        fields = self._coloured(self._field, parameters, raw)
        total = (pt.stack(fields, axis=1) * self.profiles(parameters, pt)).sum(axis=1)
        return total.reshape((*scope.shape(leading), len(self.rows)))

    def coloured(self, parameters: Tensors, raw: Tensor) -> Tensor:
        """Take standard normals to the sum at distinct points, along a last axis, by one factor."""
        colour = vecchia_ops.Colour(self.blocks(np.arange(count := len(self.rows))))
        fields = colour(*self.tabulated(parameters, pt), raw.reshape((-1, count)).T)
        return fields.T.reshape(raw.type.shape)

    def root(self, parameters: Parameters) -> SparseTriangle:
        """Return the triangle W that undoes `coloured`."""
        every = np.arange(len(self.rows))
        return SparseTriangle(
            self.factor(parameters, every).matrix, self.blocks(every), self._links
        )

    def extend(
        self, name: str, parameters: Tensors, known: Known, new: Rows, *, noisy: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Condition exactly where the sites are few, and else draw by Matheron's rule."""
        if len(self.rows) + len(new) <= _MOST_EXTENDED:
            exact = DenseCovariance(self.kernels, self.family, self.rows)
            return exact.extend(name, parameters, known, new, noisy=noisy)
        used, place, blocks = self.neighbourhoods(known.present).of(self.locate(new))
        old, count = self.at(self.rows[known.present[used]]), len(used)
        tables, noise = self.tables(parameters, pt), old.noise(parameters, pt) if noisy else 0.0
        there = vecchia.noisy(
            tables, old.profiles(parameters, pt), self.metric(parameters, pt), noise
        )
        here = vecchia.noisy(tables, self.at(new).profiles(parameters, pt), there.metric)
        field = old.field_with(new)
        shape = len(known.replicates), count + len(self.kernels) * field.size
        raw = pm.Normal(name, shape=shape)
        fields = pt.stack(self._coloured(field, parameters, raw[:, count:]), axis=1)
        fresh = (fields * pt.concatenate([there.scales, here.scales], axis=1)).sum(axis=1)
        misfit = known.values[:, indices(used)] - fresh[:, :count] - pt.sqrt(noise) * raw[:, :count]
        return fresh[:, count:] + vecchia_ops.krige(blocks, place, there, here, misfit.T).T, None


class _Rescaler:
    def __init__(self, whole: VecchiaCovariance, parameters: Parameters, present: Index) -> None:
        self._whole, self._parameters, self._blocks = whole, parameters, whole.blocks(present)
        self._tables = whole.tables(parameters, np, whole.nearest)
        self._metric = whole.metric(parameters)
        self._scales = whole.profiles(parameters).take(present, axis=1)

    def __call__(self, factors: Array, noise: Array) -> VecchiaFactor:
        kernel = vecchia.noisy(self._tables, self._scales * factors, self._metric, noise)
        return VecchiaFactor(self._blocks, kernel)

    def pullback(self, factors: Array, slopes: Slopes) -> Parameters:
        whole, total = self._whole, Parameters()
        for k, (kernel, by_table, by_metric) in enumerate(
            zip(whole.kernels, *slopes.by_kernel, strict=True)
        ):
            by_logs = dict(zip(whole.axes, by_metric * self._metric[k], strict=True))
            total |= kernel.pullback(self._parameters, slopes.by_terms[k].sum(), by_table, by_logs)
        return total


class _Kriger:
    """Kriging of each new site from its own neighbours."""

    _last: tuple[Parameters, csr_array, Array] | None = None

    def __init__(self, whole: VecchiaCovariance, present: Index, new: Rows, chosen: Array) -> None:
        self.used: Index | slice
        self.used, self._place, self._blocks = whole.neighbourhoods(present).of(whole.locate(new))
        self._old, self._new = whole.at(whole.rows[present[self.used]]), whole.at(new)
        self._chosen = chosen[:, None]

    def _weights(self, parameters: Parameters) -> tuple[csr_array, Array]:
        if self._last is None or self._last[0] is not parameters:
            old = self._old.tabulated(parameters)
            new = vecchia.noisy(
                old.tables, self._chosen * self._new.profiles(parameters), old.metric
            )
            self._last = parameters, *vecchia.kriging_weights(self._blocks, self._place, old, new)
        return self._last[1:]

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        weights, variance = self._weights(parameters)
        return weights @ columns, variance

    @cached_property
    def _field(self) -> VecchiaField:
        return self._old.field_with(self._new.rows)

    def errors(self, parameters: Parameters) -> Draw:
        """Use Matheron's rule: a fresh field, less what would be kriged from its noisy values."""
        field, weights, old = self._field, self._weights(parameters)[0], len(self._old.rows)
        factors = list(
            map(field.factor, self._old.tables(parameters), self._old.metric(parameters))
        )
        profiles = self._old.profiles(parameters), self._chosen * self._new.profiles(parameters)
        scales, sd = np.hstack(profiles)[..., None], np.sqrt(self._old.noise(parameters))[:, None]

        def draw(count: int, rng: np.random.Generator) -> Array:
            pairs = zip(scales, factors, strict=True)
            fresh = np.sum([g * field.draw(factor, count, rng) for g, factor in pairs], axis=0)
            return (
                fresh[old:] - weights @ (fresh[:old] + sd * rng.standard_normal((old, count)))
            ).T

        return draw

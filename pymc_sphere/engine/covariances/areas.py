"""Kriging for areas: of weighted sums, or jointly at all their nodes. Only draws are wanted.

A sum is kriged as one row wherever that is affordable: from all the data, or from a window of them.
Otherwise its nodes are drawn, a few fields at a time. docs/methods/areas.md has the algebra.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from pymc_sphere._batches import batches
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.base import Draw, Kriger, Kriging
from pymc_sphere.engine.covariances.dense import DenseCovariance
from pymc_sphere.engine.covariances.full_scale import FullScale, summed_weights
from pymc_sphere.engine.covariances.matrices import matrix_of
from pymc_sphere.engine.covariances.vecchia import FreshFields, TabulatedVecchia, VecchiaCovariance
from pymc_sphere.engine.covariances.windows import WindowKriger, windows_of
from pymc_sphere.engine.kernel import MOST_KRIGED, KernelComponent, places_of
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Index, Parameters, Whitener
from pymc_sphere.sphere.sites import Array

#: Up to this many nodes are drawn by their exact covariance.
FEW_NODES = 1500
# Sums are kriged as rows if their own covariance takes at most so many pairs of nodes. A term
# without a table takes the second number of times as long.
_MOST_PAIRS, _UNTABLED = 2**29, 16
# The neighbours of a fresh field, and the floats that a batch of those may hold.
_NEIGHBORS, _BATCH = 32, 2**24
# At most this many kriging weights are held.
_MOST_WEIGHTS = 2**26


class AreaKriging(Kriging):
    """Another solver's predictions, for many nodes. Each factor is to serve about `draws`."""

    def __init__(self, inner: Any, draws: int) -> None:
        self.inner, self._draws, self.jitter = inner, draws, inner.jitter
        self.kernels, self.rows, self.source = inner.kernels, inner.rows, inner.source

    def factor(self, parameters: Parameters, present: Index) -> Whitener:
        """Return the other solver's."""
        return self.inner.factor(parameters, present)

    def _of_sums(self, present: Index, new: Rows, kernels: list[KernelComponent]) -> Kriger | None:
        """Return a kriger that the solver has for these sums, if it has one."""
        return None

    def kriger(self, present: Index, new: Rows, chosen: Collection[KernelComponent]) -> Kriger:
        """Prepare to predict the chosen terms. The variances that it returns may be zeros."""
        kernels = [kernel for kernel in self.kernels if kernel in chosen]
        few_sums = new.weights is not None and len(new) <= MOST_KRIGED
        if few_sums and (own := self._of_sums(present, new, kernels)):
            return own
        kind = _Simulated if _can_simulate(new, kernels) else _AtNodes
        return kind(self.inner, present, new, kernels, self._draws)


def _can_simulate(new: Rows, kernels: list[KernelComponent]) -> bool:
    return len(new.nodes) > FEW_NODES and all(kernel.tabulable for kernel in kernels)


class DenseAreas(AreaKriging):
    """The same for the dense solver, which kriges sums exactly."""

    _last: "tuple[Rows, _Covariances] | None" = None

    def _of_sums(self, present: Index, new: Rows, kernels: list[KernelComponent]) -> Kriger | None:
        times = len(np.unique(new.covariates.get("time", 0)))
        # Each pair of shapes is summed once for each lag between the times.
        shapes = new.distinct_shapes(())[0].matrix_of_weights.nnz
        most = _MOST_PAIRS if all(x.exact_table for x in kernels) else _MOST_PAIRS // _UNTABLED
        if min(shapes**2 * times, new.matrix_of_weights.nnz**2) > most:
            return None
        # Every pattern of gaps takes its part of the same covariances.
        if self._last is None or self._last[0] is not new:
            self._last = new, _Covariances(self.inner, kernels, new)
        return _Exact(self.inner, present, self._last[1])


class FullScaleAreas(AreaKriging):
    """The same for the full-scale approximation."""

    def _of_sums(self, present: Index, new: Rows, kernels: list[KernelComponent]) -> Kriger | None:
        if windows := windows_of(self.inner, present, new):
            return WindowKriger(self.inner, present, new, kernels, windows)
        if _can_simulate(new, kernels) and len(new) * len(present) <= _MOST_WEIGHTS:
            return _Weighted(self.inner, present, new, kernels, self._draws)
        return None


class _Covariances:
    """Those among some sums, and between them and all the old rows. The last ones are kept."""

    _last: tuple[bytes, Array, Array] | None = None

    def __init__(self, old: DenseCovariance, kernels: list[KernelComponent], new: Rows) -> None:
        self._old, self._new = DenseCovariance(kernels, old.rows), DenseCovariance(kernels, new)
        self._between = [matrix_of(kernel, old.rows).between(new) for kernel in kernels]
        self._names = [x.prefix + name for x in kernels for name in x.shaping]

    def __call__(self, parameters: Parameters) -> tuple[Array, Array]:
        key = b"".join(np.asarray(parameters[name]).tobytes() for name in self._names)
        if self._last is None or self._last[0] != key:
            count = len(self._new.rows)
            cross = np.zeros((count, len(self._old.rows)))
            for add, g in zip(self._between, self._old.profiles(parameters), strict=True):
                add(parameters, np.ones(count), g, cross)
            self._last = key, self._new.matrix(parameters), cross
        return self._last[1:]


class _Exact(Kriger):
    """Kriging of sums from every row that is present."""

    used: Index | slice = slice(None)

    def __init__(self, old: DenseCovariance, present: Index, covariances: _Covariances) -> None:
        self._old, self._present, self._covariances = old, present, covariances

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        prior, cross = self._covariances(parameters)
        both = np.hstack([columns, cross[:, self._present].T])
        whitened = self._old.factor(parameters, self._present).whiten(both)[0]
        white, cross = np.hsplit(whitened, [columns.shape[1]])
        self._left = prior - cross.T @ cross
        return cross.T @ white, self._left.diagonal().clip(0)

    def errors(self, parameters: Parameters) -> Draw:
        """Prepare to draw, for the parameters of the last call."""
        root = linalg.semidefinite_root(self._left)
        return lambda count, rng: rng.standard_normal((count, len(root))) @ root.T


class _AtNodes(Kriger):
    """Adds up the solver's own means and draws at the nodes."""

    def __init__(
        self, old: Kriging, present: Index, new: Rows, kernels: list[KernelComponent], draws: int
    ) -> None:
        self._old, self._present, self._new, self._kernels = old, present, new, kernels
        self._inner, self._draws = old.kriger(present, new.nodes, kernels), draws
        self.used = self._inner.used

    def means(self, parameters: Parameters, columns: Array) -> Array:
        runs = batches(columns.shape[1], len(self._new.nodes), _BATCH)
        each = (self._inner.means(parameters, columns[:, run]) for run in runs)
        return np.hstack([self._new.combine(means) for means in each])

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        return self.means(parameters, columns), np.zeros(len(self._new))

    def _fresh_errors(self, parameters: Parameters) -> Draw:
        draw = self._inner.errors(parameters)
        return lambda count, rng: self._new.combine(draw(count, rng), axis=1)

    def errors(self, parameters: Parameters) -> Draw:
        draw, stock = self._fresh_errors(parameters), np.empty((0, len(self._new)))
        each = len(self._new.nodes) + len(self._present)

        def from_stock(count: int, rng: np.random.Generator) -> Array:
            """Draw ahead, since a batch costs little more than one field."""
            nonlocal stock
            if (lacking := count - len(stock)) > 0:
                runs = batches(max(lacking, min(self._draws, _BATCH // each)), each, _BATCH)
                stock = np.vstack([stock, *(draw(run.stop - run.start, rng) for run in runs)])
            taken, stock = stock[:count], stock[count:]
            return taken

        return from_stock


class _Term(NamedTuple):
    """One term's field at its own places, its scale there, and the place of each point."""

    fields: FreshFields
    scale: Callable[[Parameters], Array]
    place: Index
    chosen: bool


class _Simulated(_AtNodes):
    """Draws by Matheron's rule: a fresh field, less what is kriged from its noisy values.

    Only the fresh field is Vecchia's, so the cost is linear in the nodes.
    """

    _ordered: list[_Term] | None = None

    @cached_property
    def _known(self) -> DenseCovariance:
        return DenseCovariance(self._old.kernels, self._old.rows[self._present])

    def _terms(self, parameters: Parameters) -> list[_Term]:
        """Choose each term's neighbours, by its length scales at these parameters."""
        known = self._known.rows.nodes
        points, terms = known.joined(self._new.nodes), []
        for kernel in self._old.kernels:
            places, place = places_of(points, [kernel])
            # The places of the data come first.
            order = np.argsort(~np.isin(np.arange(len(places)), place[: len(known)]), kind="stable")
            kind = TabulatedVecchia if kernel.tabulable else VecchiaCovariance
            whole = kind([kernel], places := places[order], neighbors=_NEIGHBORS)
            metric = kernel.metric(parameters)
            whole.stretch |= {
                axis: float(np.sqrt(weight / metric[""]))
                for axis, weight in metric.items()
                if axis not in ("", kernel.categories)
            }
            fields = FreshFields(whole, places, len(np.unique(place[: len(known)])))
            chosen = kernel in self._kernels
            terms.append(_Term(fields, whole.profiles, order.argsort()[place], chosen))
        return terms

    def _fresh_errors(self, parameters: Parameters) -> Draw:
        known, old = self._known, self._old
        noise = old.noise(parameters)[self._present] + old.jitter * known.variance(parameters)
        self._ordered = self._ordered or self._terms(parameters)
        terms = [(term.fields(parameters, term.scale(parameters)), term) for term in self._ordered]

        def draw(count: int, rng: np.random.Generator) -> Array:
            there, here = (np.zeros((len(x.nodes), count)) for x in (known.rows, self._new))
            for fresh, (_, _, place, chosen) in terms:
                field = fresh(count, rng).T
                there += field[place[: len(there)]]
                here += field[place[len(there) :]] if chosen else 0
            values = known.rows.combine(there)
            values += np.sqrt(noise)[:, None] * rng.standard_normal(values.shape)
            return (self._new.combine(here) - self.means(parameters, values[self.used])).T

        return draw


class _Weighted(_Simulated):
    """The same for a few sums of many values, whose kriging weights are found only once."""

    _last: tuple[Parameters, Array] | None = None

    def means(self, parameters: Parameters, columns: Array) -> Array:
        if self._last is None or self._last[0] is not parameters:
            where = cast(FullScale, self._old), self._present, self._new, self._kernels
            self._last = parameters, summed_weights(*where, parameters, columns)
        return self._last[1] @ columns

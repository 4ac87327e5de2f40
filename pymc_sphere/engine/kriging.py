"""Conditioning the terms on the data by kriging."""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from pymc_sphere._batches import chunks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import BasisMatrix
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component
from pymc_sphere.engine.covariances.base import Kriger, Kriging
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.prediction import NormalPart, NormalParts
from pymc_sphere.engine.treatments import FIELD
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.low_rank import shares
from pymc_sphere.solvers.regression import Group, Index, Parameters, count_of, less_mean, one_set
from pymc_sphere.sphere.sites import Array

# The coefficients' posteriors are kept between lots of rows, if they hold at most so many floats.
_MOST_KEPT = 2**27


def _chosen(model: BoundModel, terms: list[str]) -> list[Component]:
    return [part for name, part in model.components.items() if name in terms]


def _kriged(
    kriger: Kriger, at: Parameters, replicates: Index, mean: Array, variance: Array
) -> NormalPart:
    """Return the kernel terms' part. Its errors are factored only if they are drawn."""
    errors = cache(partial(kriger.errors, at))

    def draw(count: int, rng: np.random.Generator) -> Array:
        return errors()(count * len(replicates), rng).reshape(count, len(replicates), -1)

    return NormalPart(replicates, mean, variance, draw)


class FieldKriging:
    """Kriges the kernel terms from their sum at the data's places, which each set holds.

    Each `run` of sets is kriged with the parameters of its first, so that they share one factor.
    """

    separable = False

    def __init__(self, model: BoundModel, sets: Parameters, covariance: Kriging, run: int) -> None:
        self._model, self._sets, self._covariance, self._run = model, sets, covariance, run
        self.width = covariance.width + 8 * model.bases.rank + run

    def condition(self, rows: Rows, terms: list[str], joint: bool) -> NormalParts:
        """Prepare for the named terms at some rows."""
        if not (chosen := [x for x in self._model.kernels if x in _chosen(self._model, terms)]):
            return lambda k: iter(())
        kriger = self._covariance.kriger(np.arange(len(self._covariance.rows)), rows, chosen)

        @lru_cache(maxsize=1)
        def of_run(first: int) -> tuple[Array, NormalPart]:
            at, fields = one_set(self._sets, first), self._sets[FIELD][first : first + self._run]
            means, variance = kriger(at, fields.reshape(-1, fields.shape[-1]).T[kriger.used])
            means = means.T.reshape(len(fields), -1, len(rows))
            return means, _kriged(kriger, at, np.arange(means.shape[1]), means[0], variance)

        def normals(k: int) -> Iterator[NormalPart]:
            means, part = of_run(k - k % self._run)
            yield part._replace(mean=means[k % self._run])

        return normals


class _Series(NamedTuple):
    """Some replicates' M c is root (centre + noise - pull u), where u is the error of `beta`."""

    root: Array
    centre: Array
    pull: Array


def _through(matrix: Array, replicates: int, count: int, rng: np.random.Generator) -> Array:
    return np.tensordot(rng.standard_normal((count, replicates, matrix.shape[1])), matrix, (2, 1))


class DataKriging:
    """Conditions every term on data with normal noise.

    Given the basis terms' coefficients, the kernel terms are kriged from what those leave of the
    data. That is linear in the coefficients, whose own posterior is normal. `mean_factor` is a
    square root of the covariance of an estimated `beta`, which makes this universal kriging.
    """

    def __init__(
        self, model: BoundModel, sets: Parameters, covariance: Kriging, mean_factor: Array
    ) -> None:
        self._model, self._sets, self._covariance = model, sets, covariance
        self._data = model.regression(apart=bool(model.source.mixing))
        self._mean_factor, self.separable = mean_factor, not model.kernels
        self.width = covariance.width + 4 * (len(mean_factor) + model.bases.rank)
        roots = len(model.data.values) if model.mixing else len(self._data.groups)
        self._keep = (
            count_of(sets) == 1 or count_of(sets) * roots * model.bases.rank**2 <= _MOST_KEPT
        )
        self._kept: dict[tuple[int, Group], list[_Series]] = {}

    def _columns(self, parameters: Parameters, group: Group, used: Index | slice) -> Array:
        """Return each replicate's residuals, and then the mean's response to u."""
        columns, count = group.columns[used], len(group.replicates)
        residuals = less_mean(columns, parameters["beta"] - self._data.rough)
        return np.hstack([residuals, columns[:, count:] @ self._mean_factor])

    def _coefficients(self, parameters: Parameters, group: Group) -> list[_Series]:
        """Return the coefficients' posterior for each row of weights."""
        bases, columns = self._model.bases, self._columns(parameters, group, slice(None))
        rank, width, count = bases.rank, columns.shape[1], len(group.replicates)
        if not rank:
            return [_Series(np.empty((0, 0)), np.empty((0, count)), np.empty((0, width - count)))]
        upper, top = np.zeros((rank, rank)), np.zeros((rank, width))
        # Under noise alone the rows are independent, and are read a block at a time.
        for part in chunks(len(columns), 2 * rank) if self.separable else [slice(None)]:
            present = group.present[part]
            both = BasisMatrix(bases, self._model.rows[present])(parameters, columns[part])
            whitened = self._covariance.factor(parameters, present).whiten(both)[0]
            upper, top = linalg.absorb(upper, top, whitened[:, width:], whitened[:, :width])
        prior, spreads, series = bases.prior(), bases.spreads(parameters, group.replicates), []
        for row, (each, own) in enumerate(shares(top, count, spreads)):
            root = np.tril(prior.root(spreads, row))
            factor, centres = linalg.absorb(np.eye(rank), np.zeros(own.shape), upper @ root, own)
            series.append(_Series(linalg.whiten(factor.T, root.T).T, *np.hsplit(centres, [each])))
        return series

    def _of_group(
        self, group: Group, rows: Rows, chosen: list, mean: Array, new: BasisMatrix
    ) -> Callable:
        """Prepare to yield one group's normal parts. `mean` is the mean's response to u."""
        model, count, kriger = self._model, len(group.replicates), None
        if any(kernel in chosen for kernel in model.kernels):
            kriger = self._covariance.kriger(group.present, rows, chosen)
            old = BasisMatrix(model.bases, model.rows[group.present[kriger.used]])

        def normals(k: int, every: Parameters) -> Iterator[NormalPart]:
            at = group.own(every)
            series = self._kept.get((k, group)) or self._coefficients(at, group)
            if self._keep:
                self._kept[k, group] = series
            design, loading = new(at), mean
            if kriger is not None:
                kriged, variance = kriger(at, old(at, self._columns(at, group, kriger.used)))
                field, of_mean, of_design = np.hsplit(kriged, [count, count + mean.shape[1]])
                loading, design = loading - of_mean, design - of_design
                yield _kriged(kriger, at, group.replicates, field.T, variance)
            for own, (root, centre, pull) in zip(
                np.split(group.replicates, len(series)), series, strict=True
            ):
                spread = design @ root
                moments = (spread @ centre).T, np.vecdot(spread, spread)
                yield NormalPart(
                    own, *moments, partial(_through, spread, len(own)), loading - spread @ pull
                )

        return normals

    def condition(self, rows: Rows, terms: list[str], joint: bool) -> NormalParts:
        """Prepare for the named terms at some rows."""
        model, chosen = self._model, _chosen(self._model, terms)
        mean = model.mean.basis(rows) @ self._mean_factor * (MEAN in terms)
        new = BasisMatrix(model.bases, rows, chosen)
        groups = [self._of_group(group, rows, chosen, mean, new) for group in self._data.groups]

        def normals(k: int) -> Iterator[NormalPart]:
            at = one_set(self._sets, k)
            return (normal for group in groups for normal in group(k, at))

        return normals

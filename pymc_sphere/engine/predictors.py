"""Predictive distributions of the field without noise, as mixtures over sets of parameters."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pymc_sphere._progress import track
from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.engine.basis import BasisMatrix
from pymc_sphere.engine.covariances.base import Kriger
from pymc_sphere.engine.sum import Sum
from pymc_sphere.fits.parts import MEAN, chunks
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.low_rank import shares
from pymc_sphere.solvers.regression import Group, Index, Parameters, less_mean, one_set
from pymc_sphere.sphere.sites import Array
from pymc_sphere.sphere.syntheses import Syntheses

# The coefficients' posteriors are kept between lots of sites, if they hold at most so many floats.
_MOST_KEPT = 2**27


class SampledPredictor:
    """Terms whose coefficients were sampled. Each posterior draw is a component of variance 0."""

    def __init__(self, model: Sum, data: Observations, sets: Parameters) -> None:
        self._model, self.sets, self._shape = model, sets, (len(sets["tau"]), len(data.values))
        self._fields = {
            name: part.fields(sets[part.prefix + "c"].reshape(-1, part.size))
            for name, part in zip(model.names, model.bases, strict=True)
        }
        self.width = max(model.bases.rank, len(sets["tau"]))
        # A term that is a harmonic series can carry the mean's harmonics at no cost.
        self._harmonics = model.mean.harmonics(sets["beta"]).repeat(len(data.values), axis=1)
        self._with_mean: dict[str, Syntheses | None] = {}

    def _carrier(self, name: str) -> Syntheses | None:
        if name not in self._with_mean and isinstance(fields := self._fields[name], Syntheses):
            self._with_mean[name] = fields.plus(self._harmonics)
        return self._with_mean.get(name)

    def moments(self, rows: Rows, terms: list[str]) -> tuple[Array, float]:
        """Return each draw's field, and a variance of zero."""
        return self.by_runs(rows, terms)(slice(0, len(rows)))

    def by_runs(self, rows: Rows, terms: list[str]) -> Callable[[slice], tuple[Array, float]]:
        """Prepare to give the moments at any run of these points."""
        parts, carried = [], 0
        for name in filter(terms.__contains__, self._fields):
            fields, scale = self._fields[name], self._model.components[name].scale(rows)
            if MEAN in terms and scale.constant and not carried and (both := self._carrier(name)):
                fields, carried = both, len(self._harmonics)
            parts.append((fields(rows.sites), scale))
        basis = self._model.mean.basis(rows)[:, carried:]
        beta = np.ascontiguousarray(self.sets["beta"].T[carried:])

        def moments(run: slice) -> tuple[Array, float]:
            total = None
            for fields, scale in parts:
                field = fields(run).reshape(*self._shape, -1)
                if not scale.constant:
                    field *= np.exp(scale.basis[run] @ self.sets[scale.name].T).T[:, None]
                total = field if total is None else np.add(total, field, out=total)
            total = np.zeros((*self._shape, run.stop - run.start)) if total is None else total
            if MEAN in terms and basis.size:
                total += np.dot(basis[run], beta).T[:, None]
            return total, 0.0

        return moments

    def draw(
        self, rows: Rows, terms: list[str], counts: Array, rng: np.random.Generator, show: bool
    ) -> Array:
        """Return each draw's field."""
        draws = np.empty((*self._shape, len(rows)))
        for part in track(chunks(len(rows), self.width * draws.shape[1]), "Predicting", show):
            draws[..., part] = self.moments(rows[part], terms)[0]
        return draws


class _Series(NamedTuple):
    """Some replicates' M c is root (centre + noise - pull u), where u moves the mean's terms."""

    root: Array
    centre: Array
    pull: Array


class _Request(NamedTuple):
    """The chosen terms at new points."""

    mean: Array
    matrix: BasisMatrix
    #: For each group, its kriger and the basis terms at the sites that it reads.
    krigers: list[tuple[Kriger, BasisMatrix] | None]


class _Normal(NamedTuple):
    """Some replicates' field is mean + own noise + shared u, plus the error of kriging."""

    replicates: Index
    mean: Array
    own: Array
    shared: Array
    kriging_variance: Array | float


class KrigingPredictor:
    """Terms that are Gaussian given each set of parameters and mixing weights.

    Given the basis terms' coefficients, the rest is kriged from what they leave of the data. That
    is linear in the coefficients, whose own posterior is normal. With `mean_factor`, a square root
    of the covariance of `beta`, this is universal kriging.
    """

    def __init__(
        self, model: Sum, data: Observations, sets: Parameters, mean_factor: Array | None
    ) -> None:
        self._model, self.sets, self._rows = model, sets, data.rows
        self._data, self._covariance = model.regression(data), model.kriging_covariance(data)
        count, terms = sets["beta"].shape
        self._mean_factor = np.empty((terms, 0)) if mean_factor is None else mean_factor
        self.width = self._covariance.width + 4 * (count + terms + model.bases.rank)
        roots = len(data.values) if model.mixing else len(self._data.groups)
        self._keep = count == 1 or count * roots * model.bases.rank**2 <= _MOST_KEPT
        self._kept: dict[tuple[int, int], list[_Series]] = {}

    def _columns(self, parameters: Parameters, group: Group, used: Index | slice) -> Array:
        """Return each replicate's residuals, and then the mean's response to u."""
        columns, count = group.columns[used], len(group.replicates)
        residuals = less_mean(columns, parameters["beta"] - self._data.rough)
        return np.hstack([residuals, columns[:, count:] @ self._mean_factor])

    def _condition(self, parameters: Parameters, group: Group) -> list[_Series]:
        """Return the coefficients' posterior for each row of weights."""
        bases, columns = self._model.bases, self._columns(parameters, group, slice(None))
        rank, width, count = bases.rank, columns.shape[1], len(group.replicates)
        if not rank:
            return [_Series(np.empty((0, 0)), np.empty((0, count)), np.empty((0, width - count)))]
        upper, top = np.zeros((rank, rank)), np.zeros((rank, width))
        # Under noise alone the sites are independent, and are read a block at a time.
        for part in [slice(None)] if self._model.kernels else chunks(len(columns), 2 * rank):
            present = group.present[part]
            both = BasisMatrix(bases, self._rows[present])(parameters, columns[part])
            whitened = self._covariance.factor(parameters, present).whiten(both)[0]
            upper, top = linalg.absorb(upper, top, whitened[:, width:], whitened[:, :width])
        prior, spreads, series = bases.prior(), bases.spreads(parameters, group.replicates), []
        for row, (each, own) in enumerate(shares(top, count, spreads)):
            root = np.tril(prior.root(spreads, row))
            factor, centres = linalg.absorb(np.eye(rank), np.zeros(own.shape), upper @ root, own)
            series.append(_Series(linalg.whiten(factor.T, root.T).T, *np.hsplit(centres, [each])))
        return series

    def _request(self, rows: Rows, terms: list[str]) -> _Request:
        model, krigers = self._model, list[Any]([None] * len(self._data.groups))
        chosen = [part for name, part in model.components.items() if name in terms]
        if any(kernel in chosen for kernel in model.kernels):
            for k, group in enumerate(self._data.groups):
                kriger = self._covariance.kriger(group.present, rows, chosen)
                krigers[k] = (
                    kriger,
                    BasisMatrix(model.bases, self._rows[group.present[kriger.used]]),
                )
        mean = model.mean.basis(rows) * (MEAN in terms)
        return _Request(mean, BasisMatrix(model.bases, rows, chosen), krigers)

    def _normals(
        self, request: _Request, key: tuple[int, int], at: Parameters
    ) -> Iterator[_Normal]:
        """Yield the predictions of one set, `at`, and one group, which `key` numbers."""
        group, kriging = self._data.groups[key[1]], request.krigers[key[1]]
        series = self._kept.get(key) or self._condition(at, group)
        if self._keep:
            self._kept[key] = series
        count, design, shared = (
            len(group.replicates),
            request.matrix(at),
            request.mean @ self._mean_factor,
        )
        means, variance = np.tile(request.mean @ at["beta"], (count, 1)), np.zeros(1)
        if kriging is not None:
            kriger, old = kriging
            kriged, variance = kriger(at, old(at, self._columns(at, group, kriger.used)))
            field, of_mean, of_design = np.hsplit(kriged, [count, count + shared.shape[1]])
            means, shared, design = means + field.T, shared - of_mean, design - of_design
        for rows, (root, centre, pull) in zip(
            np.split(np.arange(count), len(series)), series, strict=True
        ):
            own = design @ root
            mean = means[rows] + (own @ centre).T
            yield _Normal(group.replicates[rows], mean, own, shared - own @ pull, variance)

    def moments(self, rows: Rows, terms: list[str]) -> tuple[Array, Array]:
        """Return the kriging means and variances."""
        request, shape = (
            self._request(rows, terms),
            (len(self.sets["tau"]), len(self._data.values)),
        )
        means, variances = np.empty((2, *shape, len(rows)))
        for k in range(len(means)):
            at = one_set(self.sets, k)
            for j, group in enumerate(self._data.groups):
                for span, mean, own, shared, variance in self._normals(
                    request, (k, j), group.own(at)
                ):
                    means[k, span] = mean
                    variances[k, span] = variance + np.vecdot(own, own) + np.vecdot(shared, shared)
        return means, variances

    def draw(
        self, rows: Rows, terms: list[str], counts: Array, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw jointly."""
        draws = np.empty((int(counts.sum()), len(self._data.values), len(rows)))
        runs, seeds = (
            np.split(draws, counts.cumsum()[:-1].tolist()),
            rng.integers(2**63, size=len(counts)),
        )
        # Without kernel terms, lots of sites are tied only by the normals that a seed gives again.
        parts = [slice(None)] if self._model.kernels else chunks(len(rows), self.width)
        for part in track(parts, "Predicting", show and len(parts) > 1):
            request = self._request(rows[part], terms)
            for k in track(range(len(counts)), "Predicting", show and len(parts) == 1):
                self._draw_set(request, k, runs[k][..., part], np.random.default_rng(seeds[k]))
        return draws

    def _draw_set(self, request: _Request, k: int, into: Array, rng: np.random.Generator) -> None:
        every, (count, _, sites) = one_set(self.sets, k), into.shape
        shift = rng.standard_normal((count, 1, self._mean_factor.shape[1]))
        for j, (group, kriging) in enumerate(zip(self._data.groups, request.krigers, strict=True)):
            at = group.own(every)
            for rows, mean, own, shared, _ in self._normals(request, (k, j), at):
                noise = rng.standard_normal((count, len(rows), own.shape[1]))
                for run in chunks(count, len(rows) * sites):
                    deviation = np.tensordot(noise[run], own, (2, 1))
                    into[run, rows] = mean + deviation + shift[run] @ shared.T
            if kriging is not None:
                errors, rows = kriging[0].errors(at), group.replicates
                for run in chunks(count, len(rows) * (sites + len(group.present))):
                    drawn = errors((run.stop - run.start) * len(rows), rng)
                    into[run, rows] += drawn.reshape(-1, len(rows), sites)

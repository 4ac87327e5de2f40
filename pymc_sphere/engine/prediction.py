"""Prediction: the link at any rows, given each set of parameters and the data.

Given a set, the link is what that set determines, plus independent normal parts. Summaries add up
the parts' variances, and joint draws add up their draws, so the two cannot disagree.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from typing import NamedTuple, Protocol

import numpy as np

from pymc_sphere._batches import chunks
from pymc_sphere._progress import track
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import Fields
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.families.hurdle import joined
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.mixtures import Mixture, Predictive
from pymc_sphere.solvers.regression import Index, Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

# What a set determines is summed a few rows at a time, so this many lots can be taken as one.
_STREAMED = 6


class NormalPart(NamedTuple):
    """One normal part of the link, in some replicates."""

    replicates: Index
    #: These broadcast to the shape (replicate, row).
    mean: Array | float
    variance: Array | float
    #: Draws a number of deviations from the mean, with shape (count, replicate, row).
    draw: Callable[[int, np.random.Generator], Array]
    #: What the error of an estimated `beta` adds, for each of some standard normals that all the
    #: replicates share. The shape is (row, normal).
    loading: Array | None = None


class Drawn(NamedTuple):
    """One set of parameters, and draws of the link with shape (draw, replicate, row)."""

    parameters: Parameters
    links: Array


#: Takes the number of a set to the normal parts that it gives.
NormalParts = Callable[[int], Iterator[NormalPart]]


class Conditioner(Protocol):
    """Conditions some of the terms on the data."""

    #: The number of floats that one new row works with, for each replicate.
    width: int
    #: Whether rows can be drawn a lot at a time, by giving each lot the same random numbers.
    separable: bool

    def condition(self, rows: Rows, terms: list[str], joint: bool) -> NormalParts:
        """Prepare for the named terms at some rows. For `joint` draws, variances are not read."""


class Predictor:
    """The sum of any terms at any rows, as an equal mixture of normals: one for each set."""

    def __init__(
        self,
        model: BoundModel,
        sets: Parameters,
        conditioners: Sequence[Conditioner],
        owners: Index | None = None,
    ) -> None:
        """Take the `sets`, and conditioners for the terms whose coefficients they lack.

        If the sets were thinned, `owners` gives the one that stands for each of the original ones.
        """
        self.owners = np.arange(count_of(sets)) if owners is None else owners
        self.model, self.sets, self._conditioners = model, sets, conditioners
        self._shape = count_of(sets), len(model.data.values)
        names = {part: name for name, part in model.components.items()}
        self._sampled = {
            names[part]: (part, part.fields(sets))
            for part in model.bases
            if part.prefix + "c" in sets
        }
        self.every_term, self._presence = [MEAN, *model.names], tuple["Predictor", ...]()
        self._with_mean: dict[str, Fields | None] = {}
        #: The number of floats that predicting one row works with, for each replicate.
        self.width = sum(x.width + 4 * count_of(sets) for x in conditioners) or (
            max(model.bases.rank, count_of(sets)) // _STREAMED + 1
        )

    def after(self, presence: "Predictor") -> "Predictor":
        """Return the same predictor, as that of a hurdle model's amounts."""
        both = copy(self)
        both._presence, both.width = (presence,), self.width + presence.width
        return both

    @property
    def parts(self) -> tuple["Predictor", ...]:
        """The predictors of all the model's links. This one is the last."""
        return *self._presence, self

    def observed(self, links: Sequence[Mixture], rows: Rows, noise: bool) -> Predictive:
        """Take each part's link to the distribution of new values, or of their expected value."""
        laws = [
            part.model.source.predictive(link, part.sets, rows, noise and part is self)
            for part, link in zip(self.parts, links, strict=True)
        ]
        return joined(laws, noise)

    def counts(self, size: int) -> tuple[Index, Index]:
        """Share some draws among the sets. Return how many each makes, and their order.

        Draws come set by set. The order puts each at the posterior draw that its set stands for.
        """
        owners = self.owners[np.arange(size) * len(self.owners) // size]
        return np.bincount(owners), np.argsort(np.argsort(owners, kind="stable"))

    def _carrier(self, name: str) -> Fields | None:
        """Return a term's fields with the mean's harmonics, which a series carries at no cost."""
        if name not in self._with_mean:
            series = self.model.mean.harmonics(self.sets["beta"]).repeat(self._shape[1], axis=1)
            self._with_mean[name] = self._sampled[name][0].with_harmonics(self.sets, series)
        return self._with_mean[name]

    def _determined(self, rows: Rows, terms: list[str]) -> Callable[[slice], Array]:
        """Prepare to give the mean plus the sampled terms, at any run of the rows."""
        if rows.weights is not None:
            whole = self._determined_sums(rows, terms)
            return lambda run: whole[..., run]
        parts, carried = [], 0
        for name in filter(terms.__contains__, self._sampled):
            part, fields = self._sampled[name]
            scale = part.scale(rows)
            if MEAN in terms and scale.constant and not carried and (both := self._carrier(name)):
                fields, carried = both, len(self.model.mean.harmonics(self.sets["beta"][:1]))
            parts.append((fields(rows), scale))
        basis = self.model.mean.basis(rows)[:, carried:]
        beta = np.ascontiguousarray(self.sets["beta"].T[carried:])

        def values(run: slice) -> Array:
            total = None
            for fields, scale in parts:
                field = fields(run).reshape(*self._shape, -1)
                if not scale.constant:
                    field *= np.atleast_2d(scale[run](self.sets))[:, None]
                total = field if total is None else np.add(total, field, out=total)
            total = np.zeros((*self._shape, run.stop - run.start)) if total is None else total
            if MEAN in terms and basis.size:
                total += np.dot(basis[run], beta).T[:, None]
            if MEAN in terms and self.model.mean.sparse:
                total += self.model.mean.of_sparse(rows[run])(self.sets)[:, None]
            return total

        return values

    def _determined_sums(self, rows: Rows, terms: list[str]) -> Array:
        """Return the same at weighted sums. Only a sampled term is evaluated at their nodes."""
        total = np.zeros((*self._shape, len(rows)))
        if MEAN in terms:
            total += self.model.mean.at(rows)(self.sets)[:, None]
        for name in filter(terms.__contains__, self._sampled):
            own, which = rows.distinct_shapes(self._sampled[name][0].covariates)
            weights, sums = own.matrix_of_weights.tocsc(), 0
            for lot in chunks(len(own.nodes), max(self.model.bases.rank, total[..., 0].size)):
                values = self._determined(own.nodes[lot], [name])(slice(0, lot.stop - lot.start))
                sums += values.reshape(-1, values.shape[-1]) @ weights[:, lot].T
            total += np.reshape(sums, (*self._shape, -1))[..., which]
        return total

    def by_runs(self, rows: Rows, terms: list[str]) -> Callable[[slice], Mixture]:
        """Prepare to give the mixture at any run of these rows, from any thread."""
        if (nodes := self.model.source.link_rows(rows)) is not rows:
            # A pooled link is not normal, so a seeded draw from each set stands for it.
            ones, rng = np.ones(count_of(self.sets), int), np.random.default_rng(0)
            pooled = self.model.source.pool(self.draw(nodes, terms, ones, rng, False), rows)
            return lambda run: Mixture(pooled[..., run], 0.0)
        determined = self._determined(rows, terms)
        if not self._conditioners:
            return lambda run: Mixture(determined(run), 0.0)
        means = determined(slice(0, len(rows)))
        variances = np.zeros(means.shape)
        for conditioner in self._conditioners:
            normals = conditioner.condition(rows, terms, joint=False)
            for k in range(len(means)):
                for replicates, mean, variance, _, loading in normals(k):
                    means[k, replicates] += mean
                    variances[k, replicates] += variance
                    if loading is not None:
                        variances[k, replicates] += np.vecdot(loading, loading)
        return lambda run: Mixture(means[..., run], variances[..., run])

    def moments(self, rows: Rows, terms: list[str]) -> Mixture:
        """Return each component's mean and variance, with shape (set, replicate, row)."""
        return self.by_runs(rows, terms)(slice(0, len(rows)))

    def draw(
        self, rows: Rows, terms: list[str], counts: Index, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw `counts[k]` times from component k, with shape (draw, replicate, row)."""
        draws = np.empty((int(counts.sum()), self._shape[1], len(rows)))
        for lot in chunks(len(rows), max(self.model.bases.rank, len(draws)) * self._shape[1]):
            values = self._determined(rows[lot], terms)(slice(0, lot.stop - lot.start))
            draws[..., lot] = values.repeat(counts, axis=0)
        runs = np.split(draws, counts.cumsum()[:-1].tolist()) if self._conditioners else []
        for conditioner in self._conditioners:
            seeds = rng.integers(2**63, size=len(counts))
            # The size of a run may not depend on a lot's, or lots would get other random numbers.
            lots = chunks(len(rows), self.width)
            each = len(self.model.rows) + self.model.bases.rank
            if not conditioner.separable:
                lots, each = [slice(None)], each + len(rows)
            for lot in track(lots, "Predicting", show and len(lots) > 1):
                normals = conditioner.condition(rows[lot], terms, joint=True)
                for k in track(range(len(counts)), "Predicting", show and len(lots) == 1):
                    self._add(normals(k), runs[k][..., lot], each, np.random.default_rng(seeds[k]))
        return draws

    def stream(self, rows: Rows, counts: Index, rng: np.random.Generator) -> Iterator[Drawn]:
        """Yield the same draws of every term, a few at a time, so that none need be kept."""
        terms, size = self.every_term, len(rows) * self._shape[1]
        normals = [x.condition(rows, terms, joint=True) for x in self._conditioners]
        for lot in chunks(len(counts), 2 * size):
            few = Predictor(self.model, one_set(self.sets, lot), [])
            determined = few.draw(rows, terms, np.ones(lot.stop - lot.start, int), rng, False)
            for k, centre in enumerate(determined, lot.start):
                parts = [list(own(k)) for own in normals] if counts[k] else []
                for run in chunks(counts[k], 2 * size):
                    draws = np.tile(centre, (run.stop - run.start, 1, 1))
                    for own in parts:
                        self._add(iter(own), draws, len(rows), rng)
                    yield Drawn(one_set(self.sets, k), draws)

    def _add(
        self, normals: Iterator[NormalPart], into: Array, each: int, rng: np.random.Generator
    ) -> None:
        """Add a draw of each normal part to one set's draws, of `each` floats' work."""
        shared = rng.standard_normal((len(into), 1, self.sets["beta"].shape[1]))
        for replicates, mean, _, draw, loading in normals:
            for run in chunks(len(into), len(replicates) * each):
                into[run, replicates] += mean + draw(run.stop - run.start, rng)
                if loading is not None:
                    into[run, replicates] += shared[run, :, : loading.shape[1]] @ loading.T

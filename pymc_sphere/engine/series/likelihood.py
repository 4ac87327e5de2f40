"""The likelihood of basis terms that change in time or last, by the Kalman filter.

The state holds every block's M c. A lasting term's never decays, and is new only at the start.
"""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pymc_sphere._batches import chunks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import Bases
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.series.placed import rows_of
from pymc_sphere.solvers import linalg, timeline
from pymc_sphere.solvers.kalman import Gauge, KalmanFactor, condense
from pymc_sphere.solvers.low_rank import Gram, Spread, variances
from pymc_sphere.solvers.regression import (
    Index,
    Likelihood,
    Parameters,
    Regression,
    Solved,
    less_mean,
)
from pymc_sphere.sphere.sites import Array


class Stage(NamedTuple):
    """One block's innovations at one knot: where they lie in the state and among all, and M."""

    step: int
    rows: slice
    columns: slice
    matrix: Array
    gram: Gram


class Condensed(NamedTuple):
    """The data at each knot. The moments are those of the surplus, which is noise alone."""

    gauges: list[Gauge]
    columns: list[Array]
    moments: Array
    surplus: int
    log_determinant: float


class StateRows:
    """The chosen terms' G F at some rows, with a column for each entry of the state."""

    def __init__(self, model: "SeriesLikelihood", rows: Rows, chosen: Collection | None) -> None:
        self._model, self._times = model, rows.column("time")
        self._prepare(rows)
        self._chosen = [chosen is None or part in chosen for part in model.bases]
        #: The rows that come before each knot, and after the last.
        self.intervals = dict(timeline.groups(model.knots.searchsorted(self._times)))

    def _prepare(self, rows: Rows) -> None:
        self._rows = [rows_of(layer, rows) for layer in self._model.layers]
        self._scales = [part.scale(rows) for part in self._model.bases]

    def profiles(self, parameters: Parameters) -> Array:
        """Return each term's g, with shape (term, point)."""
        pairs = zip(self._scales, self._chosen, strict=True)
        return np.array([scale(parameters) * np.full(len(self._times), x) for scale, x in pairs])

    def functions(self, profiles: Array, index: Index) -> Array:
        """Return the terms' G F side by side, at some of the rows."""
        pairs = zip(profiles, self._rows, strict=True)
        return np.hstack([g[index, None] * rows(index) for g, rows in pairs])

    def __call__(self, parameters: Parameters, profiles: Array, index: Index) -> list[Array]:
        """Return the weights, at rows of one interval, of the state before and of the next u."""
        model, (times, which) = self._model, np.unique(self._times[index], return_inverse=True)
        pairs = zip(model.bases, model.levels, strict=True)
        weights = [part.bridge(parameters, model.knots, times)[..., own] for part, own in pairs]
        rows = self.functions(profiles, index)[:, model.sums.indices]
        return [rows * (x[which] if len(x) > 1 else x) for x in np.concatenate(weights, axis=-1)]


class SummedStateRows(StateRows):
    """The same at weighted sums, where G cannot be taken apart from F."""

    def _prepare(self, rows: Rows) -> None:
        self._functions = [part.functions(rows) for part in self._model.bases]

    def profiles(self, parameters: Parameters) -> Array:
        """Return the whole of G F, transposed."""
        pairs = zip(self._functions, self._chosen, strict=True)
        return np.hstack([functions(parameters) * chosen for functions, chosen in pairs]).T

    def functions(self, profiles: Array, index: Index) -> Array:
        """Return some of its rows."""
        return profiles[:, index].T


class SeriesLikelihood(Likelihood):
    """The likelihood given any mixing weights. Replicates are only columns to solve with."""

    def __init__(
        self, data: Regression, bases: Bases, rows: Rows, source: Source, uneven: Sequence[str]
    ) -> None:
        """`uneven` names the parameters that change the noise other than by a common factor."""
        self.data, self.bases, self._points, self._source = data, bases, rows, source
        self.knots = np.unique(rows.column("time"))
        self.layers = [part.layer for part in bases]
        #: For each term, the block of each of its entries in the state.
        self.levels = [
            np.repeat(range(len(x.blocks)), [len(block.matrix) for block in x.blocks])
            for x in self.layers
        ]
        self.stages, self.sizes, columns = list[Stage](), list[int](), list[int]()
        functions = across = 0
        for part, layer in zip(bases, self.layers, strict=True):
            places, start = [], len(columns)
            for span, _, _ in layer.blocks:
                places.append(slice(len(columns), len(columns) + span.stop - span.start))
                columns += range(functions + span.start, functions + span.stop)
            for k, ((_, own, matrix), gram) in enumerate(zip(part.blocks, part.grams, strict=True)):
                step, level = divmod(k, len(places))
                own = slice(across + own.start, across + own.stop)
                self.stages.append(Stage(step, places[level], own, matrix, gram))
            self.sizes.append(len(columns) - start)
            functions, across = functions + layer.rank, across + part.size
        #: Its transpose adds up the entries of the state that share a column of F.
        self.sums = csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)))
        self._rows = StateRows(self, rows, None)
        #: The parameters on which `condensed` depends.
        self._condensed_by = [*(part.prefix + "eta" for part in bases), *uneven]
        self._condensed: tuple[bytes, Condensed] | None = None
        self._grams: dict[tuple[int, bytes], Array] = {}

    def noise(self, parameters: Parameters) -> tuple[float, Array]:
        """Return the noise's sd as τ times a factor for each point, which is 1 if it can be."""
        sd = self._source.noise_sd(parameters, self._points)
        return (float(sd[0]), np.ones(1)) if len(sd) == 1 else (1.0, sd)

    def condensed(self, parameters: Parameters, columns: Array | None = None) -> Condensed:
        """Cut down each time's data. For the data's own columns, the last result is kept."""
        relative = self.noise(parameters)[1]
        key = b"".join(x.tobytes() for x in [relative, *self._etas(parameters)])
        if columns is None and self._condensed and self._condensed[0] == key:
            return self._condensed[1]
        group, steps = self.data.groups[0], list(self._rows.intervals.values())
        own = (group.columns if columns is None else columns) / relative[:, None]
        profiles, alike = self._rows.profiles(parameters) / relative, dict[bytes, list[int]]()
        for t, index in enumerate(steps):
            shape = self._points.places[1][index].tobytes() + profiles[:, index].tobytes()
            alike.setdefault(shape, []).append(t)
        gauges, cut, sums = {}, {}, self.sums.T.tocsr()
        for times in alike.values():
            functions = self._rows.functions(profiles, steps[times[0]])
            gauge, new, left = condense(functions, sums, np.hstack([own[steps[t]] for t in times]))
            for t, x, rest in zip(
                times, *(np.hsplit(y, len(times)) for y in (new, left)), strict=True
            ):
                gauges[t], cut[t], own[steps[t]] = gauge, x, rest
        order = range(len(steps))
        result = Condensed(
            [gauges[t] for t in order],
            [cut[t] for t in order],
            group.moments(own, None if columns is None else own.shape[1]),
            len(own) - sum(map(len, cut.values())),
            2 * np.log(relative).sum(),
        )
        if columns is None:
            self._condensed = key, result
        return result

    def _etas(self, parameters: Parameters) -> list[Array]:
        return [np.asarray(parameters[part.prefix + "eta"]) for part in self.bases]

    def grams(self, spreads: list[Spread]) -> list[Array]:
        """Return each stage's M diag(weights) M'. Those of the last weights are kept."""
        old, self._grams, found = self._grams, {}, []
        for stage, (_, weights) in zip(self.stages, spreads, strict=True):
            if (key := (stage.rows.start, weights.tobytes())) not in self._grams:
                self._grams[key] = old.pop(key) if key in old else stage.gram(weights[0])
            found.append(self._grams[key])
        return found

    def decays(self, parameters: Parameters) -> Array:
        """Return what the state keeps at each knot of that at the last."""
        gaps, parts = timeline.gaps(self.knots), zip(self.bases, self.levels, strict=True)
        return np.hstack([part.decays(parameters, gaps)[:, own] for part, own in parts])

    def factor(
        self, parameters: Parameters, data: Condensed, *, keep: bool = False
    ) -> KalmanFactor:
        """Run the filter."""
        spreads, steps = self.bases.spreads(parameters), list[list]([] for _ in self.knots)
        for stage, gram, (scale, _) in zip(self.stages, self.grams(spreads), spreads, strict=True):
            steps[stage.step].append((stage.rows.start, gram, float(scale) ** 2))
        add, tau = partial(_add_innovation, steps), self.noise(parameters)[0]
        return KalmanFactor(self.decays(parameters), add, data.gauges, tau, keep=keep)

    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance."""
        factor = self.factor(parameters, data := self.condensed(parameters))
        whitened, noise = np.vstack(factor.forward(data.columns)[0]), factor.tau**2
        total = factor.log_determinant + data.log_determinant + data.surplus * np.log(noise)
        moments = self.data.groups[0].moments(whitened) + data.moments / noise
        return Solved(len(self.data.values) * total, moments, (factor, data, whitened))

    def sequential(self, varies: Callable[[str], bool]) -> bool:
        """Condensed data that change with a parameter would misstate its information."""
        return not any(map(varies, self._condensed_by))

    def conditionals(self, solved: Solved, mean: Array) -> tuple[Array, Array]:
        """Return the filter's errors over their sd, and the log of that.

        One last entry has the information of all the data that condensing left over.
        """
        factor, data, whitened = solved.factors
        errors = less_mean(whitened, mean - self.data.rough)
        logs = np.repeat(factor.log_sds, errors.shape[1])
        rest = np.sqrt(data.surplus * errors.shape[1]) * np.log(factor.tau)
        return np.append(errors, 0), np.append(logs, rest)

    def to_state(self, innovations: Array) -> Array:
        """Take innovations, with a column for each draw, to u with shape (knot, state, draw)."""
        fresh = np.zeros((len(self.knots), sum(self.sizes), innovations.shape[1]))
        for step, rows, columns, matrix, _ in self.stages:
            fresh[step, rows] = matrix @ innovations[columns]
        return fresh

    def innovations(
        self, factor: KalmanFactor, variance: Array, columns: list[Array], rng: Any
    ) -> Array:
        """Draw the innovations for each column, by Matheron's rule. With no `rng`, their mean."""
        drawn = np.zeros((len(variance), columns[0].shape[1]))
        if rng is not None:
            drawn = np.sqrt(variance)[:, None] * rng.standard_normal(drawn.shape)
            fresh = factor.simulate(timeline.accumulate(factor.decays, self.to_state(drawn)), rng)
            columns = [ours - theirs for ours, theirs in zip(columns, fresh, strict=True)]
        pulls = factor.backward(factor.forward(columns)[0])
        for step, rows, own, matrix, _ in self.stages:
            drawn[own] += variance[own, None] * (matrix.T @ pulls[step, rows])
        return drawn

    def draw(
        self, solved: Solved, parameters: Parameters, mean: Array, rng: np.random.Generator | None
    ) -> dict[str, Array]:
        """Draw each term's standardised innovations, by their name in the model."""
        (factor, data, _), variance = solved.factors, variances(self.bases.spreads(parameters))[0]
        columns = [less_mean(own, mean - self.data.rough) for own in data.columns]
        raw = self.innovations(factor, variance, columns, rng).T / np.sqrt(variance)
        pairs = zip(self.bases, self.bases.split(raw), strict=True)
        return {part.prefix + "c_raw": own for part, own in pairs}

    def moments(
        self,
        parameters: Parameters,
        smoothed: Callable[[], Any],
        rows: StateRows,
        wanted: Array | None = None,
    ) -> tuple[Array, Array]:
        """Return the field's mean for each column of data, and its variance where `wanted`."""
        profiles, first = rows.profiles(parameters), min(rows.intervals)
        means, variance = np.empty(0), np.zeros(profiles.shape[1])
        for step, given in zip(range(len(self.knots), first - 1, -1), smoothed(), strict=False):
            means = means if means.size else np.empty((len(variance), given.mean.shape[1]))
            here = rows.intervals.get(step, np.empty(0, np.intp))
            for index in (here[part] for part in chunks(len(here), 8 * sum(self.sizes))):
                weights = rows(parameters, profiles, index)
                means[index] = given.means(*weights)
                own: Any = slice(None) if wanted is None else wanted[index]
                variance[index[own]] = given.variances(*(x[own] for x in weights))
        return means, variance

    def covariance(
        self, parameters: Parameters, smoothed: Callable[[], Any], rows: StateRows
    ) -> Array:
        """Return the field's covariance among some rows, given the data."""
        profiles, size = rows.profiles(parameters), sum(self.sizes)
        matrix, later, done = np.zeros((profiles.shape[1],) * 2), np.empty((size, 0)), np.arange(0)
        steps = range(len(self.knots), min(rows.intervals) - 1, -1)
        for step, given in zip(steps, smoothed(), strict=False):
            here = rows.intervals.get(step, done[:0])
            weights = rows(parameters, profiles, here) if len(here) else np.empty((2, 0, size))
            (found, later), done = given.covariances(*weights, later), np.append(here, done)
            matrix[np.ix_(here, done)], matrix[np.ix_(done, here)] = found, found.T
        return matrix

    def precision(
        self, parameters: Parameters, residuals: Array, wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, with shape (replicate, site)."""
        factor = self.factor(parameters, data := self.condensed(parameters, residuals.T), keep=True)
        smoothed = partial(factor.smoothing, data.columns, wanted is None or bool(wanted.any()))
        means, variance = self.moments(parameters, smoothed, self._rows, wanted)
        noise = self._source.noise_sd(parameters, self._points) ** 2
        diagonal = np.broadcast_to((1 - variance / noise) / noise, residuals.shape)
        return (residuals - means.T) / noise, diagonal


def _add_innovation(steps: list[list], step: int, spread: Array) -> None:
    for start, gram, weight in steps[step]:
        linalg.add_block(spread, start, linalg.mirrored(gram), weight)

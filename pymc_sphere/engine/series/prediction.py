"""Conditioning terms that change in time, at any time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from pymc_sphere._batches import chunks
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.kernel import MOST_KRIGED
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.prediction import NormalPart, NormalParts
from pymc_sphere.engine.series.component import SeriesComponent
from pymc_sphere.engine.series.likelihood import SeriesLikelihood, StateRows, SummedStateRows
from pymc_sphere.engine.series.placed import Placed
from pymc_sphere.solvers import linalg, timeline
from pymc_sphere.solvers.kalman import KalmanFactor
from pymc_sphere.solvers.low_rank import variances
from pymc_sphere.solvers.regression import Index, Parameters, count_of, less_mean, one_set
from pymc_sphere.sphere.basis import multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array

# A model with time has one replicate.
_ONLY = np.arange(1)


def _by_root(root: Array, count: int, rng: np.random.Generator) -> Array:
    return (rng.standard_normal((count, len(root))) @ root.T)[:, None]


class Smoothing:
    """Conditions basis terms on the data by Kalman's smoother, as far as the knots decide them.

    `mean_factor` is a square root of the covariance of an estimated `beta`.
    """

    # Each lot of rows costs a run of the filter for every set, so the lots are large.
    width, separable = 50, False
    _last: tuple[int, KalmanFactor, list[Array]] | None = None

    def __init__(
        self, model: BoundModel, sets: Parameters, likelihood: SeriesLikelihood, mean_factor: Array
    ) -> None:
        self._model, self._sets = model, sets
        self._likelihood, self._mean_factor = likelihood, mean_factor

    def _filtered(self, k: int) -> tuple[KalmanFactor, list[Array]]:
        """Return one set's factor, and its residuals beside the mean's response to its error."""
        if self._last is None or self._last[0] != k:
            self._last, at, likelihood = None, one_set(self._sets, k), self._likelihood
            data, shift = likelihood.condensed(at), at["beta"] - likelihood.data.rough
            columns = [
                np.hstack([less_mean(x, shift), x[:, 1:] @ self._mean_factor]) for x in data.columns
            ]
            self._last = k, likelihood.factor(at, data, keep=True), columns
        return self._last[1:]

    def _draw(self, k: int, states: StateRows, count: int, rng: np.random.Generator) -> Array:
        """Draw the field given data of zeros."""
        likelihood = self._likelihood
        at = one_set(self._sets, k)
        (factor, columns) = self._filtered(k)
        variance, profiles = variances(likelihood.bases.spreads(at))[0], states.profiles(at)
        zeros = [np.zeros((len(x), count)) for x in columns]
        fresh = likelihood.to_state(likelihood.innovations(factor, variance, zeros, rng))
        path = timeline.accumulate(factor.decays, fresh)
        draws = np.empty((count, 1, profiles.shape[1]))
        for step, here in states.intervals.items():
            for index in (here[part] for part in chunks(len(here), 4 * path.shape[1])):
                # Before the first knot and after the last, one of the weights is zero.
                before, new = states(at, profiles, index)
                draws[:, 0, index] = (before @ path[step - 1] + new @ fresh[step % len(path)]).T
        return draws

    def condition(self, rows: Rows, terms: list[str], joint: bool) -> NormalParts:
        """Prepare for the named terms at some rows."""
        chosen = [part for name, part in self._model.components.items() if name in terms]
        states = (SummedStateRows if rows.weights else StateRows)(self._likelihood, rows, chosen)
        mean = self._model.mean.basis(rows) @ self._mean_factor * (MEAN in terms)

        def normals(k: int) -> Iterator[NormalPart]:
            (factor, columns) = self._filtered(k)
            wanted = np.zeros(len(rows), bool) if joint else None
            smoothed = partial(factor.smoothing, columns, not joint)
            found, variance = self._likelihood.moments(
                one_set(self._sets, k), smoothed, states, wanted
            )
            draw = partial(self._draw, k, states)
            # A series of sums is drawn by its own covariance, with no path for each draw.
            if joint and rows.weights and len(rows) <= MOST_KRIGED:
                smoothed = partial(factor.smoothing, columns)
                matrix = self._likelihood.covariance(one_set(self._sets, k), smoothed, states)
                draw = partial(_by_root, linalg.semidefinite_root(matrix))
            yield NormalPart(_ONLY, found[:, 0], variance, draw, mean - found[:, 1:])

        return normals


class Bridging:
    """Gives what is new in one term between its knots, before them and after them.

    Up to a knot, that knot's mixing weights hold. After the last, each time has fresh ones.
    """

    width, separable = 0, False

    def __init__(self, name: str, part: SeriesComponent, sets: Parameters) -> None:
        self._name, self._part, self._sets = name, part, sets

    def _sizes(self, at: Parameters) -> Array:
        """Return the coefficients' variances at each knot, as if nothing came before."""
        own = variances(self._part.layer.spreads(at))
        return np.broadcast_to(own, (len(self._part.knots), own.shape[1]))

    def _variances(self, rows: Rows) -> Array:
        """Return the variance at rows between the knots, with shape (set, point)."""
        part, layer = self._part, self._part.layer
        sets = [one_set(self._sets, k) for k in range(count_of(self._sets))]
        # A fixed stream keeps the summary free of chance, and of the other rows.
        rng, levels = np.random.default_rng(0), np.eye(len(layer.blocks))[layer.level_index]
        future = [layer.fresh_variances(at, rng) for at in sets]
        found = np.empty((len(sets), len(rows)))
        for run in chunks(len(rows), 2 * layer.size):
            times, placed = (own := rows[run]).column("time"), Placed(part, own)
            steps = list(timeline.groups(part.knots.searchsorted(times)))
            for k, at in enumerate(sets):
                g, functions = placed(at)
                if not k or placed.changes:
                    squares = multiply_transposed(layer.blocks, functions(np.arange(len(own)))) ** 2
                sizes = np.vstack([self._sizes(at), future[k]])
                left = timeline.bridge(part.knots, times, part.rates(at)).unseen * g[:, None] ** 2
                for step, i in steps:
                    by_level = squares[i] @ (sizes[step, :, None] * levels)
                    found[k, run.start + i] = np.vecdot(by_level, left[i])
        return found

    def _unseen(
        self,
        at: Parameters,
        times: Array,
        functions: Callable[[Index], Array],
        count: int,
        rng: np.random.Generator,
    ) -> Array:
        """Walk through each interval from zero, and take out what its end would have told."""
        part, layer, fields = self._part, self._part.layer, np.zeros((count, len(times)))
        edges, sizes = np.append(-np.inf, part.knots), self._sizes(at)
        for step, here in timeline.groups(part.knots.searchsorted(times)):
            stops, groups = zip(*timeline.groups(times[here]), strict=True)
            lags = np.diff([edges[step], *stops, *part.knots[step : step + 1]])
            draw = partial(layer.draw, at, count, rng)
            if ends := step < len(part.knots):
                draw = partial(rng.normal, 0, np.sqrt(sizes[step]), (count, layer.size))
            path = part.walk(at, lags, draw)
            for index in (here[own] for own in groups):
                fields[:, index] = multiply(layer.blocks, next(path)) @ functions(index).T
            if ends:
                shares = timeline.bridge(part.knots, times[here], part.rates(at)).fresh
                end, values = next(path), functions(here)
                for share, (own, columns, matrix) in zip(shares.T, layer.blocks, strict=True):
                    fields[:, here] -= share * (end[:, columns] @ matrix.T @ values[:, own].T)
        return fields

    def condition(self, rows: Rows, terms: list[str], joint: bool) -> NormalParts:
        """Prepare for the term, if it is named, at those of some rows that are at no knot."""
        off = np.flatnonzero(~np.isin(rows.column("time"), self._part.knots))
        if self._name not in terms or not len(off):
            return lambda k: iter(())
        own = rows[off]
        spreads = np.zeros((count_of(self._sets), len(rows)))
        if joint:
            placed = Placed(self._part, own)
        else:
            spreads[:, off] = self._variances(own)

        def draw(k: int, count: int, rng: np.random.Generator) -> Array:
            at, draws = one_set(self._sets, k), np.zeros((count, 1, len(rows)))
            g, functions = placed(at)
            draws[:, 0, off] = g * self._unseen(at, own.column("time"), functions, count, rng)
            return draws

        return lambda k: iter([NormalPart(_ONLY, 0.0, spreads[k], partial(draw, k))])

"""Predictions of terms that change in time, at any time."""

from functools import partial
from typing import Any

import numpy as np

from pymc_sphere._progress import track
from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.engine.series.likelihood import StateRows
from pymc_sphere.engine.series.placed import rows_of
from pymc_sphere.fits.parts import MEAN, Predictor, chunks
from pymc_sphere.solvers import timeline
from pymc_sphere.solvers.kalman import KalmanFactor
from pymc_sphere.solvers.low_rank import variances
from pymc_sphere.solvers.regression import Parameters, less_mean, one_set
from pymc_sphere.sphere.basis import multiply, multiply_transposed
from pymc_sphere.sphere.sites import Array


class SmoothingPredictor:
    """The part of the field that the state at the knots decides, for a sum of basis terms.

    With `mean_factor`, a square root of the covariance of `beta`, this is universal kriging.
    """

    def __init__(
        self, model: Any, data: Observations, sets: Parameters, mean_factor: Array | None
    ) -> None:
        self._model, self.sets, self._likelihood = model, sets, model.likelihood(data)
        count, terms = sets["beta"].shape
        self._mean_factor = np.empty((terms, 0)) if mean_factor is None else mean_factor
        # Each lot of points costs a run of the filter for every set, so the lots are large.
        self.width = count + 50
        self._last: tuple[int, KalmanFactor, list[Array]] | None = None

    def _filtered(self, k: int) -> tuple[KalmanFactor, list[Array]]:
        """Return one set's factor, and its residuals beside the mean's response to its error."""
        if self._last is None or self._last[0] != k:
            self._last, at, likelihood = None, one_set(self.sets, k), self._likelihood
            data, shift = likelihood.condensed(at), at["beta"] - likelihood.data.rough
            columns = [
                np.hstack([less_mean(x, shift), x[:, 1:] @ self._mean_factor]) for x in data.columns
            ]
            self._last = k, likelihood.factor(at, data, keep=True), columns
        return self._last[1:]

    def _request(self, rows: Rows, terms: list[str]) -> tuple[Array, StateRows]:
        chosen = [part for name, part in self._model.components.items() if name in terms]
        mean = self._model.mean.basis(rows) * (MEAN in terms)
        return mean, StateRows(self._likelihood, rows, chosen)

    def moments(self, rows: Rows, terms: list[str]) -> tuple[Array, Array]:
        """Return the smoothed means and variances."""
        mean, functions_at = self._request(rows, terms)
        means, spreads = np.empty((2, len(self.sets["tau"]), 1, len(rows)))
        for k in range(len(means)):
            at, (factor, columns) = one_set(self.sets, k), self._filtered(k)
            found, variance = self._likelihood.moments(
                at, partial(factor.smoothing, columns), functions_at
            )
            shared = mean @ self._mean_factor - found[:, 1:]
            means[k], spreads[k] = (
                mean @ at["beta"] + found[:, 0],
                variance + np.vecdot(shared, shared),
            )
        return means, spreads

    def draw(
        self, rows: Rows, terms: list[str], counts: Array, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw jointly."""
        likelihood, (mean, functions_at) = self._likelihood, self._request(rows, terms)
        draws = np.empty((int(counts.sum()), 1, len(rows)))
        runs = np.split(draws[:, 0], counts.cumsum()[:-1].tolist())
        for k in track(range(len(counts)), "Predicting", show):
            at, (factor, columns) = one_set(self.sets, k), self._filtered(k)
            variance, profiles = (
                variances(likelihood.bases.spreads(at))[0],
                functions_at.profiles(at),
            )
            for into in (runs[k][run] for run in chunks(len(runs[k]), len(variance))):
                shift = rng.standard_normal((self._mean_factor.shape[1], len(into)))
                residuals = [x[:, :1] - x[:, 1:] @ shift for x in columns]
                fresh = likelihood.to_state(
                    likelihood.innovations(factor, variance, residuals, rng)
                )
                path = timeline.accumulate(factor.decays, fresh)
                into[:] = (at["beta"] + shift.T @ self._mean_factor.T) @ mean.T
                for step, here in functions_at.intervals.items():
                    for index in (here[part] for part in chunks(len(here), 4 * path.shape[1])):
                        # Before the first knot and after the last, one of the weights is zero.
                        before, new = functions_at(at, profiles, index)
                        into[:, index] += (
                            before @ path[step - 1] + new @ fresh[step % len(path)]
                        ).T
        return draws


class Bridged:
    """Adds to a predictor what is new between the knots, before them and after them.

    Up to a knot, that knot's mixing weights hold. After the last, each time has fresh ones.
    """

    def __init__(self, model: Any, inner: Predictor) -> None:
        self._inner, self.sets, self.width = inner, inner.sets, inner.width
        self._parts = {name: part for name, part in model.components.items() if part.changing}

    def _variances(self, part: Any, at: Parameters) -> Array:
        """Return the coefficients' variances at each knot, as if nothing came before."""
        own = variances(part.layer.spreads(at))
        return np.broadcast_to(own, (len(part.knots), own.shape[1]))

    def _between(self, rows: Rows, terms: list[str]) -> list[tuple[Any, np.ndarray]]:
        """List the chosen terms, each with the points that lie at none of its knots."""
        parts = [part for name, part in self._parts.items() if name in terms]
        found = [(x, np.flatnonzero(~np.isin(rows.column("time"), x.knots))) for x in parts]
        return [(part, index) for part, index in found if len(index)]

    def moments(self, rows: Rows, terms: list[str]) -> tuple[Array, Array | float]:
        """Return each component's mean and variance."""
        means, spreads = self._inner.moments(rows, terms)
        spreads = spreads + np.zeros(means.shape)
        for part, off in self._between(rows, terms):
            sets, layer = [one_set(self.sets, k) for k in range(len(means))], part.layer
            # A fixed stream keeps the summary free of chance, and of the other points.
            rng, levels = np.random.default_rng(0), np.eye(len(layer.blocks))[layer.level_index]
            future = [layer.fresh_variances(at, rng) for at in sets]
            for index in (off[run] for run in chunks(len(off), 2 * layer.size)):
                times, g = (own := rows[index]).column("time"), part.scale(own)
                squares = multiply_transposed(layer.blocks, layer.matrix(own.sites)) ** 2
                steps = [
                    (t, i, squares[i]) for t, i in timeline.groups(part.knots.searchsorted(times))
                ]
                for k, at in enumerate(sets):
                    sizes = np.vstack([self._variances(part, at), future[k]])
                    left = timeline.bridge(part.knots, times, part.rates(at)).unseen
                    left *= g(at)[:, None] ** 2
                    for step, i, functions_at in steps:
                        by_level = functions_at @ (sizes[step, :, None] * levels)
                        spreads[k, 0, index[i]] += np.vecdot(by_level, left[i])
        return means, spreads

    def draw(
        self, rows: Rows, terms: list[str], counts: Array, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw jointly."""
        draws = self._inner.draw(rows, terms, counts, rng, show)
        runs = np.split(draws[:, 0], counts.cumsum()[:-1].tolist())
        for part, off in self._between(rows, terms):
            own = rows[off]
            functions_at, scale = rows_of(part.layer, own), part.scale(own)
            for k, run in enumerate(runs):
                at = one_set(self.sets, k)
                run[:, off] += scale(at) * self._unseen(part, at, own, functions_at, len(run), rng)
        return draws

    def _unseen(
        self, part: Any, at: Parameters, rows: Rows, functions_at: Any, count: int, rng: Any
    ) -> Array:
        """Walk through each interval from zero, and take out what its end would have told."""
        fields, times, layer = np.zeros((count, len(rows))), rows.column("time"), part.layer
        edges, sizes = np.append(-np.inf, part.knots), self._variances(part, at)
        for step, here in timeline.groups(part.knots.searchsorted(times)):
            stops, groups = zip(*timeline.groups(times[here]), strict=True)
            lags = np.diff([edges[step], *stops, *part.knots[step : step + 1]])
            draw = partial(layer.draw, at, count, rng)
            if ends := step < len(part.knots):
                draw = partial(rng.normal, 0, np.sqrt(sizes[step]), (count, layer.size))
            path = part.walk(at, lags, draw)
            for index in (here[own] for own in groups):
                fields[:, index] = multiply(layer.blocks, next(path)) @ functions_at(index).T
            if ends:
                shares, end = (
                    timeline.bridge(part.knots, times[here], part.rates(at)).fresh,
                    next(path),
                )
                for share, (own, columns, matrix) in zip(shares.T, layer.blocks, strict=True):
                    fields[:, here] -= share * (
                        end[:, columns] @ matrix.T @ functions_at(here)[:, own].T
                    )
        return fields

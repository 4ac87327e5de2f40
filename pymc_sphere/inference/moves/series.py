"""Moves of σ, ρ and τ given the field at every knot and the mixing weights.

They need no run of the filter. Where the data are many they all but fix the field, and little is
lost by holding it. The field leaves open how levels share the harmonics that they have in common,
and most of each level's coefficients. Both are integrated out, and then drawn.
"""

from typing import cast

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array

from pymc_sphere.engine.series.likelihood import SeriesLikelihood
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Chain, Move
from pymc_sphere.inference.moves.parameters import ParameterMove
from pymc_sphere.inference.slice_sampling import slice_step
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers import linalg, timeline
from pymc_sphere.solvers.low_rank import variances
from pymc_sphere.solvers.regression import Parameters, less_mean
from pymc_sphere.sphere.sites import Array

_SLICES = 3


def _sharing(likelihood: SeriesLikelihood) -> Array:
    """Return, as columns, the changes of the state that leave the field as it is."""
    changing = np.zeros(sum(likelihood.sizes), bool)
    for stage in likelihood.stages:
        changing[stage.rows] |= stage.step > 0
    own = null_space(likelihood.sums.T.toarray()[:, changing])
    ways = np.zeros((len(changing), own.shape[1]))
    ways[changing] = own
    return ways


class SeriesMove(Move):
    """Moves the parameters, from the state that some standardised innovations give.

    A stage's innovation is u - δ a + E (d - φ d'). Here a is the state before, δ the change in
    its decay φ, and d and d' the changes in the sharing at this knot and the last.
    """

    description = "Move σ, ρ and τ given the field at every time, which needs no run of the filter"

    def __init__(self, target: Marginal, parameters: ParameterMove) -> None:
        """Share the approximation of the move of the `parameters`."""
        self._hyper, self._parameters = target.hyper, parameters
        likelihood = cast(SeriesLikelihood, target.likelihood)
        self._likelihood, self._ways = likelihood, _sharing(likelihood)
        self._cells = tuple(np.transpose([(x.step, x.rows.start) for x in likelihood.stages]))
        self._ranks = np.array([len(stage.matrix) for stage in likelihood.stages])
        count = len(self._ranks)
        #: Adds up the stages of each knot.
        self._by_knot = csr_array((np.ones(count), (self._cells[0], np.arange(count))))

    def _prepare(self, at: Parameters, mean: Array, raw: Array) -> None:
        likelihood, self._at = self._likelihood, at
        data = likelihood.condensed(at)
        decays = likelihood.decays(at)
        spreads = likelihood.bases.spreads(at)
        fresh = likelihood.to_state((raw * np.sqrt(variances(spreads))).T)[..., 0]
        path = timeline.accumulate(decays, fresh)
        before, self._decays = np.vstack([0 * path[0], path[:-1]]), decays[self._cells]
        self._roots = [linalg.cholesky(x.copy(order="F")) for x in likelihood.grams(spreads)]
        self._columns = [
            np.column_stack([fresh[t, rows], before[t, rows], self._ways[rows]])
            for t, rows, *_ in likelihood.stages
        ]
        whitened = map(linalg.whiten, self._roots, self._columns)
        self._products = np.array([x.T @ x for x in whitened])
        self._quadratic = self._products[:, 2:, 2:].reshape(len(self._roots), -1)
        shift = mean - likelihood.data.rough
        self._misfit = (contrast := np.append(1, -shift)) @ data.moments @ contrast
        for gauge, columns, state in zip(data.gauges, data.columns, path, strict=True):
            error = less_mean(columns, shift)[:, 0] - gauge.loading @ state
            self._misfit += np.square(linalg.whiten(gauge.root.T, error, transposed=True)).sum()

    def _sums(self, weights: Array) -> csr_array:
        """Return the matrix that adds up each knot's stages with these weights."""
        layout = self._by_knot
        return csr_array((weights[layout.indices], layout.indices, layout.indptr), layout.shape)

    def _evaluate(self, vector: Array) -> Evaluation:
        log_prior, own = self._hyper.prior(vector)
        at, likelihood, products = self._at | own, self._likelihood, self._products
        scales = np.concatenate([part.stage_scales(at) for part in likelihood.bases])
        decays = likelihood.decays(at)[self._cells]
        change, weighted = decays - self._decays, self._sums(scales**-2.0)
        linear = products[:, 0] - change[:, None] * products[:, 1]
        log_density = (
            log_prior - self._ranks @ np.log(scales) - likelihood.data.count * np.log(at["tau"])
        )
        log_density -= (
            scales**-2.0 @ (linear[:, 0] - change * linear[:, 1]) + self._misfit / at["tau"] ** 2
        ) / 2
        pull, carried = weighted @ linear[:, 2:], self._sums(decays / scales**2)
        pull[:-1] -= (carried @ linear[:, 2:])[1:]
        diagonal = weighted @ self._quadratic
        diagonal[:-1] += (self._sums((decays / scales) ** 2) @ self._quadratic)[1:]
        try:
            sharing = timeline.MarkovNormal(diagonal, -(carried @ self._quadratic)[1:], -pull)
        except np.linalg.LinAlgError:
            return Evaluation(-np.inf, vector, at)
        log_density = np.nan_to_num(log_density + sharing.log_integral, nan=-np.inf, neginf=-np.inf)
        return Evaluation(log_density, vector, at, (sharing, decays, change))

    def step(self, chain: Chain) -> None:
        """Move the parameters, and give the same field new standardised innovations."""

        def evaluate(vector: Array) -> Evaluation:
            with np.errstate(all="ignore"):
                return self._evaluate(vector)

        bases, rng, stages, drawn = self._likelihood.bases, chain.rng, self._likelihood.stages, []
        names = [part.prefix + "c_raw" for part in bases]
        raw = np.hstack([chain.latents[name] for name in names])
        self._prepare(self._hyper(chain.vector)[1], chain.mean, raw)
        state = evaluate(chain.vector)
        for _ in range(_SLICES):
            state = slice_step(evaluate, state, self._parameters.tuning.approximation, rng)[0]
        (sharing, decays, change), steps = state.solved, self._cells[0]
        shares = np.pad(sharing.draw(rng), ((1, 0), (0, 0)))
        mixes = np.column_stack(
            [1 + 0 * change, -change, shares[steps + 1] - decays[:, None] * shares[steps]]
        )
        for k, (scale, weights) in enumerate(bases.spreads(state.parameters)):
            matrix, sd = stages[k].matrix, np.sqrt(weights[0])
            white = rng.standard_normal(len(sd))
            missing = self._columns[k] @ mixes[k] / scale - matrix @ (sd * white)
            drawn.append(white + sd * (linalg.solve(self._roots[k], missing) @ matrix))
        self._roots = self._columns = []
        chain.vector = state.vector
        chain.latents |= zip(names, bases.split(np.concatenate(drawn)[None]), strict=True)

    def adapt(self, chain: Chain) -> None:
        """Teach the shared approximation."""
        self._parameters.learn(chain.vector)

"""Moving the weights of a few outstanding needlets, with every coefficient integrated out.

A sharp feature, or one just beyond a region's edge, can be put down to any of several needlets.
Drawn in turn, a large coefficient and its large weight hold each other up, for hundreds of sweeps.

With N those needlets at the sites, their weights act on the likelihood as the weights of t noise
do, through Q = N'Σ⁻¹N and a = N'Σ⁻¹r. Their coefficients are then drawn afresh, and the others
follow by their regression on them, which does not depend on these weights. No new factor is needed.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import softmax

from pymc_sphere._batches import batches
from pymc_sphere.engine.basis import nu_of
from pymc_sphere.engine.likelihood import BasisLikelihood
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Chain, Move
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.low_rank import Form
from pymc_sphere.solvers.noise_weights import move_weights, one_normal
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.basis import Block, multiply_transposed
from pymc_sphere.sphere.sites import Array

# The needlets that move in each replicate, and how often in a sweep.
_CHOSEN, _SWEEPS = 40, 4
# Tuning looks for outstanding needlets once in this many sweeps.
_SURVEY_EVERY = 15
# The nodes in log w over which a weight's conditional is averaged.
_NODES = np.arange(-3.0, 16.0)[:, None]


class _Replicate(NamedTuple):
    """One replicate's solver, and for each coefficient its V, its weight and its a."""

    row: int
    form: Form
    factor: Any
    variance: Array
    weights: Array
    pull: Array


def _columns(blocks: list[Block], chosen: Index) -> Array:
    """Return some columns of M, by ascending index."""
    picked = np.zeros((blocks[-1].rows.stop, len(chosen)), order="F")
    for rows, columns, matrix in blocks:
        own = slice(*chosen.searchsorted([columns.start, columns.stop]))
        picked[rows, own] = matrix[:, chosen[own] - columns.start]
    return picked


class Leaps:
    """The posterior of the basis terms' coefficients, at one state and one mean.

    Arrays have the shape (replicate, coefficient). Where `nu` is infinite, the weights are 1.
    """

    def __init__(
        self, likelihood: BasisLikelihood, state: Evaluation, mean: Array, weights: Array, nu: Array
    ) -> None:
        self._likelihood, self._solved, self._weights = likelihood, state.solved, weights
        centre, self.variance = likelihood.coefficients(state.solved, state.parameters, mean, None)
        self._pull, self._nu, self._heavy = centre / self.variance, nu, np.flatnonzero(nu < np.inf)

    def _replicates(self) -> Iterator[_Replicate]:
        for form, solved in zip(self._likelihood.forms, self._solved.factors, strict=True):
            for t, factor in zip(form.group.replicates, solved.factors[1], strict=True):
                yield _Replicate(t, form, factor, self.variance[t], self._weights[t], self._pull[t])

    def prominence(self) -> Array:
        """Return how far each t needlet's log weight, given the others, exceeds its prior mean."""
        found = np.empty((len(self._weights), len(self._heavy)))
        for t, form, factor, variance, weights, pull in self._replicates():
            for run in batches(len(self._heavy), form.prior.rank, 2**20):
                columns = _columns(form.prior.blocks, own := self._heavy[run])
                change = variance[own] * (np.exp(_NODES) / weights[own] - 1)
                precision = np.einsum("ij,ij->j", columns, form.resolve(factor, columns))
                growth = np.maximum(1 + change * precision, 1e-12)
                prior = -self._nu[own] / 2 * (_NODES + np.exp(-_NODES))
                gain = (change * pull[own] ** 2 / growth - np.log(growth)) / 2
                found[t, run] = _NODES.T @ (softmax(prior + gain, axis=0) - softmax(prior, axis=0))
        return found

    def move(self, coefficients: Array, prominence: Array, rng: np.random.Generator) -> None:
        """Overwrite a draw of c. The weights that lead to the new one are not kept."""
        for t, form, factor, variance, weights, pull in self._replicates():
            own = self._heavy[np.sort(np.argsort(-prominence[t])[:_CHOSEN])]
            # In units of the coefficients' present sd, their variances are 1.
            columns = _columns(form.prior.blocks, own) * (sd := np.sqrt(variance[own]))
            resolved, identity = form.resolve(factor, columns), np.eye(len(own))
            normal = one_normal(precision := columns.T @ resolved, sd * pull[own])
            old = weights[own]
            ratio = move_weights(normal, 1 / old, old, self._nu[own], rng, _SWEEPS) / old
            moved = normal.precisions.reshape(identity.shape)
            after = np.diag(ratio) - ratio * moved * ratio[:, None]
            try:
                before, root = map(linalg.cholesky, (identity - precision, after))
            except np.linalg.LinAlgError:
                # With almost no noise, rounding can hide what little doubt is left.
                continue
            drawn = ratio * normal.solved + np.tril(root) @ rng.standard_normal(len(own))
            dual = resolved @ linalg.solve(before, drawn - coefficients[t, own] / sd)
            coefficients[t] -= variance * multiply_transposed(form.prior.blocks, dual)
            coefficients[t, own] = sd * drawn


class LeapMove(Move):
    """Moves the needlets that tuning finds outstanding. What it learns is their prominence."""

    description = "Update the largest mixing weights, with the coefficients integrated out"
    tuning: Array | None

    def __init__(self, target: Marginal) -> None:
        self._likelihood = cast(BasisLikelihood, target.likelihood)

    def reset(self) -> None:
        """Know of no outstanding needlet."""
        self.tuning = None

    def step(self, chain: Chain) -> None:
        """Replace the draw of the coefficients."""
        survey = chain.tune and (chain.iteration + 1) % _SURVEY_EVERY == 0
        if self.tuning is None and not survey:
            return
        bases, at = self._likelihood.bases, chain.evaluation.parameters
        names = [part.prefix + "c_raw" for part in bases]
        raw = np.hstack([chain.latents[name] for name in names])
        weights, nu = np.ones(raw.shape), np.full(raw.shape[1], np.inf)
        for part, own, degrees in zip(bases, bases.split(weights), bases.split(nu), strict=True):
            if part.mixing:
                own[:], degrees[:] = at[part.prefix + "V_raw"], nu_of(part, at)
        leaps = Leaps(self._likelihood, chain.evaluation, chain.mean, weights, nu)
        if survey:
            self.tuning = leaps.prominence() + (0 if self.tuning is None else self.tuning)
        assert self.tuning is not None
        coefficients = raw * (sd := np.sqrt(leaps.variance))
        leaps.move(coefficients, self.tuning, chain.rng)
        chain.latents |= zip(names, bases.split(coefficients / sd), strict=True)

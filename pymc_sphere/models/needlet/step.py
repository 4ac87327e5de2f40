"""The collapsed sampler for the needlet models. docs/methods/sampler.md derives it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from pymc.blocking import PointType
from pymc.exceptions import SamplingError
from pymc.step_methods.state import dataclass_state
from scipy.special import gammainc, gammaincinv

from pymc_sphere._compiled import compiled
from pymc_sphere.engine.likelihood import BasisLikelihood
from pymc_sphere.engine.series.moves import FieldMoves, collapsed_share
from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.inference.marginal_step import (
    RECENT,
    MarginalStep,
    MarginalSweeper,
    MarginalSweeperState,
    autocorrelation,
)
from pymc_sphere.inference.overrelaxation import overrelax
from pymc_sphere.inference.step_base import Swept
from pymc_sphere.inference.structure import Structure, UnsupportedModelError
from pymc_sphere.models.needlet.leaps import Leaps
from pymc_sphere.models.needlet.score import WeightScore
from pymc_sphere.solvers.low_rank import CovarianceForm
from pymc_sphere.solvers.regression import Likelihood, Parameters
from pymc_sphere.sphere.sites import Array

# A chain is judged quick or slow by its largest autocorrelation over the recent tuning draws.
_QUICK, _SLOW = 0.3, 0.55
_MOST_REFRESHES = 3
# Below this share of collapsed sweeps, the filter runs in one sweep of three, and not of two.
_RARE = 0.2
# Tuning looks for outstanding needlets once in this many sweeps.
_SURVEY_EVERY = 15
# The parameters that bear on the data through c alone.
_SCALES = "sigma", "alpha", "nu"


@dataclass_state
class NeedletSweeperState(MarginalSweeperState):
    """A chain's adaptive state."""

    refreshes: int
    recent: list[Array]
    prominence: Array | None


def nu_of(part: Any, parameters: dict[str, Any]) -> Any:
    """Return a term's ν: one number, or one for each coefficient."""
    nu = parameters[part.prefix + "nu"]
    return nu[part.level_index] if getattr(nu, "ndim", 0) else nu


def draw_weights(standardized: Array, nu: Array, rng: np.random.Generator) -> Array:
    """Draw the mixing weights w = V / σ² given c / σ."""
    return (nu + standardized**2) / 2 / rng.standard_gamma((nu + 1) / 2, standardized.shape)


def _held(weights: Parameters, parameters: Parameters) -> Parameters:
    return weights


@compiled
def _t_log_density(squares: Array, level: Array, sigma: Array, nu: Array) -> float:
    """Sum the log density of t coefficients, from their squares with shape (replicate, needlet)."""
    spread, total = nu * sigma**2, 0.0
    constant = np.array([math.lgamma((x + 1) / 2) - math.lgamma(x / 2) for x in nu])
    constant -= np.log(spread) / 2
    for row in squares:
        for i, j in enumerate(level):
            total += constant[j] - (nu[j] + 1) / 2 * math.log(1 + row[i] / spread[j])
    return total


class NeedletSweeper(MarginalSweeper):
    """Adds, for each term with t coefficients, the moves of its weights and scales."""

    _state_class: ClassVar[type] = NeedletSweeperState

    def check(self, structure: Structure) -> None:
        """Refuse a model without coefficients."""
        if not any(name.endswith("c_raw") for name in structure.latents):
            raise UnsupportedModelError("For this model, the step is ps.MarginalStep().")

    def target(self, likelihood: Likelihood) -> None:
        """Take up the data, and find where chains start."""
        super().target(likelihood)
        collapsed = self.marginal.likelihood
        self._heavy = [part for part in collapsed.bases if part.mixing]
        self._scales = {
            part.prefix: self.hyper.moving_only(*(part.prefix + name for name in _SCALES))
            for part in self._heavy
        }
        self._costly = bool(self._heavy) and any(map(self.hyper.varies, collapsed.shaping))
        # Leaps, and the score of a fixed design, repay their cost only where the sites leave some
        # harmonics loose. Needlets then stand in for each other, and unseen ones pin σ given c.
        self._loose = isinstance(collapsed, BasisLikelihood) and not all(
            isinstance(form, CovarianceForm) and form.prior.rank == collapsed.bases.rank
            for form in collapsed.forms
        )
        scored = self._costly or (self._heavy and self._loose and not (self.local or self.field))
        self._score = WeightScore(self.marginal, self.mode) if scored else None
        self._share = (
            collapsed_share(collapsed, self.hyper) if self._heavy and not self.local else 1
        )
        if self._share < 1:
            self._field_moves = FieldMoves(collapsed)

    def simple(self) -> bool:
        """Say whether the posterior is near normal, and every sweep moves in the same way."""
        return self._share == 1 and super().simple()

    def collapses(self) -> bool:
        """Say whether this sweep moves the hyperparameters with the field integrated out."""
        return self._share == 1 or self.rng.random() < self._share

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        super().reset_tuning()
        self.refreshes = 0
        self._before: tuple[Array, Callable] | None = None
        self.recent: list[Array] = []
        self.prominence: Array | None = None

    def sweep(self, vector: Array, point: PointType) -> Swept:
        """Update every variable."""
        if not self._heavy:
            return super().sweep(vector, point)
        condition = self._hold_weights(vector, point)
        if self._share < 1 and self.iteration % (2 + (self._share < _RARE)):
            # The field changes so little that it is not drawn in every sweep.
            at = self.hyper(vector)[1]
            state, stats = Evaluation(0, vector, at | condition(at)), {"n_evaluations": 0}
            mean = at["mean"] if "mean" in at else point[self.mean_name]
            names = [part.prefix + "c_raw" for part in self.marginal.likelihood.bases]
            latents = {name: self.latent(point, name) for name in names}
        else:
            state, stats = self._update_safely(vector, condition)
            mean, latents = self.draw_given(state)
            if self._loose:
                self._leap(state, mean, latents)
        if self._share < 1:
            state, latents = self._move_given_field(state, mean, latents)
        vector, weights = self._draw_scales(state.vector, state.parameters, latents)
        for _ in range(self.refreshes):
            state = self.marginal.posterior(vector, partial(_held, weights))
            if state.solved is not None:
                mean, latents = self.draw_given(state)
                vector, weights = self._draw_scales(vector, state.parameters, latents)
        if self.tune and self._costly:
            self._learn_refreshes(vector)
        return vector, mean, latents | {name: np.log(w) for name, w in weights.items()}, stats

    def _update_safely(self, vector: Array, condition: Callable) -> tuple[Evaluation, dict]:
        try:
            return self._update_given(vector, condition)
        except SamplingError:
            # With almost no noise, rounding can leave the last weights without a factor. Their
            # density is then zero, so their draw is taken back.
            if self._before is None:
                raise
            return self._update_given(*self._before)

    def _update_given(self, vector: Array, condition: Callable) -> tuple[Evaluation, dict]:
        shift = 0.0 if self._score is None else self.laplace @ self._score(condition)
        state, stats = self.update(vector, condition, shift)
        self._before = state.vector, condition
        return state, stats

    def _leap(self, state: Evaluation, mean: Array, latents: dict[str, Array]) -> None:
        """Let outstanding needlets come and go. `latents` is updated."""
        survey = self.tune and (self.iteration + 1) % _SURVEY_EVERY == 0
        if self.prominence is None and not survey:
            return
        likelihood, at = self.marginal.likelihood, state.parameters
        bases, raw = likelihood.bases, np.hstack(list(latents.values()))
        weights, nu = np.ones(raw.shape), np.full(raw.shape[1], np.inf)
        for part, own, degrees in zip(bases, bases.split(weights), bases.split(nu), strict=True):
            if part.mixing:
                own[:], degrees[:] = at[part.prefix + "V_raw"], nu_of(part, at)
        leaps = Leaps(likelihood, state, mean, weights, nu)
        if survey:
            found = leaps.prominence()
            self.prominence = found if self.prominence is None else self.prominence + found
        coefficients = raw * (sd := np.sqrt(leaps.variance))
        leaps.move(coefficients, cast(Array, self.prominence), self.rng)
        latents |= zip(list(latents), bases.split(coefficients / sd), strict=True)

    def _move_given_field(
        self, state: Evaluation, mean: Array, latents: dict[str, Array]
    ) -> tuple[Evaluation, dict[str, Array]]:
        likelihood, raw = self.marginal.likelihood, np.hstack(list(latents.values()))
        state, raw = self._field_moves(state, mean, raw, self.hyper, self.approximation, self.rng)
        if self.tune:
            self.learn(state.vector)
        return state, dict(zip(latents, likelihood.bases.split(raw), strict=True))

    def _draw_scales(
        self, vector: Array, before: Parameters, latents: dict[str, Array]
    ) -> tuple[Array, Parameters]:
        """Move σ and ν given c, and draw fresh weights. `latents` is updated to keep c the same."""
        weights = {}
        for part in self._heavy:
            own, raw = part.own(before), part.prefix + "c_raw"
            coefficients = latents[raw] * own["sigma"][part.level_index] * np.sqrt(own["V_raw"])
            vector = self._move_scales(part, vector, coefficients)
            at = self.hyper(vector)[1]
            standardized = coefficients / at[part.prefix + "sigma"][part.level_index]
            fresh = draw_weights(standardized, nu_of(part, at), self.rng)
            weights[part.prefix + "V_raw"] = fresh
            latents[raw] = standardized / np.sqrt(fresh)
        return vector, weights

    def _learn_refreshes(self, vector: Array) -> None:
        """While the chain is slow, repeat more often the steps that do not pay for a new design."""
        self.recent.append(vector)
        if len(self.recent) == RECENT:
            worst, self.recent = autocorrelation(self.recent), []
            change = int(worst > _SLOW) - int(worst < _QUICK)
            self.refreshes = min(max(self.refreshes + change, 0), _MOST_REFRESHES)

    def _hold_weights(self, vector: Array, point: PointType) -> Callable[[Parameters], Parameters]:
        """Return the weights as a function of the parameters.

        What is held is each weight's quantile under its prior, so that ν can move freely.
        """
        held, tails = {}, []
        for part in self._heavy:
            name = part.prefix + "V_raw"
            held[name] = np.exp(self.latent(point, name))
            if self.hyper.varies(part.prefix + "nu"):
                half = nu_of(part, self.hyper(vector)[1]) / 2
                tails.append((part, np.clip(gammainc(half, half / held[name]), 1e-300, 1 - 1e-16)))

        def weights(at: Parameters) -> Parameters:
            halves = ((part, nu_of(part, at) / 2, tail) for part, tail in tails)
            return held | {x.prefix + "V_raw": h / gammaincinv(h, tail) for x, h, tail in halves}

        return weights

    def _move_scales(self, part: Any, vector: Array, coefficients: Array) -> Array:
        """Move one term's σ and ν given c, with the weights integrated out."""
        vector, squares = vector.copy(), coefficients**2

        def log_density(position: int, value: float) -> float:
            at = vector.copy()
            at[position] = value
            log_prior, parameters = self.hyper(at)
            nu, sigma = parameters[part.prefix + "nu"], parameters[part.prefix + "sigma"]
            return log_prior + _t_log_density(squares, part.level_index, sigma, nu + 0 * sigma)

        for k in self._scales[part.prefix]:
            vector[k] = overrelax(partial(log_density, k), vector[k], self.mode[k], self.rng)
        return vector


class NeedletStep(MarginalStep, sweeper=NeedletSweeper):
    """Sample a needlet model with its coefficients integrated out.

    Given the mixing variances the model is Gaussian. Each sweep moves the parameters together under
    that marginal likelihood, draws the mean and the coefficients exactly, and redraws the mixing
    variances. Chains start dispersed around the Gaussian model's mode, and adapt during tuning
    only. It fits `GaussianNeedlet` too, and any sum that holds a needlet term.

    Parameters
    ----------
    vars : list, optional
        Leave this out: the step updates all the model's variables.
    model : pymc.Model, optional
        A model made by `build`. The default is the one in context.
    rng : int or numpy.random.Generator, optional
        The random state. `pm.sample` replaces it for each chain.
    progressbar : bool, default False
        Whether to show the search for the mode.
    threads : int, default 1
        The BLAS threads of each chain. Only large matrices use more than one.

    Raises
    ------
    ValueError
        If the model has been changed in a way that the step cannot honour.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds(anomalies=True)[0, 2::4, ::8]
    >>> with ps.Needlet(levels=(2, 2)).build(field):
    ...     idata = pm.sample(200, tune=200, cores=1, step=ps.NeedletStep(), quiet=True)
    >>> idata.posterior["c"].shape
    (2, 200, 156)
    """

    name = "needlet"

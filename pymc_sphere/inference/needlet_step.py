"""The collapsed sampler for the needlet models. docs/sampler.md derives it."""

import math
from collections.abc import Callable
from functools import partial
from typing import ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.step_methods.state import dataclass_state
from scipy.special import gammainc, gammaincinv

from pymc_sphere._compiled import compiled
from pymc_sphere.inference.marginal import Evaluation
from pymc_sphere.inference.marginal_step import MarginalStep, MarginalStepState
from pymc_sphere.inference.needlet_score import WeightScore
from pymc_sphere.inference.overrelaxation import overrelax
from pymc_sphere.inference.regression import Likelihood, Parameters
from pymc_sphere.inference.structure import Structure, UnsupportedModelError
from pymc_sphere.sphere.sites import Array

# A chain is judged quick or slow by its largest autocorrelation over this many tuning draws.
_RECENT, _QUICK, _SLOW = 60, 0.3, 0.55
_MOST_REFRESHES = 3


@dataclass_state
class NeedletStepState(MarginalStepState):
    """A chain's adaptive state."""

    refreshes: int
    recent: list[Array]


def draw_weights(standardized: Array, nu: Array, rng: np.random.Generator) -> Array:
    """Draw the mixing weights w = V / σ² given c / σ."""
    return (nu + standardized**2) / 2 / rng.standard_gamma((nu + 1) / 2, standardized.shape)


def _held(weights: Array, parameters: Parameters) -> Array:
    return weights


@compiled
def _t_log_density(squares: Array, level: Array, sigma: Array, nu: float) -> float:
    """Sum the log density of t coefficients, from their squares with shape (replicate, needlet)."""
    spread = nu * sigma**2
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - np.log(spread) / 2
    total = 0.0
    for row in squares:
        for i in range(len(row)):
            total += constant[level[i]] - (nu + 1) / 2 * math.log(1 + row[i] / spread[level[i]])
    return total


class NeedletStep(MarginalStep):
    """Sample a needlet model with its coefficients integrated out.

    Given the mixing variances the model is Gaussian. Each sweep moves the parameters together under
    that marginal likelihood, draws the mean and the coefficients exactly, and redraws the mixing
    variances. Chains start dispersed around the Gaussian model's mode, and adapt during tuning
    only. It fits `GaussianNeedlet` too.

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
    _state_class: ClassVar[type] = NeedletStepState

    def _check(self, structure: Structure) -> None:
        if "c_raw" not in structure.latents:
            raise UnsupportedModelError("For this model, the step is ps.MarginalStep().")

    def _prepare(self, model: pm.Model, structure: Structure) -> None:
        self._scales = self._hyper.moving_only("sigma", "alpha", "nu")

    def _target(self, likelihood: Likelihood) -> None:
        super()._target(likelihood)
        self._level_index = self._marginal.likelihood.basis.level_index
        # With η fixed, evaluations are cheaper than the score that would save some of them.
        aim = "V_raw" in self._latent_names and self._hyper.varies("eta")
        self._score = WeightScore(self._marginal, self._mode) if aim else None

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this between chains that share a process."""
        super().reset_tuning()
        self.refreshes = 0
        self.recent: list[Array] = []

    def _sweep(
        self, vector: Array, point: PointType
    ) -> tuple[Array, Array, dict[str, Array], dict]:
        heavy = "V_raw" in self._latent_names
        condition = self._hold_weights(vector, point) if heavy else None
        shift = 0.0 if self._score is None else self._laplace @ self._score(condition)
        state, stats = self._update(vector, condition, shift)
        mean, coefficients = self._draw_field(state)
        if not heavy:
            standardized = coefficients / state.parameters["sigma"][self._level_index]
            return state.vector, mean, {"c_raw": standardized}, stats
        vector, standardized, weights = self._draw_scales(state.vector, coefficients)
        for _ in range(self.refreshes):
            state = self._marginal.posterior(vector, partial(_held, weights))
            if state.solved is not None:
                mean, coefficients = self._draw_field(state)
                vector, standardized, weights = self._draw_scales(vector, coefficients)
        if self.tune and self._hyper.varies("eta"):
            self._learn_refreshes(vector)
        latents = {"c_raw": standardized / np.sqrt(weights), "V_raw": np.log(weights)}
        return vector, mean, latents, stats

    def _draw_field(self, state: Evaluation) -> tuple[Array, Array]:
        """Draw the mean's coefficients, and then c."""
        mean, likelihood = state.draw_mean(self.rng), self._marginal.likelihood
        return mean, likelihood.draw(state.solved, state.parameters, state.given, mean, self.rng)

    def _draw_scales(self, vector: Array, coefficients: Array) -> tuple[Array, Array, Array]:
        """Move σ and ν given c. Return the vector, c / σ and fresh weights."""
        vector = self._move_scales(vector, coefficients)
        parameters = self._hyper(vector)[1]
        standardized = coefficients / parameters["sigma"][self._level_index]
        return vector, standardized, draw_weights(standardized, parameters["nu"], self.rng)

    def _learn_refreshes(self, vector: Array) -> None:
        """While the chain is slow, repeat more often the steps that do not pay for a new η."""
        self.recent.append(vector)
        if len(self.recent) == _RECENT:
            draws, self.recent = np.array(self.recent), []
            # Half the mean squared jump, over the variance, is one less the autocorrelation.
            jumps = np.square(np.diff(draws, axis=0)).mean(axis=0) / 2
            worst = 1 - np.min(jumps / np.maximum(draws.var(axis=0), 1e-300))
            change = int(worst > _SLOW) - int(worst < _QUICK)
            self.refreshes = min(max(self.refreshes + change, 0), _MOST_REFRESHES)

    def _hold_weights(self, vector: Array, point: PointType) -> Callable[[Parameters], Array]:
        """Return the weights as a function of the parameters.

        What is held is each weight's quantile under its prior, so that ν can move freely.
        """
        weights = np.exp(self._latent(point, "V_raw"))
        if not self._hyper.varies("nu"):
            return partial(_held, weights)
        half = self._hyper(vector)[1]["nu"] / 2
        tail = np.clip(gammainc(half, half / weights), 1e-300, 1 - 1e-16)
        return lambda parameters: parameters["nu"] / 2 / gammaincinv(parameters["nu"] / 2, tail)

    def _move_scales(self, vector: Array, coefficients: Array) -> Array:
        """Move σ and ν given c, with the weights integrated out."""
        vector, squares = vector.copy(), coefficients**2

        def log_density(position: int, value: float) -> float:
            at = vector.copy()
            at[position] = value
            log_prior, parameters = self._hyper(at)
            nu, sigma = float(parameters["nu"]), parameters["sigma"]
            return log_prior + _t_log_density(squares, self._level_index, sigma, nu)

        for k in self._scales:
            vector[k] = overrelax(partial(log_density, k), vector[k], self._mode[k], self.rng)
        return vector

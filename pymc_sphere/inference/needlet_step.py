"""The collapsed sampler for the needlet models. docs/sampler.md derives it."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import pymc as pm
from pymc.blocking import PointType
from pymc.step_methods.state import dataclass_state
from scipy.special import gammainc, gammaincinv, gammaln

from pymc_sphere.inference.marginal_step import MarginalStep, MarginalStepState
from pymc_sphere.inference.needlet_score import WeightScore
from pymc_sphere.inference.regression import Likelihood, Parameters
from pymc_sphere.inference.structure import Structure, UnsupportedModelError
from pymc_sphere.sphere.sites import Array

_SCALE_PASSES = 3
# The best acceptance rate for a random walk in one dimension.
_ACCEPTANCE = 0.44


@dataclass_state
class NeedletStepState(MarginalStepState):
    """A chain's adaptive state."""

    walk_scale: Array


def draw_weights(standardized: Array, nu: Array, rng: np.random.Generator) -> Array:
    """Draw the mixing weights w = V / σ² given c / σ."""
    return (nu + standardized**2) / 2 / rng.standard_gamma((nu + 1) / 2, standardized.shape)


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
        self._walked = self._hyper.moving_only("sigma", "alpha", "nu")

    def _target(self, likelihood: Likelihood) -> None:
        super()._target(likelihood)
        self._level_index = self._marginal.likelihood.basis.level_index
        # With η fixed, evaluations are cheaper than the score that would save some of them.
        aim = "V_raw" in self._latent_names and self._hyper.varies("eta")
        self._score = WeightScore(self._marginal, self._mode) if aim else None

    def reset_tuning(self) -> None:
        """Forget what was learned. PyMC calls this between chains that share a process."""
        super().reset_tuning()
        self.walk_scale = np.full(len(self._walked), 0.1 / np.sqrt(len(self._data.values)))

    def _sweep(
        self, vector: Array, point: PointType
    ) -> tuple[Array, Array, dict[str, Array], dict]:
        heavy = "V_raw" in self._latent_names
        condition = self._hold_weights(vector, point) if heavy else None
        shift = 0.0 if self._score is None else self._laplace @ self._score(condition)
        state, stats = self._update(vector, condition, shift)
        mean = state.draw_mean(self.rng)
        coefficients = self._marginal.likelihood.draw(
            state.solved, state.parameters, state.given, mean, self.rng
        )
        vector = self._walk_scales(state.vector, coefficients) if heavy else state.vector
        parameters = self._hyper(vector)[1]
        standardized = coefficients / parameters["sigma"][self._level_index]
        if not heavy:
            return vector, mean, {"c_raw": standardized}, stats
        weights = draw_weights(standardized, parameters["nu"], self.rng)
        latents = {"c_raw": standardized / np.sqrt(weights), "V_raw": np.log(weights)}
        return vector, mean, latents, stats

    def _hold_weights(self, vector: Array, point: PointType) -> Callable[[Parameters], Array]:
        """Return the weights as a function of the parameters.

        What is held is each weight's quantile under its prior, so that ν can move freely.
        """
        weights = np.exp(self._latent(point, "V_raw"))
        if not self._hyper.varies("nu"):
            return lambda parameters: weights
        half = self._hyper(vector)[1]["nu"] / 2
        tail = np.clip(gammainc(half, half / weights), 1e-300, 1 - 1e-16)
        return lambda parameters: parameters["nu"] / 2 / gammaincinv(parameters["nu"] / 2, tail)

    def _walk_scales(self, vector: Array, coefficients: Array) -> Array:
        """Move σ and ν by random-walk Metropolis given c, with the weights integrated out."""
        squares = coefficients**2
        counts = len(coefficients) * np.bincount(self._level_index)

        def log_density(at: Array) -> float:
            log_prior, parameters = self._hyper(at)
            nu, spread = parameters["nu"], parameters["nu"] * parameters["sigma"] ** 2
            constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(spread) / 2
            tails = np.log1p(squares / spread[self._level_index]).sum()
            return log_prior + counts @ constant - (nu + 1) / 2 * tails

        current = log_density(vector)
        for _ in range(_SCALE_PASSES):
            for k, position in enumerate(self._walked):
                proposal = vector.copy()
                proposal[position] += self.walk_scale[k] * self.rng.standard_normal()
                proposed = log_density(proposal)
                if accepted := proposed - current > -self.rng.exponential():
                    vector, current = proposal, proposed
                if self.tune:
                    rate = 1 / np.sqrt(self.iteration + 10)
                    self.walk_scale[k] *= np.exp(rate * (accepted - _ACCEPTANCE))
        return vector

"""The move of the weights of t noise, with the kernel terms integrated out."""

import numpy as np
from scipy.special import digamma, gammaln, zeta

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.covariances.base import Covariance
from pymc_sphere.engine.residuals import Residuals
from pymc_sphere.inference.hyperparameters import Condition
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Chain, Mode, Move
from pymc_sphere.solvers.regression import WEIGHTS, Parameters
from pymc_sphere.sphere.sites import Array

_DIFFERENCE, _ROUNDS = 1e-5, 3


def _moments(nu: float) -> tuple[float, float]:
    """Return the prior mean and sd of a log weight."""
    return np.log(nu / 2) - digamma(nu / 2), np.sqrt(zeta(2, nu / 2))


class _FollowingNu(Condition):
    """Holds each log weight's standard score under its prior.

    The weights then follow ν, which they would otherwise pin down.
    """

    def __init__(self, weights: Array, nu: float) -> None:
        centre, sd = _moments(nu)
        self._scores, self._known = (np.log(weights) - centre) / sd, dict[float, tuple]()

    def _at(self, nu: float) -> tuple[float, Array]:
        if nu not in self._known:
            with np.errstate(all="ignore"):
                (centre, sd), half = _moments(nu), np.float64(nu / 2)
                weights = np.exp(logs := centre + sd * self._scores)
                each = half * np.log(half) - gammaln(half) + np.log(sd)
                density = logs.size * each - half * np.sum(logs + 1 / weights)
            self._known = dict([*list(self._known.items())[-3:], (nu, (density, weights))])
        return self._known[nu]

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        density, weights = self._at(float(parameters["noise_nu"]))
        return density, {WEIGHTS: weights}

    def pullback(self, parameters: Parameters, by: Parameters) -> Parameters:
        nu, by_weights = float(parameters["noise_nu"]), (by := dict(by)).pop(WEIGHTS)
        ends = (self._at(nu * (1 + step)) for step in (_DIFFERENCE, -_DIFFERENCE))
        above, below = (density + np.vdot(by_weights, weights) for density, weights in ends)
        return by | {"noise_nu": (above - below) / np.float64(2 * _DIFFERENCE * nu)}


class NoiseWeightMove(Move):
    """Metropolis moves of each observation's weight, given all else."""

    description = "Move each observation's weight, which makes its noise Student's t"

    def __init__(self, target: Marginal, model: BoundModel, covariance: Covariance) -> None:
        self._target, self._covariance = target, covariance
        self._residuals = Residuals(model, target.data)

    def new_weights(
        self,
        parameters: Parameters,
        mean: Array,
        latents: dict[str, Array],
        rng: np.random.Generator,
    ) -> Array:
        """Return weights of shape (replicate, site). Those in gaps come from the prior."""
        covariance, data, nu = self._covariance, self._target.data, float(parameters["noise_nu"])
        residuals, ones = self._residuals(parameters, mean, latents)[0], np.ones(data.values.shape)
        noise = covariance.noise(parameters | {WEIGHTS: ones})
        parameters = {WEIGHTS: ones} | parameters
        weights = nu / rng.chisquare(nu, data.values.shape)
        for group in data.groups:
            (row,), present = group.replicates, group.present
            weights[row, present] = covariance.factor(group.own(parameters), present).move_weights(
                residuals[present, row], noise[present], parameters[WEIGHTS][row, present], nu, rng
            )
        return weights

    def _hold(self, weights: Array, vector: Array) -> None:
        hyper = self._target.hyper
        hyper.given[WEIGHTS] = _FollowingNu(weights, float(hyper.prior(vector)[1]["noise_nu"]))

    def approach(self, mode: Mode) -> Mode:
        """Weigh the data before the search for the mode, which outliers would lead astray."""
        target, vector, rng = self._target, mode.vector, np.random.default_rng(0)
        for _ in range(_ROUNDS):
            vector = target.maximize(vector, rough=True)[0]
            for _ in range(_ROUNDS):
                at = target.evaluate(vector)
                self._hold(self.new_weights(at.parameters, *target.draw(at, rng), rng), vector)
        self._first = target.hyper.given[WEIGHTS]
        return mode

    def hold(self, chain: Chain) -> None:
        """Hold the weights while the parameters move."""
        self._hold(chain.latents[WEIGHTS], chain.vector)

    def disperse(self, chain: Chain) -> None:
        """Start from the weights that the search found."""
        self._target.hyper.given[WEIGHTS] = self._first

    def step(self, chain: Chain) -> None:
        """Move each weight in turn."""
        parameters = self._target.hyper(chain.vector)[1]
        chain.latents[WEIGHTS] = self.new_weights(parameters, chain.mean, chain.latents, chain.rng)

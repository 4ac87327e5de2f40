"""The moves of basis terms with t coefficients. docs/methods/sampler.md derives them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from pymc.exceptions import SamplingError
from scipy.special import gammainc, gammaincinv

from pymc_sphere._compiled import compiled
from pymc_sphere.engine.basis import BasisComponent, nu_of
from pymc_sphere.inference.hyperparameters import Condition, Constant, Hyperparameters
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import RECENT, Chain, Mode, Move, autocorrelation
from pymc_sphere.inference.moves.parameters import CoefficientDraw, ParameterMove
from pymc_sphere.inference.moves.score import WeightScore
from pymc_sphere.inference.overrelaxation import overrelax, reflect_gammas
from pymc_sphere.inference.target import Target
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The name under which the mixing weights are held.
_MIXING = "mixing weights"
# A chain is judged quick or slow by its largest autocorrelation over the recent tuning draws.
_QUICK, _SLOW = 0.3, 0.55
_MOST_REFRESHES = 3
# The parameters that bear on the data through c alone.
_SCALES = "sigma", "alpha", "nu"


def draw_weights(standardized: Array, nu: Array, rng: np.random.Generator) -> Array:
    """Draw the mixing weights w = V / σ² given c / σ."""
    return (nu + standardized**2) / 2 / rng.standard_gamma((nu + 1) / 2, standardized.shape)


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


class _Quantiles(Condition):
    """Holds each mixing weight's quantile under its prior, so that ν can move freely."""

    def __init__(
        self, heavy: Sequence[BasisComponent], hyper: Hyperparameters, chain: Chain
    ) -> None:
        self._weights = {x.prefix + "V_raw": chain.latents[x.prefix + "V_raw"] for x in heavy}
        self._tails, self._key = {}, b""
        for part in (part for part in heavy if hyper.varies(part.prefix + "nu")):
            half = nu_of(part, hyper.prior(chain.vector)[1]) / 2
            tails = gammainc(half, half / self._weights[part.prefix + "V_raw"])
            self._tails[part] = np.clip(tails, 1e-300, 1 - 1e-16)

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        if (
            key := b"".join(parameters[x.prefix + "nu"].tobytes() for x in self._tails)
        ) != self._key:
            self._key, self._weights = key, dict(self._weights)
            for part, tails in self._tails.items():
                half = nu_of(part, parameters) / 2
                with np.errstate(all="ignore"):
                    self._weights[part.prefix + "V_raw"] = half / gammaincinv(half, tails)
        return 0.0, self._weights


class ParametersGivenWeights(ParameterMove):
    """The move of the parameters given mixing weights, which displace their mode."""

    description = "Move the parameters together by slice sampling, given the mixing weights"
    # Mixing weights stir the tails, and bring a correlation of their own, which this must offset.
    # They also free a chain that is stuck.
    reflection, caution = -0.72, 2

    def __init__(self, target: Target, share: float, scored: Marginal | None) -> None:
        """With the `scored` marginal, the move aims by the score of the weights."""
        super().__init__(target, share)
        self._scored = scored

    def start(self, mode: Mode) -> None:
        """Prepare the score."""
        super().start(mode)
        self._score = None if self._scored is None else WeightScore(self._scored, mode.vector)

    def reset(self) -> None:
        """Forget the last step too."""
        super().reset()
        self._before: tuple[Array, Condition] | None = None

    def shift(self) -> Array | float:
        """Take a Newton step by the score."""
        if self._score is None:
            return 0.0
        return self.laplace @ self._score(lambda at: self.target.hyper.given[_MIXING](at)[1])

    def step(self, chain: Chain) -> None:
        """Step, from the state before the last weights if those cannot be used."""
        given = self.target.hyper.given
        try:
            super().step(chain)
        except SamplingError:
            # With almost no noise, rounding can leave the last weights without a factor. Their
            # density is then zero, so their draw is taken back.
            if self._before is None:
                raise
            chain.vector, given[_MIXING] = self._before
            super().step(chain)
        self._before = chain.vector, given[_MIXING]


class MixingWeightMove(Move):
    """Moves σ and ν given c, with the weights integrated out, and then draws the weights."""

    description = "Move the scales of the t coefficients given those, and draw their mixing weights"

    def __init__(
        self, hyper: Hyperparameters, heavy: Sequence[BasisComponent], *, paired: bool = False
    ) -> None:
        """`paired` says that c was drawn given the weights in hand, which can then be reflected."""
        self._hyper, self._heavy, self._paired = hyper, heavy, paired

    def start(self, mode: Mode) -> None:
        """Find each term's scales among the parameters."""
        self._mode = mode.vector
        self._positions = {
            part: self._hyper.moving_only(*(part.prefix + name for name in _SCALES))
            for part in self._heavy
        }

    def hold(self, chain: Chain) -> None:
        """Hold the weights while the parameters move."""
        self._hyper.given[_MIXING] = _Quantiles(self._heavy, self._hyper, chain)

    def step(self, chain: Chain) -> None:
        """Update each term in turn, keeping c the same."""
        before, weights = self._hyper(chain.vector)[1], {}
        for part in self._heavy:
            own, raw, level = part.own(before), part.prefix + "c_raw", part.level_index
            coefficients = chain.latents[raw] * own["sigma"][level] * np.sqrt(own["V_raw"])
            self._move_scales(part, coefficients**2, chain)
            at = self._hyper.prior(chain.vector)[1]
            standardized = coefficients / at[part.prefix + "sigma"][level]
            nu = nu_of(part, at)
            if self._paired and not self._hyper.varies(part.prefix + "nu"):
                # This gamma variable is independent of c and σ, so moving σ has left it valid.
                gamma = (nu / own["V_raw"] + chain.latents[raw] ** 2) / 2
                fresh = (nu + standardized**2) / 2 / reflect_gammas(gamma, (nu + 1) / 2, chain.rng)
            else:
                fresh = draw_weights(standardized, nu, chain.rng)
            weights[part.prefix + "V_raw"] = fresh
            chain.latents[raw] = standardized / np.sqrt(fresh)
        chain.latents |= weights
        self._hyper.given[_MIXING] = Constant(weights)

    def _move_scales(self, part: BasisComponent, squares: Array, chain: Chain) -> None:
        vector = chain.vector = chain.vector.copy()

        def log_density(position: int, value: float) -> float:
            at = vector.copy()
            at[position] = value
            log_prior, parameters = self._hyper.prior(at)
            nu, sigma = parameters[part.prefix + "nu"], parameters[part.prefix + "sigma"]
            return log_prior + _t_log_density(squares, part.level_index, sigma, nu + 0 * sigma)

        for k in self._positions[part]:
            vector[k] = overrelax(partial(log_density, k), vector[k], self._mode[k], chain.rng)


@dataclass
class _Repeats:
    count: int = 0
    recent: list[Array] = field(default_factory=list)


class Refresh(Move):
    """Repeats the moves that need no new design, more often while the chain is slow."""

    description = (
        "Repeat the draws of the coefficients and the weights, as often as tuning finds best"
    )
    tuning: _Repeats

    def __init__(self, target: Marginal, draw: CoefficientDraw, weights: MixingWeightMove) -> None:
        self._target, self._moves = target, (draw, weights)

    def reset(self) -> None:
        """Start with no repeats."""
        self.tuning = _Repeats()

    def step(self, chain: Chain) -> None:
        """Repeat the two moves."""
        for _ in range(self.tuning.count):
            chain.evaluation = self._target.evaluate(chain.vector)
            for move in self._moves if chain.evaluation.solved is not None else ():
                move.step(chain)

    def adapt(self, chain: Chain) -> None:
        """Add a repeat if the recent draws were slow, and take one away if they were quick."""
        (recent := self.tuning.recent).append(chain.vector)
        if len(recent) == RECENT:
            worst = autocorrelation(recent)
            count = self.tuning.count + int(worst > _SLOW) - int(worst < _QUICK)
            self.tuning = _Repeats(min(max(count, 0), _MOST_REFRESHES))

"""The move of the weights of t noise, with the kernel terms integrated out."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.covariances.base import Covariance
from pymc_sphere.engine.residuals import Residuals
from pymc_sphere.inference.hyperparameters import Condition
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import LEARN_EVERY, Chain, Mode, Move
from pymc_sphere.solvers.regression import WEIGHTS, Parameters
from pymc_sphere.sphere.sites import Array

_FOLLOWED = "noise_nu", "tau"
_DIFFERENCE, _ROUNDS = 1e-5, 3
# The edges of the cells in log w over which a weight's posterior is tabulated.
_EDGES = np.arange(-5, 30, 0.25)


class _Evidence(NamedTuple):
    """What the data say of each weight, at one τ. Its posterior is roughly an inverse gamma.

    That has the shape (ν + `shares`) / 2 and the scale (ν + `squares`) / 2. It is exact where the
    data say nothing of a value's noise, and where they fix it, as at an outlier.
    """

    shares: Array | float
    squares: Array | float
    #: τ, and any known sd.
    tau: float
    known: Array

    def moments(self, nu: Any, tau: Any) -> tuple[Array, Array]:
        """Return about the mean and the sd of each log weight. Any smooth function would do."""
        shape = nu + self.shares
        squares = self.squares * (self.tau**2 + self.known**2) / (tau**2 + self.known**2)
        return np.log((nu + squares) / shape) + 1 / shape, np.sqrt(2 / shape + 2 / shape**2)


class _Following(Condition):
    """Holds each log weight's standard score under its rough posterior.

    The weights then follow ν and τ, which they would otherwise pin down.
    """

    def __init__(self, weights: Array, evidence: _Evidence, at: Parameters) -> None:
        centre, sd = evidence.moments(float(at["noise_nu"]), float(at["tau"]))
        self._scores, self._evidence = (np.log(weights) - centre) / sd, evidence

    def _at(self, nu: Any, tau: Any) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            (centre, sd), half = self._evidence.moments(nu, tau), nu / 2
            weights = np.exp(logs := centre + sd * self._scores)
            each = np.log(sd) - half * (logs + 1 / weights)
            return logs.size * (half * np.log(half) - gammaln(half)) + each.sum(), weights

    def __call__(self, parameters: Parameters) -> tuple[float, Parameters]:
        density, weights = self._at(parameters["noise_nu"], parameters["tau"])
        return density, {WEIGHTS: weights}

    def pullback(self, parameters: Parameters, by: Parameters) -> Parameters:
        by_weights, here = (by := dict(by)).pop(WEIGHTS), [parameters[k] for k in _FOLLOWED]
        for name, step in zip(_FOLLOWED, _DIFFERENCE * np.diag(here), strict=True):
            ends = self._at(*(here + step)), self._at(*(here - step))
            above, below = (density + np.vdot(by_weights, weights) for density, weights in ends)
            by[name] = by.get(name, 0) + (above - below) / (2 * step.sum())
        return by


class NoiseWeightMove(Move):
    """Metropolis moves of each observation's weight, given all else."""

    description = "Move each observation's weight, which makes its noise Student's t"
    tuning: _Evidence

    def __init__(self, target: Marginal, model: BoundModel, covariance: Covariance) -> None:
        self._target, self._covariance = target, covariance
        self._residuals, self._known = (
            Residuals(model, target.data),
            model.source.known_at(model.rows),
        )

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

    def _cavities(self, at: Parameters, mean: Array) -> tuple[Array, Array, Array]:
        """Return each value's error given the others, its variance, and the noise's for w = 1."""
        data = self._target.data
        residuals = data.values - data.mean_basis @ mean
        weighted, diagonal = self._target.likelihood.precision(at, residuals)
        noise = self._covariance.noise(at | {WEIGHTS: np.ones(residuals.shape)})
        # A gap is a value without noise, which says nothing of its weight.
        return weighted / diagonal, 1 / diagonal, noise * ~np.isnan(residuals)

    def _learn(self, at: Parameters, mean: Array, share: float) -> None:
        """Move the evidence this share of the way to what these weights show."""
        errors, variances, noise = self._cavities(at, mean)
        shares = np.minimum(noise * at[WEIGHTS] / variances, 1)
        squares, old = shares**2 * errors**2 / variances * at[WEIGHTS], self.tuning
        squares *= (at["tau"] ** 2 + old.known**2) / (old.tau**2 + old.known**2)
        self.tuning = old._replace(
            shares=old.shares + share * (shares - old.shares),
            squares=old.squares + share * (squares - old.squares),
        )

    def _hold(self, weights: Array, vector: Array) -> None:
        hyper = self._target.hyper
        hyper.given[WEIGHTS] = _Following(weights, self.tuning, hyper.prior(vector)[1])

    def approach(self, mode: Mode) -> Mode:
        """Weigh the data before the search for the mode, which outliers would lead astray."""
        target, vector, rng = self._target, mode.vector, np.random.default_rng(0)
        for _ in range(_ROUNDS):
            at = target.evaluate(vector := target.maximize(vector, rough=True)[0])
            self.tuning = _Evidence(0.0, 0.0, float(at.parameters["tau"]), self._known)
            for count in range(1, _ROUNDS + 1):
                weights = self.new_weights(at.parameters, *target.draw(at, rng), rng)
                self._learn(at.parameters | {WEIGHTS: weights}, at.mean.centre, 1 / count)
                self._hold(weights, vector)
                at = target.evaluate(vector)
        self._first = self.tuning, target.hyper.given[WEIGHTS]
        return mode

    def reset(self) -> None:
        """Go back to what the search learned."""
        self.tuning = self._first[0]

    def hold(self, chain: Chain) -> None:
        """Hold the weights while the parameters move."""
        self._hold(chain.latents[WEIGHTS], chain.vector)

    def disperse(self, chain: Chain) -> None:
        """Start from the weights that the search found."""
        self._target.hyper.given[WEIGHTS] = self._first[1]

    def step(self, chain: Chain) -> None:
        """Move each weight in turn."""
        parameters = self._target.hyper(chain.vector)[1]
        chain.latents[WEIGHTS] = self.new_weights(parameters, chain.mean, chain.latents, chain.rng)

    def adapt(self, chain: Chain) -> None:
        """Average the evidence over the recent sweeps."""
        at = self._target.hyper(chain.vector)[1] | {WEIGHTS: chain.latents[WEIGHTS]}
        self._learn(at, chain.mean, 1 / LEARN_EVERY)

    def bridge(self, chains: Sequence[Chain]) -> Iterator[float]:
        """Approximate the weights as independent, each by its mean conditional, in cells."""
        hyper, rng = self._target.hyper, chains[0].rng
        at, width = hyper(chains[0].vector)[1], _EDGES[1] - _EDGES[0]
        half, nodes = at["noise_nu"] / 2, (_EDGES + width / 2)[:, None, None]
        masses = np.zeros((len(nodes), *at[WEIGHTS].shape))
        for chain in chains:
            weights = chain.latents[WEIGHTS]
            errors, variances, noise = self._cavities(at | {WEIGHTS: weights}, chain.mean)
            total = np.maximum(variances - noise * weights, 1e-12 * variances) + noise * np.exp(
                nodes
            )
            logs = -half * (nodes + np.exp(-nodes)) - (np.log(total) + errors**2 / total) / 2
            masses += softmax(logs, axis=0) / len(chains)
        cumulative = masses.cumsum(axis=0)[:-1]
        sd = self.tuning.moments(2 * half, at["tau"])[1]
        for chain in chains:
            cells = np.sum(cumulative < rng.random(masses.shape[1:]), axis=0)
            fresh = _EDGES[cells] + width * rng.random(cells.shape)
            for logs in np.log(chain.latents[WEIGHTS]), fresh:
                self._hold(np.exp(logs), chain.vector)
                cells = np.searchsorted(_EDGES[1:], logs)
                yield np.log(np.take_along_axis(masses, cells[None], 0) * sd / width).sum()

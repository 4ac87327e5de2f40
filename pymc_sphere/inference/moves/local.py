"""The move of local variances: hundreds of weights η, and the few parameters φ of their prior.

Given all else, η is near normal, with the precision P = H + diag(sd(φ))⁻². It moves by Hamiltonian
dynamics with that mass. φ moves by slice sampling, and carries η along so as to keep its place
under that normal. H only makes the moves efficient: each is exact whatever it is.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.local import Given, LocalVariances
from pymc_sphere.engine.sampled_local import SampledLocal
from pymc_sphere.inference.hamiltonian import Leapfrog, transition
from pymc_sphere.inference.hyperparameters import Constant, Hyperparameters
from pymc_sphere.inference.latent import LatentTarget
from pymc_sphere.inference.moves.base import LEARN_EVERY, Chain, Mode, Move
from pymc_sphere.inference.slice_sampling import Approximation, slice_step
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The trajectories in a sweep, and their length. A normal's orbit is 2π.
_REPEATS, _LENGTH = 2, 1.6
# The variance of each of φ to start from, where no search has measured it.
_SPREAD = 0.25

#: Takes parameters to the likelihood of η, with the mean and the latent variables held.
GivenAt = Callable[[Parameters], Given]


class Normal(NamedTuple):
    """The approximation to η at one φ, in units of the prior's sd."""

    log_prior: float
    sd: Array
    factor: Array
    mean: Array

    @property
    def evidence(self) -> float:
        """The log posterior of φ, if the approximation were exact."""
        square = float(np.square(linalg.multiply(self.factor, self.mean)).sum())
        return self.log_prior + (square - linalg.log_determinant(self.factor)) / 2


class Geometry(NamedTuple):
    """What is known of η's posterior: a typical η, and H."""

    anchor: Array
    curvature: Array


@dataclass
class Tuning:
    """What the move has learned."""

    geometry: Geometry
    #: That of φ.
    approximation: Approximation
    step_size: float = 0.3
    history: list = field(default_factory=list)


class LocalVarianceMove(Move):
    """Moves η and φ. φ is set aside from the other parameters θ."""

    description = "Move the local variance by Hamiltonian dynamics"
    nests = False
    #: The chance of acceptance that tuning aims at.
    acceptance = 0.76
    tuning: Tuning
    #: What is known before tuning: the geometry, and φ's mode and covariance.
    first: tuple[Geometry, Array, Array]

    def __init__(self, hyper: Hyperparameters, local: LocalVariances) -> None:
        self.hyper, self.local = hyper, local
        hyper.set_aside(*local.spreads)
        self.hold_eta(0 * local.sd(hyper.prior(hyper.initial)[1]))
        geometry, phi = Geometry(self.eta, np.eye(len(self.eta))), hyper.aside
        self.first = geometry, phi, _SPREAD * np.eye(len(phi))
        LocalVarianceMove.reset(self)

    @property
    def geometry(self) -> Geometry:
        """What is known of the posterior's shape."""
        return self.tuning.geometry

    @geometry.setter
    def geometry(self, geometry: Geometry) -> None:
        self.tuning.geometry = geometry

    def hold_eta(self, eta: Array) -> None:
        """Take up new weights."""
        self.eta, self.hyper.given["local variance"] = eta, Constant(self.local.split(eta))

    def normal(self, vector: Array, phi: Array, pull: Array) -> Normal:
        """Approximate η at one φ. `pull` is its log-likelihood's gradient, carried to zero."""
        log_prior, parameters = self.hyper(vector, phi)
        sd = self.local.sd(parameters)
        factor = linalg.cholesky(linalg.standardized(self.geometry.curvature.T, sd))
        return Normal(log_prior, sd, factor, linalg.solve(factor, sd * pull))

    def given(self, vector: Array, given_at: GivenAt) -> Given:
        """Return the likelihood of η at θ."""
        return given_at(self.hyper(vector)[1])

    def pull(self, given: Given, eta: Array) -> Array:
        """Carry the gradient from η to zero, by H."""
        return given(eta).by_eta + self.geometry.curvature @ eta

    def measure(self, vector: Array, given_at: GivenAt, share: float) -> None:
        """Move H this share of the way to its value here."""
        old, new = self.geometry.curvature, self.given(vector, given_at).curvature(self.eta)
        self.geometry = self.geometry._replace(curvature=old + share * (new - old))

    def reset(self) -> None:
        """Go back to what was known before tuning."""
        geometry, phi, spread = self.first
        self.tuning = Tuning(geometry, Approximation.laplace(phi, spread))

    def hold(self, chain: Chain) -> None:
        """Hold η while the parameters move."""
        raw = np.concatenate([chain.latents[k + "eta_raw"] for k in self.local.prefixes], axis=None)
        self.hold_eta(self.local.sd(self.hyper.prior(chain.vector)[1]) * raw)

    def disperse(self, chain: Chain) -> None:
        """Start a chain at its own draw from the approximation."""
        self.restart(chain)

    def restart(self, chain: Chain) -> None:
        """Draw φ, and then η about the anchor, scaled as its approximation is."""
        approximation, rng = self.tuning.approximation, chain.rng
        typical = self.normal(chain.vector, approximation.location, self.geometry.anchor)
        pull = self.geometry.curvature @ self.geometry.anchor + self.geometry.anchor / typical.sd**2
        self.hyper.aside = approximation.draw(rng)[0]
        normal = self.normal(chain.vector, self.hyper.aside, pull)
        noise = linalg.whiten(normal.factor, rng.standard_normal(len(pull)), transposed=True)
        self.hold_eta(normal.sd * (normal.mean + noise))

    def adapt_step_size(self, accepted: float) -> None:
        """Lengthen the steps if a trajectory had a good chance of acceptance, or shorten them."""
        tuning = self.tuning
        rate = 0.5 / np.sqrt(2 + len(tuning.history))
        tuning.step_size = min(tuning.step_size * np.exp(rate * (accepted - self.acceptance)), 1)

    def step(self, chain: Chain) -> None:
        """Follow a trajectory, and then move φ."""
        given = self.given(chain.vector, self.local.given_at(chain.mean, chain.latents))
        normal = self.normal(chain.vector, self.hyper.aside, self.eta)
        pull = self.pull(given, self.geometry.anchor)

        def density(raw: Array) -> tuple[float, Array]:
            log_density, by_eta, _ = given(normal.sd * raw)
            return normal.log_prior + log_density - float(raw @ raw) / 2, normal.sd * by_eta - raw

        for _ in range(_REPEATS):
            dynamics, start = Leapfrog(normal.factor), self.eta / normal.sd
            raw, log_density, accepted = transition(
                density, dynamics, start, self.tuning.step_size, _LENGTH, chain.rng
            )
            if chain.tune:
                self.adapt_step_size(accepted)
            if len(self.hyper.aside):
                with np.errstate(all="ignore"):
                    normal, raw = self._carry(chain, given, pull, normal, raw, log_density)
            self.hold_eta(normal.sd * raw)
        chain.latents |= self.local.split(raw, "eta_raw") | given.latents(self.eta)
        if chain.tune:
            self.remember(chain, self.hyper.aside)

    def _carry(
        self, chain: Chain, given: Given, pull: Array, now: Normal, raw: Array, log_density: float
    ) -> tuple[Normal, Array]:
        """Move φ, with η's whitened distance from its approximation held."""
        place = linalg.multiply(now.factor, raw - linalg.solve(now.factor, now.sd * pull))

        def state(phi: Array, normal: Normal, raw: Array, log_density: float) -> Evaluation:
            density = log_density - linalg.log_determinant(normal.factor) / 2
            return Evaluation(density if np.isfinite(density) else -np.inf, phi, {}, (normal, raw))

        def evaluate(phi: Array) -> Evaluation:
            try:
                new = self.normal(chain.vector, phi, pull)
                moved = new.mean + linalg.whiten(new.factor, place, transposed=True)
                of_data = given.log_density(new.sd * moved)
                return state(phi, new, moved, new.log_prior + of_data - float(moved @ moved) / 2)
            except np.linalg.LinAlgError:
                return Evaluation(-np.inf, phi, {})

        start = state(self.hyper.aside, now, raw, log_density)
        found = slice_step(evaluate, start, self.tuning.approximation, chain.rng)[0]
        self.hyper.aside = found.vector
        return found.solved

    def remember(self, chain: Chain, draw: Array) -> None:
        """Keep a tuning draw, and now and then learn from all but the first of them."""
        (history := self.tuning.history).append(draw)
        anchor, count = self.geometry.anchor, len(history)
        anchor = anchor + (self.eta - anchor) / min(count + 5, 40)
        self.geometry = self.geometry._replace(anchor=anchor)
        if count % LEARN_EVERY == 0:
            share = max(LEARN_EVERY / (count + LEARN_EVERY), 0.2)
            self.learn(chain, np.array(history[count // 4 :]), share)

    def learn(self, chain: Chain, draws: Array, share: float) -> None:
        """Measure H again, and fit φ's approximation to its draws."""
        self.measure(chain.vector, self.local.given_at(chain.mean, chain.latents), share)
        if len(self.hyper.aside):
            self.tuning.approximation = Approximation.learn(draws, self.first[2])


class SampledLocalMove(LocalVarianceMove):
    """The same move beside a sampled field. Tuning finds η, from a start at zero."""

    def __init__(self, target: LatentTarget, model: BoundModel) -> None:
        self._target = target
        super().__init__(target.hyper, SampledLocal(model, target.likelihood, self._precisions))

    def _precisions(self) -> Array:
        return self._target.pseudo.precisions * self._stiffness

    def start(self, mode: Mode) -> None:
        """Measure H at a typical field."""
        colouring, rng = self._target.evaluate(mode.vector).solved, np.random.default_rng(0)
        self._stiffness = self._target.likelihood.stiffness(self.hyper(mode.vector)[1])
        variables = colouring.variables(rng.standard_normal(colouring.size), rng)
        self.measure(mode.vector, self.local.given_at(*variables), 1.0)
        self.first = self.geometry, *self.first[1:]

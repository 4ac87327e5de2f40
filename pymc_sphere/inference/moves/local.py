"""Moves for local variances: hundreds of weights η, and the few parameters φ of their prior.

Given all else, η is near normal, with the precision P = H + diag(sd(φ))⁻². It moves by Hamiltonian
dynamics with that mass. φ moves by slice sampling, and carries η along so as to keep its place
under that normal.

Where each gradient takes a new factor anyway, the other parameters θ join the trajectory. They
carry η by the shear P⁻¹C, where C is the change of η's gradient with θ. H and C only make the moves
efficient: each is exact whatever they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.local import Given, LocalVariances
from pymc_sphere.engine.sampled_local import SampledLocal
from pymc_sphere.inference.hamiltonian import Leapfrog, balanced_precision, moments, transition
from pymc_sphere.inference.hyperparameters import Constant, Hyperparameters
from pymc_sphere.inference.latent import LatentTarget
from pymc_sphere.inference.moves.base import LEARN_EVERY, Chain, Mode, Move
from pymc_sphere.inference.optimize import Differentiable
from pymc_sphere.inference.slice_sampling import Approximation, slice_step
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE = 0.76
# The trajectories in a sweep, and their length: of η alone, and with θ. A normal's orbit is 2π.
_ALONE, _JOINT = (2, 1.6), (1, 2.0)
#: The step in θ of the finite differences behind its curvature.
DIFFERENCE = 1e-2
# A trend of zero counts as this many tuning draws.
_TREND_WEIGHT = 10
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
    """What is known of the posterior's shape."""

    #: A typical η, and H.
    anchor: Array
    curvature: Array
    #: C, θ's precision as it carries η, and its regression on φ. Empty unless θ joins η.
    cross: Array
    precision: Array
    trend: Array


@dataclass
class _Tuning:
    geometry: Geometry
    #: That of φ.
    approximation: Approximation
    step_size: float = 0.3
    history: list[tuple[Array, Array, Array]] = field(default_factory=list)


class LocalVarianceMove(Move):
    """Moves η and φ, and θ if it joins them. φ is set aside from the other parameters."""

    tuning: _Tuning
    #: What is known before tuning: the geometry, and φ's mode and covariance.
    first: tuple[Geometry, Array, Array]

    def __init__(self, hyper: Hyperparameters, local: LocalVariances) -> None:
        self.hyper, self.local = hyper, local
        hyper.set_aside(*(k + name for k in local.prefixes for name in ("eta_sd", "eta_range")))
        self.hold_eta(0 * local.sd(hyper.prior(hyper.initial)[1]))
        count, size, phi = len(hyper.initial), len(self.eta), hyper.aside
        #: Whether θ joins the trajectory.
        self.joint = 0 < len(hyper.moving_only(*local.differentiated)) == count
        self.description = "Move the local variance by Hamiltonian dynamics"
        if self.joint:
            self.description += ", and the parameters with it"
        count *= self.joint
        cross, trend = np.zeros((size, count)), np.zeros((len(phi), count))
        geometry = Geometry(self.eta, np.eye(size), cross, np.eye(count), trend)
        self.first = geometry, phi, _SPREAD * np.eye(len(phi))
        self.reset()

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

    def place(self, normal: Normal, vector: Array) -> Array:
        """Return what a trajectory moves: η over its prior sd, and then any θ."""
        return np.append(self.eta / normal.sd, vector[: len(vector) * self.joint])

    def settle(self, normal: Normal, vector: Array, place: Array) -> Array:
        """Undo `place`, and return θ."""
        self.hold_eta(normal.sd * place[: len(self.eta)])
        return place[len(self.eta) :] if self.joint else vector

    def density(self, vector: Array, given_at: GivenAt, sd: Array) -> Differentiable:
        """Return the log density of what a trajectory moves."""
        fixed = None if self.joint else self.given(vector, given_at)

        def target(place: Array) -> tuple[float, Array]:
            raw, own = place[: len(sd)], place[len(sd) :]
            log_prior, parameters = self.hyper(own if self.joint else vector)
            log_density, by_eta, by_parameters = (fixed or given_at(parameters))(sd * raw)
            by_own = self.hyper.gradient(own, parameters, by_parameters()) if self.joint else own
            return log_prior + log_density - float(raw @ raw) / 2, np.append(
                sd * by_eta - raw, by_own
            )

        return target

    def mass(self, normal: Normal) -> Array:
        """Return the Cholesky factor of the mass."""
        if not self.joint:
            return normal.factor
        cross = linalg.whiten(normal.factor, normal.sd[:, None] * self.geometry.cross)
        factor, size = np.zeros((sum(cross.shape),) * 2, order="F"), len(cross)
        factor[:size, :size], factor[size:, :size] = normal.factor, -cross.T
        factor[size:, size:] = np.linalg.cholesky(self.geometry.precision)
        return factor

    def sheared(self, normal: Normal) -> Array:
        """Return the direction in which each of θ moves, as a row."""
        shear = linalg.solve(normal.factor, normal.sd[:, None] * self.geometry.cross)
        return np.hstack([shear.T, np.eye(shear.shape[1])])

    def measure(self, vector: Array, given_at: GivenAt, share: float) -> None:
        """Move H and C this share of the way to their values here."""
        at = self.hyper(vector)[1]
        curvature, cross = given_at(at).curvature(self.eta), self.geometry.cross
        if self.joint:
            pushed = vector + DIFFERENCE * np.eye(len(vector) + 1, len(vector))
            gradients = np.array([self.given(x, given_at)(self.eta).by_eta for x in pushed])
            cross = (gradients[:-1] - gradients[-1]).T / DIFFERENCE
        self.geometry = self.geometry._replace(
            curvature=(1 - share) * self.geometry.curvature + share * curvature,
            cross=(1 - share) * self.geometry.cross + share * cross,
        )

    def reset(self) -> None:
        """Go back to what was known before tuning."""
        geometry, phi, spread = self.first
        self.tuning = _Tuning(geometry, Approximation.laplace(phi, spread))

    def hold(self, chain: Chain) -> None:
        """Hold η while the parameters move."""
        raw = np.concatenate([chain.latents[k + "eta_raw"] for k in self.local.prefixes], axis=None)
        self.hold_eta(self.local.sd(self.hyper.prior(chain.vector)[1]) * raw)

    def disperse(self, chain: Chain) -> None:
        """Start a chain at its own draw from the approximation about the mode."""
        (geometry, phi, spread), rng = self.first, chain.rng
        self.hyper.aside = phi + np.linalg.cholesky(spread) @ rng.standard_normal(len(phi))
        self.hold_eta(geometry.anchor)
        normal = self.normal(chain.vector, self.hyper.aside, self.eta)
        place = self.place(normal, chain.vector)
        noise = linalg.whiten(self.mass(normal), rng.standard_normal(len(place)), transposed=True)
        chain.vector = self.settle(normal, chain.vector, place + noise)

    def step(self, chain: Chain) -> None:
        """Follow a trajectory, and then move φ."""
        vector, rng, tuning = chain.vector, chain.rng, self.tuning
        given_at = self.local.given_at(chain.mean, chain.latents)
        normal, gradient = self.normal(vector, self.hyper.aside, self.eta), np.empty(0)
        repeats, length = _JOINT if self.joint else _ALONE
        if not self.joint:
            given_at = partial(lambda given, _: given, self.given(vector, given_at))
        for _ in range(repeats):
            density, place = self.density(vector, given_at, normal.sd), self.place(normal, vector)
            place, log_density, accepted = transition(
                density, Leapfrog(self.mass(normal)), place, tuning.step_size, length, rng
            )
            vector = self.settle(normal, vector, place)
            if chain.tune:
                rate = 0.5 / np.sqrt(2 + len(tuning.history))
                tuning.step_size = min(
                    tuning.step_size * np.exp(rate * (accepted - _ACCEPTANCE)), 1
                )
                gradient = self.sheared(normal) @ density(place)[1] if self.joint else gradient
            if len(self.hyper.aside):
                with np.errstate(all="ignore"):
                    normal, vector = self._carry(vector, given_at, normal, log_density, rng)
        if chain.tune:
            self._learn(vector, gradient, given_at)
        chain.vector = vector
        chain.latents |= self.local.split(self.eta / normal.sd, "eta_raw")
        if not self.joint:
            chain.latents |= self.given(vector, given_at).latents(self.eta)

    def _carry(
        self,
        vector: Array,
        given_at: GivenAt,
        normal: Normal,
        log_density: float,
        rng: np.random.Generator,
    ) -> tuple[Normal, Array]:
        """Move φ, with θ along its trend and η's whitened distance from its approximation held."""
        geometry = self.geometry
        start = self.hyper.aside
        typical = self.tuning.approximation.location

        def vector_at(phi: Array) -> Array:
            return vector + (phi - start) @ geometry.trend if self.joint else vector

        # This stands for the mode. It must be the same from every state that the move can reach.
        pull = self.pull(self.given(vector_at(typical), given_at), geometry.anchor)

        def pull_at(phi: Array) -> Array:
            return pull + geometry.cross @ ((phi - typical) @ geometry.trend)

        def state(phi: Array, normal: Normal, raw: Array, log_density: float) -> Evaluation:
            density = log_density - linalg.log_determinant(normal.factor) / 2
            return Evaluation(density if np.isfinite(density) else -np.inf, phi, {}, (normal, raw))

        def evaluate(phi: Array) -> Evaluation:
            try:
                new = self.normal(vector_at(phi), phi, pull_at(phi))
                moved = new.mean + linalg.whiten(new.factor, place, transposed=True)
                log_density = self.given(vector_at(phi), given_at).log_density(new.sd * moved)
                return state(
                    phi, new, moved, new.log_prior + log_density - float(moved @ moved) / 2
                )
            except np.linalg.LinAlgError:
                return Evaluation(-np.inf, phi, {})

        raw, mean = self.eta / normal.sd, linalg.solve(normal.factor, normal.sd * pull_at(start))
        place = linalg.multiply(normal.factor, raw - mean)
        found = slice_step(
            evaluate, state(start, normal, raw, log_density), self.tuning.approximation, rng
        )[0]
        self.hyper.aside, (normal, raw) = found.vector, found.solved
        self.hold_eta(normal.sd * raw)
        return normal, vector_at(found.vector)

    def _learn(self, vector: Array, gradient: Array, given_at: GivenAt) -> None:
        self.tuning.history.append((self.hyper.aside, vector, gradient))
        anchor, count = self.geometry.anchor, len(self.tuning.history)
        anchor = anchor + (self.eta - anchor) / min(count + 5, 40)
        self.geometry = self.geometry._replace(anchor=anchor)
        if count % LEARN_EVERY:
            return
        self.measure(vector, given_at, max(LEARN_EVERY / (count + LEARN_EVERY), 0.2))
        phis, vectors, gradients = map(
            np.array, zip(*self.tuning.history[count // 4 :], strict=True)
        )
        if len(self.hyper.aside):
            self.tuning.approximation = Approximation.learn(phis, self.first[2])
        if self.joint:
            phis, vectors = phis - phis.mean(axis=0), vectors - vectors.mean(axis=0)
            guess = _TREND_WEIGHT * self.first[2]
            trend = np.linalg.solve(phis.T @ phis + guess, phis.T @ vectors)
            spread, information = moments(
                vectors - phis @ trend, gradients, self.first[0].precision
            )
            # One straight step cannot follow a curved ridge as far as the draws do.
            trend = np.linalg.solve(spread @ information, trend.T).T
            precision = balanced_precision(spread, information)
            self.geometry = self.geometry._replace(precision=precision, trend=trend)


class SampledLocalMove(LocalVarianceMove):
    """The same move beside a sampled field. Tuning finds η, from a start at zero."""

    def __init__(self, target: LatentTarget, model: BoundModel) -> None:
        self._target = target
        super().__init__(target.hyper, SampledLocal(model, target.likelihood, self._precisions))

    def _precisions(self) -> Array:
        return self._target.pseudo.precisions

    def start(self, mode: Mode) -> None:
        """Measure H at a typical field."""
        colouring, rng = self._target.evaluate(mode.vector).solved, np.random.default_rng(0)
        variables = colouring.variables(rng.standard_normal(colouring.size), rng)
        self.measure(mode.vector, self.local.given_at(*variables), 1.0)
        self.first = self.geometry, *self.first[1:]

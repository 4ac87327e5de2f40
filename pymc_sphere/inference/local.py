"""Moves for local variances: hundreds of weights η, and the few parameters φ of their prior.

Given all else, η is near normal, with the precision P = H + diag(sd(φ))⁻². It moves by Hamiltonian
dynamics with that mass. φ moves by slice sampling, and carries η along so as to keep its place
under that normal.

Where each gradient takes a new factor anyway, the other parameters θ join the trajectory. They
carry η by the shear P⁻¹C, where C is the change of η's gradient with θ. H and C only make the moves
efficient: each is exact whatever they are.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state

from pymc_sphere.inference.gradients import Target, ascend, balanced_precision, moments, trajectory
from pymc_sphere.inference.held import Held
from pymc_sphere.inference.marginal import Evaluation, Marginal
from pymc_sphere.inference.optimize import laplace_covariance, maximize
from pymc_sphere.inference.slice_sampling import Approximation, slice_step
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE, _LEARN_EVERY = 0.76, 20
# The trajectories in a sweep, and their length: of η alone, and with θ. A normal's orbit is 2π.
_ALONE, _JOINT = (2, 1.6), (1, 2.0)
# The step in θ of the finite differences behind its curvature.
_PUSH = 1e-2
# The precision to assume in a direction in which θ's density is flat.
_FLATTEST = 0.25
# A trend of zero counts as this many tuning draws.
_TREND_WEIGHT = 10
# The search for the mode stops when log g moves by less than this, as a root mean square.
_SETTLED, _CLIMB_STEPS = 0.01, 15
# Pairs of opposite draws stand for η's uncertainty. The more values there are for each weight, the
# fewer it takes, and beyond this many it no longer moves the estimates.
_MOST_PAIRS, _WELL_KNOWN = 3, 30
# The rounds of the search that take whole steps.
_UNDAMPED = 6
# For this many rounds a local term's length scale keeps to its start, within this sd in its log.
_TETHERED, _TETHER = 2, 0.05
# The normal approximation to η holds only so far: for this root-mean-square change in log g, and
# for this step in φ.
_WIDEST_PROBE, _LONGEST_STEP = 0.5, 0.5

#: Takes parameters to the likelihood of η, with the mean and the latent variables held.
GivenAt = Callable[[Parameters], Any]


def _averaged(target: Target, offsets: Array) -> Target:
    """Average a target over offsets of its leading coordinates."""

    def average(place: Array) -> tuple[float, Array]:
        padded = np.pad(offsets, [(0, 0), (0, len(place) - offsets.shape[1])])
        heights, slopes = zip(*map(target, place + padded), strict=True)
        return float(np.mean(heights)), np.mean(slopes, axis=0)

    return average


def _tethered(target: Target, positions: Sequence[int], start: Array) -> Target:
    """Add a narrow normal prior that keeps some coordinates near their start."""

    def tethered(place: Array) -> tuple[float, Array]:
        (height, slope), pull = target(place), np.zeros(len(place))
        pull[positions] = (start[positions] - place[positions]) / _TETHER
        return height - pull @ pull / 2, slope + pull / _TETHER

    return tethered


class _Normal(NamedTuple):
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


@dataclass_state
class LocalState(DataClassState):
    """A chain's adaptive state."""

    geometry: Geometry
    step_size: float
    approximation: Approximation
    history: list[tuple[Array, Array, Array]]


class LocalMoves(WithSamplingState):
    """The search for the local variances' mode, and their part of each sweep."""

    _state_class: ClassVar[type] = LocalState

    def __init__(self, hyperparameters: Any, local: Any) -> None:
        self.local, self.hyper = local, Held(hyperparameters, local.prefixes)
        self.hold(0 * local.sd(hyperparameters(hyperparameters.initial)[1]))
        count, size = len(self.hyper.initial), len(self.eta)
        #: Whether θ joins the trajectory.
        self.joint = 0 < len(self.hyper.moving_only(*local.differentiated)) == count
        count *= self.joint
        self.geometry = Geometry(
            self.eta,
            np.eye(size),
            np.zeros((size, count)),
            np.eye(count),
            np.zeros((len(self.hyper.phi), count)),
        )

    def hold(self, eta: Array) -> None:
        """Take up new weights."""
        self.eta, self.hyper.etas = eta, self.local.split(eta)

    def _normal(self, vector: Array, phi: Array, pull: Array) -> _Normal:
        log_prior, parameters = self.hyper(vector, phi)
        sd = self.local.sd(parameters)
        factor = linalg.cholesky(linalg.standardized(self.geometry.curvature.T, sd))
        return _Normal(log_prior, sd, factor, linalg.solve(factor, sd * pull))

    def _evidence(self, vector: Array, pull: Array) -> Any:
        def density(phi: Array) -> float:
            try:
                with np.errstate(all="ignore"):
                    return np.nan_to_num(self._normal(vector, phi, pull).evidence, nan=-np.inf)
            except np.linalg.LinAlgError:
                return -np.inf

        return density

    def _given(self, vector: Array, given_at: GivenAt) -> Any:
        return given_at(self.hyper(vector)[1])

    def _pull(self, given: Any, eta: Array) -> Array:
        return given(eta).slope + self.geometry.curvature @ eta

    def _place(self, normal: _Normal, vector: Array) -> Array:
        """Return what a trajectory moves: η over its prior sd, and then any θ."""
        return np.append(self.eta / normal.sd, vector[: len(vector) * self.joint])

    def _settle(self, normal: _Normal, vector: Array, place: Array) -> Array:
        """Undo `_place`, and return θ."""
        self.hold(normal.sd * place[: len(self.eta)])
        return place[len(self.eta) :] if self.joint else vector

    def _target(self, vector: Array, given_at: GivenAt, sd: Array) -> Target:
        fixed = None if self.joint else self._given(vector, given_at)

        def target(place: Array) -> tuple[float, Array]:
            raw, own = place[: len(sd)], place[len(sd) :]
            log_prior, parameters = self.hyper(own if self.joint else vector)
            height, slope, by_parameters = (fixed or given_at(parameters))(sd * raw)
            by_own: Any = self.hyper.slope(own, by_parameters()) if self.joint else []
            return log_prior + height - raw @ raw / 2, np.append(sd * slope - raw, by_own)

        return target

    def _factor(self, normal: _Normal) -> Array:
        """Return the Cholesky factor of the mass."""
        if not self.joint:
            return normal.factor
        cross = linalg.whiten(normal.factor, normal.sd[:, None] * self.geometry.cross)
        factor, size = np.zeros((sum(cross.shape),) * 2, order="F"), len(cross)
        factor[:size, :size], factor[size:, :size] = normal.factor, -cross.T
        factor[size:, size:] = np.linalg.cholesky(self.geometry.precision)
        return factor

    def _sheared(self, normal: _Normal) -> Array:
        """Return the direction in which each of θ moves, as a row."""
        shear = linalg.solve(normal.factor, normal.sd[:, None] * self.geometry.cross)
        return np.hstack([shear.T, np.eye(shear.shape[1])])

    def _measure(self, vector: Array, given_at: GivenAt, share: float) -> None:
        """Move H and C this share of the way to their values here."""
        at = self.hyper(vector)[1]
        curvature, cross = given_at(at).curvature(self.eta), self.geometry.cross
        if self.joint:
            pushed = vector + _PUSH * np.eye(len(vector) + 1, len(vector))
            slopes = np.array([self._given(x, given_at)(self.eta).slope for x in pushed])
            cross = (slopes[:-1] - slopes[-1]).T / _PUSH
        self.geometry = self.geometry._replace(
            curvature=(1 - share) * self.geometry.curvature + share * curvature,
            cross=(1 - share) * self.geometry.cross + share * cross,
        )

    def _bend(self, target: Target, normal: _Normal, place: Array) -> None:
        """Measure θ's precision."""
        ways, slope = self._sheared(normal), target(place)[1]
        bends = np.array([slope - target(place + _PUSH * way)[1] for way in ways]) @ ways.T / _PUSH
        values, vectors = np.linalg.eigh((bends + bends.T) / 2)
        precision = vectors * np.maximum(np.abs(values), _FLATTEST) @ vectors.T
        self.geometry = self.geometry._replace(precision=precision)

    def given_at(self, mean: Array, latents: dict[str, Array], weights: Parameters) -> GivenAt:
        """Hold the mean, the coefficients and any mixing weights."""
        given_at = self.local.given_at(mean, latents)
        return lambda parameters: given_at(parameters | weights)

    def _at_their_best(self, marginal: Marginal, vector: Array) -> GivenAt:
        at = marginal.posterior(vector)
        mean = at.parameters["mean"] if at.mean is None else at.mean.centre
        draw: Any = getattr(marginal.likelihood, "draw", lambda *_: {})
        return self.given_at(mean, draw(at.solved, at.parameters, mean, None), {})

    def _stationary(self, marginal: Marginal, tied: Sequence[int]) -> Array:
        """Find θ's mode while g is 1, and its `tied` coordinates keep to their start."""
        vector, zero = self.hyper.initial, self.eta
        if not self.joint or not np.isfinite(marginal.log_posterior(vector)):
            return marginal.climb(vector)[0]
        whole = self._target(vector, self._at_their_best(marginal, vector), zero)

        def target(own: Array) -> tuple[float, Array]:
            height, slope = whole(np.append(zero, own))
            return height, slope[len(zero) :]

        factor = np.eye(len(vector))
        factor[tied, tied] = 1 / _TETHER
        return ascend(_tethered(target, tied, vector), factor, vector, 2 * _CLIMB_STEPS)

    def _probes(self, normal: _Normal, pairs: int) -> Array:
        """Return offsets of η over its prior sd, as rows, that stand for its uncertainty."""
        if not pairs:
            return np.zeros((1, len(self.eta)))
        signs = np.random.default_rng(0).choice(np.array([-1.0, 1.0]), (len(self.eta), pairs))
        offsets = linalg.whiten(normal.factor, signs, transposed=True).T
        sizes = np.linalg.norm(normal.sd * offsets, axis=1, keepdims=True)
        offsets = offsets * np.minimum(1, _WIDEST_PROBE / sizes)
        return np.vstack([offsets, -offsets])

    def climb(self, marginal: Marginal, rounds: int) -> tuple[Array, bool]:
        """Alternate between φ, by Laplace's approximation, and θ with the centre of η.

        Those two maximise the density averaged over η's normal approximation, as in variational
        Bayes. Their joint mode would not do: a smooth term of huge variance, times a g that can
        be bent freely, fits any data there, since the mode pays nothing for η's lost freedom.

        Return θ, and whether log g has settled.
        """
        pairs = min(_MOST_PAIRS, _WELL_KNOWN * len(self.eta) // marginal.likelihood.data.count)
        # While g is 1, a local term is as ready as any to take the broadest features. It would keep
        # them at a poor local optimum, so it starts on the scale that its prior gives it.
        tied = self.hyper.moving_only(*self.local.lengths) if self.joint and pairs else []
        vector = self._stationary(marginal, tied)
        offsets = np.zeros((1, len(self.eta)))
        for count in range(rounds):
            given_at, before = self._at_their_best(marginal, vector), self.eta
            # Whole steps can go on overshooting in turn, so the later ones are halved.
            share = 1.0 if count < _UNDAMPED else 0.5
            self._measure(vector, given_at, share)
            for _ in range(2 - self.joint):
                given = self._given(vector, given_at)
                pull = np.mean([self._pull(given, self.eta + x) for x in offsets], axis=0)
                step = (
                    maximize(self._evidence(vector, pull), self.hyper.phi, 10)[0] - self.hyper.phi
                )
                self.hyper.phi = self.hyper.phi + share * step.clip(-_LONGEST_STEP, _LONGEST_STEP)
                normal = self._normal(vector, self.hyper.phi, pull)
                probes, place = self._probes(normal, pairs), self._place(normal, vector)
                target = _averaged(self._target(vector, given_at, normal.sd), probes)
                if count < _TETHERED:
                    target = _tethered(target, [len(self.eta) + k for k in tied], place)
                if self.joint:
                    self._bend(target, normal, place)
                place = ascend(target, self._factor(normal), place, _CLIMB_STEPS)
                vector, offsets = self._settle(normal, vector, place), normal.sd * probes
            if not self.joint:
                vector = marginal.climb(vector)[0]
            free = count >= _TETHERED or not tied
            if settled := free and np.linalg.norm(self.eta - before) < _SETTLED:
                break
        spread = laplace_covariance(self._evidence(vector, pull), self.hyper.phi)
        self._start = self.geometry._replace(anchor=self.eta), self.hyper.phi, spread
        return vector, bool(settled)

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        self.geometry, phi, spread = self._start
        self.step_size, self.history = 0.3, list[tuple[Array, Array, Array]]()
        self.approximation = Approximation.laplace(phi, spread)

    def disperse(self, vector: Array, rng: np.random.Generator) -> Array:
        """Start a chain at its own draw from the approximation about the mode. Return θ."""
        geometry, phi, spread = self._start
        self.hyper.phi = phi + np.linalg.cholesky(spread) @ rng.standard_normal(len(phi))
        self.hold(geometry.anchor)
        place = self._place(normal := self._normal(vector, self.hyper.phi, self.eta), vector)
        noise = linalg.whiten(
            self._factor(normal), rng.standard_normal(len(place)), transposed=True
        )
        return self._settle(normal, vector, place + noise)

    def move(
        self, vector: Array, given_at: GivenAt, rng: np.random.Generator, tune: bool
    ) -> tuple[Array, Array]:
        """Move η and φ, and θ if it joins them. Return θ, and η over its prior sd."""
        normal, slope = self._normal(vector, self.hyper.phi, self.eta), np.empty(0)
        repeats, length = _JOINT if self.joint else _ALONE
        if not self.joint:
            given_at = partial(lambda given, _: given, self._given(vector, given_at))
        for _ in range(repeats):
            target, place = self._target(vector, given_at, normal.sd), self._place(normal, vector)
            place, height, accepted = trajectory(
                target, self._factor(normal), place, self.step_size, length, rng
            )
            vector = self._settle(normal, vector, place)
            if tune:
                rate = 0.5 / np.sqrt(2 + len(self.history))
                self.step_size = min(self.step_size * np.exp(rate * (accepted - _ACCEPTANCE)), 1)
                slope = self._sheared(normal) @ target(place)[1] if self.joint else slope
            if len(self.hyper.phi):
                with np.errstate(all="ignore"):
                    normal, vector = self._carry(vector, given_at, normal, height, rng)
        if tune:
            self._learn(vector, slope, given_at)
        return vector, self.eta / normal.sd

    def _carry(
        self,
        vector: Array,
        given_at: GivenAt,
        normal: _Normal,
        height: float,
        rng: np.random.Generator,
    ) -> tuple[_Normal, Array]:
        """Move φ, with θ along its trend and η's whitened distance from its approximation held."""
        geometry, start, typical = self.geometry, self.hyper.phi, self.approximation.location

        def vector_at(phi: Array) -> Array:
            return vector + (phi - start) @ geometry.trend if self.joint else vector

        # This stands for the mode. It must be the same from every state that the move can reach.
        pull = self._pull(self._given(vector_at(typical), given_at), geometry.anchor)

        def pull_at(phi: Array) -> Array:
            return pull + geometry.cross @ ((phi - typical) @ geometry.trend)

        def state(phi: Array, normal: _Normal, raw: Array, height: float) -> Evaluation:
            density = height - linalg.log_determinant(normal.factor) / 2
            return Evaluation(density if np.isfinite(density) else -np.inf, phi, {}, (normal, raw))

        def evaluate(phi: Array) -> Evaluation:
            try:
                new = self._normal(vector_at(phi), phi, pull_at(phi))
                moved = new.mean + linalg.whiten(new.factor, place, transposed=True)
                height = self._given(vector_at(phi), given_at).height(new.sd * moved)
                return state(phi, new, moved, new.log_prior + height - moved @ moved / 2)
            except np.linalg.LinAlgError:
                return Evaluation(-np.inf, phi, {})

        raw, mean = self.eta / normal.sd, linalg.solve(normal.factor, normal.sd * pull_at(start))
        place = linalg.multiply(normal.factor, raw - mean)
        found = slice_step(evaluate, state(start, normal, raw, height), self.approximation, rng)[0]
        self.hyper.phi, (normal, raw) = found.vector, found.solved
        self.hold(normal.sd * raw)
        return normal, vector_at(found.vector)

    def _learn(self, vector: Array, slope: Array, given_at: GivenAt) -> None:
        self.history.append((self.hyper.phi, vector, slope))
        anchor, count = self.geometry.anchor, len(self.history)
        anchor = anchor + (self.eta - anchor) / min(count + 5, 40)
        self.geometry = self.geometry._replace(anchor=anchor)
        if count % _LEARN_EVERY:
            return
        self._measure(vector, given_at, max(_LEARN_EVERY / (count + _LEARN_EVERY), 0.2))
        phis, vectors, slopes = map(np.array, zip(*self.history[count // 4 :], strict=True))
        if len(self.hyper.phi):
            self.approximation = Approximation.learn(phis, self._start[2])
        if self.joint:
            phis, vectors = phis - phis.mean(axis=0), vectors - vectors.mean(axis=0)
            guess = _TREND_WEIGHT * self._start[2]
            trend = np.linalg.solve(phis.T @ phis + guess, phis.T @ vectors)
            spread, steepness = moments(vectors - phis @ trend, slopes, self._start[0].precision)
            # One straight step cannot follow a bent ridge as far as the draws do.
            trend = np.linalg.solve(spread @ steepness, trend.T).T
            precision = balanced_precision(spread, steepness)
            self.geometry = self.geometry._replace(precision=precision, trend=trend)

"""Moves for local variances: hundreds of weights η, and the few parameters φ of their prior.

Given all else, η is near normal, with the precision P = H + diag(sd(φ))⁻². It moves by Hamiltonian
dynamics with that mass. φ moves by slice sampling, and carries η along so as to keep its place
under that normal. H only makes the moves efficient: each is exact whatever H is.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from pymc.blocking import PointType
from pymc.step_methods.state import DataClassState, WithSamplingState, dataclass_state

from pymc_sphere.inference.marginal import Evaluation, Marginal
from pymc_sphere.inference.optimize import laplace_covariance, maximize
from pymc_sphere.inference.slice_sampling import Approximation, slice_step
from pymc_sphere.inference.structure import UnsupportedModelError
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

_ACCEPTANCE, _MOST_STEPS, _LEARN_EVERY = 0.8, 40, 20
# The pairs of moves in each sweep.
_REPEATS = 2
# The search for the mode stops when log g moves by less than this, as a root mean square.
_SETTLED, _NEWTON_STEPS = 0.01, 8


class Held:
    """Stands in for `Hyperparameters`, with η and φ held and left out of the vector."""

    def __init__(self, whole: Any, prefixes: list[str]) -> None:
        names = [prefix + name for prefix in prefixes for name in ("eta_sd", "eta_range")]
        if not whole.separate(*names):
            raise UnsupportedModelError("A local variance shares a prior with another parameter.")
        self.whole, self.normal_mean, self.varies = whole, whole.normal_mean, whole.varies
        self._free = ~np.isin(np.arange(len(whole.initial)), whole.moving_only(*names))
        self.initial, self.phi = whole.initial[self._free], whole.initial[~self._free]
        self.etas: Parameters = {}
        self.rugged = self.scan = None

    def joined(self, vector: Array, phi: Array) -> Array:
        """Return the whole vector."""
        whole = np.empty(len(self._free))
        whole[self._free], whole[~self._free] = vector, phi
        return whole

    def __call__(self, vector: Array) -> tuple[float, Parameters]:
        """Return the log prior, and the parameters with η."""
        log_prior, parameters = self.whole(self.joined(vector, self.phi))
        return log_prior, parameters | self.etas

    def ravel(self, point: PointType) -> Array:
        """Gather the vector from a PyMC point, and hold the φ that is there."""
        whole = self.whole.ravel(point)
        self.phi = whole[~self._free]
        return whole[self._free]

    def unravel(self, vector: Array) -> PointType:
        """Split the whole vector into entries of a PyMC point."""
        return self.whole.unravel(self.joined(vector, self.phi))

    def moving_only(self, *names: str) -> list[int]:
        """Return the vector's positions that change the named parameters and no others."""
        return (np.cumsum(self._free) - 1)[self.whole.moving_only(*names)].tolist()


class _Normal(NamedTuple):
    """The approximation to η at one φ, in units of the prior's sd."""

    log_prior: float
    sd: Array
    factor: Array
    mean: Array

    @property
    def evidence(self) -> float:
        """The log posterior of φ, if the approximation were exact."""
        square = float(np.square(self.mean @ np.tril(self.factor)).sum())
        return self.log_prior + (square - linalg.log_determinant(self.factor)) / 2


@dataclass_state
class LocalState(DataClassState):
    """A chain's adaptive state."""

    anchor: Array
    curvature: Array
    step_size: float
    approximation: Approximation
    history: list[Array]


class LocalMoves(WithSamplingState):
    """The search for the local variances' mode, and their part of each sweep."""

    _state_class: ClassVar[type] = LocalState

    def __init__(self, hyperparameters: Any, local: Any) -> None:
        self.local, self.hyper = local, Held(hyperparameters, local.prefixes)
        self.hold(0 * local.sd(hyperparameters(hyperparameters.initial)[1]))

    def hold(self, eta: Array) -> None:
        """Take up new weights."""
        self.eta, self.hyper.etas = eta, self.local.split(eta)

    def _normal(self, vector: Array, phi: Array, pull: Array) -> _Normal:
        log_prior, parameters = self.hyper.whole(self.hyper.joined(vector, phi))
        precision = (sd := self.local.sd(parameters)) * self.curvature * sd[:, None]
        precision.flat[:: len(sd) + 1] += 1
        factor = linalg.cholesky(precision.T)
        return _Normal(log_prior, sd, factor, linalg.solve(factor, sd * pull))

    def _evidence(self, vector: Array, pull: Array) -> Any:
        def density(phi: Array) -> float:
            try:
                with np.errstate(all="ignore"):
                    return np.nan_to_num(self._normal(vector, phi, pull).evidence, nan=-np.inf)
            except np.linalg.LinAlgError:
                return -np.inf

        return density

    def climb(self, marginal: Marginal, vector: Array, rounds: int) -> tuple[Array, bool]:
        """Alternate between η, with φ by Laplace's approximation, and the other parameters.

        Return those, and whether log g has settled. `vector` is their mode under the held η.
        """
        for _ in range(rounds):
            at, before = marginal.posterior(vector), self.eta
            mean = at.parameters["mean"] if at.mean is None else at.mean.centre
            draw: Any = getattr(marginal.likelihood, "draw", lambda *_: {})
            given = self.local.given(
                at.parameters, mean, draw(at.solved, at.parameters, mean, None)
            )
            self.curvature = given.curvature(self.eta)
            for _ in range(2):
                pull = given(self.eta)[1] + self.curvature @ self.eta
                self.hyper.phi = maximize(self._evidence(vector, pull), self.hyper.phi, 10)[0]
                self.hold(_newton(given, self._normal(vector, self.hyper.phi, pull), self.eta))
            vector = maximize(marginal.log_posterior, vector, marginal.likelihood.data.count)[0]
            if settled := np.linalg.norm(self.eta - before) < _SETTLED:
                break
        spread = laplace_covariance(self._evidence(vector, pull), self.hyper.phi)
        self._start = self.eta, self.curvature, self.hyper.phi, spread
        return vector, bool(settled)

    def reset_tuning(self) -> None:
        """Forget what was learned."""
        self.anchor, self.curvature, phi, spread = self._start
        self.step_size, self.history = 0.3, list[Array]()
        self.approximation = Approximation.laplace(phi, spread)

    def disperse(self, vector: Array, rng: np.random.Generator) -> None:
        """Start a chain at its own draw from the approximation about the mode."""
        eta, _, phi, spread = self._start
        self.hyper.phi = phi + np.linalg.cholesky(spread) @ rng.standard_normal(len(phi))
        normal = self._normal(vector, self.hyper.phi, eta)
        noise = linalg.whiten(normal.factor, rng.standard_normal(len(eta)), transposed=True)
        self.hold(eta + normal.sd * noise)

    def move(self, vector: Array, given: Any, rng: np.random.Generator, tune: bool) -> Array:
        """Move η and φ, under the likelihood `given`. Return η over its prior sd."""
        # The anchor stands for the mode. It must not depend on where η is now.
        pull = given(self.anchor)[1] + self.curvature @ self.anchor
        normal = self._normal(vector, self.hyper.phi, pull)
        raw = self.eta / normal.sd
        with np.errstate(all="ignore"):
            for _ in range(_REPEATS):
                raw, height, accepted = _hamiltonian(given, normal, raw, self.step_size, rng)
                if tune:
                    rate = 0.5 / np.sqrt(1 + len(self.history))
                    self.step_size = min(
                        self.step_size * np.exp(rate * (accepted - _ACCEPTANCE)), 1
                    )
                if len(self.hyper.phi):
                    normal, raw = self._carry(vector, given, pull, normal, raw, height, rng)
        self.hold(normal.sd * raw)
        if tune:
            self._learn(given)
        return raw

    def _carry(
        self,
        vector: Array,
        given: Any,
        pull: Array,
        normal: _Normal,
        raw: Array,
        height: float,
        rng: np.random.Generator,
    ) -> tuple[_Normal, Array]:
        """Move φ, with η's whitened distance from the approximation's mean held."""
        place = (raw - normal.mean) @ np.tril(normal.factor)

        def state(phi: Array, normal: _Normal, raw: Array, height: float) -> Evaluation:
            density = height + normal.log_prior - linalg.log_determinant(normal.factor) / 2
            return Evaluation(density if np.isfinite(density) else -np.inf, phi, {}, (normal, raw))

        def evaluate(phi: Array) -> Evaluation:
            try:
                new = self._normal(vector, phi, pull)
                moved = new.mean + linalg.whiten(new.factor, place, transposed=True)
                return state(phi, new, moved, given(new.sd * moved)[0] - moved @ moved / 2)
            except np.linalg.LinAlgError:
                return Evaluation(-np.inf, phi, {})

        found = slice_step(
            evaluate, state(self.hyper.phi, normal, raw, height), self.approximation, rng
        )[0]
        self.hyper.phi = found.vector
        return found.solved

    def _learn(self, given: Any) -> None:
        self.history.append(self.hyper.phi)
        self.anchor = self.anchor + (self.eta - self.anchor) / min(len(self.history) + 5, 40)
        if len(self.history) % _LEARN_EVERY == 0:
            share = max(_LEARN_EVERY / len(self.history), 0.2)
            self.curvature = (1 - share) * self.curvature + share * given.curvature(self.eta)
            if len(self.hyper.phi):
                recent = np.array(self.history[len(self.history) // 4 :])
                self.approximation = Approximation.learn(recent, self._start[3])


def _target(given: Any, normal: _Normal, raw: Array) -> tuple[float, Array]:
    """Return the log density of η over its prior sd, and its gradient in whitened coordinates."""
    height, slope = given(normal.sd * raw)
    return height - raw @ raw / 2, linalg.whiten(normal.factor, normal.sd * slope - raw)


def _newton(given: Any, normal: _Normal, eta: Array) -> Array:
    """Climb toward the mode, with the approximation's precision as the curvature."""
    raw, size = eta / normal.sd, 1.0
    height, slope = _target(given, normal, raw)
    for _ in range(_NEWTON_STEPS):
        trial = raw + size * linalg.whiten(normal.factor, slope, transposed=True)
        try:
            with np.errstate(all="ignore"):
                found = _target(given, normal, trial)
        except np.linalg.LinAlgError:
            found = -np.inf, slope
        if not found[0] > height:
            size /= 3
            continue
        gain, raw, (height, slope), size = found[0] - height, trial, found, min(2 * size, 1)
        if gain < 0.05:
            break
    return normal.sd * raw


def _hamiltonian(
    given: Any, normal: _Normal, raw: Array, step_size: float, rng: np.random.Generator
) -> tuple[Array, float, float]:
    """Follow about a quarter of an orbit. Return the state, its height, and its chance."""
    step, (height, slope) = step_size * rng.uniform(0.7, 1.3), _target(given, normal, raw)
    momentum, new = rng.standard_normal(len(raw)), raw
    energy, found = momentum @ momentum / 2 - height, height
    try:
        for _ in range(min(int(np.ceil(1.6 / step_size)), _MOST_STEPS)):
            momentum = momentum + step / 2 * slope
            new = new + step * linalg.whiten(normal.factor, momentum, transposed=True)
            found, slope = _target(given, normal, new)
            momentum = momentum + step / 2 * slope
    except np.linalg.LinAlgError:
        return raw, height, 0.0
    chance = float(np.nan_to_num(np.exp(np.minimum(energy + found - momentum @ momentum / 2, 0))))
    return (new, found, chance) if rng.random() < chance else (raw, height, chance)

"""The search for the mode of local variances, where the field is integrated out."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_sphere.engine.local import LocalVariances
from pymc_sphere.inference.coordinates import LinearVariance
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Mode
from pymc_sphere.inference.moves.local import DIFFERENCE, GivenAt, LocalVarianceMove, Normal
from pymc_sphere.inference.optimize import Differentiable, ascend, laplace_covariance, maximize
from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Array

# Before sampling the search takes this many rounds, since tuning finishes it.
_ROUNDS = 3
# The precision to assume in a direction in which θ's density is flat.
_FLATTEST = 0.25
# The search for the mode stops when log g moves by less than this, as a root mean square.
_SETTLED, _ASCENT_STEPS = 0.01, 15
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


def _averaged(target: Differentiable, offsets: Array) -> Differentiable:
    """Average a target over offsets of its leading coordinates."""

    def average(place: Array) -> tuple[float, Array]:
        padded = np.pad(offsets, [(0, 0), (0, len(place) - offsets.shape[1])])
        values, gradients = zip(*[target(x) for x in place + padded], strict=True)
        return float(np.mean(values)), np.mean(gradients, axis=0)

    return average


def _tethered(target: Differentiable, positions: Sequence[int], start: Array) -> Differentiable:
    """Add a narrow normal prior that keeps some coordinates near their start."""

    def tethered(place: Array) -> tuple[float, Array]:
        (value, gradient), pull = target(place), np.zeros(len(place))
        pull[positions] = (start[positions] - place[positions]) / _TETHER
        return value - float(pull @ pull) / 2, gradient + pull / _TETHER

    return tethered


class LocalSearch(LocalVarianceMove):
    """The move of the local variances, with the search for their mode and the parameters'."""

    def __init__(self, marginal: Marginal, local: LocalVariances) -> None:
        super().__init__(marginal.hyper, local)
        self._marginal = marginal

    def _at_their_best(self, vector: Array) -> GivenAt:
        return self.local.given_at(*self._marginal.draw(self._marginal.evaluate(vector), None))

    def _evidence(self, vector: Array, pull: Array) -> Callable[[Array], float]:
        def density(phi: Array) -> float:
            try:
                with np.errstate(all="ignore"):
                    return np.nan_to_num(self.normal(vector, phi, pull).evidence, nan=-np.inf)
            except np.linalg.LinAlgError:
                return -np.inf

        return density

    def _measure_precision(self, target: Differentiable, normal: Normal, place: Array) -> None:
        """Measure θ's precision."""
        ways, gradient = self.sheared(normal), target(place)[1]
        hessian = (
            np.array([gradient - target(place + DIFFERENCE * way)[1] for way in ways])
            @ ways.T
            / DIFFERENCE
        )
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        precision = vectors * np.maximum(np.abs(values), _FLATTEST) @ vectors.T
        self.geometry = self.geometry._replace(precision=precision)

    def _stationary(self, tied: Sequence[int]) -> Array:
        """Find θ's mode while g is 1, and its `tied` coordinates keep to their start."""
        vector, zero = self.hyper.initial, self.eta
        if not self.joint or not np.isfinite(self._marginal.log_density(vector)):
            return self._marginal.maximize(vector)[0]
        whole = self.density(vector, self._at_their_best(vector), zero)

        def target(own: Array) -> tuple[float, Array]:
            value, gradient = whole(np.append(zero, own))
            return value, gradient[len(zero) :]

        factor = np.eye(len(vector))
        factor[tied, tied] = 1 / _TETHER
        return ascend(_tethered(target, tied, vector), factor, vector, 2 * _ASCENT_STEPS)

    def _probes(self, normal: Normal, pairs: int) -> Array:
        """Return offsets of η over its prior sd, as rows, that stand for its uncertainty."""
        if not pairs:
            return np.zeros((1, len(self.eta)))
        signs = np.random.default_rng(0).choice(np.array([-1.0, 1.0]), (len(self.eta), pairs))
        offsets = linalg.whiten(normal.factor, signs, transposed=True).T
        sizes = np.linalg.norm(normal.sd * offsets, axis=1, keepdims=True)
        offsets = offsets * np.minimum(1, _WIDEST_PROBE / sizes)
        return np.vstack([offsets, -offsets])

    def maximize(self, rounds: int) -> tuple[Array, bool]:
        """Alternate between φ, by Laplace's approximation, and θ with the centre of η.

        Those two maximise the density averaged over η's normal approximation, as in variational
        Bayes. Their joint mode would not do: a smooth term of huge variance, times a g that can
        be bent freely, fits any data there, since the mode pays nothing for η's lost freedom.

        Return θ, and whether log g has settled.
        """
        pairs = min(_MOST_PAIRS, _WELL_KNOWN * len(self.eta) // self._marginal.data.count)
        # While g is 1, a local term is as ready as any to take the broadest features. It would keep
        # them at a poor local optimum, so it starts on the scale that its prior gives it.
        tied = self.hyper.moving_only(*self.local.lengths) if self.joint and pairs else []
        vector = self._stationary(tied)
        offsets = np.zeros((1, len(self.eta)))
        for count in range(rounds):
            given_at, before = self._at_their_best(vector), self.eta
            # Whole steps can go on overshooting in turn, so the later ones are halved.
            share = 1.0 if count < _UNDAMPED else 0.5
            self.measure(vector, given_at, share)
            for _ in range(2 - self.joint):
                given = self.given(vector, given_at)
                pull = np.mean([self.pull(given, self.eta + x) for x in offsets], axis=0)
                step = (
                    maximize(self._evidence(vector, pull), self.hyper.aside, 10)[0]
                    - self.hyper.aside
                )
                self.hyper.aside = self.hyper.aside + share * step.clip(
                    -_LONGEST_STEP, _LONGEST_STEP
                )
                normal = self.normal(vector, self.hyper.aside, pull)
                probes, place = self._probes(normal, pairs), self.place(normal, vector)
                target = _averaged(self.density(vector, given_at, normal.sd), probes)
                if count < _TETHERED:
                    target = _tethered(target, [len(self.eta) + k for k in tied], place)
                if self.joint:
                    self._measure_precision(target, normal, place)
                place = ascend(target, self.mass(normal), place, _ASCENT_STEPS)
                vector, offsets = self.settle(normal, vector, place), normal.sd * probes
            if not self.joint:
                vector = self._marginal.maximize(vector)[0]
            free = count >= _TETHERED or not tied
            if settled := free and np.linalg.norm(self.eta - before) < _SETTLED:
                break
        spread = laplace_covariance(self._evidence(vector, pull), self.hyper.aside)
        self.first = self.geometry._replace(anchor=self.eta), self.hyper.aside, spread
        return vector, bool(settled)

    def approach(self, mode: Mode) -> Mode:
        """Find the mode. If θ joins η's trajectories, it starts each chain along with η."""
        vector = self.maximize(_ROUNDS)[0]
        if not self.joint:
            return Mode(vector, laplace_covariance(self._marginal.log_density, vector))
        self.hyper.coordinates = LinearVariance(self.hyper.moving_only("tau"), vector)
        return Mode(vector, np.linalg.inv(self.geometry.precision), dispersion=0.0)

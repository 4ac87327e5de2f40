"""The search for the mode of local variances, where the field is integrated out.

Where each gradient in η takes a new factor anyway, the other parameters θ are searched along with
it. They carry η by the shear P⁻¹C, where C is the change of η's gradient with θ.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from pymc_sphere.engine.local import LocalVariances
from pymc_sphere.inference.hamiltonian import sheared_mass
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.moves.base import Mode
from pymc_sphere.inference.moves.held_mean import HeldMean
from pymc_sphere.inference.moves.local import GivenAt, LocalVarianceMove, Normal
from pymc_sphere.inference.optimize import Differentiable, ascend, laplace_covariance, maximize
from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Array

#: The step in θ of the finite differences behind its curvature.
DIFFERENCE = 1e-2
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

    #: Whether η's gradient brings all of θ's with it.
    joint = False

    def __init__(self, marginal: Marginal, local: LocalVariances) -> None:
        hyper, guess = marginal.hyper, marginal.hyper.guesses[0]
        #: Any earlier estimate: the parameters as one of PyMC's points, and η.
        self._estimate = None
        if all(prefix + "eta" in guess for prefix in local.prefixes):
            eta = np.concatenate([guess[prefix + "eta"] for prefix in local.prefixes])
            self._estimate = hyper.unravel(hyper.placed(guess)), eta
        super().__init__(hyper, local)
        self._marginal, count = marginal, len(hyper.initial) * self.joint
        #: C, and θ's precision as it carries η. They are empty unless the search is `joint`.
        self._cross, self._precision = np.zeros((len(self.eta), count)), np.eye(count)

    def _density(self, vector: Array, given_at: GivenAt, sd: Array) -> Differentiable:
        """Return the log density of η over its prior sd, followed by θ if that joins it."""
        fixed = None if self.joint else self.given(vector, given_at)

        def target(place: Array) -> tuple[float, Array]:
            raw, own = place[: len(sd)], place[len(sd) :]
            log_prior, parameters = self.hyper(own if self.joint else vector)
            log_density, by_eta, by_parameters = (fixed or given_at(parameters))(sd * raw)
            by_own = self.hyper.gradient(own, parameters, by_parameters()) if self.joint else own
            gradient = np.append(sd * by_eta - raw, by_own)
            return log_prior + log_density - float(raw @ raw) / 2, gradient

        return target

    def _measure_cross(self, vector: Array, given_at: GivenAt, share: float) -> None:
        """Move C this share of the way to its value here."""
        pushed = vector + DIFFERENCE * np.eye(len(vector) + 1, len(vector))
        gradients = np.array([self.given(x, given_at)(self.eta).by_eta for x in pushed])
        self._cross += share * ((gradients[:-1] - gradients[-1]).T / DIFFERENCE - self._cross)

    def at_their_best(self, vector: Array) -> HeldMean:
        """Hold the mean and any coefficients at their posterior mean."""
        at = self._marginal.evaluate(vector)
        mean, latents = self._marginal.draw(at, None)
        self._reference = at.solved._replace(factors=None)
        if count := sum(self.hyper.declared_mean.sizes.values()):
            # At their best, many effects would leave too little noise. These are a typical draw.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
            mean = at.mean.coloured(np.pad(signs, (len(at.mean.narrowing) - count, 0)))
        return self.holding(vector, mean, latents)

    def holding(self, vector: Array, mean: Array, latents: dict[str, Array]) -> HeldMean:
        """Hold the mean's coefficients as they are at this θ, and any latent variables."""
        return HeldMean(self._marginal, self.local, self._reference, vector, mean, latents)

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
        shear = linalg.solve(normal.factor, normal.sd[:, None] * self._cross)
        ways, gradient = np.hstack([shear.T, np.eye(shear.shape[1])]), target(place)[1]
        hessian = (
            np.array([gradient - target(place + DIFFERENCE * way)[1] for way in ways])
            @ ways.T
            / DIFFERENCE
        )
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        self._precision = vectors * np.maximum(np.abs(values), _FLATTEST) @ vectors.T

    def _stationary(self, tied: Sequence[int]) -> Array:
        """Find θ's mode while g is 1, and its `tied` coordinates keep to their start."""
        vector, zero = self.hyper.initial, self.eta
        if not self.joint or not np.isfinite(self._marginal.log_density(vector)):
            return self._marginal.maximize(vector)[0]
        whole = self._density(vector, self.at_their_best(vector), zero)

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
        if self._estimate is None:
            vector = self._stationary(tied)
        else:
            vector, tied = self.hyper.ravel(self._estimate[0]), []
            self.hold_eta(self._estimate[1])
        offsets = np.zeros((1, len(self.eta)))
        for count in range(rounds):
            given_at, before = self.at_their_best(vector), self.eta
            # Whole steps can go on overshooting in turn, so the later ones are halved.
            share = 1.0 if count < _UNDAMPED else 0.5
            self.measure(vector, given_at, share)
            if self.joint:
                self._measure_cross(vector, given_at, share)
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
                probes = self._probes(normal, pairs)
                place = np.append(self.eta / normal.sd, vector[: len(self._precision)])
                target = _averaged(self._density(vector, given_at, normal.sd), probes)
                if count < _TETHERED:
                    target = _tethered(target, [len(self.eta) + k for k in tied], place)
                if self.joint:
                    self._measure_precision(target, normal, place)
                mass = sheared_mass(
                    normal.factor, normal.sd[:, None] * self._cross, self._precision
                )
                raw, own = np.split(ascend(target, mass, place, _ASCENT_STEPS), [len(self.eta)])
                self.hold_eta(normal.sd * raw)
                vector, offsets = own if self.joint else vector, normal.sd * probes
            if not self.joint:
                vector = self._marginal.maximize(vector)[0]
            free = count >= _TETHERED or not tied
            if settled := free and np.linalg.norm(self.eta - before) < _SETTLED:
                break
        spread = laplace_covariance(self._evidence(vector, pull), self.hyper.aside)
        self.first = self.geometry._replace(anchor=self.eta), self.hyper.aside, spread
        return vector, bool(settled)

    def covariance(self, vector: Array) -> Array:
        """Return that of θ and then φ, about the estimates that `maximize` has just found."""
        if self.joint:
            return block_diag(np.linalg.inv(self._precision), self.first[2])
        return block_diag(laplace_covariance(self._marginal.log_density, vector), self.first[2])

    def approach(self, mode: Mode) -> Mode:
        """Find the mode."""
        vector = self.maximize(_ROUNDS if self._estimate is None else 1)[0]
        return Mode(vector, self.covariance(vector)[: len(vector), : len(vector)])

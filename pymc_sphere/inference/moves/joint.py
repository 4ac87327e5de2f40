"""One Hamiltonian trajectory for local variances and all the parameters x = (θ, φ).

It serves models in which η's gradient takes a new factor anyway, and so brings θ's with it. The
trajectory moves v = η / sd(φ)^a, where each power a is the share of that weight's prior variance
that the data leave. That makes v nearly independent of φ (Papaspiliopoulos, Roberts and Sköld 2007,
Statistical Science 22). It moves x with its skew taken out, as y. The mass holds v's regression on
y. None of these bears on exactness.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_sphere.inference.coordinates import LinearVariance
from pymc_sphere.inference.hamiltonian import (
    SplitAbout,
    balanced_precision,
    moments,
    sheared_mass,
    transition,
)
from pymc_sphere.inference.moves.base import Chain, Mode
from pymc_sphere.inference.moves.local import GivenAt, Tuning
from pymc_sphere.inference.moves.local_search import DIFFERENCE, LocalSearch
from pymc_sphere.inference.optimize import Differentiable
from pymc_sphere.inference.skew import Skew
from pymc_sphere.solvers import linalg
from pymc_sphere.sphere.sites import Array

# A trajectory's length, and that of the first from a fresh start, which it is to forget. A normal's
# orbit is 2π.
_LENGTH, _FIRST_LENGTH = 2.2, 1.6
# Skew is learned from at least this many draws.
_FEWEST_FOR_SKEW = 40


class Straightening(NamedTuple):
    """What takes v and y to η and x."""

    #: A typical prior sd of η, at which v is η over that, and the powers a.
    sd: Array
    powers: Array
    skew: Skew

    def scale(self, sd: Array) -> Array:
        """Return η / v under a prior with this sd."""
        return self.sd * (sd / self.sd) ** self.powers


class _Metric(NamedTuple):
    """A normal approximation to v and y."""

    straightening: Straightening
    #: The change of v's gradient with y, and as rows the directions in which y carries v.
    cross: Array
    ways: Array
    #: The Cholesky factor of the mass.
    mass: Array
    #: The mean of v and y, and the Cholesky factor of y's covariance.
    centre: Array
    spread: Array


@dataclass(kw_only=True)
class _Tuning(Tuning):
    metric: _Metric


class JointMove(LocalSearch):
    """Moves η, φ and θ together."""

    description = "Move the local variance by Hamiltonian dynamics, and the parameters with it"
    joint = True
    # Parameters with a long tail stick less often under shorter steps.
    acceptance = 0.85
    tuning: _Tuning
    _length = _LENGTH

    def target(self, given_at: GivenAt, straightening: Straightening) -> Differentiable:
        """Return the log density of v and y. Evaluating it changes what is set aside."""
        hyper, local, size, powers = self.hyper, self.local, len(self.eta), straightening.powers
        count = len(straightening.skew.bend) - len(hyper.aside)

        def target(place: Array) -> tuple[float, Array]:
            x, slope, turn = straightening.skew.bent(place[size:])
            vector, hyper.aside = x[:count], x[count:]
            log_prior, parameters = hyper(vector)
            sd = local.sd(parameters)
            logs = (powers - 1) * np.log(sd / straightening.sd)
            raw = place[:size] * (stretch := np.exp(logs))
            log_density, by_eta, by_parameters = given_at(parameters)(eta := sd * raw)
            by_log_sd = powers * by_eta * eta + (powers - 1) * (1 - raw**2)
            by = by_parameters() | local.pullback(parameters, sd, by_log_sd)
            by_x = hyper.gradient(vector, parameters, by, aside=True)
            log_jacobian = logs.sum() + np.log(slope).sum()
            gradient = np.append(stretch * (sd * by_eta - raw), slope * by_x + turn)
            return log_prior + log_density + log_jacobian - float(raw @ raw) / 2, gradient

        return target

    def _sd(self, x: Array) -> Array:
        vector, phi = np.split(x, [len(x) - len(self.hyper.aside)])
        return self.local.sd(self.hyper.prior(vector, phi)[1])

    def _place(self, vector: Array, straightening: Straightening) -> Array:
        x = np.append(vector, self.hyper.aside)
        return np.append(
            self.eta / straightening.scale(self._sd(x)), straightening.skew.straight(x)
        )

    def _settle(self, chain: Chain, place: Array) -> None:
        """Undo `_place`."""
        straightening, size = self.tuning.metric.straightening, len(self.eta)
        sd = self._sd(x := straightening.skew.bent(place[size:])[0])
        chain.vector, self.hyper.aside = np.split(x, [len(chain.vector)])
        self.hold_eta(straightening.scale(sd) * place[:size])
        chain.latents |= self.local.split(self.eta / sd, "eta_raw")

    def _measured(
        self, vector: Array, given_at: GivenAt, skew: Skew
    ) -> tuple[Straightening, Array, Array]:
        """Straighten about the skew's centre, and measure v's precision factor and `cross`."""
        sd, phi = self._sd(skew.centre), self.hyper.aside
        factor = linalg.cholesky(linalg.standardized(self.geometry.curvature.T, sd))
        straightening = Straightening(sd, linalg.inverse(factor).diagonal().copy(), skew)
        place, target = self._place(vector, straightening), self.target(given_at, straightening)
        steps = DIFFERENCE * np.eye(len(skew.bend) + 1, len(place), len(sd))
        gradients = np.array([target(place + step)[1][: len(sd)] for step in steps])
        self.hyper.aside = phi
        return straightening, factor, (gradients[:-1] - gradients[-1]).T / DIFFERENCE

    def _metric(
        self,
        measured: tuple[Straightening, Array, Array],
        mean: Array,
        covariance: Array,
        precision: Array,
    ) -> _Metric:
        """Join a measurement with y's mean and covariance, and the precision that suits steps."""
        straightening, factor, cross = measured
        ways = np.hstack([linalg.solve(factor, cross).T, np.eye(len(mean))])
        mass = sheared_mass(factor, cross, precision)
        centre = np.append(self.geometry.anchor / straightening.sd, mean)
        return _Metric(straightening, cross, ways, mass, centre, np.linalg.cholesky(covariance))

    def approach(self, mode: Mode) -> Mode:
        """Find the mode. Each chain's θ starts along with its η."""
        mode = super().approach(mode)
        self.hyper.coordinates = LinearVariance(self.hyper.moving_only("tau"), mode.vector)
        return mode._replace(dispersion=0.0)

    def start(self, mode: Mode) -> None:
        """Start from Laplace's approximation."""
        self._laplace = np.linalg.inv(covariance := self.covariance(mode.vector))
        skew = Skew.none(np.append(mode.vector, self.hyper.aside))
        self.geometry = self.first[0]
        measured = self._measured(mode.vector, self.at_their_best(mode.vector), skew)
        self._first = self._metric(measured, skew.bend, covariance, self._laplace)

    def reset(self) -> None:
        """Go back to what was known before tuning."""
        super().reset()
        self.tuning = _Tuning(**vars(self.tuning), metric=self._first)

    def restart(self, chain: Chain) -> None:
        """Draw from the approximation."""
        metric, size = self.tuning.metric, len(self.eta)
        noise = chain.rng.standard_normal(len(metric.centre))
        place = metric.centre + metric.spread @ noise[size:] @ metric.ways
        place[:size] += linalg.whiten(metric.mass[:size, :size], noise[:size], transposed=True)
        self._settle(chain, place)
        self._length = _FIRST_LENGTH

    def step(self, chain: Chain) -> None:
        """Follow a trajectory."""
        metric, size = self.tuning.metric, len(self.eta)
        held = self.holding(chain.vector, chain.mean, chain.latents)
        target = self.target(held, metric.straightening)
        start = self._place(chain.vector, metric.straightening)
        dynamics = SplitAbout(metric.centre, metric.mass)
        place, _, accepted = transition(
            target, dynamics, start, self.tuning.step_size, self._length, chain.rng
        )
        self._length = _LENGTH
        by_y = metric.ways @ target(place)[1] if chain.tune else None
        self._settle(chain, place)
        if held.sds:
            chain.mean = held.at(self.hyper.prior(chain.vector)[1])[0]
        if by_y is not None:
            self.adapt_step_size(accepted)
            x, slope, turn = metric.straightening.skew.bent(place[size:])
            self.remember(chain, np.array([x, (by_y - turn) / slope]))

    def learn(self, chain: Chain, draws: Array, share: float) -> None:
        """Measure H and `cross` again, and fit the rest to draws of x with their gradients."""
        xs, gradients = draws.swapaxes(0, 1)
        given_at = self.holding(chain.vector, chain.mean, chain.latents)
        self.measure(chain.vector, given_at, share)
        enough = len(xs) >= max(_FEWEST_FOR_SKEW, 2 * xs.shape[1])
        skew = Skew.learn(xs, gradients) if enough else Skew.none(xs.mean(axis=0))
        straightening, factor, cross = self._measured(chain.vector, given_at, skew)
        cross = share * cross + (1 - share) * self.tuning.metric.cross
        ys, gradients = skew.straightened(xs, gradients)
        covariance, information = moments(ys - ys.mean(axis=0), gradients, self._laplace)
        precision = balanced_precision(covariance, information)
        measured = straightening, factor, cross
        self.tuning.metric = self._metric(measured, ys.mean(axis=0), covariance, precision)

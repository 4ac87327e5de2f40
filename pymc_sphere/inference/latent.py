"""The posterior of the parameters where the field is sampled, with its whitened form z held.

z is the field's distance from a normal approximation to its own posterior. It is nearly independent
of the parameters, which therefore move almost as freely as if the field were integrated out.
"""

from typing import Any

import numpy as np

from pymc_sphere.engine.latent import Colouring, LatentLikelihood
from pymc_sphere.inference.hamiltonian import SplitNormal, transition
from pymc_sphere.inference.hyperparameters import Hyperparameters
from pymc_sphere.inference.optimize import damped_step, inverted, quadratic
from pymc_sphere.inference.target import Evaluation, Target
from pymc_sphere.solvers.regression import Parameters, PseudoData
from pymc_sphere.sphere.sites import Array

# Newton's method moves no link further than this in a step, and stops when all move little.
_LONGEST, _SETTLED, _NEWTON_STEPS = 2.0, 0.05, 25
# The search for the parameters takes at most so many steps, of this length in each, and stops when
# one gains less than the third for each. A step that loses is shortened a few times.
_ROUNDS, _REACH, _GAIN, _HALVINGS = 30, 1.0, 0.5, 4
# The lengths of its first differences, and the longest of its later ones.
_FIRST_AXES, _WIDEST_AXES = 0.02, 0.15
# The trajectories that make z typical, the most that are tried, and the length of their steps.
_TRANSITIONS, _MOST_TRANSITIONS, _FIRST_STEP = 3, 15, 0.3


def pseudo_data(
    link: Array, gradient: Array, curvature: Array, starts: list, steadying: int | None = None
) -> PseudoData:
    """Return the normal data whose log-likelihood has these derivatives at this link."""
    values = link + gradient / (precisions := np.maximum(curvature, 1e-300))
    values = np.where(curvature > 0, values, link)
    return PseudoData(values, precisions, starts or [None] * len(link), steadying)


class LatentTarget(Target):
    """The joint density of the parameters and z. Until one is held, z is zero."""

    pseudo: PseudoData
    #: What the search for the mode found: the covariance there, and a step that moves z.
    covariance: Array
    step_size: float

    def __init__(self, hyper: Hyperparameters, likelihood: LatentLikelihood) -> None:
        self.hyper, self.likelihood, self.data = hyper, likelihood, likelihood.data
        #: The model's own variables, from which the next evaluation is to take z.
        self.pending: tuple[Array, dict[str, Array]] | None = None

    def _colouring(self, parameters: Parameters) -> Colouring:
        return self.likelihood.colouring(parameters, self.pseudo, self.hyper.mean_prior(parameters))

    def _evaluate(self, vector: Array, parameters: Parameters, solved: Any) -> Evaluation:
        colouring = solved or self._colouring(parameters)
        if self.pending is not None:
            self.z, self.pending = colouring.whiten(*self.pending), None
        z = np.zeros(colouring.size) if self.z is None else self.z
        return Evaluation(colouring(z, gradient=False)[0], vector, parameters, colouring)

    def draw(
        self, at: Evaluation, rng: np.random.Generator | None
    ) -> tuple[Array, dict[str, Array]]:
        """Return the model's own variables, from z. With no `rng`, estimate their means."""
        if rng is not None:
            return at.solved.variables(self.z, rng)
        # The gradient has a mean of zero, and for a normal it cancels z altogether.
        return at.solved.variables(self.z + at.solved(self.z)[1], np.random.default_rng(0))

    def mean_posterior(self, at: Evaluation) -> tuple[Array, Array]:
        """Take it from the normal approximation."""
        return at.solved.mean_posterior()

    def _newton(self, vector: Array, link: Array) -> Array:
        """Find the field's mode, and take the pseudo-data there."""
        parameters, starts, unit = self.hyper(vector)[1], list[Array](), self.likelihood.unit
        for _ in range(_NEWTON_STEPS):
            gradient, curvature = self.likelihood.relative_derivatives(link, parameters)
            self.pseudo = pseudo_data(link, gradient, curvature, starts)
            colouring = self._colouring(parameters)
            step = (colouring.colour(np.zeros(colouring.size))[2] - link) / unit
            link, starts = link + unit * step.clip(-_LONGEST, _LONGEST), colouring.given.means
            if np.abs(step).max() < _SETTLED:
                break
        # Where the steadying changes the density jumps, and with many sites no chain can cross.
        steadying = max((root.steadying for root in colouring.given.roots), default=0)
        gradient, curvature = self.likelihood.relative_derivatives(link, parameters)
        self.pseudo = pseudo_data(link, gradient, curvature, starts, steadying)
        return link

    def _settle(self, vector: Array, link: Array, rng: np.random.Generator) -> Array:
        """Take the pseudo-data afresh, and then the field on toward its exact posterior.

        A draw from the approximation would not do. Its errors add up over the sites, and displace
        the mode. Beside many zeros it can also reach links at which the density is nil.
        """
        known = None if self.z is None else self.draw(self.evaluate(vector), rng)
        link, self.pending = self._newton(vector, link), known
        if (colouring := self.evaluate(vector).solved) is None:
            return link
        z, moved = np.zeros(colouring.size) if self.z is None else self.z, 0
        for _ in range(_MOST_TRANSITIONS):
            new, _, accepted = transition(
                colouring, SplitNormal(), z, self.step_size, np.pi / 2, rng
            )
            self.step_size = min(self.step_size * np.exp(accepted - 0.75), 0.8)
            z, moved = new, moved + (new is not z)
            if moved == _TRANSITIONS:
                break
        self.z = z
        return link

    def modes(self, *, rough: bool = False) -> list[Array]:
        """Return roughly the parameters' mode, given a typical z. Keep the `covariance` there.

        Each round takes the pseudo-data afresh, and then one step of Newton's. Its differences are
        about an sd long, since the density has the small errors of an iterative solver.
        """
        vector, rng = self.hyper.placed(self.hyper.guesses[0]), np.random.default_rng(0)
        self.z, self.step_size = None, _FIRST_STEP
        link = self._settle(vector, self.likelihood.rough, rng)
        self.covariance = axes = _FIRST_AXES * np.eye(len(vector))
        for count in range(_ROUNDS if len(vector) else 0):
            gradient, curvature = quadratic(self.log_density, vector, axes)
            self.covariance, top = inverted(curvature), self.log_density(vector)
            variances, ways = np.linalg.eigh(self.covariance)
            axes = (ways * np.minimum(np.sqrt(variances), _WIDEST_AXES)).T
            step = damped_step(gradient, np.linalg.inv(self.covariance), _REACH)
            for _ in range(_HALVINGS):
                if (gain := self.log_density(vector + step) - top) > 0:
                    link = self._settle(vector := vector + step, link, rng)
                    break
                step = damped_step(gradient, np.linalg.inv(self.covariance), np.abs(step).max() / 3)
            if count and gain < _GAIN * len(vector):
                break
        return [vector]

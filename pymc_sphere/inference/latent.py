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
# one gains less than the last. A step that loses is shortened a few times.
_ROUNDS, _REACH, _GAIN, _HALVINGS = 30, 1.0, 0.5, 4
# The lengths of its first differences, and the longest of its later ones.
_FIRST_AXES, _WIDEST_AXES = 0.02, 0.15
# The trajectories that make z typical, and the length of their steps until one is rejected.
_TRANSITIONS, _FIRST_STEP = 4, 0.3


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
    covariance: Array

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
            self.pseudo = pseudo_data(
                link, *self.likelihood.relative_derivatives(link, parameters), starts
            )
            colouring = self._colouring(parameters)
            step = (colouring.colour(np.zeros(colouring.size))[2] - link) / unit
            link, starts = link + unit * step.clip(-_LONGEST, _LONGEST), colouring.given.means
            if np.abs(step).max() < _SETTLED:
                break
        # Where the steadying changes the density jumps, and with many sites no chain can cross.
        steadying = max((root.steadying for root in colouring.given.roots), default=0)
        gradient, curvature = self.likelihood.relative_derivatives(link, parameters)
        self.pseudo = pseudo_data(link, gradient, curvature, starts, steadying)
        # The approximation's errors add up over the sites, and would displace the mode if z were
        # drawn from that. So z is taken on toward its exact posterior.
        rng, colouring, step = np.random.default_rng(0), self._colouring(parameters), _FIRST_STEP
        self.z = rng.standard_normal(colouring.size)
        for _ in range(_TRANSITIONS):
            self.z, _, accepted = transition(colouring, SplitNormal(), self.z, step, np.pi / 2, rng)
            step *= 1 if accepted > 0.5 else 0.5
        return link

    def modes(self, *, rough: bool = False) -> list[Array]:
        """Return roughly the parameters' mode, given a typical z. Keep the `covariance` there.

        Each round takes the pseudo-data afresh, and then one step of Newton's. Its differences are
        about an sd long, since the density has the small errors of an iterative solver.
        """
        vector, self.z = self.hyper.initial, None
        link, axes = self._newton(vector, self.likelihood.rough), _FIRST_AXES * np.eye(len(vector))
        self.covariance = axes
        for count in range(_ROUNDS if len(vector) else 0):
            gradient, curvature = quadratic(self.log_density, vector, axes)
            self.covariance, top = inverted(curvature), self.log_density(vector)
            variances, ways = np.linalg.eigh(self.covariance)
            axes = (ways * np.minimum(np.sqrt(variances), _WIDEST_AXES)).T
            step = damped_step(gradient, np.linalg.inv(self.covariance), _REACH)
            for _ in range(_HALVINGS):
                if (gain := self.log_density(vector + step) - top) > 0:
                    link = self._newton(vector := vector + step, link)
                    break
                step = damped_step(gradient, np.linalg.inv(self.covariance), np.abs(step).max() / 3)
            if count and gain < _GAIN:
                break
        return [vector]

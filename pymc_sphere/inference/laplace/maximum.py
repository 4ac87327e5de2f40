"""Maximum likelihood where latent variables cannot be integrated out in closed form.

At each centre, exact draws of the standardised latent variables z give the likelihood's gradient,
as the mean of theirs (Fisher's identity). Its curvature is theirs, less their gradients' covariance
(Louis 1982, JRSS B 44). Newton's method follows those.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.inference.laplace.nested import Held, Nested
from pymc_sphere.inference.laplace.refinement import pilot_run
from pymc_sphere.inference.moves.base import Chain
from pymc_sphere.inference.optimize import inverted
from pymc_sphere.inference.sweeper import Sweeper
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The draws of z for each step of Newton's, and the most steps.
_STATES, _MOST_STEPS = 48, 15
# In standard errors: the step of the finite differences, the longest step, and a negligible one.
_DIFFERENCE, _LONGEST, _SETTLED = 0.25, 3.0, 0.3
# At most this share of the curvature counts as missing, since a few draws can make it look larger.
_MOST_MISSING = 0.8

Penalty = Callable[[Parameters], float]


class Estimate(NamedTuple):
    """A maximum, in the sampler's coordinates."""

    vector: Array
    #: That of the vector, followed by whatever is set aside.
    covariance: Array
    settled: bool
    log_likelihood: float
    #: The mean's coefficients, and their covariance given the other estimates.
    mean: Array
    mean_covariance: Array
    #: Draws of the latent variables at the estimates.
    points: list[PointType]


def _log_likelihood(nested: Nested, at: Evaluation) -> float:
    """Take the priors out of a log density: that of θ, and that which integrated the mean out."""
    if not np.isfinite(at.log_density):
        return -np.inf
    hyper = nested.target.hyper
    total = at.log_density - hyper.prior(at.vector)[0]
    if hyper.normal_mean is None:
        return total
    (location, sd), (mean, covariance) = hyper.normal_mean, nested.target.mean_posterior(at)
    log_prior = -np.square((mean - location) / sd).sum() / 2 - np.log(sd).sum()
    return total - log_prior - np.linalg.slogdet(covariance)[1] / 2


def _newton(nested: Nested, root: Array, penalty: Penalty) -> tuple[Array, Array, bool]:
    """Return a step, the covariance, and whether the step is small. `root` is the last one's."""
    states = [nested.hold(nested.advance()) for _ in range(_STATES)]
    axes = _DIFFERENCE * np.eye(len(root))

    def values(step: Array, some: list[Held]) -> Array:
        found = (nested.evaluate(held, nested.centre + root @ step) for held in some)
        return np.array([_log_likelihood(nested, x) + penalty(x.parameters) for x in found])

    def rises(step: Array, some: slice) -> Array:
        return np.maximum([values(x, states[some]) - here[some] for x in (step, -step)], -10)

    here = values(0 * axes[0], states)
    up, down = np.stack([rises(axis, slice(None)) for axis in axes], axis=1)
    gradients, drops = (up - down) / (2 * _DIFFERENCE), -(up + down)
    curvature = np.diag(drops.mean(axis=1))
    for count, (i, j) in enumerate(combinations(range(len(root)), 2)):
        some = slice(count % _STATES, None, _STATES // 2)
        both = -rises(axes[i] + axes[j], some).sum(axis=0)
        curvature[i, j] = curvature[j, i] = np.mean(both - drops[i, some] - drops[j, some]) / 2
    back = np.linalg.inv(root)
    given = np.linalg.cholesky(inverted(back.T @ curvature @ back / _DIFFERENCE**2))
    scores = (back @ given).T @ gradients
    missing, turn = np.linalg.eigh(np.atleast_2d(np.cov(scores)))
    stretch = turn / np.sqrt(1 - np.minimum(missing, _MOST_MISSING))
    step, noise = (
        stretch.T @ scores.mean(axis=1),
        np.var(stretch.T @ scores, axis=1).sum() / _STATES,
    )
    small = step @ step < _SETTLED**2 + 3 * noise
    step *= min(1, _LONGEST / (np.linalg.norm(step) + 1e-300))
    return given @ stretch @ step, given @ stretch @ stretch.T @ given.T, bool(small)


def _integrated(nested: Nested, chains: list[Chain]) -> float:
    """Return the log-likelihood at the centre, by the trapezium rule for a thermodynamic integral.

    The log importance weights of an approximation fall short of it under that, and exceed it under
    the posterior by about as much.
    """
    logs = [
        _log_likelihood(nested, nested.target.evaluate(nested.centre)) - log_approximation
        for move in nested.moves
        for log_approximation in move.bridge(chains)
    ]
    return float(np.mean(logs))


def _in_a_pilot_run(sweeper: Sweeper, point: PointType, rng: np.random.Generator) -> tuple:
    """Return the mean of a short run's points, and the covariance of its parameters."""
    points, hyper = pilot_run(sweeper, point, rng, False), sweeper.hyper
    places = np.array([np.append(hyper.ravel(x), hyper.aside) for x in points])
    mean = {name: np.mean([x[name] for x in points], axis=0) for name in point}
    return mean, np.cov(places.T).reshape(places.shape[1], places.shape[1])


def maximize(sweeper: Sweeper, start: PointType, penalty: Penalty, draws: int) -> Estimate:
    """Search from a sampler's mode. The draws are seeded, so the result is repeatable."""
    rng, target, (mode, covariance, _) = np.random.default_rng(0), sweeper.target, sweeper.mode
    assert covariance is not None
    point, moves = sweeper.sweep(start, rng, tune=True)[0], [x for x in sweeper.moves if x.nests]
    # A local variance is penalised by the priors, so its estimate is the posterior's centre.
    if local := len(moves) < len(sweeper.moves):
        point, covariance = _in_a_pilot_run(sweeper, point, rng)
    chain, settled = sweeper.read(point, rng, tune=True), local or not len(mode)
    for move in sweeper.moves:
        move.hold(chain)
    nested = Nested(target, moves, chain)
    nested.move_to(chain.vector if local else mode)
    for _ in range(_MOST_STEPS):
        if settled:
            break
        step, covariance, settled = _newton(nested, np.linalg.cholesky(covariance), penalty)
        nested.move_to(nested.centre + step)
    chains, means = list[Chain](), list[Array]()
    for _ in range(draws):
        chains.append(nested.advance())
        at = nested.evaluate(nested.hold(chains[-1]), nested.centre)
        means.append(target.draw(at, None)[0])
    fixed = target.hyper.normal_mean is None
    return Estimate(
        nested.centre,
        covariance,
        settled,
        _integrated(nested, chains[::4]),
        np.mean(means, axis=0),
        np.zeros((len(means[0]),) * 2) if fixed else target.mean_posterior(at)[1],
        [sweeper.write(chain, point) for chain in chains],
    )

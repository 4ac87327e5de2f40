"""Maximum likelihood where latent variables cannot be integrated out in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pymc.blocking import PointType

from pymc_sphere.inference.laplace.nested import Nested
from pymc_sphere.inference.laplace.newton import newton
from pymc_sphere.inference.laplace.refinement import pilot_run
from pymc_sphere.inference.moves.base import Chain
from pymc_sphere.inference.sweeper import Sweeper
from pymc_sphere.inference.target import Evaluation
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The draws of z for each step of Newton's, and its differences in standard errors.
_STATES, _DIFFERENCE = 48, 0.25
# Beyond this many values the draws are dear, and the standard errors tiny. The draws then fall in
# proportion, as far as the second number, at which they add about a third of a standard error.
_MANY, _FEWEST_STATES = 10_000, 10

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
    mean, covariance = mean[: len(sd)], covariance[: len(sd), : len(sd)]
    log_prior = -np.square((mean - location) / sd).sum() / 2 - np.log(sd).sum()
    return total - log_prior - np.linalg.slogdet(covariance)[1] / 2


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

    def objective(at: Evaluation) -> float:
        return _log_likelihood(nested, at) + penalty(at.parameters)

    if not settled:
        states = int(np.clip(_STATES * _MANY // target.data.count, _FEWEST_STATES, _STATES))
        covariance, settled = newton(nested, objective, covariance, states, _DIFFERENCE)
    chains, means = list[Chain](), list[Array]()
    for _ in range(draws):
        chains.append(nested.advance())
        at = nested.evaluate(nested.hold(chains[-1]), nested.centre)
        means.append(target.draw(at, None)[0])
    return Estimate(
        nested.centre,
        covariance,
        settled,
        _integrated(nested, chains[::4]),
        np.mean(means, axis=0),
        target.mean_posterior(at)[1],
        [sweeper.write(chain, point) for chain in chains],
    )

"""Independent draws from a learned approximation, each corrected by sweeps of the exact sampler.

A sweep leaves the posterior as it is, and so shows the approximation's error by the drift that it
causes. If the draws keep a share ρ of their starts' deviations, then about ρ / (1 - ρ) times that
drift is still to come.
"""

import numpy as np
from pymc.blocking import PointType
from pymc.exceptions import SamplingError

from pymc_sphere._progress import track
from pymc_sphere.inference.laplace.quality import Quality
from pymc_sphere.inference.sweeper import Sweeper
from pymc_sphere.sphere.sites import Array

# The sweeps of the run that learns the approximation, and the most that each draw then gets.
_PILOT, _MOST_SWEEPS = 100, 4
# However few the draws, the drift is judged by this many.
_FEWEST = 100
# Standard scores are cut off here, so that one far draw cannot decide.
_FARTHEST = 3.0


def pilot_run(sweeper: Sweeper, point: PointType, rng: np.random.Generator, show: bool) -> list:
    """Tune the exact sampler, and return the last half of its points."""
    points = [point]
    for _ in track(range(_PILOT), "Refining the approximation", show):
        points = [*points[1 - _PILOT // 2 :], sweeper.sweep(points[-1], rng, tune=True)[0]]
    return points


def judged(starts: Array, ends: Array, sweeps: int) -> Quality:
    """Compare standard scores, and half their squares, which change as the mean and the sd do."""
    scores = (np.vstack([starts, ends]) - ends.mean(axis=0)) / (ends.std(axis=0) + 1e-300)
    scores = scores.clip(-_FARTHEST, _FARTHEST)
    first, last = np.split(np.hstack([scores, scores**2 / 2]), 2)
    change = last - first
    centred = first - first.mean(axis=0)
    memory = np.clip(np.mean(centred * last, axis=0) / (first.var(axis=0) + 1e-300), 0, 0.99)
    drift = np.abs(change.mean(axis=0)) - 2 * change.std(axis=0) / np.sqrt(len(change))
    error = drift.clip(0) * memory / (1 - memory)
    return Quality(sweeps=sweeps, memory=memory.max(initial=0), error=error.max(initial=0))


def by_sweeps(
    sweeper: Sweeper, point: PointType, draws: int, rng: np.random.Generator, show: bool
) -> tuple[list[PointType], Quality]:
    """Learn an approximation from a point on, draw from it, and sweep until the draws settle."""
    point, hyper = pilot_run(sweeper, point, rng, show)[-1], sweeper.hyper
    starts, points, carried = list[Array](), list[PointType](), list[float]()

    def position(vector: Array) -> Array:
        return np.append(vector, hyper.aside)

    for _ in track(range(max(draws, _FEWEST)), "Drawing", show):
        chain = sweeper.read(point, rng, tune=False)
        for move in reversed(sweeper.moves):
            move.restart(chain)
        starts.append(position(chain.vector))
        try:
            sweeper.advance(chain)
            point = sweeper.write(chain, point)
        except SamplingError:
            # The start had no density. The draw before it is a start of the same distribution.
            point = sweeper.sweep(point, rng, tune=False)[0]
        points.append(point)
        carried.append(max(move.memory for move in sweeper.moves))
    for sweeps in range(1, _MOST_SWEEPS + 1):
        ends = [position(hyper.ravel(x)) for x in points]
        quality = judged(np.array(starts), np.array(ends), sweeps)
        quality = quality._replace(memory=max(quality.memory, float(np.mean(carried)) ** sweeps))
        if sweeps == _MOST_SWEEPS or (sweeps >= sweeper.fewest_sweeps and not quality.problems):
            break
        points = [sweeper.sweep(x, rng, tune=False)[0] for x in track(points, "Correcting", show)]
    return points[:draws], quality

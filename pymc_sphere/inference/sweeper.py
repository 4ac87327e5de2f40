"""A sweep: one step of each move in a list."""

from collections.abc import Callable
from copy import deepcopy
from typing import Literal, NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import PointType

from pymc_sphere.engine.declaration import Declared
from pymc_sphere.inference.hyperparameters import Hyperparameters
from pymc_sphere.inference.moves.base import (
    LEARN_EVERY,
    RECENT,
    Chain,
    Move,
    autocorrelation,
    find_mode,
)
from pymc_sphere.inference.optimize import nearly_normal
from pymc_sphere.inference.target import Target
from pymc_sphere.sphere.sites import Array

# A shared warm-up has at least the first of these many sweeps, or the second for each parameter.
# Each chain then needs the third to forget its start.
_FEWEST_SWEEPS, _FOR_EACH, BURN_IN = 80, 28, 30
# It stops when its last sweeps made few evaluations, and counts if they had little autocorrelation.
_CHEAP, _QUICK = 2.4, 0.75


class Sampler(NamedTuple):
    """What a plan chooses for a sweep."""

    target: Target
    moves: list[Move]
    #: When one warm-up can serve all the chains. Trajectories find their own way, but proposals
    #: can miss a tail that one chain has missed.
    shares_warmup: Literal["always", "if near normal", "never"]
    #: The sweeps that it takes for every variable to answer to a change in any other.
    fewest_sweeps: int = 1


#: Takes the parameters, and the data or other values at their rows, to a sampler.
Choice = Callable[[Hyperparameters, Array | None], Sampler]


class Sweeper:
    """Runs the moves of a model made by `build`, from one of PyMC's points to the next."""

    #: What the moves learned in a shared warm-up, if the chains start from one.
    shared: list | None = None

    def __init__(
        self, model: pm.Model, declared: Declared, hyper: Hyperparameters, choose: Choice
    ) -> None:
        self._unheld, self._choose = hyper, choose
        #: Each latent variable's name in a point, and whether that holds its logarithm.
        self._latents = {
            name: (model.rvs_to_values[x].name, model.rvs_to_transforms[x] is not None)
            for name, x in declared.latents.items()
        }
        #: The effects that a chain keeps among the mean's coefficients, by the name of their sd.
        self._effects = {
            f"{k}_sd": self._latents.pop(f"{k}_effect_raw")[0] for k in declared.mean.sizes
        }
        self._mean = None
        if hyper.normal_mean is not None:
            self._mean = model.rvs_to_values[declared.mean.raw].name
        self.start()

    def start(self, values: Array | None = None) -> None:
        """Take up the data, or other values at their rows, and find where chains start."""
        self.hyper = self._unheld.fresh()
        sampler = self._choose(self.hyper, values)
        self.target, self.moves, self._shares_warmup, self.fewest_sweeps = sampler
        self.mode = find_mode(self.moves, self.hyper.initial)
        self.reset()

    @property
    def tunings(self) -> list:
        """What each move has learned."""
        return [move.tuning for move in self.moves]

    @tunings.setter
    def tunings(self, tunings: list) -> None:
        for move, tuning in zip(self.moves, tunings, strict=True):
            move.tuning = tuning

    def reset(self) -> None:
        """Forget what a chain has learned since any shared warm-up."""
        self.iteration = 0
        for move in self.moves:
            move.reset()
        if self.shared:
            self.tunings = deepcopy(self.shared)

    def read(self, point: PointType, rng: np.random.Generator, tune: bool) -> Chain:
        """Return the chain at one of PyMC's points."""
        vector, latents = self.hyper.ravel(point), {}
        for name, (key, logged) in self._latents.items():
            values = np.exp(point[key]) if logged else point[key]
            rows = 1 if name.endswith(("eta_raw", "effect_raw")) else len(self.target.data.values)
            latents[name] = values.reshape(rows, -1)
        mean = self.hyper.prior(vector)[1]["mean"] if self._mean is None else point[self._mean]
        if self._effects:
            at = self.hyper.prior(vector)[1]
            mean = np.concatenate(
                [mean, *(at[sd] * point[key] for sd, key in self._effects.items())]
            )
        return Chain(vector, mean, latents, rng, tune, self.iteration)

    def write(self, chain: Chain, point: PointType) -> PointType:
        """Undo `read`, given any point of the same layout."""
        updates = self.hyper.unravel(chain.vector)
        for name, (key, logged) in self._latents.items():
            updates[key] = np.log(chain.latents[name]) if logged else chain.latents[name]
        mean, at = chain.mean, self.hyper.prior(chain.vector)[1] if self._effects else {}
        for sd, key in reversed(self._effects.items()):
            mean, effects = np.split(mean, [-len(point[key])])
            updates[key] = effects / at[sd]
        if self._mean is not None:
            updates[self._mean] = mean
        # PyMC passes the values on by position, so the keys keep their order.
        return {
            name: np.array(updates[name], old.dtype, order="C").reshape(old.shape)
            for name, old in point.items()
        }

    def sweep(
        self, point: PointType, rng: np.random.Generator, tune: bool
    ) -> tuple[PointType, dict]:
        """Make one sweep from a PyMC point. Return the new one, and statistics."""
        if self.shared and tune and self.iteration >= BURN_IN:
            # Tuning is then only a short wait for the chain to mix, but PyMC cannot be told that.
            return point, {}
        chain = self.read(point, rng, tune)
        # PyMC does not jitter the start of a custom step. A start that the user chose stands.
        first = tune and self.iteration == 0
        if first and np.allclose(chain.vector, self.hyper.initial, rtol=0, atol=1e-7):
            chain.vector = self.mode.vector
            for move in reversed(self.moves):
                move.disperse(chain)
        else:
            for move in self.moves:
                move.hold(chain)
        self.advance(chain)
        return self.write(chain, point), chain.stats

    def advance(self, chain: Chain) -> None:
        """Take a step of each move, once they all hold their variables."""
        for move in self.moves:
            if self.iteration % move.every == 0:
                move.step(chain)
                if chain.tune:
                    move.adapt(chain)
        self.iteration += 1

    def share_warmup(self, point: PointType, most: int) -> None:
        """Tune once for all the chains, in at most so many sweeps, where that is safe."""
        always, (mode, covariance, _) = self._shares_warmup == "always", self.mode
        fewest = most if always else max(_FEWEST_SWEEPS, _FOR_EACH * len(mode))
        if self._shares_warmup == "never" or most < max(fewest, _FEWEST_SWEEPS):
            return
        assert covariance is not None
        if not (always or nearly_normal(self.target.log_density, mode, covariance)):
            return
        vectors, costs, rng = list[Array](), list[int](), np.random.default_rng(0)
        while len(costs) < most:
            point, stats = self.sweep(point, rng, tune=True)
            vectors.append(self.hyper.ravel(point))
            costs.append(stats["n_evaluations"])
            learned = len(costs) >= fewest and len(costs) % LEARN_EVERY == 0
            if learned and np.mean(costs[-RECENT:]) < _CHEAP:
                break
        # A slow chain would not forget its start in time.
        if always or autocorrelation(vectors[-RECENT:]) < _QUICK:
            self.shared = deepcopy(self.tunings)
        self.reset()

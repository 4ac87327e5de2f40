"""What every move does, and the state of the chain that moves work on."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_sphere.inference.target import Evaluation
from pymc_sphere.sphere.sites import Array

#: A move that learns from its tuning draws does so after each run of this many.
LEARN_EVERY = 20
#: A chain is judged by this many of its last draws.
RECENT = 60


@dataclass
class Chain:
    """The variables of one chain during a sweep. Moves change it in place."""

    #: The parameters, unconstrained, and the mean's coefficients.
    vector: Array
    mean: Array
    #: The latent variables on their natural scale. Most have a row for each replicate.
    latents: dict[str, Array]
    rng: np.random.Generator
    #: Whether the chain is still tuning, and the number of its earlier sweeps.
    tune: bool
    iteration: int
    #: What the move of the parameters computed, for the moves that come straight after it.
    evaluation: Evaluation = field(init=False)
    stats: dict[str, Any] = field(default_factory=dict)


class Mode(NamedTuple):
    """Where the search for the posterior mode has got to."""

    vector: Array
    #: The covariance of a normal approximation, once a mode has been found.
    covariance: Array | None = None
    #: Chains start this many standard deviations apart, so that R-hat means something.
    dispersion: float = 2.0


class Move(ABC):
    """An update of some variables, which leaves the posterior as it is.

    Before sampling, `approach` and then `start` are called once. Each sweep calls every move's
    `hold`, and then every move's `step`, and during tuning its `adapt`. Only the Laplace method
    calls `restart`, `step_latents` and `bridge`.
    """

    #: What it does, as the plan says it.
    description: str
    #: It steps in one sweep of this many.
    every = 1
    #: Whether it has a `step_latents`, after which its variables hardly depend on the parameters.
    nests = True
    #: Of any latent variables that it carries from one of the Laplace method's draws to the next,
    #: the share that its last step left as it was.
    memory = 0.0
    #: All that it has learned. A chain's checkpoint copies this, and nothing else.
    tuning: Any = None

    def approach(self, mode: Mode) -> Mode:
        """Take the search for the mode further."""
        return mode

    def start(self, mode: Mode) -> None:  # noqa: B027
        """Prepare what needs the mode."""

    def reset(self) -> None:  # noqa: B027
        """Set `tuning` to what is known before any draw."""

    def hold(self, chain: Chain) -> None:  # noqa: B027
        """Condition the other moves on the latent variables that this one updates."""

    def disperse(self, chain: Chain) -> None:
        """Take the place of `hold` in a first sweep, and give the chain a start of its own."""
        self.hold(chain)

    def restart(self, chain: Chain) -> None:
        """Take the place of `hold`, and draw the variables from what tuning has learned of them."""
        self.hold(chain)

    @abstractmethod
    def step(self, chain: Chain) -> None:
        """Update the variables."""

    def adapt(self, chain: Chain) -> None:  # noqa: B027
        """Learn from the step."""

    def step_latents(self, chain: Chain) -> None:
        """Update the latent variables alone. While the chain tunes, learn how best to."""
        self.step(chain)
        if chain.tune:
            self.adapt(chain)

    def bridge(self, chains: Sequence[Chain]) -> Iterator[float]:
        """Hold each chain's latent variables, and then as many draws of an approximation to them.

        Yield the approximation's log density at each. The chains share their parameters.
        """
        return iter(())


def find_mode(moves: Sequence[Move], initial: Array) -> Mode:
    """Let each move take the search further, from the last to the first, and then start them."""
    mode = Mode(initial)
    for move in reversed(moves):
        mode = move.approach(mode)
    for move in moves:
        move.start(mode)
    return mode


def autocorrelation(draws: list[Array]) -> float:
    """Return the largest of any coordinate, at a lag of one. A drift counts too."""
    # Half the mean squared jump, over the variance, is one less the autocorrelation.
    jumps = np.square(np.diff(draws, axis=0)).mean(axis=0) / 2
    return 1 - np.min(jumps / np.maximum(np.var(draws, axis=0), 1e-300), initial=1)

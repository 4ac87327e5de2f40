"""Independent draws by rejection from Laplace's approximation, by its importance weights.

Each proposal has a weight w and a uniform u, and those with the largest w / u are kept. That is
rejection sampling under the bound c of the next largest, so the draws follow min(w, c) in place of
w. Proposals go on until the two hardly differ.
"""

import heapq

import numpy as np
from scipy.special import softmax

from pymc_sphere._progress import track
from pymc_sphere.inference.laplace.nested import Nested
from pymc_sphere.inference.laplace.quality import Quality
from pymc_sphere.inference.moves.base import Chain
from pymc_sphere.inference.slice_sampling import Approximation
from pymc_sphere.sphere.sites import Array

# Proposals stop at this total variation distance. They give up at this many for each draw.
_CLOSE, _MOST_PROPOSALS = 0.05, 4
# However few the draws, the weights are judged by this many proposals.
_FEWEST = 100
# The approximation is also given up if, from this many proposals on, so few are effective, or
# have fresh latent variables.
_TRIAL, _LEAST_EFFECTIVE = 30, 0.4


def _distance(log_weights: Array, log_bound: float) -> float:
    """Return the total variation distance that bounding the weights makes."""
    return np.abs(softmax(log_weights) - softmax(np.minimum(log_weights, log_bound))).sum() / 2


def by_rejection(
    nested: Nested, covariance: Array, draws: int, show: bool
) -> tuple[list[Chain], Quality] | None:
    """Propose about the centre, and return the draws that are kept, unless the weights are poor."""
    proposal, rng = Approximation.laplace(nested.centre, covariance), nested.rng
    kept, log_weights, log_bound = list[tuple[float, int, Chain]](), np.empty(0), -np.inf
    carried = 0.0
    for count in track(range(1, _MOST_PROPOSALS * max(draws, _FEWEST)), "Drawing", show):
        if count == 1 or nested.has_latents:
            held = nested.hold(nested.advance())
            carried += max(move.memory for move in nested.moves)
        vector, log_proposal = proposal.draw(rng)
        found = nested.evaluate(held, vector)
        log_weight = found.log_density - held.log_density - log_proposal
        log_weights = np.append(log_weights, max(log_weight, -1e300))
        if (priority := log_weight + rng.exponential()) > log_bound:
            heapq.heappush(kept, (priority, count, nested.complete(found)))
        if len(kept) > draws:
            log_bound = heapq.heappop(kept)[0]
        effective = float(1 / np.square(softmax(log_weights)).sum())
        if count >= _TRIAL and min(effective, count - carried) < _LEAST_EFFECTIVE * count:
            break
        enough = count >= _FEWEST and log_bound > -np.inf
        if enough and (distance := _distance(log_weights, log_bound)) < _CLOSE:
            chains = [chain for *_, chain in sorted(kept, key=lambda entry: entry[1])]
            return chains, Quality(proposals=count, effective=effective, distance=float(distance))
    return None

"""A posterior with several modes along one parameter: finding them, and moving between them.

The posterior is traced along that parameter, with the others at their best. Mapping the parameter
to its normal score under the traced density, and measuring the others from the trace, leaves
something near one normal mode. The map's Jacobian is counted, so a poor trace only costs speed.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from pymc_sphere.inference.coordinates import Coordinates
from pymc_sphere.inference.optimize import LogDensity, laplace_covariance, maximize
from pymc_sphere.sphere.sites import Array

# A search maximises from this many of a scan's peaks, and scans again while that finds better.
_PEAKS, _MOST_SEARCHES = 3, 12
# Further nodes about the best mode, in units of the nodes' spacing there.
_CLOSE_UP = np.linspace(-2, 2, 41)
# Log densities this far below the highest are traced closely, and further down count as equal.
_RELEVANT, _FLOOR = 15.0, 20.0
_BISECTIONS, _NEWTON_STEPS = 12, 3


def scan_for_modes(
    density: LogDensity, starts: list[Array], size: int, axis: int, nodes: Array
) -> list[Array]:
    """Alternate between scanning one coordinate, and maximising from the scan's peaks."""
    modes, scanned = list[Array](), list[float]()
    for start in starts:
        own: list[Array] = []
        while len(own) < _MOST_SEARCHES and all(abs(density(start) - h) > 0.1 for h in scanned):
            scanned.append(density(start))
            own += [maximize(density, x, size)[0] for x in _peaks(density, start, own, axis, nodes)]
            start = max(own, key=density, default=start)
        modes += own
    return modes


def _peaks(
    density: LogDensity, start: Array, known: list[Array], axis: int, nodes: Array
) -> list[Array]:
    """Scan one coordinate, and return those of its highest peaks that are not known modes."""
    if known:
        # Precise data have modes closer together than the nodes, so look closely near the best.
        k = _locate(nodes, start[axis])[0]
        nodes = np.union1d(nodes, start[axis] + (nodes[k + 1] - nodes[k]) * _CLOSE_UP)
    line = np.where(np.arange(len(start)) == axis, nodes[:, None], start)
    values = np.array([density(vector) for vector in line])
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    taken = [np.abs(nodes - mode[axis]).argmin() for mode in known]
    highest = peaks[np.argsort(-values[peaks])[:_PEAKS]]
    return [line[peak] for peak in highest if all(abs(peak - k) > 1 for k in taken)]


@dataclass(frozen=True)
class Ridge(Coordinates):
    """The trace: hyperparameter vectors in ascending order of one coordinate, and their scores."""

    axis: int
    path: Array
    scores: Array
    #: The covariance about the trace, in straightened coordinates.
    covariance: Array

    @classmethod
    def trace(cls, density: LogDensity, modes: list[Array], axis: int, nodes: Array) -> "Ridge":
        """Trace the posterior through the modes, at the nodes and wherever else it needs."""
        top = density(modes[0])
        others = np.arange(len(modes[0])) != axis
        covariance = np.eye(len(others))
        covariance[np.ix_(others, others)] = laplace_covariance(
            lambda rest: density(np.insert(rest, axis, modes[0][axis])), modes[0][others]
        )
        rivals = np.array([mode for mode in modes if density(mode) > top - _FLOOR])
        path, values = _scan(density, rivals[np.argsort(rivals[:, axis])], axis, nodes)
        directions = np.linalg.cholesky(covariance).T[others]
        for k in np.flatnonzero(values > top - _RELEVANT):
            path[k], values[k] = _newton(density, path[k], values[k], directions)
        # Tempering the valleys leaves room for what the trace has underrated.
        depth = np.minimum(values.max() - values, 1e3)
        weight = np.exp(-np.minimum(np.minimum(depth, 2 + depth / 2), _FLOOR))
        mass = np.diff(path[:, axis]) * np.sqrt(weight[1:] * weight[:-1])
        mass = np.pad(mass / mass.sum(), 1) + 1e-12
        scores = ndtri(np.cumsum(mass)[:-1] / mass.sum())
        # One more node at each end carries the map on to infinity, with a slope of 1.
        path = np.vstack([path[0] - ~others, path, path[-1] + ~others])
        return cls(axis, path, np.r_[scores[0] - 1, scores, scores[-1] + 1], covariance)

    def to_model(self, vector: Array) -> tuple[Array, float]:
        """Return the hyperparameter vector, and the log Jacobian."""
        k, share = _locate(self.scores, vector[self.axis])
        step, offset = self.path[k + 1] - self.path[k], vector.copy()
        offset[self.axis] = 0
        slope = step[self.axis] / (self.scores[k + 1] - self.scores[k])
        return self.path[k] + share * step + offset, float(np.log(slope))

    def from_model(self, vector: Array) -> Array:
        """Undo `to_model`."""
        k, share = _locate(self.path[:, self.axis], vector[self.axis])
        straight = vector - self.path[k] - share * (self.path[k + 1] - self.path[k])
        straight[self.axis] = self.scores[k] + share * (self.scores[k + 1] - self.scores[k])
        return straight


def _locate(knots: Array, value: float) -> tuple[int, float]:
    """Return the interval that holds a value, or the nearest, and how far along it that is."""
    k = min(max(int(np.searchsorted(knots, value)) - 1, 0), len(knots) - 2)
    return k, (value - knots[k]) / (knots[k + 1] - knots[k])


def _scan(density: LogDensity, modes: Array, axis: int, nodes: Array) -> tuple[Array, Array]:
    """Evaluate along the line through the modes, bisecting wherever it is high and not yet flat."""

    def evaluate(positions: Array) -> tuple[Array, Array]:
        path = np.column_stack([np.interp(positions, modes[:, axis], x) for x in modes.T])
        path[:, axis] = positions
        return path, np.array([max(density(vector), -1e300) for vector in path])

    path, values = evaluate(np.unique(np.append(nodes, modes[:, axis]).round(9)))
    for _ in range(_BISECTIONS):
        high = np.maximum(values[1:], values[:-1]) > values.max() - _RELEVANT
        depth = values.max() - np.maximum(values[1:], values[:-1])
        coarse = np.flatnonzero(high & (np.abs(np.diff(values)) > 0.7 + depth / 2))
        if not len(coarse):
            break
        new_path, new_values = evaluate((path[coarse, axis] + path[coarse + 1, axis]) / 2)
        path = np.insert(path, coarse + 1, new_path, axis=0)
        values = np.insert(values, coarse + 1, new_values)
    return path, values


def _newton(density: LogDensity, at: Array, value: float, directions: Array) -> tuple[Array, float]:
    """Take Newton steps, given directions in which the curvature is about that of a unit normal."""
    for _ in range(_NEWTON_STEPS):
        gradient = np.array([(density(at + 0.01 * way) - value) / 0.01 for way in directions])
        if not 0.1 < gradient @ gradient < np.inf:
            break
        trials = (at + size * gradient @ directions for size in (1, 0.3))
        better = next(((t, h) for t in trials if (h := density(t)) > value), None)
        if better is None:
            break
        gain, (at, value) = better[1] - value, better
        if gain < 0.5:
            break
    return at, value

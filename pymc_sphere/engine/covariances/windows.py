"""Kriging of weighted sums from many values, each sum from a window of them.

A sum's window holds the values nearest to each of its nodes, and one whole neighbourhood of the
full-scale approximation. For a region at one of many times, that is the data of the times around
it. Errors are joined through the inducing points, and through the sums of the window before.
"""

from typing import NamedTuple

import numpy as np

from pymc_sphere._threads import share
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.covariances.base import Draw, Kriger
from pymc_sphere.engine.covariances.full_scale import FullScale
from pymc_sphere.engine.kernel import MOST_KRIGED, KernelComponent
from pymc_sphere.engine.pairs import Pairs
from pymc_sphere.solvers import linalg, unlocked
from pymc_sphere.solvers.block_draws import nudged_factor
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.timeline import groups
from pymc_sphere.sphere.sites import Array

# A window is found from at most so many of each sum's nodes.
_PROBES = 128
# A window takes in further times until it has grown by this factor.
_GROWTH = 1.6
# Drawing one node or value, and summing over one pair, cost about as much as so many operations.
_PER_NODE, _PER_PAIR = 2e6, 100


class Window(NamedTuple):
    """Some sums, the earlier ones that their errors are joined to, and the places of the data."""

    own: Index
    given: Index
    places: Index

    @property
    def sums(self) -> Index:
        """Those that are given, and then its own."""
        return np.append(self.given, self.own)


def windows_of(whole: FullScale, present: Index, new: Rows) -> list[Window] | None:
    """Gather sums into windows, time by time. Return None if drawing their nodes is cheaper."""
    patches, matrix = whole.data(present).patches, new.matrix_of_weights
    nodes = np.split(matrix.indices, matrix.indptr[1:-1])
    probes = [own[np.unique(np.linspace(0, len(own) - 1, _PROBES, dtype=int))] for own in nodes]
    where = whole.locate(new.nodes[np.concatenate(probes)])
    located = np.split(where, np.cumsum(list(map(len, probes)))[:-1])
    windows, first = list[Window](), 0
    for _, own in groups(new.covariates.get("time", np.zeros(len(new)))):
        homes = patches.of(np.array([located[k][len(located[k]) // 2] for k in own]))
        near = patches.around(np.vstack([located[k] for k in own]), whole.own)
        places = np.unique(np.hstack([near, *(patches.neighbours(k, whole.size) for k in homes)]))
        if len(places) > MOST_KRIGED:
            return None
        last = windows[-1] if windows else Window(own[:0], own[:0], places[:0])
        if len(joined := np.union1d(last.places, places)) <= min(_GROWTH * first, MOST_KRIGED):
            windows[-1] = Window(np.append(last.own, own), last.given, joined)
        else:
            windows.append(Window(own, last.own, places))
            first = len(places)
    sizes = np.array([[len(x.places), matrix[x.sums].nnz] for x in windows], float)
    # Windows share their pairs of nodes, unless the regions change.
    changing = len(np.unique(new.shapes(()))) / len(new)
    pairs = sizes[:, 1].max() ** 2 + changing * np.sum(sizes[:, 1] * sizes.sum(axis=1))
    work = np.sum(sizes[:, 0] ** 3 / 3) + _PER_PAIR * pairs
    return windows if work < _PER_NODE * (len(new.nodes) + len(present)) + 1e9 else None


class _Step(NamedTuple):
    """What one window gives its own sums."""

    means: Array
    #: The residual errors' covariance, among the given sums and its own.
    covariance: Array
    #: What the error of z adds, for each of some standard normals.
    spread: Array


class WindowKriger(Kriger):
    """Kriging of z from all the data, and of each sum's residual from its window."""

    used: Index | slice = slice(None)

    def __init__(
        self,
        whole: FullScale,
        present: Index,
        new: Rows,
        kernels: list[KernelComponent],
        windows: list[Window],
    ) -> None:
        self._whole, self._present, self._new, self._windows = whole, present, new, windows
        self._chosen = [k for k, kernel in enumerate(whole.kernels) if kernel in kernels]
        # One list of pairs serves all the windows, since most lags recur in each.
        self._pairs = []
        for others, of in (whole.data(present).rows, "places"), (new, "sums"):
            grids = [np.meshgrid(x.sums, getattr(x, of), indexing="ij") for x in windows]
            first, second = (np.concatenate([grid[k].ravel() for grid in grids]) for k in (0, 1))
            edges = np.cumsum([grid[0].size for grid in grids])[:-1]
            self._pairs.append((Pairs.listed(new, first, second, others), second, edges))

    def _covariances(self, parameters: Parameters, profiles: Array) -> list[list[Array]]:
        """Return each window's covariances of its sums: with its places, and among themselves."""
        found, ones = [], np.ones((len(profiles), len(self._new)))
        for (pairs, second, edges), scales in zip(self._pairs, (profiles, ones), strict=True):
            terms = (
                self._whole.kernels[k].evaluate(parameters, pairs) * scales[k, second]
                for k in self._chosen
            )
            found.append(np.split(sum(terms, np.zeros(len(second))), edges))
        return found

    def __call__(self, parameters: Parameters, columns: Array) -> tuple[Array, Array]:
        """Return the means, and zeros for the variances."""
        data = self._whole.factor(parameters, self._present)
        weights, pooled = data.weights(columns), data.pooled(columns)
        new_basis = data.low_rank(*data.sites(self._new, self._chosen))

        def step(task: tuple[Window, Array, Array]) -> _Step:
            (window, cross, among), count = task, len(task[0].sums)
            (basis, factor), ours = data.among(window.places), new_basis[:, window.sums]
            cross = unlocked.whiten(factor, cross.reshape(count, -1).T - basis.T @ ours)
            covariance = among.reshape(count, count) - ours.T @ ours - cross.T @ cross
            own = slice(len(window.given), None)
            slopes = unlocked.whiten(factor, cross[:, own].copy(), transposed=True)
            loading = ours[:, own] - basis @ slopes
            means = loading.T @ weights.means + slopes.T @ pooled[window.places]
            return _Step(means, covariance, unlocked.whiten(weights.factor, loading).T)

        tasks = zip(self._windows, *self._covariances(parameters, data.old.profiles), strict=True)
        self._steps = list(share(step, list(tasks)))
        means = np.empty((len(self._new), columns.shape[1]))
        for window, found in zip(self._windows, self._steps, strict=True):
            means[window.own] = found.means
        return means, np.zeros(len(means))

    def errors(self, parameters: Parameters) -> Draw:
        """Prepare to draw, for the parameters of the last call."""
        sd, chain = np.empty(len(self._new)), []
        for (own, given, _), (_, covariance, spread) in zip(
            self._windows, self._steps, strict=True
        ):
            root, split = nudged_factor(np.asfortranarray(covariance)), len(given)
            here = np.sqrt(np.square(np.tril(root)).sum(axis=1))
            slopes = linalg.whiten(root[:split, :split], root[split:, :split].T, transposed=True)
            # The given sums lie at this window's edge, and are known better from their own.
            sd[own] = here[split:]
            slopes = slopes.T * here[:split] / sd[given]
            chain.append((own, given, slopes, np.tril(root)[split:, split:], spread))

        def draw(count: int, rng: np.random.Generator) -> Array:
            errors, total = np.empty((2, len(sd), count))
            shared = rng.standard_normal((chain[0][-1].shape[1], count))
            for own, given, slopes, root, spread in chain:
                errors[own] = slopes @ errors[given] + root @ rng.standard_normal((len(own), count))
                total[own] = errors[own] + spread @ shared
            return total.T

        return draw

"""Kalman's filter, and the smoother of Durbin and Koopman (2012, chapter 4).

The state is a_t = decay_t * a_(t-1) + u_t, where u_t has the covariance Q_t. The data at time t
are A_t a_t plus independent noise of sd τ. The cost is linear in the times.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, qr, solve_triangular, svdvals

from pymc_sphere._compiled import compiled
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# Up to this condition number, the data are replaced by their least-squares estimate.
_WORST_CONDITION = 1e3


class Gauge(NamedTuple):
    """One time's data, cut to no more rows than the state: loading @ a + τ root @ white noise."""

    loading: Any
    #: An upper triangle.
    root: Array
    #: root @ root', and what cutting the data adds to the log determinant.
    noise: Array
    log_determinant: float


def condense(functions: Array, sums: Any, columns: Array) -> tuple[Gauge, Array, Array]:
    """Cut down data for which A = functions @ sums. Return their new columns, and what is left.

    `sums` is sparse, and holds only ones.
    """
    count, rank = functions.shape
    if count < rank:
        return Gauge(functions @ sums, np.eye(count), np.eye(count), 0.0), columns, 0 * columns
    orthogonal, upper = qr(functions, mode="economic", check_finite=False)
    projected = orthogonal.T @ columns
    left, sizes = columns - orthogonal @ projected, svdvals(upper)
    if not sizes[0] < _WORST_CONDITION * sizes[-1]:
        return Gauge(upper @ sums, np.eye(rank), np.eye(rank), 0.0), projected, left
    # The loading is then sparse, which halves the work.
    root = solve_triangular(upper, np.eye(rank))
    return Gauge(sums, root, root @ root.T, 2 * np.log(sizes).sum()), root @ projected, left


def _sandwich(loading: Any, cross: Array) -> Array:
    """Return cross @ loading.T. SciPy would first copy the transpose, for a sparse loading."""
    if isinstance(loading, np.ndarray):
        return cross @ loading.T
    return _add_columns(
        cross, loading.indices, np.repeat(np.arange(len(cross)), np.diff(loading.indptr))
    )


@compiled
def _add_columns(matrix: Array, sources: Index, targets: Index) -> Array:
    total = np.zeros((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        row, into = matrix[i], total[i]
        for k in range(len(sources)):
            into[np.uint64(targets[k])] += row[np.uint64(sources[k])]
    return total


class KalmanFactor:
    """The covariance of all the data, factored. With `keep`, it can give the state's variances."""

    def __init__(
        self,
        decays: Array,
        add_innovation: Callable[[int, Array], Any],
        gauges: Sequence[Gauge],
        tau: float,
        *,
        keep: bool = False,
    ) -> None:
        self.decays, self.gauges, self.tau, self._add = decays, gauges, tau, add_innovation
        #: For each time: L, where L L' is the covariance of its data given the past, and L⁻¹ A P.
        self._steps: list[tuple[Array, Array]] = []
        self._filtered: list[Array] = []
        self.log_determinant, spread = 0.0, np.zeros((decays.shape[1],) * 2)
        for t, gauge in enumerate(gauges):
            spread = spread * decays[t]
            spread *= decays[t][:, None]
            add_innovation(t, spread)
            cross = gauge.loading @ spread
            total = _sandwich(gauge.loading, cross)
            total += tau**2 * gauge.noise
            lower = linalg.cholesky(total.T)
            gain = blas.dtrsm(1.0, lower, cross.T, 1, 1, 1, overwrite_b=True).T
            spread -= gain.T @ gain
            self.log_determinant += linalg.log_determinant(lower) + gauge.log_determinant
            self._steps.append((lower, gain))
            self._filtered += [spread] * keep

    @property
    def log_sds(self) -> Array:
        """The log of each row's sd, given the rows and times before it."""
        return np.log(np.concatenate([lower.diagonal() for lower, _ in self._steps]))

    def forward(self, columns: Sequence[Array]) -> tuple[list[Array], Array]:
        """Whiten each time's columns. Also return the state's mean given the data up to then."""
        whitened, means = [], np.zeros((len(columns) + 1, self.decays.shape[1], len(columns[0].T)))
        for t, (lower, gain) in enumerate(self._steps):
            mean = self.decays[t][:, None] * means[t - 1]
            error = columns[t] - self.gauges[t].loading @ mean
            whitened.append(blas.dtrsm(1.0, lower, error, lower=True))
            means[t] = mean + gain.T @ whitened[t]
        return whitened, means[:-1]

    def backward(self, whitened: Sequence[Array]) -> Array:
        """Return r at each time, such that the mean of u given all the data is Q r."""
        pulls = np.empty((len(whitened), self.decays.shape[1], whitened[0].shape[1]))
        later = np.zeros(pulls.shape[1:])
        for t, (lower, gain) in reversed(list(enumerate(self._steps))):
            error = blas.dtrsm(1.0, lower, whitened[t] - gain @ later, lower=True, trans_a=True)
            pulls[t] = self.gauges[t].loading.T @ error + later
            later = self.decays[t][:, None] * pulls[t]
        return pulls

    def simulate(self, path: Array, rng: np.random.Generator) -> list[Array]:
        """Draw the data for states of shape (time, state, column)."""
        return [
            loading @ state + self.tau * root @ rng.standard_normal((len(root), state.shape[1]))
            for (loading, root, *_), state in zip(self.gauges, path, strict=True)
        ]

    def smoothing(self, columns: Sequence[Array], spread: bool = True) -> Iterator["Smoothed"]:
        """Yield the posterior after the last time, and then at each time from last to first."""
        whitened, means = self.forward(columns)
        pulls, zero = self.backward(whitened), np.zeros((self.decays.shape[1],) * 2)
        yield Smoothed(zero[0], means[-1], self._filtered[-1], zero, 0 * means[-1], zero, zero)
        later = kept = zero
        for t, (lower, gain) in reversed(list(enumerate(self._steps))):
            if spread:
                rows = blas.dtrsm(
                    1.0, lower, self.gauges[t].loading @ np.eye(len(zero)), lower=True
                )
                kept = np.eye(len(zero)) - gain.T @ rows
                later = rows.T @ rows + kept.T @ later @ kept
            self._add(t, innovation := zero.copy())
            before = (means[t - 1], self._filtered[t - 1]) if t else (0 * means[0], zero)
            yield Smoothed(self.decays[t], *before, innovation, pulls[t], later, kept)
            later = later * self.decays[t] * self.decays[t][:, None]


class Smoothed(NamedTuple):
    """What all the data say of the state before a time, and of that time's u."""

    decay: Array
    #: The moments of the state before, given the data up to then, and Q.
    mean: Array
    spread: Array
    innovation: Array
    #: r, and its covariance N.
    pull: Array
    information: Array
    #: What that time's data leave of the error of the state's forecast.
    kept: Array

    def means(self, before: Array, fresh: Array) -> Array:
        """Return the mean of before @ (the state before) + fresh @ u, for each column of data."""
        state = self.mean + self.spread @ (self.decay[:, None] * self.pull)
        return before @ state + fresh @ (self.innovation @ self.pull)

    def variances(self, before: Array, fresh: Array) -> Array:
        """Return its variance."""
        old, new = before @ self.spread, fresh @ self.innovation
        cross = old * self.decay + new
        explained = np.vecdot(cross @ self.information, cross)
        return np.maximum(np.vecdot(old, before) + np.vecdot(new, fresh) - explained, 0)

    def covariances(self, before: Array, fresh: Array, later: Array) -> tuple[Array, Array]:
        """Return the covariance of such rows with themselves and then with all the later rows.

        `later` takes a covariance with the filter's error at this time to one with the later rows.
        The second result does the same for the time before, with these rows first.
        """
        old, new = before @ self.spread, fresh @ self.innovation
        cross, carried = old * self.decay + new, self.kept.T @ later
        told = self.information @ cross.T
        among = old @ before.T + new @ fresh.T - cross @ told
        decay = self.decay[:, None]
        return np.hstack([among, cross @ carried]), np.hstack(
            [before.T - decay * told, decay * carried]
        )

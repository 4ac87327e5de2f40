"""The data as a likelihood sees them, and what every likelihood does.

Every model here is Gaussian given its parameters (and the mixing weights), with mean X b. Its
likelihood depends on the data through log det Σ and the moments [z X]' Σ⁻¹ [z X] alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_sphere.sphere.sites import Array

#: A model's parameters by name, on their natural scale.
Parameters = dict[str, Array]
Index = NDArray[np.intp]
#: The parameter that holds each observation's weight under t noise, with a row for each replicate.
WEIGHTS = "noise_weights"


def one_set(sets: Parameters, index: Any) -> Parameters:
    """Pick from parameters that are stacked along their first axis."""
    return {name: values[index] for name, values in sets.items()}


def count_of(sets: Parameters) -> int:
    """Count stacked sets of parameters. Every model has `beta`, if only of length zero."""
    return len(sets["beta"])


def of_replicate(parameters: dict[str, Any], replicate: int) -> dict[str, Any]:
    """Keep one replicate's weights of the noise, if there are any."""
    if WEIGHTS not in parameters or parameters[WEIGHTS].ndim < 2:
        return parameters
    return parameters | {WEIGHTS: parameters[WEIGHTS][replicate]}


class PseudoData(NamedTuple):
    """Normal data that stand in for others, with shape (replicate, site)."""

    values: Array
    #: In units of the family's stiffness, so that they follow its parameters.
    precisions: Array
    #: For each replicate, where the search for the field's mean starts.
    starts: list[Array | None]
    #: The least of the steps by which an incomplete factor is steadied, once a search has chosen.
    steadying: int | None = None


@dataclass(frozen=True, eq=False)
class Group:
    """The replicates that were observed at the same sites."""

    replicates: Index
    present: Index
    #: One column for each replicate, less the rough mean, and then the columns of X.
    columns: Array

    def own(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """Keep this group's weights of the noise. Where there are any, it has one replicate."""
        return of_replicate(parameters, self.replicates[0])

    def moments(self, whitened: Array, count: int | None = None) -> Array:
        """Sum [z X]' [z X] over replicates, from `count` transformed columns of z, then X."""
        count = len(self.replicates) if count is None else count
        z, x = whitened[:, :count], whitened[:, count:]
        moments = np.empty((x.shape[1] + 1,) * 2)
        moments[0, 0] = np.square(z).sum()
        moments[0, 1:] = moments[1:, 0] = z.sum(axis=1) @ x
        moments[1:, 1:] = count * (x.T @ x)
        return moments


def less_mean(columns: Array, shift: Array) -> Array:
    """Take the mean out of each replicate's column, where the last columns are those of X."""
    count = columns.shape[1] - len(shift)
    return columns[:, :count] - (columns[:, count:] @ shift)[:, None]


class Regression:
    """Values with shape (replicate, site), NaN where missing, and the mean's basis."""

    def __init__(
        self, values: Array, mean_basis: Array, *, apart: bool = False, fixed: int | None = None
    ) -> None:
        """With `apart`, no replicates share a group. Columns after the `fixed` are penalised."""
        self.values, self.mean_basis = values, mean_basis
        self.count = int(np.count_nonzero(~np.isnan(values)))
        # Moments about a rough fit keep their digits when the mean explains nearly everything.
        rough = np.linalg.lstsq(mean_basis[:, :fixed], np.nanmean(values, axis=0), rcond=1e-4)[0]
        self.rough = np.pad(rough, (0, mean_basis.shape[1] - len(rough)))
        centred = values - mean_basis @ self.rough
        self.groups = [
            Group(
                replicates,
                present,
                np.hstack([centred[np.ix_(replicates, present)].T, mean_basis[present]]),
            )
            for replicates, present in gap_patterns(values, apart=apart)
        ]


def gap_patterns(values: Array, *, apart: bool = False) -> list[tuple[Index, Index]]:
    """Return the replicates that share each pattern of gaps, and the sites present in it."""
    patterns: dict[Any, list[int]] = {}
    for replicate, gaps in enumerate(np.isnan(values)):
        patterns.setdefault(replicate if apart else gaps.tobytes(), []).append(replicate)
    return [
        (np.array(rows), np.flatnonzero(~np.isnan(values[rows[0]]))) for rows in patterns.values()
    ]


class Solved(NamedTuple):
    """A covariance factored against the data."""

    log_determinant: float
    moments: Array
    #: Whatever the likelihood needs to draw its latent variables afterwards.
    factors: Any = None


class Gradients(NamedTuple):
    """The log density of independent columns, up to a constant, and its gradients."""

    log_density: float
    by_columns: Array
    #: In the log of each term's scale, with shape (term, site), and in the diagonal alone.
    by_terms: Array
    by_diagonal: Array
    #: In the terms' covariances, in the form that the solver holds them.
    by_kernel: Any


class Whitener(Protocol):
    """A covariance R among one group's sites. Any call may fail to factor it."""

    def whiten(self, columns: Array) -> tuple[Array, float]:
        """Return columns w such that w'w = x'R⁻¹x, and log det R."""


class Factor(Whitener, Protocol):
    """The same, ready to solve with."""

    def precision(self, columns: Array) -> tuple[Array, Array]:
        """Return R⁻¹ times the columns, and the diagonal of R⁻¹."""

    def solver(self) -> Callable[[Array], Array]:
        """Prepare to apply R⁻¹ to columns many times."""

    def move_weights(
        self, residuals: Array, noise: Array, weights: Array, nu: float, rng: np.random.Generator
    ) -> Array:
        """Move the weights of t noise, whose variance is `noise` for a weight of 1."""


class Sequential(ABC):
    """A factor that takes each site given earlier ones."""

    @abstractmethod
    def conditionals(self, columns: Array) -> tuple[Array, Array]:
        """Return the columns' errors over their conditional sd, and the log of that."""

    def whiten(self, columns: Array) -> tuple[Array, float]:
        """Return columns w such that w'w = x'R⁻¹x, and log det R."""
        whitened, logs = self.conditionals(columns)
        return whitened, 2 * logs.sum()


class Likelihood(ABC):
    """A Gaussian likelihood with every term integrated out. Each solver supplies one.

    Mixing weights, if there are any to condition on, come among the parameters.
    """

    data: Regression
    #: The parameters that cannot change without a costly pass over the data.
    shaping: tuple[str, ...] = ()

    @abstractmethod
    def solve(self, parameters: Parameters) -> Solved:
        """Factor the data's covariance. Raise LinAlgError if that is numerically impossible."""

    @abstractmethod
    def precision(
        self, parameters: Parameters, residuals: Array, wanted: Array | None = None
    ) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, for r (replicate, site).

        Gaps get any value. So may the diagonal, outside a mask of the sites that are `wanted`.
        """

    def draw(
        self, solved: Solved, parameters: Parameters, mean: Array, rng: np.random.Generator | None
    ) -> dict[str, Array]:
        """Draw any basis terms' standardised coefficients. Without an `rng`, give their mean."""
        return {}

    def sequential(self, varies: Callable[[str], bool]) -> bool:
        """Say whether `conditionals` serves Fisher scoring, given which parameters vary."""
        return False

    def conditionals(self, solved: Solved, mean: Array) -> tuple[Array, Array]:
        """Return each value's error given the earlier ones, over its sd, and the log of that."""
        raise NotImplementedError


def log_likelihood(data: Regression, solved: Solved, coefficients: Array) -> float:
    """Return the log-likelihood at given mean coefficients."""
    contrast = np.append(1, data.rough - coefficients)
    quadratic = contrast @ solved.moments @ contrast
    return -0.5 * (data.count * np.log(2 * np.pi) + solved.log_determinant + quadratic)

"""How far a fit's approximations are from richer ones, in posterior sds at a sample of sites.

Predictions are compared with those from neighbourhoods of twice the size. The likelihood is
compared with one of twice the neighbours, by the step that this would move the estimates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.covariances.base import Kriging
from pymc_sphere.engine.covariances.full_scale import FullScale
from pymc_sphere.engine.covariances.inducing import between, spanned
from pymc_sphere.engine.covariances.vecchia import VecchiaCovariance
from pymc_sphere.inference.scoring import Conditionals, gradient_and_information
from pymc_sphere.solvers.regression import Index, Parameters
from pymc_sphere.solvers.vecchia_blocks import central
from pymc_sphere.sphere.sites import Array

#: The size of a neighbourhood before anything is measured.
FIRST_SIZE = 256
# A pass over the data costs their number times the square of the size. These bound both.
_LARGEST, _MOST_WORK = 2048, 2**40
# Neighbourhoods grow until the mean and the sd are this near to the richer ones'. That leaves room,
# within the tolerances, for the richer ones' own error and for that of a small sample.
_AIMS = 0.06, 0.03
#: A fit warns of a greater error than these: in the mean, and in the sd.
TOLERANCES = 0.1, 0.05
# The sample has this many of the data's sites, and as many points beside them. As many again are
# the farthest from the data, of the second number of times as many in their region.
_SAMPLE, _CANDIDATES = 24, 4
# A parameter's logarithm has this prior precision, which bounds a step along a flat ridge.
_RIDGE = 1.0


class Accuracy(NamedTuple):
    """What a fit measured. Errors are root mean squares, as shares of the posterior sd."""

    #: The size of the neighbourhoods that it predicts from.
    size: int
    #: The errors of the predictions' mean and sd.
    mean: float
    sd: float
    #: How far twice the neighbours would move the predictions, through the estimates, and the most
    #: standard errors that they would move any estimate. None where that cannot be measured.
    mode: float | None = None
    shift: float | None = None

    @property
    def needs_neighbors(self) -> bool:
        """Whether the likelihood's error shows in the predictions."""
        return self.mode is not None and self.mode > TOLERANCES[0]

    @property
    def problems(self) -> list[str]:
        """Each error that is not small, with its remedy."""
        found = []
        if self.mean > TOLERANCES[0] or self.sd > TOLERANCES[1]:
            found.append(
                f"Predictions may be off by {self.mean:.2f} of their sd, and that sd by "
                f"{self.sd:.0%}, even from neighbourhoods of {self.size:,} places. Average values "
                "that lie close together, or pass neighbors=None if there are under about 10,000."
            )
        if self.needs_neighbors:
            found.append(
                f"With twice the neighbours, the estimates would move the predictions by "
                f"{self.mode:.2f} of their sd. Pass more neighbors=, with refine=True."
            )
        return found

    def __str__(self) -> str:
        words = (
            f"Against a richer approximation, the mean is off by {self.mean:.3f} posterior sd, and "
            f"the sd by {self.sd:.1%}."
        )
        if self.mode is None:
            return words
        return (
            f"{words} Twice the neighbours in the likelihood would move the mean by "
            f"{self.mode:.3f} sd, and no estimate by more than {self.shift:.1f} standard errors."
        )


class Sample:
    """Some of a fit's values, less their mean, and the sites at which to predict from them."""

    def __init__(self, covariance: Kriging, present: Index, residuals: Array) -> None:
        self._present, self._residuals = present, residuals[:, None]
        rows = covariance.rows[present]
        points = covariance.locate(rows).round(9) + 0.0
        # Sorting first makes the sample independent of the data's order.
        order = np.lexsort(points.T)
        spread = order[central(points[order], min(_SAMPLE, len(rows)))]
        tree = KDTree(points[order])
        nearby = order[tree.query(points[spread], min(8, len(rows)))[1]]
        beside = between(
            rows, spread, nearby.reshape(len(spread), -1)[:, -1], np.full(len(spread), 0.5)
        )
        anywhere = spanned(rows, points, _CANDIDATES * len(spread))
        gaps = np.argsort(tree.query(covariance.locate(anywhere))[0])[-len(spread) :]
        self._sites: Rows = rows[spread].joined(beside).joined(anywhere[gaps])

    def predict(self, covariance: Kriging, parameters: Parameters) -> tuple[Array, Array]:
        """Return the mean and the sd of the kernel terms at each site."""
        kriger = covariance.kriger(self._present, self._sites, covariance.kernels)
        means, variance = kriger(parameters, self._residuals[kriger.used])
        return means[:, 0], np.sqrt(variance + 1e-300)

    def conditionals(self, covariance: VecchiaCovariance, parameters: Parameters) -> Conditionals:
        """Return the log-likelihood, with each value's error given its neighbours."""
        errors, logs = covariance.factor(parameters, self._present).conditionals(self._residuals)
        return Conditionals(-np.vdot(errors, errors) / 2 - logs.sum(), errors[:, 0], logs)


def _errors(found: tuple[Array, Array], best: tuple[Array, Array]) -> Array:
    """Compare means and sds with better ones: among the data or in the gaps, whichever is worse."""
    squares = np.square((np.array(found) - best) / best[1])
    parts = np.hsplit(squares, [2 * squares.shape[1] // 3])
    return np.sqrt(np.max([part.mean(axis=1) for part in parts], axis=0))


def refine(sample: Sample, at_size: Callable[[int], FullScale], at: Parameters) -> Accuracy:
    """Double the neighbourhoods until that changes the predictions little, or costs too much."""
    size, count = FIRST_SIZE, len(at_size(FIRST_SIZE).rows)
    found = sample.predict(at_size(size), at)
    while True:
        errors = _errors(found, found := sample.predict(at_size(2 * size), at)).tolist()
        if np.less_equal(errors, _AIMS).all():
            return Accuracy(size, *errors)
        size *= 2
        if 2 * size > _LARGEST or count * (2 * size) ** 2 > _MOST_WORK:
            # The richest is used, and the error of the one before it is a bound on its own.
            return Accuracy(size, *errors)


def at_the_mode(
    sample: Sample, model: BoundModel, covariance: VecchiaCovariance, at: Parameters
) -> tuple[float | None, float | None]:
    """Take one step of Fisher scoring toward the estimates that twice the neighbours would give.

    The step follows the difference of the two gradients, so priors and penalties cancel. Return
    the `mode` and the `shift` of an `Accuracy`.
    """
    own = [x.prefix + name for x in model.kernels for name in x.ranges] + list(model.source.ranges)
    names = [name for name in own if name in model.layout and np.all(at[name] > 0)]
    if not names:
        return None, None
    edges = np.cumsum([at[name].size for name in names])

    def moved(step: Array) -> Parameters:
        logs = zip(names, np.split(step, edges[:-1]), strict=True)
        return at | {name: at[name] * np.exp(x.reshape(at[name].shape)) for name, x in logs}

    def measure(solver: VecchiaCovariance) -> tuple[Array, Array]:
        def evaluate(step: Array) -> Conditionals:
            return sample.conditionals(solver, moved(step))

        return gradient_and_information(
            evaluate, np.zeros(edges[-1]), evaluate(np.zeros(edges[-1]))
        )

    gradient, information = measure(covariance.with_neighbors(2 * covariance.neighbors))
    spread = np.linalg.inv(information + _RIDGE * np.eye(len(gradient)))
    step = spread @ (gradient - measure(covariance)[0])
    # The information holds only near the estimates, so a short step is taken, and extrapolated.
    share = 0.01 / max(np.abs(step).max(), 0.01)
    change = _errors(*(sample.predict(covariance, x) for x in (moved(share * step), at)))[0]
    shift = np.max(np.abs(step) / np.sqrt(spread.diagonal()))
    return float(change / share), float(shift)

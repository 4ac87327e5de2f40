"""What a discrepancy is, and the batch of data sets that it is measured on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.expansion import Expansion
from pymc_sphere.models.revisions import Remedy
from pymc_sphere.sphere.sites import Array

#: What a fit is used for.
MAPS, INTERVALS, SIMULATIONS = USES = "maps", "intervals", "simulations"
#: A variance that is off by less than this factor puts an sd off by less than about a fifth.
SLIGHT_RATIO = 1.5


class UnsupportedError(Exception):
    """The data cannot support a discrepancy. The message says why."""


@dataclass(frozen=True, eq=False)
class Batch:
    """Data sets of shape (set, replicate, site), and the forms of them that are used twice."""

    design: Design
    expansion: Expansion
    values: Array
    #: The same in the model's own layout, if that differs.
    listed: Array | None = None
    #: The same again as they were observed, and not on the scale of the link.
    raw: Array | None = None

    @property
    def observed(self) -> Array:
        """The data sets in the model's own layout, and on their own scale."""
        return self.own if self.raw is None else self.raw

    @property
    def own(self) -> Array:
        """The data sets in the model's own layout."""
        return self.values if self.listed is None else self.listed

    @cached_property
    def residuals(self) -> Array:
        """The values about their mean, and zero in the gaps."""
        return self.design.residuals(self.values)

    @cached_property
    def levelled(self) -> Array:
        """The residuals with the fitted profile divided out, so that no one region dominates."""
        return self.residuals / self.design.spread

    @cached_property
    def coefficients(self) -> Array:
        """The levelled residuals' harmonic coefficients, with shape (set, replicate, harmonic)."""
        return self.expansion(self.levelled)


@dataclass(frozen=True, kw_only=True, eq=False)
class Discrepancy:
    """A vector of summaries of a data set, and the words for a misfit in it."""

    #: Gives an array of shape (set, entry).
    measure: Callable[[Batch], Array]
    quantity: str
    #: What the entries run along, their labels, and a phrase that places each in a sentence.
    axis: str = ""
    labels: ArrayLike = ("",)
    places: Sequence[str] = ("",)
    #: What it means when the data are above or below the simulations. `{}` takes the place.
    high: str
    low: str
    #: Whether it is positive, and compared by ratios.
    log: bool = False
    #: Which uses of the fit a misfit harms, unless it is `slight`: no further than that from the
    #: simulations' median, as a ratio if `log`. These are rules of thumb.
    harms: tuple[str, ...] = ()
    slight: float = 0.0
    #: What may mend it, in order, when the data are above or below the simulations.
    if_high: Sequence[Remedy] = ()
    if_low: Sequence[Remedy] = ()


def ratio(top: Any, bottom: Any) -> Array:
    """Divide, leaving 0 / 0 as NaN without a warning."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.true_divide(top, bottom)


def variance_ratio(top: Array, bottom: Array) -> Array:
    """Divide within wide bounds, so that data with no variance somewhere fail and do not skip."""
    return np.clip(ratio(top, bottom), 1e-12, 1e12)


def relative_means(squares: Array, members: np.ndarray, weights: Array) -> Array:
    """Take weighted squares (set, item) to each group of `members`' mean, over that of all."""
    sums, totals = squares @ members, weights @ members
    return variance_ratio(sums / totals, sums.sum(axis=1, keepdims=True) / totals.sum())


def degrees(angle: float) -> str:
    """Write an angle to three figures."""
    return f"{angle:.3g}°"

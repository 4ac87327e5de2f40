"""Warnings about predictions that the data hardly support."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_sphere._batches import chunks
from pymc_sphere.data.messages import warn
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The reach of a far extrapolation. For one column, 3 lies beyond the fitted range by its width.
# Several columns together curve like a polynomial, and so reach much further just past the data.
_FAR_ALONE, _FAR_TOGETHER = 3.0, 30.0
# Along a direction in which the fitted rows do not vary, this many sds are rounding error.
_ROUNDING = 1e-6
# The tail dominates a mean that is this many times the geometric mean, and above this share of
# the data. A smaller mean does not mislead, however skewed its distribution is.
_DOMINATED, _MOST_DATA = 10.0, 0.95

_CAUSES = {
    "harmonics": (
        "lie so far from the data that the mean's harmonics are extrapolated",
        "Predict nearer the data, or fit again with mean_degree=0.",
    ),
    "trend": (
        "lie so far from the data's times that the trend is extrapolated",
        "Predict nearer those times, or fit again with no trend.",
    ),
    "season": (
        "lie in a part of the cycle that the data do not cover, so the season is extrapolated",
        "Fit data that span the cycle, or fit again with no season.",
    ),
    "all": (
        "combine the mean's terms in a way that the data never do",
        "Check the covariates, or fit again with fewer that depend on each other.",
    ),
}


class ExtrapolationWarning(UserWarning):
    """A prediction rests on the model's form, far more than on the data."""


@contextmanager
def collected() -> Iterator[list[str]]:
    """Gather these warnings' texts instead of giving them, where the package chose the rows."""
    texts, show = list[str](), warnings.showwarning

    def sort(message: Warning | str, *details: Any) -> None:
        if isinstance(message, ExtrapolationWarning):
            texts.append(str(message))
        else:
            show(message, *details)

    with warnings.catch_warnings(action="always", category=ExtrapolationWarning):
        warnings.showwarning = sort  # type: ignore[assignment]
        yield texts


class _Range(NamedTuple):
    """The box that some fitted rows span along their principal axes."""

    mean: Array
    #: Takes a centred row to its place along each axis, in half widths of the box.
    axes: Array
    middle: Array

    @classmethod
    def of(cls, rows: Array) -> Self:
        """Measure the box. A constant column keeps its own scale."""
        mean = rows.mean(axis=0)
        scale = np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), np.maximum(abs(mean), 1))
        triangle = np.linalg.qr((rows - mean) / scale, mode="r")
        axes = np.linalg.svd(triangle)[2].T / scale[:, None]
        places = (rows - mean) @ axes
        low, high = places.min(axis=0), places.max(axis=0)
        half = np.maximum((high - low) / 2, _ROUNDING)
        return cls(mean, axes / half, (high + low) / 2 / half)

    def beyond(self, rows: Array) -> NDArray[np.bool_]:
        """Mark the rows that lie far outside. The box's faces have a reach of 1."""
        reach = np.abs((rows - self.mean) @ self.axes - self.middle).max(axis=1)
        return reach > (_FAR_ALONE if rows.shape[1] == 1 else _FAR_TOGETHER)


class Support:
    """The range of the fitted covariates, and of each part of the mean's design."""

    def __init__(self, model: BoundModel) -> None:
        self._mean, self._rows = model.mean, model.rows
        self._covariates = {
            name: _Range.of(values[:, None])
            for name in model.field_covariates
            if name not in ("time", *model.categorical)
            and (values := model.rows.covariates[name]).dtype.kind == "f"
        }
        # Coefficients that the user fixed owe nothing to the data.
        self._columns: dict[str, list[int]] = {}
        if "beta" in model.layout:
            owners = np.array(self._mean.owners, dtype=object)
            for part in "harmonics", "trend", "season":
                if (own := np.flatnonzero(owners == f"the {part}")).size:
                    self._columns[part] = own.tolist()
            if len(set(owners) - {"the intercept"}) > 1:
                self._columns["all"] = list(range(len(owners)))
        design = self._mean.fixed(model.rows) if self._columns else np.empty((0, 0))
        self._ranges = {part: _Range.of(design[:, own]) for part, own in self._columns.items()}

    def warn_if_beyond(self, rows: Rows, *, with_mean: bool) -> None:
        """Warn, once, of every cause for which some rows are a far extrapolation."""
        sentences, explained = [], np.zeros(len(rows), dtype=bool)

        def note(far: NDArray[np.bool_], cause: str, remedy: str) -> None:
            if (far & ~explained).any():
                sentences.append(f"{far.sum():,} of {len(far):,} points {cause}. {remedy}")
                explained[far] = True

        for name, fitted in self._covariates.items():
            if name not in rows.covariates:
                continue
            values, known = rows.column(name), self._rows.column(name)
            if (far := fitted.beyond(values[:, None])).any():
                furthest = values[np.argmax(np.abs(values - known.mean()))]
                sentences.append(
                    f"The covariate {name!r} is far outside its fitted range, {known.min():.4g} to "
                    f"{known.max():.4g}, at {far.sum():,} of {len(far):,} points: it reaches "
                    f"{furthest:.4g}. Check its units, clip it to that range, or set it to NaN "
                    "there."
                )
                explained |= far
        if with_mean and self._columns:
            beyond = {part: np.empty(len(rows), dtype=bool) for part in self._columns}
            for lot in chunks(len(rows), 4 * len(self._mean.terms)):
                design = self._mean.fixed(rows[lot])
                for part, own in self._columns.items():
                    beyond[part][lot] = self._ranges[part].beyond(design[:, own])
            for part, far in beyond.items():
                note(far, *_CAUSES[part])
        if sentences:
            warn(ExtrapolationWarning(" ".join([*sentences, "The results there may be far off."])))


def usual_ceiling(model: BoundModel, parameters: Parameters) -> float | None:
    """Return a link that nearly all the data lie below, if their mean is exponential in it."""
    means = model.source.mean(np.arange(3.0)[:, None], parameters, model.rows[:1])
    if not (means.all() and np.allclose(means[1:] / means[:-1], np.exp(1), atol=0)):
        return None
    return float(np.nanquantile(model.source.to_link(model.data.values, model.rows), _MOST_DATA))


def is_dominated(link: Mixture, ceiling: float) -> NDArray[np.bool_]:
    """Mark where the mean of exp(link) is large, and comes from its far tail or a few draws."""
    log_mean = logsumexp(link.means + link.variances / 2, axis=0) - np.log(len(link.means))
    return (log_mean > link.means.mean(axis=0) + np.log(_DOMINATED)) & (log_mean > ceiling)


def warn_if_dominated(dominated: NDArray[np.bool_]) -> None:
    """Warn of the rows that `is_dominated` marked."""
    if dominated.any():
        message = (
            f"At {dominated.sum():,} of {dominated.size:,} points the prediction is so uncertain "
            "that a few extreme draws dominate its mean and sd, which lie far above any typical "
            "value. Use the median, which is the quantile 0.5, and the other quantiles instead."
        )
        warn(ExtrapolationWarning(message))

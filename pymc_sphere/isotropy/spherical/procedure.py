"""From a replicated field to the harmonic series that the tests examine: the choice of its mean."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from pymc_sphere._checks import choice, fits_in_memory, integer, number
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.rotation_null import Copies
from pymc_sphere.isotropy.spherical.statistics import degree_scales
from pymc_sphere.isotropy.spherical.timeline import Timeline
from pymc_sphere.isotropy.spherical.whitening import Autoregression, orthonormal
from pymc_sphere.sphere.sites import Array

MODELS = ("M1", "M2", "M3")
_FEWEST_DOF = 8
# Chance seldom takes a ratio of variances this far from 1, and no harm is done when it does.
_FAR = 1.25


def removed(model: str, period: float | None) -> str:
    """List what a model removes."""
    return ", ".join(["mean", *["seasons"] * bool(period), *["variance"] * (model == "M3")])


@dataclass(frozen=True, eq=False)
class Anomalies:
    """Harmonic series (harmonic, time) of mean zero. The degrees left out are all zero."""

    series: Array
    regression: Autoregression
    model: str
    period: float | None
    #: Whether each harmonic is tested.
    kept: NDArray[np.bool_]
    #: Takes the innovations to the statistic.
    statistic: Callable[[Array], float]
    copies: Callable[[np.random.Generator], Copies]


class Procedure(ABC):
    """A checked field and options: all that does not depend on the model for the mean."""

    #: How the copies are made.
    null: ClassVar[str]

    def __init__(
        self,
        replicates: Replicates,
        *,
        lmin: int,
        lmax: int,
        ar_order: int,
        period: float | None,
        harmonics: int | None,
        progressbar: bool = False,
    ) -> None:
        self.replicates, self.lmin, self.lmax = replicates, lmin, lmax
        self.ar_order, self.progressbar = integer(ar_order, "ar_order", 0), progressbar
        self.period = None if period is None else number(period, "period", 1)
        self.harmonics = None if harmonics is None else integer(harmonics, "harmonics", 0)
        if (count := len(replicates)) <= _FEWEST_DOF:
            raise ValueError(
                f"The field has too few replicates: {count}. To compare them the test needs more "
                f"than {_FEWEST_DOF + 2}, and a hundred give it power. Or test one field alone, "
                "as in field.isel(time=0)."
            )
        self.timeline, floats = Timeline.of(replicates.frame), count * (lmax + 1) ** 2
        fits_in_memory((10 + ar_order) * floats, f"The test at lmax={lmax}", "Lower lmax.")
        if period is None and (year := self.timeline.year) is not None and year > 1.5:
            self.period = year
        # One year has no anomalies from its own cycle.
        self._default = "M2" if self.period and (period or count != self.period) else "M1"

    @abstractmethod
    def _without(
        self, regression: Autoregression, basis: Array, model: str, period: float | None
    ) -> Anomalies:
        """Remove a mean with this orthonormal basis, at the sorted times."""

    def constant(self, model: str) -> ValueError:
        """Return the error for a field that leaves nothing to test."""
        return ValueError(
            f"Degrees {max(self.lmin, 1)} to {self.lmax} are constant in time, once {model} is "
            "removed. Give replicates that differ, or raise lmax."
        )

    def anomalies(self, model: str | None) -> Anomalies:
        """Remove what a model describes, and take what is left to harmonics."""
        model = self._default if model is None else choice(model, "model", MODELS)
        seasonal = model != "M1" and self.harmonics != 0
        if seasonal and self.period is None:
            raise ValueError(
                f"{model} removes a seasonal cycle, but the field has no dates within a year to "
                "give its length. Pass period= in time steps, such as 12 for months. If there is "
                "no cycle, pass harmonics=0."
            )
        period = self.period if seasonal else None
        columns = self.timeline.mean_basis(period, self.harmonics or 1)
        anomalies = self._without(self._regression(columns), orthonormal(columns), model, period)
        # Undated anomalies are most often monthly.
        climatology = self.timeline.climatology(self.period or 12, self.replicates.frame)
        if climatology is not None:
            columns = np.hstack([columns, climatology])
            # A climatology that was subtracted beforehand cost its degrees of freedom all the same.
            ratio = self._variance_ratio(anomalies, columns)
            if ratio < 1 / _FAR or (ratio > _FAR and seasonal and self.harmonics is None):
                anomalies = self._without(
                    self._regression(columns), orthonormal(columns), model, period
                )
        return anomalies

    def _variance_ratio(self, anomalies: Anomalies, columns: Array) -> float:
        """Compare the variance that a larger mean would take with what chance would give it."""
        regression = anomalies.regression
        basis = orthonormal(columns[regression.rows])
        extra = basis.shape[1] - regression.basis.shape[1]
        if extra == 0 or regression.dof - extra < _FEWEST_DOF + self.ar_order:
            return 1.0
        innovations = regression.fit(anomalies.series, pool=True)[0]
        innovations /= degree_scales(innovations)
        return (
            np.sum((innovations @ basis) ** 2) / extra / (np.sum(innovations**2) / regression.dof)
        )

    def _regression(self, columns: Array) -> Autoregression:
        count, rows = len(columns), self.timeline.followers(self.ar_order)
        terms = orthonormal(columns).shape[1]
        if len(rows) >= (needed := _FEWEST_DOF + terms + self.ar_order):
            return Autoregression(self.ar_order, rows, orthonormal(columns[rows]))
        if count >= needed + self.ar_order:
            raise ValueError(
                f"The times are uneven: only {len(rows)} of the {count} replicates follow others "
                f"without a break, and ar_order={self.ar_order} needs {needed}. If the replicates "
                "are independent, pass ar_order=0."
            )
        raise ValueError(
            f"The field has too few replicates: {count}, where a mean of {terms} terms and "
            f"ar_order={self.ar_order} need {needed + self.ar_order}. Give more, or fit less with "
            "model='M1' and ar_order=0."
        )

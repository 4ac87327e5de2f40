"""From a replicated field to the harmonic series that the tests examine."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr

from pymc_sphere._checks import choice, fits_in_memory, integer, number
from pymc_sphere.data.lazy import Replicates
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.isotropy.spherical.coefficients import choose_lmax, projection_for
from pymc_sphere.isotropy.spherical.reading import Transformed, local_sd, transform
from pymc_sphere.isotropy.spherical.statistics import degree_scales
from pymc_sphere.isotropy.spherical.timeline import Timeline
from pymc_sphere.isotropy.spherical.whitening import (
    ROUNDING,
    Autoregression,
    detrend,
    orthonormal,
    pooled_by_degree,
)
from pymc_sphere.sphere.harmonics import degrees_and_orders
from pymc_sphere.sphere.least_squares import Projection
from pymc_sphere.sphere.sites import Array

MODELS = ("M1", "M2", "M3")
_FEWEST_DOF = 8
# A degree this much weaker than the strongest holds only single precision's rounding.
_EMPTY = 1e-6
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
    degrees: tuple[int, ...]
    #: The degrees that site-to-site noise may dominate.
    noisy: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Procedure:
    """A checked field and options: all that does not depend on the model for the mean."""

    replicates: Replicates
    projection: Projection
    timeline: Timeline
    lmin: int
    lmax: int
    safe: bool
    ar_order: int
    period: float | None
    harmonics: int | None
    progressbar: bool

    @classmethod
    def of(
        cls,
        field: xr.DataArray | Replicates,
        *,
        lmin: int,
        lmax: int | None,
        ar_order: int,
        period: float | None,
        harmonics: int | None,
        progressbar: bool = False,
    ) -> Self:
        """Check a user's field and options, as far as that can be done without reading it."""
        lmax = None if lmax is None else integer(lmax, "lmax", 1)
        lmin, ar_order = integer(lmin, "lmin", 0), integer(ar_order, "ar_order", 0)
        period = None if period is None else number(period, "period", 1)
        harmonics = None if harmonics is None else integer(harmonics, "harmonics", 0)
        replicates = Replicates.of(field)
        if (count := len(replicates)) <= _FEWEST_DOF:
            raise ValueError(
                f"The field has too few replicates: {count}. The spherical test compares many "
                f"fields along a time dimension, and needs more than {_FEWEST_DOF + 2}; a hundred "
                "give it power. For a single field, test a region with ps.isotropy.guan_grid."
            )
        projection, timeline = projection_for(replicates.frame, lmax), Timeline.of(replicates.frame)
        lmax, safe = choose_lmax(projection, lmax)
        if lmin > lmax:
            raise ValueError(f"lmin={lmin} is above lmax={lmax}. Lower lmin, or raise lmax.")
        fits_in_memory(
            (10 + ar_order) * count * (lmax + 1) ** 2, f"The test at lmax={lmax}", "Lower lmax."
        )
        if period is None and timeline.year is not None and timeline.year > 1.5:
            period = timeline.year
        options = lmin, lmax, safe, ar_order, period, harmonics, progressbar
        return cls(replicates, projection, timeline, *options)

    @cached_property
    def _unscaled(self) -> Transformed:
        """The transform that M1 and M2 share, whatever their means."""
        return transform(self.replicates, self.projection, self.lmax, self.progressbar)

    def anomalies(self, model: str | None) -> Anomalies:
        """Remove what a model describes, and take what is left to harmonics."""
        model = ("M2" if self.period else "M1") if model is None else choice(model, "model", MODELS)
        seasonal = model != "M1" and self.harmonics != 0
        if seasonal and self.period is None:
            raise ValueError(
                f"{model} removes a seasonal cycle, but the field has no dates within a year to "
                "give its length. Pass period= in time steps, such as 12 for months. If there is "
                "no cycle, pass harmonics=0."
            )
        period = self.period if seasonal else None
        columns = self.timeline.mean_basis(period, self.harmonics or 1)
        anomalies = self._without(columns, model, period)
        # Undated anomalies are most often monthly.
        climatology = self.timeline.climatology(self.period or 12, self.replicates.frame)
        if climatology is not None:
            columns = np.hstack([columns, climatology])
            # A climatology that was subtracted beforehand cost its degrees of freedom all the same.
            ratio = self._variance_ratio(anomalies, columns)
            if ratio < 1 / _FAR or (ratio > _FAR and seasonal and self.harmonics is None):
                anomalies = self._without(columns, model, period)
        if self.safe and anomalies.noisy:
            warn(
                "Site-to-site noise may make up half the variance of degrees "
                f"{listing(anomalies.noisy)}. Where sites are unevenly dense, as on a latitude-"
                "longitude grid, even white noise looks anisotropic. Leave those degrees out with "
                "lmin= and lmax=."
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

    def _without(self, columns: Array, model: str, period: float | None) -> Anomalies:
        """Remove a mean with these columns."""
        regression, basis = self._regression(columns), orthonormal(columns)
        unsorted_basis = basis[np.argsort(self.timeline.order)]
        if model == "M3":
            scale = local_sd(self.replicates, unsorted_basis, self.progressbar)
            field = transform(self.replicates, self.projection, self.lmax, self.progressbar, scale)
        else:
            field = self._unscaled
        # The fit of the mean commutes with the transform, so it is made on the coefficients.
        series = detrend(field.coefficients[:, self.timeline.order], basis)

        degree = degrees_and_orders(self.lmax)[0]
        sd = np.sqrt(pooled_by_degree(np.mean(series**2, axis=1)))
        floor = max(_EMPTY * sd.max(), ROUNDING * field.size)
        kept = (sd > floor) & (degree >= self.lmin)
        if not degree[kept].any():
            raise ValueError(
                f"Degrees {max(self.lmin, 1)} to {self.lmax} are constant in time, once {model} is "
                "removed. Give replicates that differ, or raise lmax."
            )
        noisy = kept & (sd**2 < 2 * field.noise_variance(self.projection, unsorted_basis))
        degrees = (tuple(np.unique(degree[which]).tolist()) for which in (kept, noisy))
        return Anomalies(series * kept[:, None], regression, model, period, *degrees)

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

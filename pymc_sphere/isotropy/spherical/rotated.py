"""The test on a whole globe without gaps, where least squares gives every harmonic."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.local_sd import MARGIN, RescaledCopies, genuine, steadied
from pymc_sphere.isotropy.spherical.procedure import Anomalies, Procedure
from pymc_sphere.isotropy.spherical.reading import Neighbours, Transformed, local_sd, transform
from pymc_sphere.isotropy.spherical.rotation_null import Copies, Noise, Rotations
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic
from pymc_sphere.isotropy.spherical.whitening import (
    ROUNDING,
    Autoregression,
    detrend,
    pooled_by_degree,
)
from pymc_sphere.sphere.harmonics import degrees_and_orders
from pymc_sphere.sphere.sites import Array

# A degree this much weaker than the strongest holds only single precision's rounding.
_EMPTY = 1e-6


class RotatedProcedure(Procedure):
    """The procedure for a complete field."""

    null = "rotation"

    def __init__(
        self, replicates: Replicates, projection: Any, rotate: bool, **options: Any
    ) -> None:
        super().__init__(replicates, **options)
        self.projection, self._rotate = projection, rotate

    @cached_property
    def _unscaled(self) -> Transformed:
        """The transform that M1 and M2 share, whatever their means."""
        return transform(self.replicates, self.projection, self.lmax, self.progressbar)

    def _without(
        self, regression: Autoregression, basis: Array, model: str, period: float | None
    ) -> Anomalies:
        order = self.timeline.order
        if model == "M3":
            scale = local_sd(self.replicates, basis[np.argsort(order)], self.progressbar)
            field = transform(self.replicates, self.projection, self.lmax, self.progressbar, scale)
        else:
            field = self._unscaled
        # The fit of the mean commutes with the transform, so it is made on the coefficients.
        series = detrend(field.coefficients[:, order], basis)

        degree = degrees_and_orders(self.lmax)[0]
        sd = np.sqrt(pooled_by_degree(np.mean(series**2, axis=1)))
        kept = (sd > max(_EMPTY * sd.max(), ROUNDING * field.size)) & (degree >= self.lmin)
        if model == "M3" and self._rotate:
            values = np.vstack([block for _, block in self.replicates.blocks()])[order]
            values, error = steadied(detrend(values.T, basis).T, regression)
            kept &= genuine(*(self.projection(x, self.lmax) for x in (values, values * error)))
            copies: Any = partial(self._rescaled, values, regression, basis, kept)
        else:
            noise = self._noise(field.noise[:, order], self.lmax)
            copies = partial(Rotations.fitted, series, regression, noise=noise)
        if not degree[kept].any():
            raise self.constant(model)
        series *= kept[:, None]
        return Anomalies(series, regression, model, period, kept, rotation_statistic, copies)

    def _noise(self, series: Array, lmax: int) -> Noise | None:
        return Noise(self.projection.noise(lmax), series) if series.size else None

    def _rescaled(
        self, values: Array, regression: Autoregression, basis: Array, kept: Any, rng: Any
    ) -> Copies:
        """Prepare the copies of M3, which hold the whole grid in memory."""
        rings, top = self.projection, min(self.lmax + MARGIN, self.projection.l_reg)
        series = rings(values := detrend(values.T, basis).T, top)
        noise = self._noise(Neighbours(rings, top)(values, series), top)
        rotations = Rotations.fitted(series, regression, rng, noise)
        return RescaledCopies(rotations, values - rings.synthesize(series), rings, basis, kept)

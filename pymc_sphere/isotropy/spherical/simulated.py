"""The test at sites that rotation cannot serve: under a mask, with gaps, or at uneven stations.

A fitted isotropic model completes each replicate to a whole globe. That is turned as in the
rotation test, and read again at the same sites through the same gaps. The model supplies only what
was never seen, and it takes that from turned copies of what was, so that it has the data's tails.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from pymc_sphere.isotropy.spherical.cells import SiteMeans, Thinned
from pymc_sphere.isotropy.spherical.completion import Completion, Geometry, expected_scales
from pymc_sphere.isotropy.spherical.local_sd import MARGIN, genuine, steadied
from pymc_sphere.isotropy.spherical.procedure import Anomalies, Procedure
from pymc_sphere.isotropy.spherical.reading import refuse_fixed
from pymc_sphere.isotropy.spherical.rotation_null import Copies, Rotations
from pymc_sphere.isotropy.spherical.statistics import degree_scales, sign_statistic
from pymc_sphere.isotropy.spherical.whitening import ROUNDING, Autoregression, detrend
from pymc_sphere.sphere.harmonics import degrees_and_orders
from pymc_sphere.sphere.sites import Array

_CELLS_FOR_EACH_HARMONIC = 3.4
# The unseen part is drawn again this often, each time from a turned copy of the last globe.
_SPREADS = 4


def cell_count(top: int) -> int:
    """Return how many cells resolve the harmonics up to a degree."""
    return round(_CELLS_FOR_EACH_HARMONIC * (max(top, 12) + 1) ** 2)


@dataclass(frozen=True, eq=False)
class _Reading:
    """The steps from values at the sites to a statistic, which the data and their copies share."""

    thinned: Thinned
    means: SiteMeans
    rescale: bool

    def __call__(self, values: Array) -> Array:
        """Return the anomalies, with their gaps filled."""
        residuals = self.means.residuals(values)
        if self.rescale:
            # A root mean square would follow each outlier, which no copy puts where the data did.
            residuals *= self.thinned.present.sum(axis=0) / np.abs(residuals).sum(axis=0)
        return self.thinned.filled(residuals)


@dataclass(frozen=True, eq=False)
class _SeenCopies(Copies):
    rotations: Rotations
    harmonics: Array
    #: What the harmonics leave of the data, which stays where it is.
    rest: Array
    read: _Reading
    weights: Array
    scales: Array

    def statistic(self, rng: np.random.Generator) -> float:
        """Draw the statistic of one copy."""
        values = self.read(self.rotations.copy(rng).T @ self.harmonics.T + self.rest)
        innovations = self.rotations.regression.fit(self.weights.T @ values.T)[0]
        return sign_statistic(innovations, self.scales)


class SimulatedProcedure(Procedure):
    """The procedure for any sites."""

    null = "simulation"

    @cached_property
    def thinned(self) -> Thinned:
        """The sites that are tested, with their times in order."""
        found = Thinned.of(self.replicates, cell_count(self.lmax + MARGIN), self.progressbar)
        return Thinned(found.sites, found.values[self.timeline.order], found.cells, found.observed)

    def _without(
        self, regression: Autoregression, basis: Array, model: str, period: float | None
    ) -> Anomalies:
        thinned, means = self.thinned, SiteMeans(self.thinned.present, basis)
        geometry = Geometry.of(thinned.sites, self.lmax + MARGIN)
        # A large mean would cost digits, which a site with gaps cannot spare.
        centred = np.nan_to_num(thinned.values - np.nanmean(thinned.values, axis=0))
        residuals, floor = means.residuals(centred), ROUNDING * np.nanmax(np.abs(thinned.values))
        error = np.zeros(1)
        if model == "M3":
            refuse_fixed(np.abs(residuals).max(axis=0) <= floor)
            residuals, error = steadied(np.where(thinned.present, residuals, np.nan), regression)
            residuals = means.residuals(np.nan_to_num(residuals))
        if (scale := (whole := thinned.filled(residuals)).std()) <= floor:
            raise self.constant(model)
        fitted = Completion(geometry, whole / scale)
        wanted = degrees_and_orders(self.lmax)[0] >= self.lmin
        weights, projection = fitted.features(wanted)
        read = _Reading(thinned, means, model == "M3")
        if model == "M3" or not thinned.present.all():
            # Every time counts alike, as in the statistic. Otherwise one outlier would decide.
            even = whole / np.fmax(np.linalg.norm(whole, axis=1, keepdims=True), 1e-300)
            maps = even, even * error, thinned.filling_errors(even)
            wanted &= genuine(*((x @ weights).T for x in maps))
            weights, projection = fitted.features(wanted)
        scales = expected_scales((whole / scale @ weights).T, projection)
        if not scales[1:].any():
            raise self.constant(model)

        def copies(rng: np.random.Generator) -> Copies:
            normals = rng.standard_normal(fitted.mean.shape)
            ar = regression.fit(fitted.mean, pool=True)[1]
            standard = detrend(regression.colour(normals, ar), basis)
            series = fitted.draw(fitted.prior(standard / degree_scales(standard)), rng)
            for _ in range(_SPREADS):
                turned = Rotations(detrend(series, basis), regression, ar).copy(rng)
                series = fitted.draw(turned, rng)
            series = scale * detrend(series, basis)
            rotations = Rotations.fitted(series, regression, rng)
            rest = whole - series.T @ geometry.harmonics.T
            return _SeenCopies(rotations, geometry.harmonics, rest, read, weights, scales)

        series, kept = weights.T @ read(centred).T * (scales > 0), scales[:, 0] > 0
        statistic = partial(sign_statistic, scales=scales)
        return Anomalies(series, regression, model, period, kept, statistic, copies)

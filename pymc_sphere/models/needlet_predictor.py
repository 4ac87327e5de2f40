"""Kriging of the Gaussian needlet model through its independent harmonic coefficients."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pymc_sphere._progress import track
from pymc_sphere.inference import linalg
from pymc_sphere.inference.needlet_forms import less_mean
from pymc_sphere.inference.regression import Group, Parameters
from pymc_sphere.models.observations import Observations, Points
from pymc_sphere.models.predictors import chunks, mean_and_profile, one_set
from pymc_sphere.sphere.sites import Array

if TYPE_CHECKING:
    from pymc_sphere.models.needlet import GaussianNeedlet


class _Posterior(NamedTuple):
    """One group's series are root (centre + noise - pull u), where u moves the mean's terms."""

    root: Array
    centre: Array
    pull: Array


class NeedletPredictor:
    """Universal kriging at one set of parameters. The sites are read once, a block at a time."""

    def __init__(
        self, model: "GaussianNeedlet", data: Observations, sets: Parameters, mean_factor: Array
    ) -> None:
        self._model, self.sets, self._mean_factor = model, sets, mean_factor
        self._data, self.width = model._regression(data), 4 * model._basis.rank
        self._posteriors = [self._condition(group) for group in self._data.groups]

    def _condition(self, group: Group) -> _Posterior:
        basis, at = self._model._basis, one_set(self.sets, 0)
        sd, rank = np.sqrt(at["sigma"] ** 2 @ basis.harmonic_windows**2), basis.rank
        g, count = group.profile(at), len(group.replicates)
        residuals = less_mean(group.columns, at["beta"] - self._data.rough)
        columns = np.hstack([residuals, group.columns[:, count:] @ self._mean_factor]) / at["tau"]
        # A QR factor keeps the digits that the normal equations lose when τ is tiny.
        r, top = np.eye(rank), np.zeros((rank, columns.shape[1]))
        for part, rows in basis.harmonic_blocks(group.sites):
            design = rows * sd * (g[part] / at["tau"])[:, None]
            r, *reflectors, _ = lapack.dtpqrt(0, min(32, rank), r, design)
            top = lapack.dtpmqrt(0, *reflectors, top, columns[part], trans="T")[0]
        return _Posterior(linalg.whiten(r.T, np.diag(sd)).T, *np.hsplit(top, [count]))

    def _terms(self, points: Points) -> list[tuple[Array, Array, Array]]:
        """For each group: the means, and the responses to its own noise and to u."""
        mean, profile = mean_and_profile(self._model, self.sets, points)
        design = profile[0].T * self._model._basis.harmonics(points.sites)
        uncertain, terms = self._model._mean.basis(points) @ self._mean_factor, []
        for root, centre, pull in self._posteriors:
            own = design @ root
            terms.append((mean[0] + (own @ centre).T, own, uncertain - own @ pull))
        return terms

    def moments(self, points: Points) -> tuple[Array, Array]:
        """Return the kriging means and variances."""
        means, variances = np.empty((2, 1, len(self._data.values), len(points)))
        for group, (mean, own, shared) in zip(self._data.groups, self._terms(points), strict=True):
            means[0, group.replicates] = mean
            variances[0, group.replicates] = np.vecdot(own, own) + np.vecdot(shared, shared)
        return means, variances

    def draw(self, points: Points, counts: Array, rng: np.random.Generator, show: bool) -> Array:
        """Draw jointly, by drawing the series."""
        shape = int(counts[0]), len(self._data.values)
        noise = rng.standard_normal((*shape, self._model._basis.rank))
        shift = rng.standard_normal((shape[0], 1, self._mean_factor.shape[1]))
        draws = np.empty((*shape, len(points)))
        for part in track(chunks(len(points), self.width * shape[1]), "Predicting", show):
            for group, (mean, own, shared) in zip(
                self._data.groups, self._terms(points[part]), strict=True
            ):
                deviation = np.tensordot(noise[:, group.replicates], own, (2, 1))
                draws[:, group.replicates, part] = mean + deviation + shift @ shared.T
        return draws

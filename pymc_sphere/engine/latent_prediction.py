"""Predictions from a field that was sampled, as that behind counts is."""

from typing import Any

import numpy as np

from pymc_sphere._progress import track
from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.engine.sum import FIELD, Sum
from pymc_sphere.fits.parts import MEAN
from pymc_sphere.solvers.regression import Parameters, one_set
from pymc_sphere.sphere.sites import Array

# Predictions of a sampled field take this many times as many sets, and so as many more factors.
_MORE_SETS = 4


class Explicit:
    """The sum of those of the mean and the basis terms that are named, at some points."""

    def __init__(self, model: Sum, rows: Rows, terms: list[str], replicates: int) -> None:
        self._mean, self._replicates = model.mean.basis(rows) * (MEAN in terms), replicates
        chosen = [model.components[name] for name in terms if name != MEAN]
        self._parts = [(x.scale(rows), x.reader(rows)) for x in model.bases if x in chosen]

    def __call__(self, parameters: Parameters) -> Array:
        """Return shape (replicate, site)."""
        total = np.tile(self._mean @ parameters["beta"], (self._replicates, 1))
        for scale, read in self._parts:
            total += scale(parameters) * read(parameters)
        return total


class LatentPredictor:
    """Each set has the basis terms' coefficients, and the kernel terms' sum to krige from."""

    def __init__(self, model: Sum, data: Observations, sets: Parameters) -> None:
        self._model, self.sets, self._replicates = model, sets, len(data.values)
        places = model.field_points(data.rows)[0]
        sizes = [len(places)] * _MORE_SETS
        self._covariance = model.covariance(places).exact_if_affordable(sizes)
        self.width = self._covariance.width + 4 * len(sets["tau"]) + 8 * model.bases.rank

    def _request(self, rows: Rows, terms: list[str]) -> tuple[Explicit, Any]:
        model, kriger = self._model, None
        if chosen := [x for k, x in model.components.items() if k in terms and x in model.kernels]:
            every = np.arange(len(self._covariance.rows))
            kriger = self._covariance.kriger(every, rows, chosen)
        return Explicit(model, rows, terms, self._replicates), kriger

    def _normal(self, at: Parameters, explicit: Explicit, kriger: Any) -> tuple[Array, Any]:
        if kriger is None:
            return explicit(at), 0.0
        kriged, variance = kriger(at, np.atleast_2d(at[FIELD]).T[kriger.used])
        return explicit(at) + kriged.T, variance

    def moments(self, rows: Rows, terms: list[str]) -> tuple[Array, Array]:
        """Return the kriging means and variances."""
        request = self._request(rows, terms)
        means, variances = np.empty((2, len(self.sets["tau"]), self._replicates, len(rows)))
        for k in range(len(means)):
            means[k], variances[k] = self._normal(one_set(self.sets, k), *request)
        return means, variances

    def draw(
        self, rows: Rows, terms: list[str], counts: Array, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw jointly."""
        explicit, kriger = self._request(rows, terms)
        draws = np.empty((int(counts.sum()), self._replicates, len(rows)))
        runs = np.split(draws, counts.cumsum()[:-1].tolist())
        for k in track(range(len(counts)), "Predicting", show):
            runs[k][:] = self._normal(at := one_set(self.sets, k), explicit, kriger)[0]
            if kriger is not None:
                runs[k] += kriger.errors(at)(counts[k] * self._replicates, rng).reshape(
                    runs[k].shape
                )
        return draws

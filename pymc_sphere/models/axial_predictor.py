"""Joint predictions of an axially symmetric field, in bounded memory."""

from typing import cast

import numpy as np

from pymc_sphere._progress import track
from pymc_sphere.inference import linalg
from pymc_sphere.inference.axial_kriging import AxialKriger
from pymc_sphere.models.observations import Points
from pymc_sphere.models.predictors import KrigingPredictor, chunks, one_set
from pymc_sphere.sphere.sites import Array

# Up to this many new sites, and pairs of an old and a new one, their covariance is written out.
_FEW_SITES, _FEW_PAIRS = 1000, 2**25


class AxialPredictor(KrigingPredictor):
    """Kriging from a grid, which may be far larger than a dense model's data."""

    @property
    def width(self) -> int:
        """The kriger bounds its own work, which leaves each set's moments and the mean's terms."""
        return 4 * sum(self.sets["beta"].shape)

    def draw(self, points: Points, counts: Array, rng: np.random.Generator, show: bool) -> Array:
        """Draw `counts[k]` times from component k, with shape (draw, replicate, site)."""
        if len(points) > min(_FEW_SITES, _FEW_PAIRS // len(self._data.sites)):
            return super().draw(points, counts, rng, show)
        # Matheron's rule would simulate the whole grid for every draw and replicate.
        prepared, draws = self._prepare(points), []
        krigers = cast(list[AxialKriger], prepared[0])
        for k in track(range(len(counts)), "Predicting", show):
            parameters = one_set(self.sets, k)
            mean, _, response = self._krige(prepared, parameters)
            values = rng.standard_normal((counts[k], *mean.shape[1:]))
            for group, kriger in zip(self._data.groups, krigers, strict=True):
                root = linalg.semidefinite_root(kriger.covariance(parameters))
                values[:, group.replicates] = np.tensordot(
                    values[:, group.replicates], root, (2, 1)
                )
            shift = rng.standard_normal((counts[k], response.shape[-1]))
            values *= np.exp(prepared[2] @ parameters["eta"])
            draws.append(values + mean + np.tensordot(shift, response, (1, 2)))
        return np.concatenate(draws)

    def _batches(self, count: int, floats_each: int) -> list[int]:
        return [part.stop - part.start for part in chunks(count, floats_each)]

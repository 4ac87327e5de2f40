"""Predictions of a Matérn field from each site's neighbours, in time linear in the sites."""

from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from pymc_sphere._progress import track
from pymc_sphere.inference.kriging import Kriger, joined
from pymc_sphere.inference.vecchia import LocalKriger, Neighbourhoods, VecchiaField
from pymc_sphere.models.observations import Points
from pymc_sphere.models.predictors import KrigingPredictor, chunks, one_set
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.models.matern import Matern


class VecchiaPredictor(KrigingPredictor):
    """Local kriging. Joint draws are centred on the same means."""

    @property
    def _neighbors(self) -> int:
        return cast(int, cast("Matern", self._model).neighbors)

    @property
    def width(self) -> int:
        """Each site has its neighbours' weights, each set's moments and the mean's terms."""
        return 4 * (min(self._neighbors, len(self._data.sites)) + sum(self.sets["beta"].shape))

    @cached_property
    def _neighbourhoods(self) -> list[Neighbourhoods]:
        return [Neighbourhoods(group.sites, self._neighbors) for group in self._data.groups]

    def _krigers(self, new: Sites) -> list[Kriger]:
        pairs = zip(self._data.groups, self._neighbourhoods, strict=True)
        return [LocalKriger(group, neighbourhoods, new) for group, neighbourhoods in pairs]

    def draw(self, points: Points, counts: Array, rng: np.random.Generator, show: bool) -> Array:
        """Draw by Matheron's rule, simulating only those of the data that the kriging reads."""
        data, prepared, new = self._data, self._prepare(points), len(points)
        pairs = list(zip(data.groups, cast(list[LocalKriger], prepared[0]), strict=True))
        read = [group.present[kriger.used] for group, kriger in pairs]
        used = np.unique(np.concatenate(read))
        field = VecchiaField(joined(points.sites, data.sites[used]), self._neighbors)
        draws = np.empty((int(counts.sum()), len(data.values), new))
        runs = np.split(draws, counts.cumsum()[:-1].tolist())
        for k in track(range(len(counts)), "Predicting", show):
            parameters = one_set(self.sets, k)
            factor = field.factor(parameters)
            mean, _, response = self._krige(prepared, parameters)
            profile = np.exp(data.profile_basis[used] @ parameters["eta"])[:, None]
            for part in chunks(counts[k], len(data.values) * len(field.place)):
                values = runs[k][part]
                for (group, kriger), own in zip(pairs, read, strict=True):
                    fresh = field.draw(factor, len(values) * len(group.replicates), rng)
                    there = (profile * fresh[new:])[np.searchsorted(used, own)]
                    there += parameters["tau"] * rng.standard_normal(there.shape)
                    errors = fresh[:new] - kriger.weights(parameters)[0] @ there
                    values[:, group.replicates] = errors.T.reshape(len(values), -1, new)
                values *= np.exp(prepared[2] @ parameters["eta"])
                shift = rng.standard_normal((len(values), response.shape[-1]))
                values += mean + np.tensordot(shift, response, (1, 2))
        return draws

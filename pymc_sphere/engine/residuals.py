"""What the mean and the basis terms leave of the data."""

from collections.abc import Collection

import numpy as np

from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.component import Component
from pymc_sphere.solvers.regression import Parameters, Regression, less_mean
from pymc_sphere.sphere.sites import Array


class Residuals:
    """Takes the mean's coefficients, and the basis terms' `c_raw`, out of the data."""

    def __init__(self, model: BoundModel, data: Regression) -> None:
        self._data, self._rows, nodes = data, model.rows, model.rows.nodes
        self._explicit = [(part, part.scale(nodes), part.realiser(nodes)) for part in model.bases]

    def __call__(
        self, parameters: Parameters, mean: Array, latents: dict[str, Array], apart: Collection = ()
    ) -> tuple[Array, dict[Component, Array]]:
        """Return (row, replicate), and the fields without g of the terms kept `apart`."""
        residuals, fields = np.zeros(self._data.values.shape[::-1]), dict[Component, Array]()
        for group in self._data.groups:
            own = np.ix_(group.present, group.replicates)
            residuals[own] = less_mean(group.columns, mean - self._data.rough)
        for part, scale, realise in self._explicit:
            field = realise(parameters, latents[part.prefix + "c_raw"])
            if part in apart:
                fields[part] = scale({scale.name: None})[:, None] * field
            else:
                residuals -= self._rows.combine(scale(parameters)[:, None] * field)
        return residuals, fields

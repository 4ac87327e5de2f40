"""What the mean and the basis terms leave of the data, and the moves of t noise that need it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_sphere.data.observations import Rows
from pymc_sphere.solvers.regression import WEIGHTS, Likelihood, Parameters, less_mean
from pymc_sphere.sphere.sites import Array


class Residuals:
    """Takes the mean's coefficients, and the basis terms' `c_raw`, out of the data."""

    def __init__(self, model: Any, rows: Rows, likelihood: Likelihood) -> None:
        self.data = likelihood.data
        self._explicit = [(part, part.scale(rows), part.realiser(rows)) for part in model.bases]

    def __call__(
        self, parameters: Parameters, mean: Array, latents: dict[str, Array], apart: Collection = ()
    ) -> tuple[Array, dict[Any, Array]]:
        """Return (site, replicate), and the fields without g of the terms kept `apart`."""
        residuals, fields = np.zeros(self.data.values.shape[::-1]), {}
        for group in self.data.groups:
            own = np.ix_(group.present, group.replicates)
            residuals[own] = less_mean(group.columns, mean - self.data.rough)
        for part, scale, realise in self._explicit:
            field = realise(parameters, latents[part.prefix + "c_raw"])
            if part in apart:
                fields[part] = field
            else:
                residuals -= scale(parameters)[:, None] * field
        return residuals, fields


class WeightMoves:
    """Moves the weights of t noise given all else, with the kernel terms integrated out."""

    def __init__(self, model: Any, rows: Rows, likelihood: Likelihood) -> None:
        self._residuals, self._covariance = (
            Residuals(model, rows, likelihood),
            model.covariance(rows),
        )

    def __call__(
        self,
        parameters: Parameters,
        mean: Array,
        latents: dict[str, Array],
        rng: np.random.Generator,
    ) -> Array:
        """Return new weights, with shape (replicate, site). Those in gaps come from the prior."""
        covariance, data, nu = self._covariance, self._residuals.data, float(parameters["noise_nu"])
        residuals = self._residuals(parameters, mean, latents)[0]
        parameters = {WEIGHTS: np.ones(data.values.shape)} | parameters
        noise = covariance.family.scale(parameters, covariance.rows) ** 2 * np.ones(len(residuals))
        weights = nu / rng.chisquare(nu, data.values.shape)
        for group in data.groups:
            (row,), present = group.replicates, group.present
            weights[row, present] = covariance.factor(group.own(parameters), present).move_weights(
                residuals[present, row], noise[present], parameters[WEIGHTS][row, present], nu, rng
            )
        return weights

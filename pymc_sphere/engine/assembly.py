"""A sum of terms, as the fits and the diagnostics use it."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere.data.observations import Observations
from pymc_sphere.engine import declaration, saving
from pymc_sphere.engine.latent_prediction import Explicit, LatentPredictor
from pymc_sphere.engine.predictors import KrigingPredictor, SampledPredictor
from pymc_sphere.engine.series.prediction import Bridged, SmoothingPredictor
from pymc_sphere.engine.sum import FIELD, Sum
from pymc_sphere.fits.parts import MEAN, Predictor
from pymc_sphere.solvers.regression import Parameters, one_set
from pymc_sphere.sphere.sites import Array

# Each set of parameters costs a Cholesky factor when predicting, so the posterior is thinned.
# A set of a field that was sampled holds less of the uncertainty, so more of those are used.
_PARAMETER_SETS, _FIELDS = 100, 400


class Assembly(Sum):
    """Completes `fits.parts.Parts`."""

    @property
    def steps(self) -> dict[str, type]:
        """The step methods that `fit` offers besides NUTS."""
        offers = [part.steps for part in self.components.values()]
        # A term's own step method extends the general one.
        collapsed = max(
            (steps["collapsed"] for steps in offers), key=lambda step: len(step.__mro__)
        )
        return offers[0] if len(offers) == 1 else {"collapsed": collapsed}

    def build(self, data: Observations, owner: Any = None, *, observed: bool = True) -> pm.Model:
        """Declare the model."""
        return declaration.build(self, data, owner, observed)

    def left_out_link(self, data: Observations) -> Callable[[Parameters], tuple[Array, Any]]:
        """Prepare to give the link's mean and sd at each count, given the field elsewhere."""
        explicit = Explicit(self, data.rows, [MEAN, *self.names], len(data.values))
        if not self.kernels:
            return lambda parameters: (explicit(parameters), 0.0)
        rows, place = self.field_points(data.rows)
        # Where several counts share a place, the others hold its field, which is then kept.
        covariance, alone = self.covariance(rows), np.bincount(place) == 1

        def link(parameters: Parameters) -> tuple[Array, Any]:
            field = np.atleast_2d(parameters[FIELD])
            factor = covariance.factor(parameters, np.arange(len(rows)))
            solved, diagonal = factor.precision(field.T)
            others = field - alone * solved.T / diagonal
            return explicit(parameters) + others[:, place], (alone / np.sqrt(diagonal))[place]

        return link

    def predictor(
        self, data: Observations, sets: Parameters, mean_factor: Array | None = None
    ) -> Predictor:
        """Prepare to predict."""
        if self.sampled and mean_factor is None:
            return SampledPredictor(self, data, sets)
        size = len(sets["tau"])
        runs = np.array_split(
            np.arange(size), min(size, _FIELDS if self.family.latent else _PARAMETER_SETS)
        )
        sets, changing = one_set(sets, [run[0] for run in runs]), self.bases.changing
        kind = SmoothingPredictor if changing and not self.kernels else KrigingPredictor
        predictor: Predictor = (
            LatentPredictor(self, data, sets)
            if self.family.latent
            else kind(self, data, sets, mean_factor)
        )
        return Bridged(self, predictor) if changing else predictor

    def describe(self, arrays: dict[str, xr.Variable] | None = None) -> dict[str, Any]:
        """Return the options as JSON values. Large ones go into `arrays`, or are left out."""
        terms = []
        for part in self.components.values():
            shown = {option.name for option in fields(part.term) if option.repr}
            options = {k: v for k, v in part.saved.items() if k in shown or arrays is not None}
            terms.append(saving.describe_options(part.term, options, part.prefix, arrays))
        if self.model is part.term:
            return terms[0]
        own = {x.name: getattr(self.model, x.name) for x in fields(self.model) if x.name != "terms"}
        return saving.describe_options(self.model, own) | {"terms": terms}

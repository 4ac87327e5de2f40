"""Maximum likelihood, which the Gaussian models share."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from pymc_sphere.data.convention import as_field
from pymc_sphere.inference.kriging import Kriger
from pymc_sphere.inference.regression import Group, Parameters, Regression
from pymc_sphere.models.base import SphereModel
from pymc_sphere.models.mle import MLEFit
from pymc_sphere.models.observations import Observations
from pymc_sphere.models.predictors import KrigingPredictor, Predictor
from pymc_sphere.models.priors import fixed_values
from pymc_sphere.sphere.sites import Sites

# Each set of parameters costs a Cholesky factor when predicting, so the posterior is thinned.
_PARAMETER_SETS = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussianModel(SphereModel):
    """A model whose field is Gaussian, so that its likelihood has a closed form."""

    def fit_mle(self, field: xr.DataArray, *, progressbar: bool = True) -> MLEFit:
        """Estimate the parameters by maximum likelihood.

        Values that `priors` fixes stay fixed. Its distributions play no part.

        Parameters
        ----------
        field : xarray.DataArray
            The data, as for `build`.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        MLEFit
            The estimates, with kriging and the parametric bootstrap.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0, 2::4, ::8]
        >>> mle = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field)
        >>> sorted(mle.estimates)
        ['beta', 'sigma', 'tau']
        """
        return MLEFit(replace(self, priors=fixed_values(self.priors)), as_field(field), progressbar)

    @property
    def _kriging(self) -> type:
        """What predicts with the field integrated out."""
        return KrigingPredictor

    def _predictor(self, data: Observations, draws: Parameters, posterior: xr.Dataset) -> Predictor:
        size = len(draws["tau"])
        runs = np.array_split(np.arange(size), min(size, _PARAMETER_SETS))
        thinned = {name: values[[run[0] for run in runs]] for name, values in draws.items()}
        return self._kriging(self, data, thinned)

    def _kriger(self, data: Regression, group: Group, new: Sites) -> Kriger:
        """Prepare to krige from a group's sites to new ones, for a `KrigingPredictor`."""
        raise NotImplementedError

"""Maximum-likelihood fits of the Gaussian models, with kriging and the parametric bootstrap."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere import _checks
from pymc_sphere._executors import map_tasks
from pymc_sphere._progress import working
from pymc_sphere._threads import one_thread
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.optimize import maximize
from pymc_sphere.inference.regression import Likelihood, Parameters, log_likelihood
from pymc_sphere.inference.ridge import find_modes
from pymc_sphere.inference.structure import Hyperparameters, Structure, interpreted
from pymc_sphere.models.convergence import ConvergenceWarning
from pymc_sphere.models.declaration import declared_terms
from pymc_sphere.models.prediction import FittedModel
from pymc_sphere.models.predictors import KrigingPredictor
from pymc_sphere.sphere.sites import Array

if TYPE_CHECKING:
    from pymc_sphere.models.gaussian import GaussianModel

_DRAWS = 1000


class MLEFit(FittedModel):
    """A Gaussian model at its maximum-likelihood estimates. `fit_mle` returns one.

    `predict` and `predict_summary` do universal kriging: they count the uncertainty of the mean,
    and take the other parameters as known. `predict` returns one chain of 1,000 draws.

    Attributes
    ----------
    model
        The model, with its automatic options settled.
    field : xarray.DataArray
        The data.
    estimates : xarray.Dataset
        The parameters, named as in a posterior.
    log_likelihood : float
        The maximum.
    converged : bool
        Whether the search settled.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> mle = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[0, 40:60:2, :20:2])
    >>> mle.converged
    True
    """

    model: "GaussianModel"

    def __init__(self, model: "GaussianModel", field: xr.DataArray, progressbar: bool) -> None:
        self.field, self._data = field.copy(), model._observations(field)
        self.model, pm_model = model._build(self._data)
        with pm_model:
            self._mean = declared_terms()[0].mean
        self._layout = self.model._parameter_layout()
        with working("Maximising the likelihood", progressbar), one_thread(), interpreted():
            self._hyper = Hyperparameters(pm_model)
            likelihood = Structure.of(pm_model).likelihood
            # The posterior mode is a safe start: the likelihood alone is flat where a σ is tiny.
            start = find_modes(Marginal(self._hyper, likelihood))[0]
            self._vector, self.converged = self._search(likelihood, start)
            best, covariance, self.log_likelihood = self._at(likelihood, self._vector)
        self.estimates = self._label([best]).isel(sample=0, missing_dims="ignore")
        eigenvalues, vectors = np.linalg.eigh(covariance)
        self._mean_factor = self._mean.matrix @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
        if not self.converged:
            warnings.warn(
                "The search for the maximum has not converged. The data may not identify every "
                "parameter: fix one through priors=, or sample the posterior with fit.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def __repr__(self) -> str:
        verdict = "" if self.converged else "; NOT CONVERGED"
        return (
            f"Maximum-likelihood fit of {self.model!r}\nlog-likelihood {self.log_likelihood:.2f}"
            f"{verdict}\n{self.summary()}"
        )

    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates. `bootstrap` gives their standard errors.

        Returns
        -------
        pandas.DataFrame
            The column `estimate`, with a row for each parameter.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> mle = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[0, 40:60:2, :20:2])
        >>> list(mle.summary().index)
        ['beta[intercept]', 'sigma', 'length_scale', 'tau']
        """
        rows: dict[str, float] = {}
        for name, values in self.estimates.items():
            labels = (
                [f"[{label}]" for label in values[values.dims[0]].values] if values.dims else [""]
            )
            rows |= dict(zip([f"{name}{label}" for label in labels], np.ravel(values), strict=True))
        return pd.DataFrame({"estimate": rows})

    def bootstrap(
        self, size: int = 200, *, executor: Any = None, rng: Any = None, progressbar: bool = True
    ) -> xr.Dataset:
        """Estimate the parameters again from data simulated at the estimates.

        Parameters
        ----------
        size : int, default 200
            The number of simulated data sets. Each has the data's sites, replicates and gaps.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Shares the data sets among its workers. The result does not depend on it.
        rng : int or numpy.random.Generator, optional
            Makes the result repeatable.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        xarray.Dataset
            The estimates along the dim `sample`. Their standard deviation is the standard error.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> mle = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
        >>> errors = mle.bootstrap(20, rng=1).std("sample", ddof=1)
        >>> errors["sigma"].dims
        ('level',)
        """
        streams = np.random.default_rng(rng).spawn(_checks.integer(size, "size", 1))
        refits = list(map_tasks(self._refit, streams, executor, "Bootstrapping", progressbar))
        if unsettled := sum(not settled for _, settled in refits):
            warnings.warn(
                f"The search has not converged for {unsettled} of {size} samples, so the errors "
                "may be too small. Fix a poorly identified parameter through priors=.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self._label([parameters for parameters, _ in refits])

    def _refit(self, rng: np.random.Generator) -> tuple[Parameters, bool]:
        """Estimate the parameters of one simulated data set, and say whether the search settled."""
        observed = self._data.values
        values = self._simulate(self._data.points, len(observed), True, rng, False)
        data = replace(self._data, values=np.where(np.isnan(observed), np.nan, values))
        likelihood = self.model._likelihood(self.model._regression(data, self._mean))
        vector, settled = self._search(likelihood, self._vector)
        return self._at(likelihood, vector)[0], settled

    def _label(self, sets: list[Parameters]) -> xr.Dataset:
        """Stack the learned parameters along the dim `sample`."""
        coords = {
            dim: list(labels) for dims in self._layout.values() for dim, labels in dims.items()
        }
        variables = {
            name: (("sample", *dims), [parameters[name] for parameters in sets])
            for name, dims in self._layout.items()
        }
        return xr.Dataset(variables, coords)

    def _search(self, likelihood: Likelihood, start: Array) -> tuple[Array, bool]:
        profile = Marginal(self._hyper, likelihood).profile_likelihood
        return maximize(profile, start, likelihood.data.count)

    def _at(self, likelihood: Likelihood, vector: Array) -> tuple[Parameters, Array, float]:
        """Return the parameters, the raw mean coefficients' covariance and the log-likelihood."""
        marginal = Marginal(self._hyper, likelihood)
        at = marginal.posterior(vector)
        raw, covariance = marginal.best_mean(at.parameters, at.solved)
        beta = self._mean.offset + self._mean.matrix @ raw
        height = log_likelihood(likelihood.data, at.solved, raw)
        return at.parameters | {"beta": beta}, covariance, float(height)

    @property
    def _sample_coords(self) -> dict[str, NDArray]:
        return {"chain": np.arange(1), "draw": np.arange(_DRAWS)}

    @property
    def _sets(self) -> Parameters:
        return self._complete({str(n): v.to_numpy()[None] for n, v in self.estimates.items()}, 1)

    @property
    def _predictor(self) -> KrigingPredictor:
        return self.model._kriging(self.model, self._data, self._sets, self._mean_factor)

"""Maximum-likelihood fits, with their standard errors, kriging and the parametric bootstrap."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere import _checks
from pymc_sphere._display import Block, Displayed
from pymc_sphere._executors import map_tasks
from pymc_sphere._progress import working
from pymc_sphere._threads import one_thread
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits import description
from pymc_sphere.fits.convergence import ConvergenceWarning
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.fits.search import Search, search_for
from pymc_sphere.fits.state import State
from pymc_sphere.inference.binding import bind, with_more_neighbors
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

_DRAWS = 1000
# Vecchia's log-likelihood is below the exact one on average. It exceeds it by this much, under the
# model, with a probability below exp(-5), unless a search has sought its error out.
_FLATTERING = 5.0
_UNIDENTIFIED = (
    "The data may not identify every parameter: fix one through priors=, or sample the posterior "
    "with fit."
)


class Maximum(State):
    """One set of parameters, their errors, and for some families draws of the latent variables."""

    def __init__(self, plan: Plan, found: xr.DataTree) -> None:
        super().__init__(plan)
        self.estimates = found["estimates"].to_dataset()
        self.maximum = found["maximum"].to_dataset()
        self._others = {
            k: found[k].to_dataset() for k in ("errors", "latent") if k in found.children
        }
        # One factor of the covariance can afford a finer map.
        self.cells *= 1 if plan.model.source.mixing else 4

    @cached_property
    def search(self) -> Search:
        """The search, which a loaded fit prepares only if it is to bootstrap."""
        return search_for(self.plan)

    @property
    def deviations(self) -> Parameters:
        """Changes of the estimates, stacked, whose squares add up to their squared errors."""
        factor, sets = self.maximum["mean_factor"].to_numpy(), self.sets
        errors = self._others.get("errors", xr.Dataset())
        count = errors.sizes.get("direction", 0)
        # A last row of zeros keeps the stack from being empty.
        found = {k: np.zeros((count + factor.shape[1] + 1, *x.shape[1:])) for k, x in sets.items()}
        # Files of format 2 have no errors but the mean's.
        for name in self.model.layout.keys() - errors.keys():
            found[name][:] = np.nan
        for key, values in errors.items():
            found[str(key)][:count] = values
        found["beta"][:] = np.pad(factor.T, [(count, 1), (0, 0)])
        return found

    @property
    def approximation_error(self) -> float:
        """Vecchia's log-likelihood at the estimates less the better one, or 0 if not measured."""
        return float(self.maximum.get("approximation_error", 0))

    @property
    def flattered(self) -> bool:
        """Whether the estimates owe a clear part of their likelihood to the approximation."""
        return not self.plan.measures and self.approximation_error > _FLATTERING

    @property
    def needs_neighbors(self) -> bool:
        """Whether the likelihood's approximation has harmed the estimates."""
        return self.flattered or bool(self.accuracy and self.accuracy.needs_neighbors)

    def warn_if_flattered(self) -> None:
        """Say so, if the search has profited from the approximation."""
        if self.flattered:
            warn(
                "The fit profits from the error of Vecchia's approximation: at the point estimate "
                f"its log-likelihood is {self.approximation_error:.0f} above the exact one. Pass "
                "more neighbors=, or neighbors=None for the exact likelihood."
            )

    @property
    def start(self) -> Array:
        """The maximum, in the search's own coordinates."""
        hyper = self.search.hyper
        point = hyper.unravel(hyper.initial)
        return hyper.ravel({name: self.maximum.get(name, x) for name, x in point.items()})

    def refit(self, rng: np.random.Generator) -> tuple[xr.Dataset, bool]:
        """Estimate the parameters of one simulated data set, and say whether the search settled."""
        observed = self.data.values
        values = self.simulate(self.data.rows, len(observed), True, rng, False)
        found = self.search(np.where(np.isnan(observed), np.nan, values), self.start)
        return found["estimates"].to_dataset(), bool(found["maximum/converged"])

    @property
    def samples(self) -> dict[str, NDArray]:
        """One chain."""
        return {"chain": np.arange(1), "draw": np.arange(_DRAWS)}

    @property
    def sets(self) -> Parameters:
        """The estimates, as one set."""
        return self.model.complete(
            {str(k): v.to_numpy()[None] for k, v in self.estimates.items()}, 1
        )

    @property
    def predictor(self) -> Predictor:
        """Universal kriging, or kriging from each draw of the latent variables."""
        if "latent" not in self._others:
            return self.plan.predictor(self.sets, self.maximum["mean_factor"].to_numpy())
        drawn = {str(k): x.to_numpy().astype(float) for k, x in self._others["latent"].items()}
        sets = {k: x.repeat(count_of(drawn), axis=0) for k, x in self.sets.items()}
        return self.plan.predictor(sets | drawn | {"beta": sets["beta"] + drawn["beta"]})

    @property
    def results(self) -> xr.DataTree:
        """The estimates, and the state of the search."""
        return xr.DataTree.from_dict(
            {"estimates": self.estimates, "maximum": self.maximum} | self._others
        )


class MLEFit(FittedModel, Displayed):
    """A model at its maximum-likelihood estimates. `fit_mle` returns one.

    `predict` and `predict_summary` do universal kriging: they count the uncertainty of the mean,
    and take the other parameters as known. For counts and t noise they average over draws of the
    field, or of the noise's weights, at the estimates. `predict` returns one chain of 1,000 draws.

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
        Whether the search settled, with no estimate at a bound.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> mle = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[0, 40:60:2, :20:2])
    >>> mle.converged
    True
    """

    state: Maximum

    def __init__(self, model: Any, field: xr.DataArray, progressbar: bool) -> None:
        plan: Plan | None = bind(model, field, mle=True)
        with working("Maximising the likelihood", progressbar), one_thread():
            while plan is not None:
                self._hold(plan, field, (search := search_for(plan))())
                self.state.search = search
                plan = with_more_neighbors(plan) if self.state.needs_neighbors else None
        if not self.converged:
            causes = self.state.model.at_bounds(one_set(self.state.sets, 0)) or [_UNIDENTIFIED]
            warn(
                ConvergenceWarning(
                    " ".join(["The search for the maximum has not converged.", *causes])
                )
            )
        self.state.warn_if_flattered()
        self.state.warn_if_inaccurate()

    def _hold(self, plan: Plan, field: xr.DataArray, found: xr.DataTree) -> None:
        self.model = plan.model.options
        self.field = with_covariates(field, plan.model.covariates).copy()
        self.state = Maximum(plan, found)
        self.log_likelihood = float(self.state.maximum["log_likelihood"])
        self.converged = bool(self.state.maximum["converged"])

    @property
    def estimates(self) -> xr.Dataset:
        """The parameters, named as in a posterior."""
        return self.state.estimates

    @estimates.setter
    def estimates(self, estimates: xr.Dataset) -> None:
        self.state.estimates = estimates

    def _blocks(self) -> list[Block]:
        model, data = self.state.model, description.data_in_words(self.state, self.field)
        verdict = "converged" if self.converged else "NOT CONVERGED"
        maximum = f"log-likelihood {self.log_likelihood:,.2f}"
        opening = f"Maximum-likelihood fit to {data}: {maximum}; {verdict}."
        if model.locals or model.log_penalty(one_set(self.state.sets, 0)):
            opening = (
                f"Penalised maximum-likelihood fit to {data}: {verdict}. To compare it with "
                "another model, use ps.cross_validate and not the log-likelihood."
            )
        return [opening, *description.model_blocks(self.state, self.summary())]

    def summary(self) -> pd.DataFrame:
        """Tabulate the estimates, with their standard errors.

        Returns
        -------
        pandas.DataFrame
            The columns `estimate` and `standard_error`, with a row for each parameter. The errors
            come from the likelihood's curvature, and are NaN where it has almost none. With few
            sites, `bootstrap` is more reliable.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> mle = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[0, 40:60:2, :20:2])
        >>> list(mle.summary().index)
        ['beta[intercept]', 'sigma', 'length_scale', 'tau']
        """
        rows, deviations = dict[str, tuple](), self.state.deviations
        for name, values in self.estimates.drop_vars(self.state.model.fields).items():
            labels = (
                [f"[{label}]" for label in values[values.dims[0]].values] if values.dims else [""]
            )
            errors = np.linalg.norm(deviations[str(name)], axis=0)
            pairs = zip(np.ravel(values), np.ravel(errors), strict=True)
            rows |= dict(zip([f"{name}{label}" for label in labels], pairs, strict=True))
        return pd.DataFrame(rows.values(), list(rows), ["estimate", "standard_error"], float)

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
        _ = self.state.search  # Prepared here once, and not by each worker.
        refits = list(map_tasks(self.state.refit, streams, executor, "Bootstrapping", progressbar))
        if unsettled := sum(not settled for _, settled in refits):
            doubt = (
                f"The search has not converged for {unsettled} of {size} samples, so the errors "
                "may be too small. Fix a poorly identified parameter through priors=."
            )
            warn(ConvergenceWarning(doubt))
        return xr.concat([estimates for estimates, _ in refits], "sample", data_vars="all")


def restore(model: Any, field: xr.DataArray, results: xr.DataTree) -> MLEFit | None:
    """Make the fit that a file holds, or return None if it holds a posterior."""
    if "posterior" in results.children or "maximum" not in results.children:
        return None
    fit = MLEFit.__new__(MLEFit)
    fit._hold(bind(model, field, quiet=True), field, results)
    return fit

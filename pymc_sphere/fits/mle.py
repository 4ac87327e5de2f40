"""Maximum-likelihood fits, with their standard errors, kriging and the parametric bootstrap."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._display import Block, Displayed
from pymc_sphere._executors import map_tasks
from pymc_sphere._progress import working
from pymc_sphere._threads import one_thread
from pymc_sphere.data.layers import with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.fits import description, hurdle
from pymc_sphere.fits.convergence import ConvergenceWarning
from pymc_sphere.fits.maximum import Maximum, maximized, of_parts
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.inference.binding import bind
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import one_set

_UNIDENTIFIED = (
    "The data may not identify every parameter: fix one through priors=, or sample the posterior "
    "with fit."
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
        self._maximize(bind(model, field, mle=True), field, progressbar)

    def _maximize(self, plan: Plan, field: xr.DataArray, show: bool, *known: Maximum) -> None:
        """Search for each part's maximum, but for the last if that is `known`."""
        with working("Maximising the likelihood", show), one_thread():
            parts = [*map(maximized, plan.parts[: len(plan.parts) - len(known)]), *known]
        self._hold(of_parts(plan, parts), field)
        for part in parts[: len(parts) - len(known)]:
            if not part.maximum["converged"]:
                causes = part.model.at_bounds(one_set(part.sets, 0)) or [_UNIDENTIFIED]
                doubt = " ".join(["The search for the maximum has not converged.", *causes])
                warn(ConvergenceWarning(doubt))
            part.warn_if_flattered()
            part.warn_if_inaccurate()

    def _hold(self, state: Maximum, field: xr.DataArray) -> None:
        self.model, self.state = state.model.options, state
        self.field = with_covariates(field, state.model.covariates).copy()
        self.log_likelihood = sum(float(x.maximum["log_likelihood"]) for x in state.parts)
        self.converged = all(part.maximum["converged"] for part in state.parts)

    def _part(self, number: int, field: xr.DataArray) -> "MLEFit":
        (fit := MLEFit.__new__(MLEFit))._hold(self.state.parts[number], field)
        return fit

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
        for name, values in self.estimates.drop_vars(self.state.model.unlisted).items():
            labels = (
                [f"[{label}]" for label in values[values.dims[0]].values] if values.dims else [""]
            )
            errors = np.linalg.norm(deviations[str(name)], axis=0)
            pairs = zip(np.ravel(values), np.ravel(errors)[: values.size], strict=True)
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
        _ = [part.search for part in self.state.parts]  # Made here once, and not by each worker.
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
    fit, plan = MLEFit.__new__(MLEFit), bind(model, field, quiet=True)
    parts = map(Maximum, plan.parts, hurdle.apart(results, len(plan.parts)))
    fit._hold(of_parts(plan, list(parts)), field)
    return fit


def completed(model: Any, field: xr.DataArray, last: MLEFit, show: bool) -> MLEFit:
    """Return a model's fit, given that of its last part, which may be the whole of it."""
    if getattr(model, "presence", None) is None:
        return last
    fit = MLEFit.__new__(MLEFit)
    fit._maximize(bind(model, field, mle=True), field, show, last.state)
    return fit

"""Maximum-likelihood fits of the Gaussian models, with kriging and the parametric bootstrap."""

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
from pymc_sphere.fits.state import State
from pymc_sphere.inference.binding import bind, with_more_neighbors
from pymc_sphere.inference.hyperparameters import interpreted
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.moves import local_search
from pymc_sphere.solvers.regression import Parameters, log_likelihood, one_set
from pymc_sphere.sphere.sites import Array

_DRAWS = 1000
# The most rounds of the search for a local variance.
_ROUNDS = 25
# Vecchia's log-likelihood is below the exact one on average. It exceeds it by this much, under the
# model, with a probability below exp(-5), unless a search has sought its error out.
_FLATTERING = 5.0
_UNIDENTIFIED = (
    "The data may not identify every parameter: fix one through priors=, or sample the posterior "
    "with fit."
)


class Search:
    """The search for the maximum, for the data or for other values at their sites."""

    def __init__(self, plan: Plan) -> None:
        with interpreted():
            pm_model = plan.build(observed=False)
            self.hyper, self._mean = plan.hyperparameters(pm_model), Plan.of(pm_model)[1].mean
        self._plan, self._layout = plan, plan.model.layout | plan.model.fields

    def __call__(self, values: Array | None = None, start: Array | None = None) -> xr.DataTree:
        """Return the groups `estimates` and `maximum` of a saved fit, from any start.

        For the data themselves, an approximate likelihood is checked against the one that
        predictions use, if that is better. The mean is then estimated by that.
        """
        plan, model, hyper = self._plan, self._plan.model, self.hyper.fresh()
        likelihood = plan.likelihood(values, self._mean)
        marginal = Marginal(hyper, likelihood, model.log_penalty)
        if (local := local_search(plan, marginal)) is not None:
            vector, settled = local.maximize(_ROUNDS)
        else:
            # The posterior mode is a safe start: the likelihood alone is flat where a σ is tiny.
            vector = marginal.modes(rough=True)[0] if start is None else start
            vector, settled = marginal.maximize(vector, prior=False)
        at = marginal.evaluate(vector)
        raw, covariance = marginal.best_mean(at.parameters, at.solved)
        maximum: dict[str, Any] = {
            "log_likelihood": log_likelihood(likelihood.data, at.solved, raw),
            "converged": int(settled and not model.at_bounds(at.parameters)),
        }
        if values is None and plan.measures:
            plan.measure(at.parameters | {"beta": self._mean.offset + self._mean.matrix @ raw})
        if values is None and plan.can_check_neighbors:
            exact = plan.likelihood(None, self._mean, exact=True)
            solved = exact.solve(at.parameters)
            raw, covariance = marginal.best_mean(at.parameters, solved)
            error = maximum["log_likelihood"] - log_likelihood(exact.data, solved, raw)
            maximum["approximation_error"] = error
        maximum["log_likelihood"] += model.source.log_jacobian(
            model.data.values if values is None else values
        )
        best = at.parameters | {"beta": self._mean.offset + self._mean.matrix @ raw}
        coords = {dim: list(x) for dims in self._layout.values() for dim, x in dims.items()}
        estimates = xr.Dataset(
            {k: (tuple(dims), best[k]) for k, dims in self._layout.items()}, coords
        )
        eigenvalues, vectors = np.linalg.eigh(covariance)
        root = self._mean.matrix @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
        maximum["mean_factor"] = ("mean_row", "mean_column"), root
        maximum |= {k: (f"{k}_entry", x.ravel()) for k, x in hyper.unravel(vector).items()}
        return xr.DataTree.from_dict({"estimates": estimates, "maximum": xr.Dataset(maximum)})


class Maximum(State):
    """One set of parameters, and the uncertainty of the mean."""

    # One set of parameters can afford a finer map.
    cells = 4 * State.cells

    def __init__(self, plan: Plan, found: xr.DataTree) -> None:
        super().__init__(plan)
        self.estimates = found["estimates"].to_dataset()
        self.maximum = found["maximum"].to_dataset()

    @cached_property
    def search(self) -> Search:
        """The search, which a loaded fit prepares only if it is to bootstrap."""
        return Search(self.plan)

    @property
    def standard_errors(self) -> dict[str, float]:
        """Those of the mean's coefficients, given the other estimates."""
        errors = np.linalg.norm(self.maximum["mean_factor"].to_numpy(), axis=1)
        return {f"beta[{term}]": x for term, x in zip(self.model.mean.terms, errors, strict=True)}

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
        """Universal kriging."""
        return self.plan.predictor(self.sets, self.maximum["mean_factor"].to_numpy())

    @property
    def results(self) -> xr.DataTree:
        """The estimates, and the state of the search."""
        return xr.DataTree.from_dict({"estimates": self.estimates, "maximum": self.maximum})


class MLEFit(FittedModel, Displayed):
    """A model at its maximum-likelihood estimates. `fit_mle` returns one.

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
                self._hold(plan, field, (search := Search(plan))())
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
        for name, values in self.estimates.drop_vars(self.state.model.fields).items():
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

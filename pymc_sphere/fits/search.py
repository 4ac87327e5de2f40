"""The search for the maximum of the likelihood, and the groups in which a fit keeps it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere._threads import chain_threads, loop_threads
from pymc_sphere.fits import laplace
from pymc_sphere.fits.few_draws import joined
from pymc_sphere.inference.hyperparameters import Hyperparameters, interpreted
from pymc_sphere.inference.laplace.maximum import maximize
from pymc_sphere.inference.marginal import Marginal
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.moves import local_search
from pymc_sphere.inference.steps import MarginalStep, first_point
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array

# The most rounds of the search for a local variance.
_ROUNDS = 25
# A coordinate is a logarithm or the like. With a standard error above this, the likelihood is too
# flat, or too far from a parabola, for its curvature to give one.
_FLAT = 1.5
_DIFFERENCE = 1e-5
# The draws of any latent variables that a bootstrap's refit averages the mean over.
_REFIT_DRAWS = 20


class Search(ABC):
    """The search for the maximum, for the data or for other values at their sites."""

    def __init__(self, plan: Plan) -> None:
        with interpreted():
            self._pm_model = plan.build(observed=not plan.closed_form)
            self.hyper = plan.hyperparameters(self._pm_model)
        self._plan, self._mean = plan, Plan.of(self._pm_model)[1].mean

    @abstractmethod
    def __call__(self, values: Array | None = None, start: Array | None = None) -> xr.DataTree:
        """Return the groups of a saved fit, from any start. Other values get no errors."""

    def _groups(
        self,
        hyper: Hyperparameters,
        vector: Array,
        mean: tuple[Array, Array],
        maximum: dict,
        sparse: Parameters,
    ) -> dict[str, xr.Dataset]:
        """Return `estimates` and `maximum`, given the mean's raw coefficients and covariance.

        `sparse` has the effects of any groups that are not among those.
        """
        model, declared, parameters = self._plan.model, self._mean, hyper(vector)[1]
        layout = model.layout | model.unlisted
        best = parameters | sparse | model.mean.split(declared.offset + declared.matrix @ mean[0])
        coords = {dim: list(x) for dims in layout.values() for dim, x in dims.items()}
        estimates = xr.Dataset({k: (tuple(dims), best[k]) for k, dims in layout.items()}, coords)
        eigenvalues, vectors = np.linalg.eigh(mean[1])
        root = declared.matrix @ vectors * np.sqrt(np.maximum(eigenvalues, 0))
        maximum = maximum | {"mean_factor": (("mean_row", "mean_column"), root)}
        maximum["converged"] = int(maximum["converged"] and not model.at_bounds(parameters))
        maximum |= {k: (f"{k}_entry", x.ravel()) for k, x in hyper.unravel(vector).items()}
        return {"estimates": estimates, "maximum": xr.Dataset(maximum)}

    def _errors(self, hyper: Hyperparameters, vector: Array, covariance: Array) -> xr.Dataset:
        """Return a square root of the estimates' covariance, by the delta method."""
        here, layout = np.append(vector, hyper.aside), self._plan.model.layout
        places = here + _DIFFERENCE * np.eye(len(here) + 1, len(here))
        *moved, at = (hyper.prior(*np.split(x, [len(vector)]))[1] for x in places)
        values, vectors = np.linalg.eigh(covariance)
        root, flat = vectors * np.sqrt(values.clip(0)), covariance.diagonal() > _FLAT**2
        errors = xr.Dataset()
        for name in filter(at.__contains__, layout):
            slopes = np.reshape([x[name] - at[name] for x in moved], (len(here), *at[name].shape))
            changes = np.tensordot(root, slopes / _DIFFERENCE, (0, 0))
            unknown = slopes[flat].any(axis=0)
            errors[name] = ("direction", *layout[name]), np.where(unknown, np.nan, changes)
        return errors


class _ClosedForm(Search):
    """Where the field is integrated out exactly."""

    def __call__(self, values: Array | None = None, start: Array | None = None) -> xr.DataTree:
        """For the data, an approximate likelihood is checked against any better one.

        That is the one that predictions use. The mean is then estimated by it.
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
        best = marginal.best_mean(at.parameters, at.solved)
        maximum: dict[str, Any] = {"log_likelihood": best.log_likelihood, "converged": settled}
        if values is None and plan.measures:
            plan.measure(
                at.parameters | {"beta": self._mean.offset + self._mean.matrix @ best.centre}
            )
        if values is None and plan.can_check_neighbors:
            exact = plan.likelihood(None, self._mean, exact=True)
            best = marginal.best_mean(at.parameters, exact.solve(at.parameters))
            maximum["approximation_error"] = maximum["log_likelihood"] - best.log_likelihood
        maximum["log_likelihood"] += model.source.log_jacobian(
            model.data.values if values is None else values
        )
        groups = self._groups(hyper, vector, (best.centre, best.covariance), maximum, {})
        if values is None:
            groups["errors"] = self._errors(hyper, vector, (local or marginal).covariance(vector))
        return xr.DataTree.from_dict(groups)


class _MonteCarlo(Search):
    """Where the likelihood is an average over latent variables, which predictions need too."""

    def __call__(self, values: Array | None = None, start: Array | None = None) -> xr.DataTree:
        """Start from the posterior's mode, whatever `start` is."""
        plan, pm_model, threads = self._plan, self._pm_model, loop_threads()
        with interpreted(), chain_threads(threads):
            sweeper = MarginalStep(model=pm_model, threads=threads).sweeper
            if values is not None:
                sweeper.start(values)
            draws = laplace.DRAWS if values is None else _REFIT_DRAWS
            found = maximize(sweeper, first_point(pm_model), plan.model.log_penalty, draws)
            maximum = {"log_likelihood": found.log_likelihood, "converged": found.settled}
            mean = found.mean, found.mean_covariance
            at = sweeper.hyper.prior(found.vector)[1]
            sparse = {
                f"{k}_effect": at[f"{k}_sd"]
                * np.mean([x[f"{k}_effect_raw"] for x in found.points], 0)
                for k in plan.model.mean.sparse
            }
            groups = self._groups(sweeper.hyper, found.vector, mean, maximum, sparse)
            if values is None:
                groups["errors"] = self._errors(sweeper.hyper, found.vector, found.covariance)
                drawn = laplace.recorded(plan, pm_model, found.points)
                groups["latent"] = self._latent(drawn, groups["estimates"])
        return xr.DataTree.from_dict(groups)

    def _latent(self, drawn: xr.DataTree, estimates: xr.Dataset) -> xr.Dataset:
        """Keep what predictions read of each draw, with `beta` less its estimate."""
        names = [*self._plan.predicted_from, *self._plan.model.mean.effects]
        both = joined(drawn, names).isel(chain=0, drop=True)
        shape = both.sizes["draw"], len(self._plan.model.mean.terms)
        beta = both["beta"] - estimates["beta"] if "beta" in estimates else np.zeros(shape)
        return both[names].assign(beta=(("draw", "mean_term"), np.array(beta)))


def search_for(plan: Plan) -> Search:
    """Return the search that suits a plan."""
    return (_ClosedForm if plan.closed_form else _MonteCarlo)(plan)

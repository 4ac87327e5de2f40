"""One task of a cross-validation: fit a model, and score it at the sites that were held out."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere._progress import log
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.provenance import Provenance, with_provenance
from pymc_sphere.diagnostics.errors import Wanted
from pymc_sphere.diagnostics.fit_scores import score_cells
from pymc_sphere.diagnostics.splits import Mask
from pymc_sphere.fits.convergence import ConvergenceWarning, without_constants
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.inference.binding import needs
from pymc_sphere.models.model import Declarable

# Scores average over many sites, so they need shorter chains than a parameter's interval does.
LARGEST_R_HAT, SMALLEST_ESS = 1.05, 100


class Outcome(NamedTuple):
    """What a task sends back."""

    scores: xr.Dataset
    health: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Task:
    """A model and a split, with all else that a worker needs."""

    model: Declarable
    data: Observations
    train: Mask
    #: The values to score, with shape (replicate, site). They are scored site by site.
    scored: Mask
    #: The options of `fit`, or None for maximum likelihood.
    sampling: dict[str, Any] | None
    wanted: Wanted


def training_field(model: Declarable, data: Observations, train: Mask) -> xr.DataArray:
    """Return some of the sites as a field, whose replicates are labelled by their position."""
    points = data.rows[train]
    coords: dict[str, Any] = {name: ("site", values) for name, values in points.covariates.items()}
    coords["lat"] = "site", points.sites.lat, {"units": "degrees_north"}
    coords["lon"] = "site", points.sites.lon, {"units": "degrees_east"}
    if points.clock:
        coords["time"] = "site", points.keywords["time"], points.clock.attrs
        field = xr.DataArray(data.values[0, train], coords, "site")
        return as_field(with_provenance(field, Provenance.SUBSET), needs(model))
    coords["time"] = np.arange(len(data.values))
    field = xr.DataArray(data.values[:, train], coords, ("time", "site"))
    return with_provenance(field, Provenance.SUBSET)


def run(task: Task) -> Outcome:
    """Fit and score."""
    with _hushed():
        field = training_field(task.model, task.data, task.train)
        if task.sampling is None:
            fit: Any = task.model.fit_mle(field, progressbar=False)
        else:
            fit = task.model.fit(field, progressbar=False, **task.sampling)
        return Outcome(_score(fit, task), _health(fit))


@contextmanager
def _hushed() -> Iterator[None]:
    """Silence the log, and the warnings of gaps and convergence that the caller gives in sum."""
    was_disabled, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", r"Dropped \d+ of \d+ values")
            yield
    finally:
        log.disabled = was_disabled


def _health(fit: Any) -> dict[str, Any]:
    if not isinstance(fit, Fit) or fit.state.quality:
        method = "laplace" if isinstance(fit, Fit) else "mle"
        return {"ess": np.nan, "r_hat": np.nan, "adequate": bool(fit.converged), "method": method}
    table = without_constants(fit.summary())
    ess, r_hat = table["ess_bulk"].min(), table["r_hat"].max()
    stats = fit.idata.children.get("sample_stats", xr.DataTree())
    diverged = "diverging" in stats and bool(stats["diverging"].any())
    # A chain that never moved has no ESS, and one chain has no R-hat.
    enough = ess >= SMALLEST_ESS or not fit.var_names
    adequate = enough and not r_hat > LARGEST_R_HAT and not diverged
    return {"ess": ess, "r_hat": r_hat, "adequate": bool(adequate), "method": "mcmc"}


def _score(fit: FittedModel, task: Task) -> xr.Dataset:
    """Predict each value from its own replicate, or as part of a new one if that was not fitted."""
    positions, rows = np.nonzero(task.scored.T)
    used, sites = np.unique(positions, return_inverse=True)
    truth, points = task.data.values[rows, positions], task.data.rows[used]
    if (times := fit.state.data.times) is not None and (clock := points.clock):
        wanted = clock.numbers(points.keywords["time"])[sites]
        rows = pd.Index(clock.numbers(times)).get_indexer(wanted)
    elif times is not None:
        rows = np.searchsorted(times, rows)
    return score_cells(fit.state, points, (rows, sites), truth, task.wanted, False)

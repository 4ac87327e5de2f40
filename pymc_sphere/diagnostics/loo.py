"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, through ArviZ."""

import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from pymc_sphere import _checks
from pymc_sphere._progress import track
from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import Observations
from pymc_sphere.engine.compat import compare_unrounded
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.solvers.regression import count_of
from pymc_sphere.sphere.sites import Array

# Of a larger field, this many observations are scored.
_MOST_SCORED = 5000
_FEWEST_DRAWS = 100


def unreliable(name: str, high: int, total: int) -> str:
    """Say that importance sampling fails for some observations, and what to use instead."""
    return (
        f"Pareto k is too high at {high} of {total} observations for {name}, so its leave-one-out "
        "figures are unreliable, and probably too good. ps.cross_validate refits instead."
    )


def _cells(fit: Fit) -> np.ndarray:
    return fit.state.data.cells(fit.field)


def _loo(fit: Fit, draws: int, cells: np.ndarray) -> Any:
    thinned = (state := fit.state.conditioned).thinning(draws)
    # The posterior only sets the relative efficiency, for which the parameters are enough.
    parameters = state.parameters.isel(thinned, missing_dims="ignore")
    terms = state.log_likelihood["y"].isel(thinned).to_numpy()
    terms = terms.reshape(*terms.shape[:2], -1)[..., np.isin(_cells(fit), cells)]
    groups = {
        "posterior": (parameters / parameters.std()).fillna(0),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "observation"), terms)}),
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        tree = xr.DataTree.from_dict(groups)
        return arviz_stats.loo(tree, pointwise=True, reff=None if parameters else 1.0)


def compare(fits: Mapping[str, Fit], *, draws: int = 1000) -> pd.DataFrame:
    """Rank fits to one field by how well each predicts an observation from all the others.

    This is ArviZ's `compare`, on fewer draws, and on the observations that all the fits used. It
    judges prediction among the sites. To judge it across a gap, use `cross_validate`.

    Parameters
    ----------
    fits : dict
        Two or more results of `fit`, by name.
    draws : int, default 1000
        About how many posterior draws to use. Each costs as much as a sweep of the sampler.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, the best model first, and `high_k`: the number of observations whose Pareto
        k is too high. If there are any, a warning says so.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds()[0, 2::4, ::8]
    >>> short = {"draws": 500, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}
    >>> fits = {
    ...     f"level {j}": ps.GaussianNeedlet(levels=(j, j), mean_degree=0).fit(field, **short)
    ...     for j in (0, 2)
    ... }
    >>> ps.compare(fits).index[0]
    'level 2'
    """
    draws = _checks.integer(draws, "draws", _FEWEST_DRAWS)
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise TypeError(
            "Give two or more fits by name, as in ps.compare({'t': fit, 'matern': other}). For one "
            "fit, use arviz_stats.loo(fit.idata)."
        )
    first = next(iter(fits))
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise TypeError(
                f"{name!r} is a {type(fit).__name__}, but compare needs posterior draws, from "
                "model.fit. ps.cross_validate takes models, and can use maximum likelihood."
            )
        if count_of(fit.state.sets) < _FEWEST_DRAWS:
            raise ValueError(
                f"{name!r} has {count_of(fit.state.sets)} draws in all. Fit it again with at "
                f"least {_FEWEST_DRAWS}, and better 1,000."
            )
        ours, theirs = (Observations.of(f.field, (), quiet=True) for f in (fit, fits[first]))
        if not ours.same_as(theirs):
            raise ValueError(
                f"{name!r} and {first!r} were fitted to different observations, so their densities "
                "cannot be compared. Fit both to the same field, in the same units and order."
            )
    # A model may leave out sites, such as a pole or those that lack its covariate.
    shared = reduce(np.intersect1d, map(_cells, fits.values()))
    results = {name: _loo(fit, draws, shared) for name, fit in fits.items()}
    table = compare_unrounded(results)
    high = {name: int((r.pareto_k > r.good_k).sum()) for name, r in results.items()}
    for name, count in high.items():
        if count:
            warn(unreliable(repr(name), count, results[name].n_data_points))
    return table.assign(high_k=pd.Series(high))


def left_out_draws(
    fit: FittedModel, draws: int, rng: np.random.Generator, show: bool
) -> tuple[Array, Array, int]:
    """Draw each observation given the others, with shape (draw, observation).

    Also return the observations, and the number whose Pareto k is too high.
    """
    count = (left_out := fit.state.conditioned.left_out).count
    observed = fit.state.data.values[left_out.present]
    picked = np.sort(rng.permutation(len(observed))[:_MOST_SCORED])
    numbers = np.unique(np.linspace(0, count - 1, draws).astype(int))
    terms = (left_out.terms(k, picked) for k in track(numbers, "Leaving one out", show))
    densities, drawers = zip(*terms, strict=True)
    chosen, high = np.zeros((len(picked), draws), dtype=int), 0
    if len(numbers) > 1:
        # Too few draws cannot be smoothed, and then nothing vouches for their weights.
        log_weights, k = -np.transpose(densities), np.full(len(picked), np.inf)
        if len(numbers) >= _FEWEST_DRAWS:
            with np.errstate(all="ignore"):
                log_weights, k = array_stats.psislw(-log_weights, axis=-1)
        high = int(np.sum(k > min(0.7, 1 - 1 / np.log10(len(numbers)))))
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
        chosen = np.array([rng.choice(len(w), draws, p=w / w.sum()) for w in weights])
    # A set that is chosen twice must not give the same value twice.
    drawn = np.empty(chosen.shape)
    for number, draw in enumerate(drawers):
        rows, columns = np.nonzero(chosen == number)
        repeat = np.arange(len(rows)) - rows.searchsorted(rows)
        if len(rows):
            drawn[rows, columns] = np.array([draw(rng) for _ in range(repeat.max() + 1)])[
                repeat, rows
            ]
    return drawn.T, observed[picked], high

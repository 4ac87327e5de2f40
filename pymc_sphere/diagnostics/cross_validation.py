"""Comparing models by how well they predict sites that were held out."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from pymc_sphere import _checks
from pymc_sphere._executors import check_executor, map_tasks
from pymc_sphere.data.convention import as_field
from pymc_sphere.data.layers import layer_of
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rasters import with_rasters
from pymc_sphere.data.rows import Rows
from pymc_sphere.diagnostics import held_out, splits
from pymc_sphere.diagnostics.comparison import CrossValidation, doubt_about, regions
from pymc_sphere.diagnostics.errors import Wanted
from pymc_sphere.diagnostics.held_out import Outcome, Task
from pymc_sphere.diagnostics.splits import Mask, Split
from pymc_sphere.engine.families.choice import source_of
from pymc_sphere.engine.options import covariate_map, rasters_of
from pymc_sphere.fits.convergence import ConvergenceWarning
from pymc_sphere.fits.sampling import check_options
from pymc_sphere.inference.binding import bind, check_data, field_for, is_list, needs
from pymc_sphere.models.model import Declarable, adapted

_DRAWS = 500


def cross_validate(
    models: Mapping[Any, Declarable],
    field: xr.DataArray,
    *,
    split: str | Sequence[tuple[Any, Any]] = "random",
    folds: int | None = None,
    blocks: int | None = None,
    strip: tuple[float, float] | None = None,
    train_size: int | None = None,
    method: Literal["mcmc", "laplace", "mle"] = "mcmc",
    mle: bool = False,
    draws: int | None = None,
    tune: int = 250,
    chains: int = 2,
    quantiles: Sequence[float] = (0.05, 0.95),
    intervals: Sequence[float] = (0.5, 0.9),
    thresholds: float | Sequence[float] | None = None,
    executor: Any = None,
    rng: Any = None,
    progressbar: bool = True,
) -> CrossValidation:
    """Fit each model to part of a field, score it on the rest, and say which predicts best.

    Parameters
    ----------
    models : dict
        The models, under any names. Automatic options are settled once, on the whole field. To
        choose ν, pass ``{nu: ps.Needlet(nu=nu) for nu in (2.5, 3, 4)}`` and read `best`.
    field : xarray.DataArray
        The data. A site is held out in all its replicates. Every model gets the same sites: those
        with a value, and with every covariate that any model uses.
    split : {"random", "block", "strip", "time", "forecast"} or list of (train, test)
        "random", the default, deals the sites into folds, and scores at short range. "time" deals
        blocks of time into folds. "forecast" predicts each of the last blocks of time from all
        before it. There, a model without time predicts a new replicate. "block" deals compact
        blocks of sites into folds for the long range, and holds out a tenth of the other sites for
        the short range. "strip" is Fan's design: a strip of longitude is the long range, and
        outside it each split trains on a random sample and leaves the rest as the short range. Your
        own splits are pairs of boolean masks over the sites, or for a model with time over the
        values; `test` may be a dict of masks, to score apart.
    folds : int, default 5
        The number of splits.
    blocks : int, default 20
        For "block", the number of blocks. Fewer are larger. So too for "time" and "forecast", where
        the default for a field with the dim `time` is to forecast one step ahead.
    strip : (float, float), optional
        For "strip", its western and eastern longitude. The default is (165, 195), or the middle
        twelfth of a region.
    train_size : int, optional
        For "strip", the number of training sites. The default is 70% of those outside it.
    method : {"mcmc", "laplace", "mle"}, default "mcmc"
        How the models are fitted, as for `ps.fit`. "mle" is the fastest, but ignores the
        uncertainty in their covariance. Needlets with t coefficients are sampled regardless.
    mle : bool, default False
        Use `fit_mle` for the Gaussian models alone, and `method` for t noise and counts.
    draws, tune, chains : int
        As for `fit`. By default two chains tune for 250 draws and keep 500. "laplace" makes 200.
    quantiles, intervals : sequence of float
        As for `score`.
    thresholds : float or sequence of float, optional
        As for `score`. The default for models of counts is 0, which scores presence.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs several fits at once, each on one core. Use processes, since threads take turns. The
        result does not depend on it. Without one, the fits run here, one after another.
    rng : int or numpy.random.Generator, optional
        Makes the splits and the fits repeatable.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    CrossValidation
        It prints as a table with a verdict. It has `best`, `verdict`, `scores`, `compare()`,
        `pointwise`, `fits` and `models`.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds()[0, 40:60:2, :22:2]
    >>> models = {"white": ps.Matern(kappa=0.5, priors={"length_scale": 1e-4})}
    >>> models["smooth"] = ps.Matern(kappa=1.5)
    >>> result = ps.cross_validate(
    ...     models, field, split="strip", folds=1, mle=True, rng=1, progressbar=False
    ... )
    >>> result.best
    'smooth'
    >>> list(result.compare().columns)
    ['crps', 'difference', 'se', 'margin', 'clear']
    """
    _check_models(models)
    options: dict[str, Any] = {
        "folds": folds,
        "blocks": blocks,
        "strip": strip,
        "train_size": train_size,
    }
    splits.refuse_unused(split, options)
    _checks.choice(method, "method", ["mcmc", "laplace", "mle"])
    check_options(_DRAWS if draws is None else draws, tune, chains, 1, None, {})
    models = {key: adapted(model, field) for key, model in models.items()}
    field = field_for(next(iter(models.values())), field) if is_list(field) else field
    sources = [source_of(model) for model in models.values()]
    zeros = any(source.has_zeros for source in sources)
    wanted = Wanted(
        _checks.probabilities(quantiles, "quantiles"),
        _checks.probabilities(intervals, "intervals"),
        _checks.thresholds([0] * zeros if thresholds is None else thresholds),
    )
    check_executor(executor)
    in_time = isinstance(split, str) and split in splits.IN_TIME
    covariates = [name for model in models.values() for name in needs(model)] + ["time"] * in_time
    field, rng = (
        _with_rasters(as_field(field, covariates), models.values()),
        np.random.default_rng(rng),
    )
    for key, model in models.items():
        with _blaming(key, "the field"):
            check_data(model, field)
    data, block = Observations.of(field, tuple(dict.fromkeys(covariates))), None
    if not isinstance(split, str):
        layer = field if data.rows.clock else layer_of(field)
        plan = splits.own_splits(split, layer, data.positions)
    elif in_time:
        times = data.rows.column("time")
        block = splits.time_blocks(times, split, blocks, folds, "time" in field.dims)
        plan = splits.time_splits(split, block, folds)
    else:
        plan = splits.named_splits(split, data.rows.sites, rng, **options)
    plans = _resolve(models, data)
    resolved = {key: own.model.options for key, own in plans.items()}
    scored = _scored_values(plans, data, plan)

    # The models share each split's seed, so that adding one changes nothing for the others.
    tasks = {}
    for k, seed in enumerate(rng.integers(2**63, size=len(plan)).tolist()):
        # One core, since the executor shares out the cores.
        shared = {"draws": draws, "cores": 1, "random_seed": seed}
        ways = {
            "mcmc": shared | {"draws": draws or _DRAWS, "tune": tune, "chains": chains},
            "laplace": shared | {"method": "laplace"},
            "mle": None,
        }
        for key, whole in resolved.items():
            model = _for_training(whole, data.rows[plan[k].train])
            gaussian = not plans[key].treatment.given
            how = ways["mle" if mle and gaussian else "mcmc" if plans[key].heavy else method]
            tasks[str(key), k] = Task(model, data, plan[k].train, scored[k], how, wanted)
    done = map_tasks(partial(_run, tasks), list(tasks), executor, "Cross-validating", progressbar)
    outcomes = dict(zip(tasks, done, strict=True))

    names = [str(key) for key in models]
    by_model = [
        xr.concat([outcomes[name, k].scores for k in range(len(plan))], "point") for name in names
    ]
    points = _points(data, plan, scored, min(blocks or splits.BLOCKS, splits.BLOCKS), block)
    pointwise = xr.concat(by_model, "model").assign_coords(model=names, **points)
    if len({source.atoms for source in sources}) > 1:
        # A density and a probability cannot be compared.
        pointwise = pointwise.drop_vars("log_score")
    if "units" in field.attrs:
        pointwise["observed"].attrs["units"] = field.attrs["units"]
    index = pd.MultiIndex.from_product([names, range(len(plan))], names=["model", "split"])
    fits = pd.DataFrame([outcomes[key].health for key in index], index)
    result = CrossValidation(resolved, pointwise, fits)
    if doubt := doubt_about(fits):
        warn(ConvergenceWarning(doubt))
    return result


def _check_models(models: Any) -> None:
    if not (
        isinstance(models, Mapping)
        and models
        and all(isinstance(model, Declarable) for model in models.values())
    ):
        raise TypeError(
            'models must be a dict of models that are not yet fitted, such as {"t": ps.Needlet(), '
            '"matern": ps.Matern()}. A fit\'s is fit.model.'
        )
    if len(set(map(str, models))) < len(models):
        raise ValueError(f"The models' names must differ as text; got {list(models)}.")


def _with_rasters(field: xr.DataArray, models: Iterable[Declarable]) -> xr.DataArray:
    """Look up every model's rasters. Those that share a name must agree."""
    found: dict[str, xr.DataArray] = {}
    for rasters in map(rasters_of, models):
        field = with_rasters(field, rasters)
        for name in rasters:
            if not found.setdefault(name, field[name]).variable.equals(field[name].variable):
                raise ValueError(f"Two models have different rasters called {name!r}. Rename one.")
    return field


@contextmanager
def _blaming(name: Hashable, data: str) -> Iterator[None]:
    """Say which model and data an error is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The model {name!r} cannot be fitted to {data}. {error}") from error
    except Exception as error:
        error.add_note(f"This happened with the model {name!r} and {data}.")
        raise


def _resolve(models: Mapping[Any, Declarable], data: Observations) -> dict[Hashable, Any]:
    resolved = {}
    for key, model in models.items():
        with _blaming(key, "the field"):
            whole = held_out.training_field(model, data, np.ones(len(data.rows), dtype=bool))
            resolved[key] = bind(model, whole, quiet=True)
    return resolved


def _for_training(model: Any, train: Rows) -> Declarable:
    """Leave out of the mean each covariate that has one value at all the training sites."""
    covariates = covariate_map(model)
    varying = {k: x for k, x in covariates.items() if len(set(train.covariates[k])) > 1}
    return model if len(varying) == len(covariates) else replace(model, covariates=varying)


def _unseen(plans: Iterable[Any], points: Rows, train: Mask) -> dict[str, tuple[Mask, Any]]:
    """Mark, for each covariate, the points whose fixed effect the training sites cannot tell.

    Those have a new category, or differ in a number that is constant at the training sites. With
    the marks come the points' values.
    """
    unseen: dict[str, Any] = {}
    for model in (plan.model for plan in plans):
        numbers = {k: points.covariates[k] for k in model.options.covariates}
        columns = {k: x for k, x in numbers.items() if len(set(x[train])) == 1}
        columns |= {levels.title: levels.keys(points) for levels in model.factors}
        unseen |= {k: (~pd.Series(x).isin(x[train]).to_numpy(), x) for k, x in columns.items()}
    return unseen


def _scored_values(
    plans: Mapping[Hashable, Any], data: Observations, plan: list[Split]
) -> list[Mask]:
    """Mark each split's values to score, and refuse a split that a model cannot take."""
    masks, lost, unseen = [], 0, 0
    for k, split in enumerate(plan):
        fitted = np.ones(len(data.values), bool)
        held = ~np.isnan(data.values) & np.any(list(split.tests.values()), axis=0)
        for name, (new, values) in _unseen(plans.values(), data.rows, split.train).items():
            if held.any() and not held[:, ~new].any():
                labels = np.unique(values[held.any(axis=0)]).tolist()
                raise ValueError(
                    f"In split {k}, every held-out value has a category of {name!r} that no "
                    f"training row has: {listing(labels)}. Its effect there is unknown. Leave "
                    f"{name!r} out of the models, or use another split."
                )
            unseen, held = unseen + int(held[:, new].sum()), held & ~new
        for key, whole in plans.items():
            with _blaming(key, f"the training sites of split {k}"):
                model = _for_training(whole.model.options, data.rows[split.train])
                field = held_out.training_field(model, data, split.train)
                used = bind(model, field, quiet=True).model.data
            if not data.rows.clock:
                fitted &= np.isin(field["time"], np.asarray(used.times))
        masks.append(held & fitted[:, None])
        lost += int(held[~fitted].sum())
        if not masks[-1].any():
            raise ValueError(
                f"In split {k}, no replicate has values at both training and test sites. Use "
                "another split, or leave out the emptiest replicates."
            )
    if lost:
        warn(f"Left out {lost} held-out values, whose replicates have none at the training sites.")
    if unseen:
        warn(f"Left out {unseen} held-out values, whose categories no training site has.")
    return masks


def _run(tasks: dict[tuple[str, int], Task], key: tuple[str, int]) -> Outcome:
    with _blaming(key[0], f"the training sites of split {key[1]}"):
        return held_out.run(tasks[key])


def _points(
    data: Observations, plan: list[Split], scored: list[Mask], most_regions: int, block: Any
) -> dict[str, Any]:
    """Describe the scored values, in the order that the tasks return them."""
    sites, tables = data.rows.sites, []
    for k, (split, mask) in enumerate(zip(plan, scored, strict=True)):
        site, time = np.nonzero(mask.T)
        which = np.argmax(list(split.tests.values()), axis=0)[site]
        chord = KDTree(sites[split.train].vectors).query(sites[site].vectors)[0]
        distance = np.degrees(2 * np.arcsin(np.minimum(chord / 2, 1)))
        tables.append(
            (np.full(len(site), k), np.array(list(split.tests))[which], site, time, distance)
        )
    number, ranges, site, time, distance = map(np.concatenate, zip(*tables, strict=True))
    region = np.empty(len(site), dtype=int)
    for name in np.unique(ranges):
        region[ranges == name] = regions(sites[site[ranges == name]], most_regions)
    if block is not None:
        region = np.unique(block[site], return_inverse=True)[1]
    when = data.rows[site].keywords["time"] if data.times is None else data.times[time]
    columns = {
        "split": number,
        "range": ranges,
        "region": region,
        "site": data.positions[site],
        "lat": sites.lat[site],
        "lon": sites.lon[site],
        **({} if when is None else {"time": when}),
        "observed": data.values[time, site],
        "distance": distance,
    }
    return {name: ("point", values) for name, values in columns.items()}

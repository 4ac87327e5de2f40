"""The part of the plan that chooses how to predict, and how to simulate."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from pymc_sphere._threads import one_thread
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import Simulator
from pymc_sphere.engine.covariances.areas import FEW_NODES
from pymc_sphere.engine.kriging import DataKriging, FieldKriging
from pymc_sphere.engine.new_groups import NewGroups, fresh_effects
from pymc_sphere.engine.prediction import Conditioner, Predictor
from pymc_sphere.engine.series.likelihood import SeriesLikelihood
from pymc_sphere.engine.series.prediction import Bridging, Smoothing
from pymc_sphere.engine.thinning import thinned
from pymc_sphere.inference.plan.solvers import MORE_SETS, Solvers
from pymc_sphere.solvers.regression import Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

# Each set of parameters costs a Cholesky factor when predicting, so the posterior is thinned to
# this many.
_SETS = 100
# With many values the parameters are well known, and a factor is dear. Their number then falls as
# far as the first, to keep it below the second over the rows times the square of a neighbourhood.
_FEWEST_SETS, _MOST_WORK = 20, 2**35
# It falls as far for an area, to keep it below this number over the nodes.
_MOST_NODES = 200 * FEW_NODES


class Area(NamedTuple):
    """The size of a prediction over regions."""

    nodes: int
    draws: int


def _factors(plan: Solvers, area: Area | None) -> int:
    """Return the number of sets of parameters for which a prediction factors the covariance."""
    count = _SETS if area is None or not plan.model.kernels else _MOST_NODES // area.nodes
    if plan.accuracy is not None:
        count = min(count, _MOST_WORK // (len(plan.kriged[0]) * plan.accuracy.size**2))
    return int(np.clip(count, _FEWEST_SETS, _SETS))


def predictor_for(
    plan: Solvers, sets: Parameters, mean_factor: Array | None, area: Area | None
) -> Predictor:
    """Thin the sets, and choose the conditioners of the terms that they do not determine."""
    model, conditioners = plan.model, list[Conditioner]()
    if plan.holds_field and mean_factor is None:
        return Predictor(model, sets, [NewGroups(model, sets)] if model.mean.groups else [])
    if plan.measures and plan.accuracy is None:
        with one_thread():
            plan.measure(one_set(sets, count_of(sets) // 2))
    factors = _factors(plan, area)
    count = min(count_of(sets), _SETS * MORE_SETS if plan.sampled else factors)
    sets, owners = thinned(sets, list(model.layout), count)
    if mean_factor is None:
        mean_factor = np.empty((sets["beta"].shape[1], 0))
    run = -(-count // factors) if plan.sampled and (plan.measures or area) else 1
    if all(np.ptp(sets[name], axis=0).max(initial=0) == 0 for name in model.shaping):
        run = count if plan.sampled else 1
    kriging = plan.kriging
    if area is not None and model.kernels:
        draws = -(-area.draws * run // count) * len(model.data.values)
        kriging = partial(plan.area_kriging, draws)
    if plan.sampled:
        conditioners += [FieldKriging(model, sets, kriging(), run)] if model.kernels else []
    elif plan.filtered:
        likelihood = cast(SeriesLikelihood, plan.likelihood())
        conditioners.append(Smoothing(model, sets, likelihood, mean_factor))
    else:
        conditioners.append(DataKriging(model, sets, kriging(), mean_factor))
    conditioners += [Bridging(name, part, sets) for name, part in plan.series.items()]
    conditioners += [NewGroups(model, sets)] if model.mean.groups else []
    return Predictor(model, sets, conditioners, owners)


def simulator_for(plan: Solvers, wanted: Rows) -> Simulator:
    """Prepare to draw fresh fields at some rows, with their mean and without noise.

    Groups' effects are fresh too, for each run of as many fields as the data have replicates.
    """
    model, run = plan.model, len(plan.model.data.values)
    rows = model.source.link_rows(wanted)
    mean, covariance = model.mean.shared(rows), plan.covariance_at(rows)
    groups = {f"{k}_sd": fresh_effects(x, rows) for k, x in model.mean.groups.items()}
    bases = [(part.scale(rows.nodes), part.simulator(rows.nodes)) for part in model.bases]

    def simulate(parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        fields = np.tile(mean @ parameters["beta"][: mean.shape[1]], (count, 1))
        for sd, fresh in groups.items():
            fields += fresh(parameters[sd], -(-count // run), rng).repeat(run, axis=0)[:count]
        for scale, draw in bases:
            fields += rows.combine(scale(parameters) * draw(parameters, count, rng), axis=-1)
        return model.source.pool(fields + covariance.simulate(parameters, count, rng), wanted)

    return simulate

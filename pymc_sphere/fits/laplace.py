"""Running the Laplace method for `fit`, and laying its draws out as a sampler's."""

import json
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray
from pymc.blocking import PointType

from pymc_sphere._threads import chain_threads, loop_threads
from pymc_sphere.engine.compat import as_datatree
from pymc_sphere.engine.hurdle import PREFIX
from pymc_sphere.fits.few_draws import GROUP, FewDraws
from pymc_sphere.inference.hyperparameters import UnsupportedModelError, interpreted
from pymc_sphere.inference.laplace.posterior import draw_posterior
from pymc_sphere.inference.laplace.quality import Quality
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.steps import MarginalStep, first_point

#: The default number of draws.
DRAWS = 200
# The posterior's attribute that holds the `Quality`, and so marks its draws as independent.
_MARK = "laplace"


def quality_of(idata: xr.DataTree) -> Quality | None:
    """Return what the Laplace method measured of its draws, or None for those of chains."""
    attrs = idata["posterior"].attrs
    found = [
        Quality(**json.loads(attrs[name])) for name in (_MARK, PREFIX + _MARK) if name in attrs
    ]
    # Of a hurdle model's two parts, the worse counts.
    return max(found, key=lambda x: (bool(x.problems), x.sweeps, x.distance), default=None)


def recorded(plan: Plan, model: pm.Model, points: list[PointType]) -> xr.DataTree:
    """Return a model's variables at some points, as one chain of the sampler would hold them."""
    light = [x for x in model.unobserved_value_vars if x.name not in plan.bulky]
    trace = NDArray(model=model, vars=light, test_point=points[0])
    trace.setup(len(points), 0)
    for point in points:
        trace.record(point, in_warmup=False)
    idata = as_datatree(pm.to_inference_data(MultiTrace([trace]), model=model))
    if "posterior" not in idata.children:  # Every parameter is fixed.
        idata["posterior"] = xr.Dataset(coords={"chain": [0], "draw": np.arange(len(points))})
    if plan.kept_apart:
        few = FewDraws(model, plan.kept_apart, len(points), 1)
        for number, point in enumerate(points):
            few.record(0, number, point)
        idata[GROUP] = few.group([0], idata["posterior"].to_dataset())
    return idata


def approximate(draws: int, cores: int, random_seed: Any, plan: Plan, show: bool) -> xr.DataTree:
    """Draw from the posterior by the Laplace method."""
    plan.check_laplace()
    model, threads = plan.build(), min(cores, loop_threads())
    with interpreted(), chain_threads(threads):
        try:
            sweeper = MarginalStep(model=model, progressbar=show, threads=threads).sweeper
        except UnsupportedModelError as error:
            raise ValueError(f'{error.reason} Pass method="mcmc", which uses NUTS then.') from None
        rng = np.random.default_rng(random_seed)
        points, quality = draw_posterior(sweeper, first_point(model), draws, rng, show)
        idata = recorded(plan, model, points)
    idata["posterior"].attrs[_MARK] = json.dumps(quality._asdict())
    return idata

"""A posterior's draws, read as stacked sets of parameters."""

import zlib
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.coordinates import same_labels
from pymc_sphere.engine.compat import as_datatree
from pymc_sphere.engine.component import Layout
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits import convergence, hurdle
from pymc_sphere.fits.compact import unpacked
from pymc_sphere.fits.few_draws import GROUP, joined
from pymc_sphere.fits.laplace import quality_of
from pymc_sphere.fits.left_out import LeftOut, as_group, is_derived, log_likelihood_group
from pymc_sphere.fits.state import State
from pymc_sphere.inference.laplace.quality import Quality
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.predictors import Area
from pymc_sphere.solvers.regression import Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

# The sets of parameters from which a picture is kriged.
_SKETCH = 25


class Posterior(State):
    """`idata` is the user's to thin or edit, so results are kept only while it stays the same."""

    _prepared: tuple[list, Predictor] | None = None
    _summarized: tuple[list, pd.DataFrame] | None = None
    _sketched = False

    def __init__(
        self, plan: Plan, idata: Any, observation_coords: dict[str, NDArray] | None
    ) -> None:
        super().__init__(plan)
        numbers = np.arange(np.sum(~np.isnan(self.data.values)))
        self.observation_coords = observation_coords or {"observation": numbers}
        self.idata, self.latents = as_datatree(idata).copy(), plan.latents
        if "posterior" in self.idata.children:
            self.idata["posterior"] = unpacked(plan.model, self.idata["posterior"].to_dataset())
        needed = {name: self.latents[name] for name in plan.predicted_from}
        self._own = plan.model.layout | plan.model.unlisted
        self._read = self._own | needed
        _check_posterior(joined(self.idata, needed), self._read)
        own = self.idata.children.get("log_likelihood")
        if (own is None or is_derived(own)) and set(plan.treatment.given) <= set(
            joined(self.idata, plan.treatment.given)
        ):
            self.idata["log_likelihood"] = self.conditioned.log_likelihood
            # PyMC splits the data by their gaps, or lists them. So do predictions that it has made.
            if not {"prior_predictive", "posterior_predictive"} & set(self.idata.children):
                self.idata["observed_data"] = self.observed_data

    @property
    def samples(self) -> dict[str, NDArray]:
        """The chain and draw labels."""
        return {dim: self.idata["posterior"].dataset[dim].to_numpy() for dim in ("chain", "draw")}

    @property
    def parts(self) -> "list[Posterior]":
        """The posteriors of a hurdle model's two parts, or else this one."""
        if len(plans := self.plan.parts) == 1:
            return [self]
        pairs = zip(plans, hurdle.apart(self.idata, 2), strict=True)
        return [Posterior(plan, tree, None) for plan, tree in pairs]

    @property
    def quality(self) -> Quality | None:
        """What the Laplace method measured of its draws, or None for those of chains."""
        return quality_of(self.idata)

    @property
    def conditioned(self) -> "Posterior":
        """The draws that have their latent variables, which may be only a few."""
        wanted = [*self._read, *self.plan.treatment.given]
        if GROUP not in self.idata.children or set(wanted) <= set(self.idata["posterior"]):
            return self
        tree = xr.DataTree.from_dict({"posterior": joined(self.idata, wanted)})
        return Posterior(self.plan, tree, self.observation_coords)

    def thinning(self, draws: int) -> dict[str, slice]:
        """Return the selection that leaves about this many draws in all."""
        chains, each = map(len, self.samples.values())
        return {"draw": slice(None, None, max(1, chains * each // draws))}

    @property
    def parameters(self) -> xr.Dataset:
        """The draws of the parameters, without the latent variables."""
        parameters = self.idata["posterior"].to_dataset()[list(self.model.layout)]
        return parameters.transpose("chain", "draw", ..., missing_dims="ignore")

    @property
    def parameter_draws(self) -> Array:
        """The draws of each row of the summary, with shape (chain, draw, row)."""
        shape = *map(len, self.samples.values()), -1
        columns = [values.to_numpy().reshape(shape) for values in self.parameters.values()]
        return np.concatenate([np.empty((*shape[:2], 0)), *columns], axis=-1)

    def _stacked(self, layout: Layout) -> Parameters:
        posterior, learned = self.idata["posterior"].to_dataset(), {}
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        for name, dims in layout.items():
            if name not in posterior:
                raise ValueError(f"The posterior lacks {name}. Sample again, and keep it.")
            values = posterior[name].transpose("chain", "draw", *dims).to_numpy()
            learned[name] = values.reshape(count, *values.shape[2:])
        return self.model.complete(learned, count)

    @property
    def sets(self) -> Parameters:
        """Every draw of the parameters."""
        return self._stacked(self._own)

    @property
    def full_sets(self) -> Parameters:
        """Every draw of the parameters, with the latent variables that the posterior holds."""
        held = {k: dims for k, dims in self.latents.items() if k in self.idata["posterior"]}
        return self._stacked(self._own | held)

    @property
    def left_out(self) -> LeftOut:
        """Each observation given the others, and given the mixing weights."""
        given = {name: self.latents[name] for name in self.plan.treatment.given}
        return LeftOut(self.plan, self._stacked(self._own | given))

    @property
    def log_likelihood(self) -> xr.Dataset:
        """ArviZ's group, which is computed when it is read."""
        return log_likelihood_group(self.left_out, self.samples | self.observation_coords)

    @property
    def observed_data(self) -> xr.Dataset:
        """ArviZ's group, laid out as the log-likelihood is."""
        return self.data_group(self.data.values[~np.isnan(self.data.values)], {})

    def data_group(self, values: Array, samples: dict[str, NDArray]) -> xr.Dataset:
        """Return a group of observed or simulated data. ArviZ knows counts by their type."""
        values = values.astype(int) if self.model.source.discrete else values
        return as_group(values, samples | self.observation_coords)

    def _fingerprint(self, layout: Layout) -> list:
        posterior = self.idata["posterior"].to_dataset()
        draws = (posterior[name] for name in layout)
        return [(x.dims, x.shape, zlib.crc32(np.ascontiguousarray(x).data)) for x in draws]

    def predictor_for(self, area: Area | None) -> Predictor:
        """Prepare the predictive distribution. That can cost more than predicting at points."""
        own = self if set(self._read) <= set(self.idata["posterior"]) else self.conditioned
        if area is not None:
            return self.plan.predictor(own._stacked(self._read), None, area)
        key = [*map(len, own.samples.values()), *own._fingerprint(self._read)]
        if self._prepared is None or self._prepared[0] != key:
            sets = own._stacked(self._read)
            if self._sketched:
                sets = one_set(sets, slice(None, None, -(-count_of(sets) // _SKETCH)))
            self._prepared = key, self.plan.predictor(sets)
        return self._prepared[1]

    @property
    def sketch(self) -> "Posterior":
        """Krige from a few draws. Where the draws are of fields, all are needed, and are cheap."""
        if self.plan.predicted_from:
            return self
        rough = copy(self)
        rough._sketched, rough._prepared = True, None
        return rough

    @property
    def summary(self) -> pd.DataFrame:
        """ArviZ's summary of the parameters."""
        key = self._fingerprint(self.model.layout)
        if self._summarized is None or self._summarized[0] != key:
            table = convergence.summarize(self.parameters)
            self._summarized = key, table.drop(columns="r_hat") if self.quality else table
        return self._summarized[1]

    @property
    def problems(self) -> list[str]:
        """Each sign that the draws are not to be trusted, with its remedy."""
        if self.quality:
            return self.quality.problems
        return convergence.problems(self.summary, self.idata)

    @property
    def results(self) -> xr.DataTree:
        """The draws, without what can be computed again."""
        derived = [name for name, group in self.idata.children.items() if is_derived(group)]
        return self.idata.drop_nodes(derived)


def _check_posterior(posterior: xr.Dataset, layout: Layout) -> None:
    """Refuse draws that are not of this model and field, since prediction would misread them."""
    remedy = "Pass what pm.sample returned for this model and field, cut along chain or draw only."
    for name, dims in layout.items():
        if name not in posterior:
            raise ValueError(f"The posterior lacks {name}. {remedy}")
        found, wanted = posterior[name].dims, ("chain", "draw", *dims)
        if set(found) != set(wanted):
            raise ValueError(f"{name} has the dims {found}, not {wanted}. {remedy}")
        for dim, labels in dims.items():
            if not same_labels(posterior[dim], labels):
                raise ValueError(f"The posterior's {dim} differs from the model's. {remedy}")

"""Latent variables that grow with the data, which a fit keeps for only a few of its draws."""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.blocking import PointType

from pymc_sphere.sphere.sites import Array

#: The group that holds them. Its draws are labelled as in the posterior.
GROUP = "latent_posterior"
# As many draws are kept as fit in this many numbers, but within these limits.
_NUMBERS, _FEWEST, _MOST = 2**22, 100, 1000


def _evenly_spaced(draws: int, chains: int, numbers: int) -> NDArray[np.int_]:
    """Choose which of a chain's draws to keep, if each has so many numbers."""
    total = int(np.clip(_NUMBERS // numbers, _FEWEST, _MOST))
    count = min(draws, -(-total // chains))
    return np.arange(count) * draws // count


class FewDraws:
    """Keeps some variables at evenly spaced draws, while `pm.sample` runs."""

    def __init__(self, model: pm.Model, names: Sequence[str], draws: int, chains: int) -> None:
        self._model, self._names = model, names
        sizes = (
            math.prod(len(model.coords[x]) for x in model.named_vars_to_dims[k]) for k in names
        )
        self._wanted = set(_evenly_spaced(draws, chains, sum(sizes)).tolist())
        outputs = model.replace_rvs_by_values([model[name] for name in names])
        self._values = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
        self._kept: dict[tuple[int, int], list[Array]] = {}

    def record(self, chain: int, draw: int, point: PointType) -> None:
        """Keep the variables at this point, if the draw is one of the few."""
        if draw in self._wanted:
            self._kept[chain, draw] = [np.array(value) for value in self._values(point)]

    def group(self, chains: Sequence[int], posterior: xr.Dataset) -> xr.Dataset:
        """Return the group that goes with a posterior, which holds these of the chains."""
        draws = sorted(number for number in self._wanted if number < posterior.sizes["draw"])
        group = xr.Dataset(coords={"chain": posterior["chain"], "draw": draws})
        for k, name in enumerate(self._names):
            dims = self._model.named_vars_to_dims[name]
            values = np.array([[self._kept[chain, n][k] for n in draws] for chain in chains])
            group = group.assign_coords({dim: np.array(self._model.coords[dim]) for dim in dims})
            group[name] = ("chain", "draw", *dims), values
        return _with_note(group)


def thinned(group: xr.Dataset) -> xr.Dataset:
    """Bring the groups of several runs, once joined, back to the size of one."""
    numbers = sum(values[0, 0].size for values in group.values())
    labels = group["draw"].to_numpy()
    wanted = _evenly_spaced(labels[-1] + 1, group.sizes["chain"], numbers)
    return _with_note(group.isel(draw=np.unique(np.searchsorted(labels, wanted))))


def _with_note(group: xr.Dataset) -> xr.Dataset:
    return group.assign_attrs(
        note=f"To save memory, the large latent variables are kept for {group.sizes['draw']} "
        f"draws of each chain, in idata.{GROUP}."
    )


def joined(idata: xr.DataTree, names: Collection[str]) -> xr.Dataset:
    """Return the posterior with the named variables, at the draws that have them."""
    posterior = idata.children.get("posterior", xr.DataTree()).to_dataset()
    few = idata.children.get(GROUP, xr.DataTree()).to_dataset()
    if not (taken := [name for name in names if name in few and name not in posterior]):
        return posterior
    both = xr.merge([posterior, few[taken]], join="inner", compat="override")
    if not both.sizes["draw"] * both.sizes["chain"]:
        raise ValueError(
            f"None of the posterior's draws is among those in {GROUP}, which prediction needs. "
            f"Keep some of the draws {few['draw'].to_numpy()[:3].tolist()} and so on."
        )
    return both

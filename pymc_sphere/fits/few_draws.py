"""Latent variables that grow with the data, which a fit keeps for only a few of its draws."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

#: The group that holds them. Its draws are labelled as in the posterior.
GROUP = "latent_posterior"
# As many draws are kept as fit in this many numbers, but within these limits.
_NUMBERS, _FEWEST, _MOST = 2**22, 100, 1000


class FewDraws:
    """A callback for `pm.sample`, which keeps some variables at evenly spaced draws."""

    def __init__(self, model: pm.Model, names: Sequence[str], options: dict[str, Any]) -> None:
        self._model, self._names, self._own = model, names, options.get("callback")
        sizes = (
            np.prod([len(model.coords[x]) for x in model.named_vars_to_dims[k]]) for k in names
        )
        total = int(np.clip(_NUMBERS // sum(sizes), _FEWEST, _MOST))
        count = min(options["draws"], -(-total // options["chains"]))
        self._tune = options["tune"]
        self._wanted = set((np.arange(count) * options["draws"] // count).tolist())
        outputs = model.replace_rvs_by_values([model[name] for name in names])
        self._values = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
        self._kept: dict[int, dict[int, list]] = {}
        self._lengths: dict[int, int] = {}

    def __call__(self, trace: Any, draw: Any) -> None:
        """Take note of a draw."""
        self._lengths[draw.chain] = draw.draw_idx + 1 - self._tune
        if (number := draw.draw_idx - self._tune) in self._wanted:
            values = [np.array(value) for value in self._values(draw.point)]
            self._kept.setdefault(draw.chain, {})[number] = values
        if self._own is not None:
            self._own(trace=trace, draw=draw)

    def attach(self, idata: xr.DataTree) -> xr.DataTree:
        """Add the group, for the chains and draws that were finished."""
        posterior = idata["posterior"].to_dataset()
        chains = [k for k in sorted(self._kept) if self._lengths[k] >= posterior.sizes["draw"]]
        draws = sorted(number for number in self._wanted if number < posterior.sizes["draw"])
        group = xr.Dataset(coords={"chain": posterior["chain"], "draw": draws})
        for k, name in enumerate(self._names):
            dims = self._model.named_vars_to_dims[name]
            values = np.array([[self._kept[chain][n][k] for n in draws] for chain in chains])
            group = group.assign_coords({dim: np.array(self._model.coords[dim]) for dim in dims})
            group[name] = ("chain", "draw", *dims), values
        idata[GROUP] = group.assign_attrs(note=note_on(group))
        return idata


def note_on(group: xr.Dataset) -> str:
    """Say what the group holds."""
    return (
        f"To save memory, {', '.join(map(str, group))} are kept for {group.sizes['draw']} draws of "
        f"each chain, in idata.{GROUP}."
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

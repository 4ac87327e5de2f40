"""The results of a hurdle model's two parts as one tree, and back."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pymc_sphere.engine.hurdle import PREFIX, merged, split
from pymc_sphere.fits.few_draws import GROUP

# The groups that hold both parts' variables. Each part has its own of the point estimate's others.
_SHARED = "posterior", "sample_stats", GROUP, "estimates"
_OWN = "maximum", "errors", "latent"


def _renamed(group: xr.Dataset, rename: Callable[[str], str]) -> xr.Dataset:
    names = [str(name) for name in {*group.variables, *group.dims} - {"chain", "draw"}]
    return group.rename({name: rename(name) for name in names})


def _aligned(trees: list[xr.DataTree]) -> list[xr.DataTree]:
    """Thin the chains to one length, with latent variables at the same draws.

    The parts' posteriors are independent, so any draw of one may go with any of the other.
    """
    chains, length = (min(x["posterior"].sizes[dim] for x in trees) for dim in ("chain", "draw"))
    count = min(x[GROUP].sizes["draw"] if GROUP in x.children else length for x in trees)
    labels, found = np.arange(count) * length // count, []
    for tree in trees:
        filled = (name for name in _SHARED if tree.children.get(name))
        groups = {name: tree[name].to_dataset().isel(chain=slice(chains)) for name in filled}
        kept = np.arange(length) * groups["posterior"].sizes["draw"] // length
        if (few := groups.pop(GROUP, None)) is not None:
            few = few.isel(draw=np.arange(count) * few.sizes["draw"] // count)
            kept[labels] = few["draw"]
        groups = {
            k: x.isel(draw=kept).assign_coords(draw=np.arange(length)) for k, x in groups.items()
        }
        groups |= {} if few is None else {GROUP: few.assign_coords(draw=labels)}
        for group in groups.values():
            group.coords["chain"] = np.arange(chains)
        found.append(xr.DataTree.from_dict(groups))
    return found


def one_group(groups: list[xr.Dataset]) -> xr.Dataset:
    """Join one group of each part, of which there may be only one."""
    if len(groups) == 1:
        return groups[0]
    first, second = groups
    both = xr.merge([_renamed(first, PREFIX.__add__), second], join="exact", compat="override")
    # An attribute that only one part has, such as the mark of an interruption, holds for both.
    return both.drop_attrs(deep=False).assign_attrs(first.attrs | merged(first.attrs, second.attrs))


def joined(trees: list[xr.DataTree]) -> xr.DataTree:
    """Return the results of a model's parts, of which there may be only one."""
    if len(trees) == 1:
        return trees[0]
    presence, amount = _aligned(trees) if "posterior" in trees[0].children else trees
    groups = {PREFIX + k: presence[k].to_dataset() for k in _OWN if k in presence.children}
    groups |= {name: amount[name].to_dataset() for name in _OWN if name in amount.children}
    for name in {*presence.children, *amount.children} & set(_SHARED):
        groups[name] = one_group(
            [x.children.get(name, xr.DataTree()).to_dataset() for x in (presence, amount)]
        )
    return xr.DataTree.from_dict(groups)


def apart(tree: xr.DataTree, count: int) -> list[xr.DataTree]:
    """Undo `joined`, for so many parts."""
    if count == 1:
        return [tree]
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    presence, amount = ({k: x for k, x in own.items() if k in _OWN} for own in split(groups))
    for name in filter(groups.__contains__, _SHARED):
        group = groups[name]
        ours = [str(key) for key in group.variables if str(key).startswith(PREFIX)]
        theirs = {*map(str, group.variables)} - {*ours, "chain", "draw"}
        first = _renamed(group.drop_vars(theirs), lambda key: key.removeprefix(PREFIX))
        presence[name], amount[name] = first, group.drop_vars(ours)
        presence[name].attrs, amount[name].attrs = split(group.attrs)
    return [xr.DataTree.from_dict(own) for own in (presence, amount)]

"""Reduce a file with groups to the one dataset that a request is about."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import PurePosixPath

import xarray as xr

from pymc_sphere.data.gridded.variables import axes, candidates, only_one
from pymc_sphere.data.request import Request, resolve

Groups = dict[PurePosixPath, xr.Dataset]


def flatten(datasets: Mapping[str, xr.Dataset], request: Request) -> tuple[xr.Dataset, Request]:
    """Return the group of the values, with what it needs from others, and the names there."""
    if len(datasets) == 1:
        return next(iter(datasets.values())), request
    groups = {PurePosixPath(path.strip("./")): dataset for path, dataset in datasets.items()}
    if PurePosixPath("pymc_sphere") in groups:
        raise ValueError("This is a saved fit. Open it with ps.load, or name a file of data.")
    var = _find(groups, request.var, "var") if request.var else _only_variable(groups, request)
    dataset = _scope(groups, var.parent)

    def bring(name: str, option: str) -> str:
        nonlocal dataset
        if name in dataset.variables or name in dataset.dims:
            return name
        path = _find(groups, name, option)
        variable = groups[path.parent].variables[path.name]
        if not _fits(variable, dataset):
            raise ValueError(
                f"{option}={name!r} has the sizes {dict(variable.sizes)}, which are not those of "
                f"{str(var)!r}. Name a variable on the same sites."
            )
        own = PurePosixPath(name).name if option == "covariates" else path.name
        dataset = dataset.assign({own: variable})
        return own

    given = {"lat": request.lat, "lon": request.lon, "time": request.time}
    lat, lon, time = (name and bring(name, option) for option, name in given.items())
    covariates = tuple(bring(name, "covariates") for name in request.covariates)
    request = replace(request, var=var.name, lat=lat, lon=lon, time=time, covariates=covariates)
    return dataset, request


def _scope(groups: Groups, home: PurePosixPath) -> xr.Dataset:
    """Add the variables of the groups above, the nearest first, as CF searches for them."""
    dataset = groups[home]
    for parent in home.parents:
        if parent in groups:
            dataset = _borrow(dataset, groups[parent], list(groups[parent].variables))
    if not axes(dataset):
        # Satellite products keep their coordinates in a group beside that of the values.
        others = [_borrow(dataset, group, axes(group)) for group in groups.values()]
        if len(located := [other for other in others if axes(other)]) == 1:
            return located[0]
    return dataset


def _borrow(dataset: xr.Dataset, other: xr.Dataset, names: list) -> xr.Dataset:
    new = {n: other.variables[n] for n in names if n not in dataset.variables}
    new = {name: variable for name, variable in new.items() if _fits(variable, dataset)}
    return dataset.assign(new).set_coords([name for name in new if name in other.coords])


def _fits(variable: xr.Variable, dataset: xr.Dataset) -> bool:
    return all(dataset.sizes.get(dim) == size for dim, size in variable.sizes.items())


def _find(groups: Groups, name: str, option: str) -> PurePosixPath:
    """Find a variable by its path, or by its name if no other group has one of that name."""
    paths = [path / str(n) for path, group in groups.items() for n in group.variables]
    alike = [str(path) for path in paths if path.name.casefold() == name.casefold()]
    if len(alike) > 1 and name not in alike:
        raise ValueError(f"Several groups hold {name!r}. Pass {option}= one of {alike}.")
    wanted = alike[0] if len(alike) == 1 else name.lstrip("/")
    return PurePosixPath(resolve(wanted, map(str, paths), option))


def _only_variable(groups: Groups, request: Request) -> PurePosixPath:
    named = (request.lat, request.lon, request.time, *request.covariates, *request.select)
    taken = {PurePosixPath(name).name for name in named if name}
    found: dict[bool, list[str]] = {True: [], False: []}
    for path, group in groups.items():
        scope = _scope(groups, path)
        names = [n for n in candidates(scope) if n in group.variables and n not in taken]
        found[bool(axes(scope))] += [str(path / str(name)) for name in names]
    return PurePosixPath(only_one(found[True] or found[False]))

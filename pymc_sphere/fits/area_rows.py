"""From regions and times to rows: the nodes of each region, with their weights and covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from pymc_sphere import _checks
from pymc_sphere.data.cells import OUTLINE
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import warn
from pymc_sphere.data.quadrature import clusters
from pymc_sphere.data.rasters import Raster, is_raster
from pymc_sphere.data.regions import Region
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Lookups, known_points
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array, Sites

# A region has this many nodes for each site in it, up to the second number, and beyond that half as
# many. Their own sampling error is then a few percent of the kriging's.
_PER_SITE, _PLENTY = 8, 4000
# Regions share at least this many nodes, over the root of their times. Each has the second.
_SHARED, _FEWEST = 2000, 64
# Up to this many points are not clustered if the data have cells, since they may be their nodes.
_MOST_OF_CELLS = 20_000
# Data that each have their own time count as if they had this many.
_TIMES = 100
# Maps of covariates are read at this many points: for the mean alone, and for a whole field.
_FOR_THE_MEAN, _FOR_A_FIELD = 2**16, 2**13


class Request(NamedTuple):
    """What is asked of every region."""

    #: The labels of the times, if there are any.
    times: Any
    covariates: Mapping[str, Any]
    #: The covariates that the model reads.
    needed: tuple[str, ...]
    #: What turns an area on the unit sphere into the weight of a total, or None for a mean.
    total: float | None


class _Layer(NamedTuple):
    """One region at one time."""

    nodes: Rows
    weights: Array
    #: What the region's own points add to the mean's columns, beyond what its nodes do.
    excess: Array | None = None


def positions_in(times: Any, wanted: Any, owner: str) -> Index:
    """Find some times among others, which are dates, numbers or labels."""
    ours, theirs = np.ravel(times), np.ravel(wanted)
    if clock := Clock.find(times):
        ours, theirs = clock.numbers(times).ravel(), clock.numbers(wanted).ravel()
    if ((found := pd.Index(ours).get_indexer(theirs)) < 0).any():
        absent = np.ravel(wanted)[found < 0][0]
        raise ValueError(f"{owner} lacks the time {absent}. Pass time= with times that it has.")
    return found


def by_time(model: BoundModel, name: str, times: Any) -> NDArray | None:
    """Return a covariate at each time, if the data show that time alone decides it, as a year."""
    values, clock = model.rows.covariates[name], model.rows.clock
    if clock:
        keys, wanted = model.rows.column("time"), clock.numbers(times).ravel()
    else:
        keys, wanted = values, np.ravel(times)
        wanted = (
            wanted if values.dtype.kind == "f" else np.array(list(map(as_text, wanted.tolist())))
        )
    each = pd.Series(values).groupby(keys)
    found = each.first().reindex(wanted)
    return None if each.nunique().max() > 1 or found.isna().any() else found.to_numpy()


def _node_count(model: BoundModel, region: Region, regions: int, steps: int) -> int:
    """Choose a region's number of nodes, by the number of sites in it at any one time."""
    probes = region.points(_SHARED // 4).sites.vectors
    tree, (sites, place) = KDTree(probes), model.rows.places
    spacing = np.median(tree.query(probes[:: 1 + len(probes) // 500], [2])[0]) if tree.n > 1 else 0
    inside = np.isfinite(tree.query(sites.vectors, distance_upper_bound=spacing)[0])
    times = len(np.unique(model.rows.covariates.get("time", 0)))
    count = min(inside.sum(), inside[place].sum() / min(times, _TIMES))
    by_data = max(min(_PER_SITE * count, _PLENTY), _PER_SITE * count / 2)
    return int(max(by_data, _SHARED / regions / steps**0.5, _FEWEST))


class _Layers:
    """Makes one region's layers."""

    def __init__(self, model: BoundModel, region: Region, request: Request, regions: int) -> None:
        self._model, self._region, self._request = model, region, request
        self.steps = 1 if request.times is None else np.size(request.times)
        given = {name: x for name, x in request.covariates.items() if name in request.needed}
        maps = {k: Raster.of(x, k) for k, x in given.items() if _is_map(x)}
        self._lookups = Lookups({**model.lookups.defaults, **maps}, model.lookups.undefined)
        self._given = {name: x for name, x in given.items() if name not in maps}
        defaults = self._lookups.defaults
        rasters = {
            k: x for k, x in defaults.items() if isinstance(x, Raster) and k not in self._given
        }
        self._count = count = _node_count(model, region, regions, self.steps)
        # Fewer nodes can stand for the points, unless a map is read other than by a linear mean.
        of_terms = [x for part in model.components.values() for x in part.covariates]
        self._read = set(of_terms if model.source.is_linear else request.needed) - {"time"}
        if rasters:
            finer = _FOR_A_FIELD / self.steps**0.5 if self._read & set(rasters) else _FOR_THE_MEAN
            count = max(count, int(finer / regions))
        outlines = None if rasters else model.rows.covariates.get(OUTLINE)
        self.points = points = region.points(count, outlines)
        if outlines is not None and len(points.sites) <= _MOST_OF_CELLS:
            self._count = max(count, len(points.sites))
        self._own = {k: x for k, x in points.covariates.items() if k not in given}
        self._index = np.zeros(self.steps, np.intp)
        if region.times is not None:
            self._index = positions_in(region.times, request.times, region.title)
        #: Whether the covariates change from one time to the next.
        self.changes = (
            any(np.size(x) > 1 for x in self._given.values())
            or any(len(x) > 1 for x in self._own.values())
            or any(raster.times is not None for raster in rasters.values())
        )
        self._warned = False

    def weights(self, step: int) -> Array:
        """Return the weights at one time, as the region gives them."""
        return self.points.weights[self._index[step] % len(self.points.weights)]

    def _covariates(self, step: int) -> dict[str, Any]:
        found = {name: x[self._index[step] % len(x)] for name, x in self._own.items()}
        for name, values in self._given.items():
            if isinstance(values, xr.DataArray) and "time" in values.coords and values.size > 1:
                title = f"The covariate {name!r}"
                values = values[positions_in(values["time"], self._time(step), title)].to_numpy()
            elif np.size(values) > 1:
                if np.shape(values) != (self.steps,):
                    raise ValueError(
                        f"Over a region, the covariate {name!r} must be one value, one for each "
                        "time, or a raster. Or attach it to a mask or to weights, as a coordinate."
                    )
                values = np.asarray(values)[step]
            found[name] = values
        return found

    def _time(self, step: int) -> Any:
        times = self._request.times
        return times[[step]] if isinstance(times, xr.DataArray) else np.ravel(times)[[step]]

    def located(self, step: int, used: NDArray[np.bool_]) -> tuple[Rows, NDArray[np.bool_]]:
        """Return the points that are used and have every covariate, and mark them."""
        sites, clock = self.points.sites, self._model.rows.clock
        time = self._time(step) if clock else None
        arguments = self._covariates(step), self._request.needed, time, clock, self._lookups
        rows, known, problem = known_points(sites.lat, sites.lon, *arguments)
        if not (known & used).any():
            raise ValueError(
                f"{self._region.title} has nowhere to predict at: {problem}. Check that the "
                "covariates cover it."
            )
        if (used & ~known).any() and not self._warned:
            share, self._warned = self.weights(step) @ ~known / self.weights(step).sum(), True
            warn(
                f"{self._region.title} has {100 * share:.3g}% left out, since {problem}. To count "
                "all of it, give the covariates a value everywhere."
            )
        return rows[known & used], known & used

    def scaled(self, weights: Array) -> Array:
        """Make weights those of a mean, or of a total."""
        if self._request.total is None:
            return weights / weights.sum(axis=-1, keepdims=True)
        return weights * self._request.total if self._region.by_area else weights

    def _layer(self, step: int) -> _Layer:
        rows, kept = self.located(step, self.weights(step) > 0)
        weights, mean = self.scaled(self.weights(step)[kept]), self._model.mean
        even = all(len(pd.unique(rows.covariates[name])) == 1 for name in self._read)
        if not even or len(rows) <= 2 * self._count:
            return _Layer(Rows(rows.sites, rows.covariates, rows.clock), weights)
        sites, members = clusters(rows.sites, weights, self._count)
        nodes = Rows(sites, rows[members.indices[members.indptr[:-1]]].covariates, rows.clock)
        fine, coarse = (
            mean.basis(Rows.weighted(own, sparse.csr_array(x[None])))
            for own, x in ((rows, weights), (nodes, members @ weights))
        )
        return _Layer(nodes, members @ weights, (fine - coarse)[0])

    def __call__(self) -> list[_Layer]:
        """Return them all. Their nodes' times are not yet set."""
        if self.changes or len(self.points.weights) > 1:
            return [self._layer(step) for step in range(self.steps)]
        return [self._layer(0)] * self.steps


def _is_map(values: Any) -> bool:
    return isinstance(values, Raster) or (isinstance(values, xr.DataArray) and is_raster(values))


class AreaRows(NamedTuple):
    """The regions as rows, time by time."""

    rows: Rows
    #: What to add to the mean's columns, where a few nodes stand for many points.
    excess: Array
    #: Whether each time's rows are for that replicate alone.
    by_replicate: bool = False


def _joined(parts: list[Rows]) -> Rows:
    """Do what `Rows.joined` would, for many at once."""
    sites = Sites(*(np.concatenate([getattr(x.sites, k) for x in parts]) for k in ("lat", "lon")))
    columns = {k: np.concatenate([x.covariates[k] for x in parts]) for k in parts[0].covariates}
    return Rows(sites, columns, parts[0].clock)


def _as_rows(nodes: Rows, matrix: sparse.csr_array) -> Rows:
    rows = Rows.weighted(nodes, matrix)
    # An average of equal times would differ from them by rounding.
    time = {k: rows.first_of(x) for k, x in nodes.covariates.items() if k == "time"}
    return Rows(rows.sites, rows.covariates | time, rows.clock, weights=rows.weights)


def _over_replicates(makers: list[_Layers]) -> AreaRows:
    """Give each replicate its own weights, over the same nodes."""
    nodes, blocks = [], []
    for maker in makers:
        if maker.changes:
            raise ValueError("The covariates change over time, but the model has no time.")
        weights = np.array([maker.weights(step) for step in range(maker.steps)])
        rows, kept = maker.located(0, weights.any(axis=0))
        nodes.append(rows)
        blocks.append(sparse.csr_array(maker.scaled(weights[:, kept])))
    order = np.arange(len(makers) * makers[0].steps).reshape(len(makers), -1).T.ravel()
    matrix = sparse.block_diag(blocks, "csr")[order]
    return AreaRows(_as_rows(_joined(nodes), matrix), np.zeros(0), by_replicate=True)


def area_rows(model: BoundModel, regions: list[Region], request: Request) -> AreaRows:
    """Return the rows of some regions."""
    if model.data.times is not None:
        if any(region.times is not None for region in regions):
            return _over_replicates([_Layers(model, x, request, len(regions)) for x in regions])
        request = request._replace(times=None)
    each = [_Layers(model, region, request, len(regions))() for region in regions]
    layers = [layer for step in zip(*each, strict=True) for layer in step]
    sizes = np.array([len(layer.weights) for layer in layers])
    _checks.fits_in_memory(
        (30.0 if model.source.is_linear else 400.0) * sizes.sum(),
        f"Predicting {len(layers):,} regions and times, at {sizes.sum():,} points in all,",
        "Ask for fewer at once, or use coarser weights.",
    )
    nodes = _joined([layer.nodes for layer in layers])
    if clock := model.rows.clock:
        nodes.covariates["time"] = clock.numbers(request.times).repeat(len(regions)).repeat(sizes)
    weights = np.concatenate([layer.weights for layer in layers])
    matrix = sparse.csr_array((weights, np.arange(len(weights)), np.append(0, sizes.cumsum())))
    none = np.zeros(model.mean.basis(model.rows[:1]).shape[1])
    excess = np.array([none if x.excess is None else x.excess for x in layers])
    return AreaRows(_as_rows(nodes, matrix), excess)

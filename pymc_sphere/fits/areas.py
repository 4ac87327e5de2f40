"""`predict_area`: joint draws of means and totals over regions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.data.cf import CRS, with_cf_coordinates
from pymc_sphere.data.messages import warn
from pymc_sphere.data.regions import Region, regions_of
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits.area_rows import AreaRows, Request, area_rows, by_time, positions_in
from pymc_sphere.fits.extrapolation import ExtrapolationWarning, Support
from pymc_sphere.fits.locating import attrs_of
from pymc_sphere.fits.state import State
from pymc_sphere.inference.plan.predictors import Area
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# Data have times to predict at by default if there are this many values for each, on average.
_PER_TIME = 3
# The range of the covariates is checked at about so many nodes.
_CHECKED = 50_000
# A warning comes if the mean of the draws is this many times their median.
_DOMINATED = 1.5


def _default_times(model: BoundModel, field: xr.DataArray, regions: list[Region]) -> Any:
    """Return the times of any region that changes, or else those of the data."""
    if own := [region.times for region in regions if region.times is not None]:
        if not (model.rows.clock or model.replicates):
            raise ValueError(
                "The region changes over time, but the fit has only one. Select one of its times."
            )
        return own[0]
    if not (clock := model.rows.clock):
        return model.data.times
    if "time" in field.dims:
        return field["time"]
    times = np.unique(model.rows.column("time"))
    if _PER_TIME * len(times) > len(model.rows):
        raise ValueError("Most values have a time of their own. Pass time=, with those you want.")
    return clock.labels(times)


def _request(
    model: BoundModel, regions: list[Region], times: Any, covariates: Any, total: float | None
) -> Request:
    """Name the covariates that are needed, and supply those that the times decide."""
    if not isinstance(covariates := {} if covariates is None else covariates, Mapping):
        raise TypeError("covariates must map names to values, as in {'height': raster}.")
    if unknown := [name for name in covariates if name not in model.covariates]:
        raise ValueError(f"The model has no covariates {unknown}. Leave them out.")
    source, given = model.source, dict(covariates)
    attached = set.intersection(*(set(region.given.covariates) for region in regions))
    names = [*model.field_covariates, *source.mean_covariates]
    # A mask's cell_area is no exposure: it is already in its weights.
    names += [str(source.column)] * (source.is_size and source.column in given)
    lacking = set(names) - {"time", *given, *attached, *model.lookups.defaults}
    timed = times is not None and not model.replicates
    for name in sorted(lacking) if timed else ():
        if (values := by_time(model, name, times)) is not None:
            given[name] = values
    if (
        timed
        and not model.rows.clock
        and not any(np.size(x) == np.size(times) for x in given.values())
    ):
        raise ValueError(
            "The model has no time, and no covariate that these times decide, such as a year. "
            "Leave out time=."
        )
    return Request(times, given, tuple(dict.fromkeys(names)), total)


def _of_links(predictor: Predictor, area: AreaRows, size: int, rng: Any, show: bool) -> Array:
    """Draw the rows themselves, where the response is the link."""
    counts, places = predictor.counts(size)
    draws = predictor.draw(area.rows, predictor.every_term, counts, rng, show)
    draws += (predictor.sets["beta"] @ area.excess.T).repeat(counts, axis=0)[:, None]
    return draws[places]


def _responses(predictor: Predictor, nodes: Rows, size: int, rng: Any) -> Iterator[Array]:
    """Yield the expected response at the nodes, draw by draw."""
    for parameters, links in predictor.stream(nodes, predictor.counts(size)[0], rng):
        yield from predictor.model.source.mean(links, parameters, nodes)


def _of_responses(
    predictor: Predictor, area: AreaRows, replicates: Index, size: int, rng: Any, show: bool
) -> Array:
    """Draw the nodes, and add up their responses. A hurdle's is the product of its parts'."""
    rows, draws = area.rows, []
    parts = [_responses(part, rows.nodes, size, rng) for part in predictor.parts]
    for _ in track(range(size), "Predicting", show):
        sums = rows.combine(np.prod([next(x) for x in parts], axis=0)[replicates], axis=-1)
        if area.by_replicate:
            sums = sums.reshape(len(sums), len(sums), -1).diagonal().T.copy()
        draws.append(sums)
    return np.array(draws)[predictor.counts(size)[1]]


def _warn_if_dominated(draws: Array) -> None:
    mean, median = draws.mean(axis=0), np.median(draws, axis=0)
    if count := np.count_nonzero((median > 0) & (mean > _DOMINATED * median)):
        message = (
            f"For {count:,} of {mean.size:,} regions and times, a few extreme draws dominate the "
            "mean and the sd of the draws. Use their median and other quantiles, and check whether "
            "the region or its covariates reach beyond the data."
        )
        warn(ExtrapolationWarning(message))


def _attrs(own: dict[str, str], regions: list[Region], total: bool) -> dict[str, str]:
    """Name the result. A total has its units only if the weights are known to be areas."""
    if not total:
        return own | {"long_name": f"area mean of {own['long_name']}"}
    attrs = {"long_name": f"total of {own['long_name']}"}
    by_area = "units" in own and all(region.by_area for region in regions)
    return attrs | ({"units": f"{own['units']} km2"} if by_area else {})


def predict_area(
    state: State,
    field: xr.DataArray,
    support: Support,
    region: Any,
    time: Any,
    covariates: Any,
    total: float | None,
    rng: np.random.Generator,
    show: bool,
) -> xr.DataArray:
    """Draw and label. `total` is the area of the unit sphere's unit, or None for means."""
    model = state.model
    regions, labels = regions_of(region, (*model.field_covariates, *model.source.mean_covariates))
    times = _default_times(model, field, regions) if time is None else time
    if times is not None and (np.ndim(times) > 1 or not np.size(times)):
        raise ValueError("time must be one time, or a list of at least one.")
    stamps = times
    if times is not None:
        times = times.expand_dims("step") if getattr(times, "dims", None) == () else times
        times = times if isinstance(times, xr.DataArray) else np.ravel(times)
    replicates = np.arange(1)
    if model.data.times is not None:
        replicates = positions_in(model.data.times, times, "The fit")
        stamps = model.data.times[replicates].reshape(np.shape(stamps))
    elif clock := model.rows.clock:
        if not np.isfinite(numbers := clock.numbers(stamps)).all():
            raise ValueError("time is missing or infinite. Remove those times.")
        stamps = clock.labels(numbers.ravel()).reshape(np.shape(stamps))

    area = area_rows(model, regions, request := _request(model, regions, times, covariates, total))
    nodes, size = area.rows.nodes, int(np.prod([len(x) for x in state.samples.values()]))
    support.warn_if_beyond(nodes[:: 1 + len(nodes) // _CHECKED], with_mean=True)
    _checks.fits_in_memory(
        3.0 * size * len(area.rows) * (1 if area.by_replicate else len(model.data.values)),
        f"{size:,} draws for each of these regions and times",
        "Ask for fewer at once.",
    )
    linear = model.source.is_linear and not area.by_replicate
    predictor = state.predictor_for(Area(len(nodes), size))
    with one_thread():
        if linear:
            draws = _of_links(predictor, area, size, rng, show)[:, replicates]
        else:
            draws = _of_responses(predictor, area, replicates, size, rng, show)

    if not linear:
        _warn_if_dominated(draws)
    leading = dict[str, Any](state.samples)
    leading |= {"time": np.asarray(stamps)} if np.ndim(stamps) else {}
    leading |= {} if labels is None else {"region": labels}
    attrs = _attrs(attrs_of(model, field, request.needed), regions, total is not None)
    shape = tuple(map(len, leading.values()))
    result = xr.DataArray(draws.reshape(shape), leading, tuple(leading), field.name, attrs)
    if stamps is not None:
        own = np.asarray(stamps)
        clock_attrs = model.rows.clock.attrs if model.rows.clock else {}
        result = result.assign_coords(time=(("time",) * own.ndim, own, clock_attrs))
    # The result has no sites, and so no grid mapping.
    return with_cf_coordinates(result).drop_vars(CRS).drop_attrs(deep=False).assign_attrs(attrs)

"""Scores of a fit's own predictive distribution, which has a density and needs no draws."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from pymc_sphere._batches import chunks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.data.cells import OUTLINE, POINT, cell_columns, over_cells
from pymc_sphere.data.clock import same_times
from pymc_sphere.data.layers import layer_of, per_site
from pymc_sphere.data.messages import listing, warn
from pymc_sphere.data.observations import is_known
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.sources import SOURCE
from pymc_sphere.data.targets import points_at
from pymc_sphere.diagnostics.errors import Errors, Wanted, normal_errors, sample_errors, site_scores
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.engine.options import rasters_of
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.fits.state import State, simulated
from pymc_sphere.inference.binding import field_for
from pymc_sphere.solvers.regression import Index, count_of
from pymc_sphere.sphere.sites import Array

#: The row of a value that belongs to none of the fitted replicates.
NEW = -1
# These quantiles stand for a prediction. Unlike draws, they need no joint distribution.
_PROBABILITIES = ((np.arange(400) + 0.5) / 400).tolist()
# A new replicate's moments come from this many simulations, at so many sites at a time.
_FIELDS, _LOT = 2000, 500


def _errors(state: State, links: list[Mixture], points: Rows, truth: Array) -> Errors:
    source, response = state.model.source, state.predictor.observed(links, points, True)
    if isinstance(response, Mixture) and len(response.means) == 1:
        mean, sd = response.summarize([])[:, 0]
        return normal_errors(mean - truth, sd)
    table = response.summarize(_PROBABILITIES)[:, 0] - truth
    errors = sample_errors(table[2:], "inverted_cdf" if source.discrete else "hazen")
    return errors._replace(
        mean=table[0],
        # Rounding must not move a threshold that is a whole number.
        above=lambda error: response.above(truth + error + 1e-9 * source.discrete)[0],
        log_density=response.log_density(truth)[0],
    )


def _links(state: State, points: Rows, rows: Index, sites: Index) -> Iterator[Mixture]:
    """Yield the distribution of each part's link, with one replicate for all the cells."""
    parts = zip(state.predictor.parts, state.plan.split(state.sets), strict=True)
    for predictor, (plan, sets) in parts:
        moments = predictor.moments(points, predictor.every_term)
        means, variances = (x[:, rows, sites] for x in np.broadcast_arrays(*moments))
        # Only each point's own distribution counts, so small lots lose nothing.
        for lot in chunks(len(new := np.flatnonzero(rows == NEW)), 1, _LOT):
            simulate = plan.simulator(points[sites[new[lot]]])
            fields = simulated(simulate, sets, _FIELDS, np.random.default_rng(0), False)
            means[:, new[lot]], variances[:, new[lot]] = fields.mean(axis=0), fields.var(axis=0)
        yield Mixture(means[:, None], variances[:, None])


def score_cells(
    state: State,
    points: Rows,
    cells: tuple[Index, Index],
    truth: Array,
    wanted: Wanted,
    show: bool,
) -> xr.Dataset:
    """Score values in (row, site) `cells`, which are sorted by site. A row is a fit's replicate."""
    (rows, sites), parts, where = cells, [], points.keywords
    outlines = {name: x for name, x in points.covariates.items() if name == OUTLINE}
    needed, clock = state.model.covariates, state.data.rows.clock
    columns = {name: x for name, x in where["covariates"].items() if name in needed}
    points = points_at(
        where["lat"],
        where["lon"],
        columns,
        needed,
        clock and where["time"],
        clock,
        state.model.lookups,
    )
    points = Rows(points.sites, points.covariates | outlines, clock)
    points = over_cells(points, rasters_of(state.model.options))
    each = 8 * max(len(_PROBABILITIES), count_of(state.predictor.sets)) * np.bincount(sites).max()
    with one_thread():
        for part in track(chunks(len(points), state.predictor.width + int(each)), "Scoring", show):
            own = slice(*sites.searchsorted([part.start, part.stop]))
            links = list(_links(state, points[part], rows[own], sites[own] - part.start))
            errors = _errors(state, links, points[sites[own]], truth[own])
            parts.append(site_scores(errors, truth[own], wanted))
    return xr.concat(parts, "point")


def _check_match(fit: FittedModel, field: xr.DataArray, label: str) -> None:
    own = fit.field
    if fit.state.data.rows.clock is None:
        if field.sizes.get("time") != own.sizes.get("time"):
            raise ValueError(
                f"The fit has {own.sizes.get('time', 1)} replicates, and {label} has "
                f"{field.sizes.get('time', 1)}. Hold out sites, at the same times; time must be a "
                "dim of both or neither."
            )
        if all("time" in x.indexes for x in (own, field)) and not same_times(field.time, own.time):
            raise ValueError(f"{label} has other times than the fit. Hold out sites, not times.")
    elif "time" in field.coords and {
        x["time"].attrs.get("standard_name") for x in (own, field)
    } == {"time", "forecast_reference_time"}:
        warn(
            f"Of the fit and {label}, only one is dated by its forecasts' starts. To date both so, "
            "name that coordinate with time= in ps.read."
        )
    if len(units := {f.attrs["units"] for f in (own, field) if "units" in f.attrs}) > 1:
        raise ValueError(
            f"The fit and {label} are in different units, {listing(units)}. Convert one."
        )
    if absent := [name for name in fit.state.model.covariates if name not in field.coords]:
        raise ValueError(f"{label} lacks the covariates {absent}. Attach them as coordinates.")
    fit.state.model.source.check(field)


def _with_source(fit: FittedModel, field: xr.DataArray) -> xr.DataArray:
    """Take a field for the fitted source of its name, or else for the first of its kind."""
    if SOURCE in field.coords or SOURCE not in fit.state.model.lookups.defaults:
        return field
    known = fit.state.data.rows.covariates
    alike = (known.get(OUTLINE, POINT) != POINT) == bool(cell_columns(field))
    labels = known[SOURCE]
    label = field.name if field.name in set(labels) else labels[np.argmax(alike)]
    return field.assign_coords({SOURCE: label})


def score_field(
    fit: FittedModel, field: xr.DataArray, wanted: Wanted, label: str, show: bool
) -> tuple[xr.Dataset, Index]:
    """Score each value of another field. Return too their positions in it, flattened."""
    state, field = fit.state, field_for(fit.model, field)
    field = _with_source(fit, field)
    _check_match(fit, field, label)
    clock = state.data.rows.clock
    layer = field if clock else layer_of(field)
    names = *state.model.covariates, *cell_columns(field)
    columns = {k: per_site(layer[k], layer) for k in ("lat", "lon", *names)}
    known = [~pd.isna(x) if name == "time" else is_known(x) for name, x in columns.items()]
    # Replicates that were empty in the fit cannot be predicted.
    fitted = np.unique(
        state.data.cells(fit.field) // (fit.field if clock else layer_of(fit.field)).size
    )
    values = field.to_numpy().reshape(-1, layer.size)[fitted]
    positions, rows = np.nonzero((np.all(known, axis=0) & ~np.isnan(values)).T)
    if not len(rows):
        raise ValueError("There are no observed values to score.")
    used, sites = np.unique(positions, return_inverse=True)
    columns = {name: column[used] for name, column in columns.items()}
    lat, lon, time = columns.pop("lat"), columns.pop("lon"), None
    if clock:
        # The attributes hold the times' unit and origin.
        time = xr.DataArray(columns.pop("time"), dims="site", attrs=field["time"].attrs)
    points = points_at(lat, lon, columns, names, time, clock)
    apart = KDTree(state.data.rows.sites.vectors).query(points.sites.vectors)[0]
    if np.median(apart) < 1e-6 and not clock:
        warn(f"Most sites of {label} were fitted. Unless its values are new, the scores flatter.")
    scores = score_cells(state, points, (rows, sites), values[rows, positions], wanted, show)
    return scores, fitted[rows] * layer.size + positions

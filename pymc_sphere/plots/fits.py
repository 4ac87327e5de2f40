"""Maps of a fit: its data, its mean and its sd."""

import textwrap
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pymc_sphere.data.clock import written
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Covariates, Every, held_in_words
from pymc_sphere.fits.effects import typical
from pymc_sphere.fits.locating import Where, locate
from pymc_sphere.fits.prediction import FittedModel
from pymc_sphere.plots.maps import colour_scale, label_of, plot_map, view_of
from pymc_sphere.sphere.sites import Array

# With less than this share of the sites seen at a time, the data of nearby times are shown too.
_FEW = 0.25


class Mapped(NamedTuple):
    """Where a fit is mapped, as keywords of its methods."""

    where: dict[str, Any]
    #: A sentence on the values at which covariates were held, if any were.
    note: str

    @classmethod
    def of(
        cls,
        fit: FittedModel,
        lat: Any = None,
        lon: Any = None,
        grid: bool = False,
        covariates: Covariates | None = None,
    ) -> "Mapped":
        """Take a grid over the data, and typical covariates, unless others are given."""
        rows = fit.state.data.rows
        where = dict(
            zip(("lat", "lon", "grid"), fit.state.or_default_grid(lat, lon, grid), strict=True)
        )
        model = fit.state.model
        needed = [*model.field_covariates, *model.source.mean_covariates]
        needed = [name for name in needed if name not in ("time", *model.lookups.defaults)]
        if covariates is None and needed:
            covariates = {name: typical(rows.covariates[name]) for name in needed}
        held = held_in_words(covariates)
        note = f"The predictions are for {held} everywhere." if held else ""
        return cls(where | {"covariates": covariates}, note)

    def at_cells(
        self, fit: FittedModel, like: xr.DataArray, compute: Callable[[Rows], Array]
    ) -> Array:
        """Compute a number at each cell of one of the maps that has its covariates."""
        model = fit.state.model
        time = like["time"].to_numpy() if model.rows.clock else None
        with warnings.catch_warnings(action="ignore"):
            targets = locate(model, Where(**self.where), model.field_covariates, time, 1, "")
        return targets.label(compute(targets.rows), {}, None, {}).to_numpy().reshape(like.shape)


def predicted_maps(
    fit: FittedModel, mapped: Mapped, time: Any, show: bool, terms: list[str] | None = None
) -> xr.Dataset:
    """Predict without noise, along a dim `time` if there are times: by default only the first."""
    rows, chosen = fit.state.data.rows, time
    if rows.clock:
        numbers = rows.column("time").min() if time is None else rows.clock.numbers(time)
        time = Every(rows.clock.labels(np.ravel(numbers)))
    elif fit.state.data.times is not None:
        time = None
    options: dict[str, Any] = {
        "noise": False,
        "terms": terms,
        "quantiles": [0.5],
        "progressbar": show,
    }
    maps = fit.predict_summary(**mapped.where, time=time, **options)
    if rows.clock or "time" not in maps.dims:
        return maps
    if chosen is None:
        return maps.isel(time=[0])
    try:
        return maps.sel(time=np.ravel(chosen))
    except KeyError:
        raise ValueError(
            f"time={chosen!r} is not among the fit's replicates, such as "
            f"{written(maps['time'].values[:1])[0]!r}. Choose from fit.field.time."
        ) from None


def quantity_of(maps: xr.Dataset) -> str:
    """Name what a summary is of."""
    return maps.attrs["title"].removeprefix("Prediction of ")


def data_at(fit: FittedModel, time: Any) -> tuple[xr.DataArray, str]:
    """Return the data to show beside the map of one time, and a phrase for when they are from."""
    data, field = fit.state.data, fit.field
    if data.rows.clock is None:
        if time is None:
            return field, ""
        position = int(np.argmax(field["time"].to_numpy() == time))
        return field.isel(time=position), f", {written([time])[0]}"
    times, sites = data.rows.column("time"), data.rows.sites
    apart = np.abs(times - data.rows.clock.numbers(np.ravel(time)))
    shown = apart <= np.sort(apart)[int(_FEW * len(data.rows.places[0]))]
    ends = written(data.rows.clock.labels(np.unique(times[shown])))
    when = f", {ends[0]}" if len(ends) == 1 else f", {ends[0]} to {ends[-1]}"
    if "site" not in field.dims and len(ends) == 1:
        return field.isel(time=data.positions[shown][0] // field[0].size), when
    columns = {"lat": sites.lat, "lon": sites.lon} | data.rows.covariates
    coords = {name: ("site", x[shown]) for name, x in columns.items() if name != "time"}
    return xr.DataArray(data.values[0, shown], coords, "site", field.name, field.attrs), when


def _as_rates(fit: FittedModel, data: xr.DataArray) -> xr.DataArray:
    """Put counts on the scale of their expectation for one trial, or one unit of exposure."""
    source = fit.state.model.source
    return data / data[source.column] if source.is_size and source.column in data.coords else data


def plot_fit(
    fit: FittedModel,
    maps: xr.Dataset,
    note: str,
    *,
    projection: str = "auto",
    coastlines: bool = True,
    label: str | None = None,
    **style: Any,
) -> Figure:
    """Draw the data beside `predicted_maps`, with a row for each time."""
    times = list(maps["time"].to_numpy()) if "time" in maps.dims else [None]
    layers = [maps.isel(time=k, missing_dims="ignore") for k in range(len(times))]
    shown = [data_at(fit, time) for time in times]
    shown = [(_as_rates(fit, data), when) for data, when in shown]
    view = view_of(layers[0]["mean"], projection)
    seen = np.hstack([data.values.ravel() for data, _ in shown])
    # A few huge values, as amounts have, would otherwise leave the whole map in one colour.
    seen = seen.clip(*np.nanquantile(seen, [0.02, 0.98]))
    scale = colour_scale(np.append(maps["mean"], seen), style)
    # The map's far corners would otherwise take the whole scale.
    least, most = np.nanquantile(maps["sd"], [0, 0.9])
    spread = {"cmap": "YlGnBu", "vmin": least, "vmax": most}
    # A long, low map needs the page's whole width.
    stacked = view.aspect < 0.35
    figure, axes = view.figure(*((3 * len(times), 1, 9) if stacked else (len(times), 3, 4.2)))
    label = label_of(maps["mean"], quantity_of(maps)) if label is None else label
    for k, (layer, (data, when)) in enumerate(zip(layers, shown, strict=True)):
        at = "" if times[k] is None else f", {written([times[k]])[0]}"
        panels = [
            (data, f"Data{when}", label, scale),
            (layer["mean"], f"Predicted mean{at}", label, scale),
            (layer["sd"], "Its uncertainty", label_of(layer["sd"], "standard deviation"), spread),
        ]
        for ax, (field, title, text, own) in zip(axes[3 * k :], panels, strict=False):
            plot_map(field, ax=ax, title=title, label=text, coastlines=coastlines, **own)
    return with_note(figure, note)


def with_note(figure: Figure, note: str) -> Figure:
    """Write a note above a figure's maps, and make room for it."""
    if lines := textwrap.wrap(note, int(10 * figure.get_figwidth())):
        figure.set_figheight(figure.get_figheight() + 0.2 + 0.25 * len(lines))
        figure.suptitle("\n".join(lines), parse_math=False)
    return figure

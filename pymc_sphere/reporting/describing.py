"""The sections that describe a fit: its data, its model and its predictions."""

import inspect
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.models.fit import Fit
from pymc_sphere.models.mle import MLEFit
from pymc_sphere.plots.azimuthal import suitable_projection
from pymc_sphere.plots.maps import plot_map
from pymc_sphere.reporting.blocks import Picture, Section, Table, cell
from pymc_sphere.sphere.longitudes import meridians

# Predictions are mapped at about this many points.
_MAP_POINTS = 5000
_MEANINGS = {
    "alpha": "how fast σ falls from level to level",
    "beta": "a coefficient of the mean",
    "eta": "a coefficient of the variance profile",
    "kappa": "smoothness",
    "length_scale": "range of correlation, in sphere radii",
    "nu": "degrees of freedom: fewer mean heavier tails",
    "sigma": "scale of the field",
    "tau": "standard deviation of the noise",
}


def field_name(field: xr.DataArray) -> str:
    """Return what the field is called."""
    return str(field.name or field.attrs.get("long_name") or "the field")


def with_units(value: Any, field: xr.DataArray) -> str:
    """Write a quantity in the field's units."""
    return f"{cell(float(value))} {field.attrs.get('units', '')}".strip()


def _first(fit: Fit | MLEFit, array: Any) -> tuple[Any, str]:
    """Pick the first replicate that the fit used, and say which that is."""
    if (times := fit._data.times) is None:
        return array, ""
    label = str(pd.Index(times)[0]).removesuffix(" 00:00:00")
    position = int(np.argmax(array["time"].to_numpy() == times[0]))
    return array.isel(time=position), f", at time {label}, the first of {len(times)}"


def data_section(fit: Fit | MLEFit, coastlines: bool) -> Section:
    """Count the data, and map them."""
    field, values = fit.field, fit._data.values
    used = values[~np.isnan(values)]
    times = f" at {len(values):,} times" if len(values) > 1 else ""
    finding = (
        f"{used.size:,} values of {field_name(field)}, from {values.shape[1]:,} sites{times}. "
        f"Their mean is {with_units(used.mean(), field)}, and their standard deviation "
        f"{with_units(used.std(), field)}."
    )
    if used.size < field.size:
        finding += f" Another {field.size - used.size:,} were missing or left out."
    layer, when = _first(fit, field)
    ax = plot_map(layer, projection="auto", coastlines=coastlines)
    return Section("Data", finding, [Picture.of(ax.figure, f"The data{when}.")])


def _to_its_spread(row: pd.Series) -> pd.Series:
    """Write a posterior's figures down to the second digit of its sd."""
    size = np.abs(row).where(row != 0, 1)
    digits = np.floor(np.log10(size)) - np.floor(np.log10(max(row["sd"], 1e-9 * size["mean"]))) + 2
    texts = [f"{value:#.{max(int(count), 2)}g}" for value, count in zip(row, digits, strict=True)]
    return pd.Series([text.removesuffix(".") for text in texts], row.index)


def model_section(fit: Fit | MLEFit) -> Section:
    """Describe the model, and tabulate its parameters."""
    model, table = fit.model, fit.summary()
    about = (inspect.getdoc(type(model)) or "").partition("\n")[0]
    described = model._describe() | {"profile": repr(model.profile)}
    name = described.pop("class")
    described["priors"] = described["priors"] or "default"
    options = {
        key: "none" if value in (None, ()) else str(value) for key, value in described.items()
    }
    if isinstance(fit, Fit):
        draws = fit._parameter_draws
        interval = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        table = table[["mean", "sd"]].assign(**{"5%": interval[0], "95%": interval[1]})
        table = table.apply(_to_its_spread, axis=1) if len(table) else table
        how, caption = "sampling its posterior", "The parameters' posterior."
    else:
        how, caption = "maximum likelihood", "The parameters' estimates."
        table = table.map("{:.5g}".format)
    meaning = [_MEANINGS.get(row.partition("[")[0], "") for row in table.index]
    blocks: list[str | Table | Picture] = [
        f"{about} The data are a mean, plus that field, plus independent noise.",
        Table.of(
            pd.DataFrame({"value": options}).rename_axis("option"),
            f"The options of ps.{name}, with the automatic ones settled.",
        ),
        Table.of(table.assign(meaning=meaning).rename_axis("parameter"), caption),
    ]
    noise = with_units(np.median(fit._sets["tau"]), fit.field)
    finding = f"{name}, fitted by {how}. It puts the noise's standard deviation at {noise}."
    return Section("Model", finding, blocks)


def _map_points(fit: Fit | MLEFit, projection: str) -> dict[str, Any]:
    """Choose where to predict: a grid over the data, or their own sites if it needs covariates."""
    points = fit._data.points
    if points.covariates:
        points = points[:: -(-len(points) // _MAP_POINTS)]
        return {"lat": points.sites.lat, "lon": points.sites.lon, "covariates": points.covariates}
    lat, (east, gaps) = points.sites.lat, meridians(points.sites.lon)
    south, north = (
        -90 if projection == "south" else lat.min(),
        90 if projection == "north" else lat.max(),
    )
    # A narrow gap is no edge.
    west, width = east[0], 360 - gaps[0] * (gaps[0] > 45)
    if width == 360:
        south, north = -90 if south < -70 else south, 90 if north > 70 else north
    rows, columns = ((np.arange(count) + 0.5) / count for count in (50, _MAP_POINTS // 50))
    lon = west + max(width, 0.01) * columns
    return {"lat": south + max(north - south, 0.01) * rows, "lon": lon, "grid": True}


def prediction_section(fit: Fit | MLEFit, coastlines: bool, show: bool) -> Section:
    """Map the fitted field and its uncertainty."""
    projection = suitable_projection(fit._data.points.sites)
    where = _map_points(fit, projection)
    summary = fit.predict_summary(**where, noise=False, quantiles=[0.5], progressbar=show)
    maps, when = _first(fit, summary)
    globe = projection == "mollweide"
    figure, axes = plt.subplots(
        ncols=2,
        figsize=(11, 4 if globe else 5.5),
        layout="constrained",
        subplot_kw={"projection": "mollweide" if globe else None},
    )
    style: dict[str, Any] = {"projection": projection, "coastlines": coastlines}
    plot_map(maps["mean"], ax=axes[0], title="Predicted mean", **style)
    plot_map(maps["sd"], ax=axes[1], title="Its standard deviation", cmap="YlGnBu", **style)
    low, middle, high = (with_units(q, fit.field) for q in np.quantile(maps["sd"], [0, 0.5, 1]))
    finding = (
        f"The mapped field's standard deviation is typically {middle}, and ranges from {low} to "
        f"{high}."
    )
    caption = f"The field without its noise{when}. A new observation would vary by the noise too."
    return Section("Predictions", finding, [Picture.of(figure, caption)])

"""The sections that describe a fit: its data, its model and its predictions."""

import inspect
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sphere.data.observations import Observations
from pymc_sphere.data.targets import Every
from pymc_sphere.engine.options import expression
from pymc_sphere.fits import extrapolation
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.inference.binding import components_of
from pymc_sphere.models.model import Model
from pymc_sphere.plots.azimuthal import suitable_projection
from pymc_sphere.plots.maps import plot_map
from pymc_sphere.plots.series import plot_series
from pymc_sphere.plots.terms import map_panels, map_points, plot_terms
from pymc_sphere.reporting.blocks import Picture, Section, Table, cell

_LISTED = 20


def field_name(field: xr.DataArray) -> str:
    """Return what the field is called."""
    return str(field.name or field.attrs.get("long_name") or "the field")


def with_units(value: Any, field: xr.DataArray) -> str:
    """Write a quantity in the field's units."""
    units = str(field.attrs.get("units", ""))
    return cell(float(value)) if units in ("", "1") else f"{cell(float(value))} {units}"


def _written(times: np.ndarray) -> list[str]:
    return [
        f"{x:.10g}" if isinstance(x, float) else str(x).removesuffix(" 00:00:00")
        for x in pd.Index(times)
    ]


def _first_values(data: Observations, field: xr.DataArray) -> tuple[xr.DataArray, str]:
    """Pick what to map of data in time: the first time's, unless each has only a few."""
    assert data.rows.clock is not None
    times, sites = data.rows.column("time"), data.rows.sites
    start, end = _written(data.rows.clock.labels(np.array([times.min(), times.max()])))
    if (first := times == times.min()).sum() < len(data.rows.places[0]) / 4:
        first[:], when = True, f", at all times from {start} to {end}"
    else:
        when = f", at the first time, {start}. The last is {end}"
        if "site" not in field.dims:
            return field.isel(time=data.positions[first][0] // field[0].size), when
    coords = {"lat": ("site", sites.lat[first]), "lon": ("site", sites.lon[first])}
    return xr.DataArray(data.values[0, first], coords, "site", field.name, field.attrs), when


def _first(fit: Fit | MLEFit, array: Any) -> tuple[Any, str]:
    """Pick the first replicate that the fit used, and say which that is."""
    if (times := fit.state.data.times) is None:
        return array, ""
    label = _written(times)[0]
    position = int(np.argmax(array["time"].to_numpy() == times[0]))
    return array.isel(time=position), f", at time {label}, the first of {len(times)}"


def data_section(fit: Fit | MLEFit, coastlines: bool) -> Section:
    """Count the data, and map them."""
    field, values = fit.field, fit.state.data.values
    used = values[~np.isnan(values)]
    points = fit.state.data.rows
    count, sites = values.shape
    if points.clock:
        count, sites = len(np.unique(points.column("time"))), len(points.places[0])
    times = f" at {count:,} times" if count > 1 else ""
    finding = (
        f"{used.size:,} values of {field_name(field)}, from {sites:,} sites{times}. "
        f"Their mean is {with_units(used.mean(), field)}, and their standard deviation "
        f"{with_units(used.std(), field)}."
    )
    if used.size < field.size:
        finding += f" Another {field.size - used.size:,} were missing or left out."
    layer, when = _first_values(fit.state.data, field) if points.clock else _first(fit, field)
    ax = plot_map(layer, projection="auto", coastlines=coastlines)
    return Section("Data", finding, [Picture.of(ax.figure, f"The data{when}.")])


def _to_its_spread(row: pd.Series) -> pd.Series:
    """Write a posterior's figures down to the second digit of its sd."""
    size = np.abs(row).where(row != 0, 1)
    digits = np.floor(np.log10(size)) - np.floor(np.log10(max(row["sd"], 1e-9 * size["mean"]))) + 2
    texts = [f"{value:#.{max(int(count), 2)}g}" for value, count in zip(row, digits, strict=True)]
    return pd.Series([text.removesuffix(".") for text in texts], row.index)


def _options(owner: Any) -> dict[str, str]:
    """Write out a term's options, or a model's own."""
    values = {x.name: getattr(owner, x.name) for x in fields(owner) if x.repr and x.name != "name"}
    texts = {k: v if isinstance(v, str) else expression(v) for k, v in values.items()}
    texts = {key: "none" if text in ("None", "()") else text for key, text in texts.items()}
    return texts | ({} if owner.priors else {"priors": "default"})


def _summary_line(kind: type) -> str:
    """Return the first line of a class's own docstring. A dataclass puts its signature there."""
    line = inspect.cleandoc(kind.__doc__ or "").partition("\n")[0]
    own = line and not line.startswith(kind.__name__ + "(")
    return line if own else f"A field of the kind {kind.__name__}."


def model_section(fit: Fit | MLEFit) -> Section:
    """Describe the model, and tabulate its parameters."""
    table, terms = fit.summary(), components_of(fit.model)
    kinds = [type(part.term) for part in terms.values()]
    about = list(map(_summary_line, kinds))
    if len(terms) > 1:
        about = [
            f"The term {name}: {text[:1].lower()}{text[1:]}"
            for name, text in zip(terms, about, strict=True)
        ]
    name, that = (
        " + ".join(kind.__name__ for kind in kinds),
        "those fields" if len(terms) > 1 else "that field",
    )
    options = _options(fit.model)
    if isinstance(fit.model, Model):
        for part in terms.values():
            own = _options(part.term).items()
            options |= {
                part.prefix + k: v
                for k, v in own
                if k not in ("mean_degree", "covariates", "trend", "season")
            }
    if isinstance(fit, Fit):
        draws = fit.state.parameter_draws
        interval = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        table = table[["mean", "sd"]].assign(**{"5%": interval[0], "95%": interval[1]})
        table = table.apply(_to_its_spread, axis=1) if len(table) else table
        how, caption = "sampling its posterior", "The parameters' posterior."
    else:
        how, caption = "maximum likelihood", "The parameters' estimates."
        table = table.map("{:.5g}".format)
    source = fit.state.model.source
    meanings = {part.prefix + k: v for part in terms.values() for k, v in part.meanings.items()}
    meanings |= {"beta": "a coefficient of the mean", **source.wording.meanings}
    meaning = [meanings.get(row.partition("[")[0], "") for row in table.index]
    blocks: list[str | Table | Picture] = [
        f"{' '.join(about)} {source.wording.story.format(f'a mean, plus {that}')}",
        f"In Python, the model is {fit.model!r}.",
        Table.of(
            pd.DataFrame({"value": options}).rename_axis("option"),
            "The model's options, with the automatic ones settled.",
        ),
        Table.of(table.assign(meaning=meaning).rename_axis("parameter"), caption),
    ]
    if accuracy := fit.state.accuracy:
        sentences = [fit.plan.prediction.replace("It", "Prediction", 1), str(fit.plan.measured)]
        blocks.insert(2, " ".join([*sentences, *accuracy.problems]))
    finding = f"{name}, fitted by {how}."
    if fit.state.plan.sampled:
        finding += f" Its family is {source.wording.name.replace('_', ' ')}."
    else:
        noise = np.median(fit.state.sets["tau"])
        size = cell(noise) if source.wording.link else with_units(noise, fit.field)
        known = source.column or (source.default and f"{source.default:g}")
        finding += f" It puts {meanings['tau']} at {size}"
        finding += f", beyond the known {known}." if known else "."
    return Section("Model", finding, blocks)


def _scale(maps: xr.DataArray) -> dict[str, float]:
    """Return one colour scale for several times."""
    low, high = float(maps.min()), float(maps.max())
    low, high = (-max(-low, high), max(-low, high)) if low < 0 < high else (low, high)
    return {"vmin": low, "vmax": high}


def prediction_section(fit: Fit | MLEFit, coastlines: bool, show: bool) -> Section:
    """Map the fitted field and its uncertainty."""
    projection = suitable_projection(fit.state.data.rows.sites)
    where = map_points(fit, projection)
    clock, times, titles = fit.state.data.rows.clock, None, [""]
    if clock:
        known = np.unique(fit.state.data.rows.column("time"))
        labels = clock.labels(np.unique(known[[0, len(known) // 2, -1]]))
        times, titles = Every(labels), [f", {label}" for label in _written(labels)]
    with extrapolation.collected() as cautions:
        summary = fit.predict_summary(
            **where, time=times, noise=False, quantiles=[0.5], progressbar=show
        )
    maps, when = _first(fit, summary)
    figure, axes = map_panels(2 * len(titles), projection)
    style: dict[str, Any] = {"projection": projection, "coastlines": coastlines}
    for k, title in enumerate(titles):
        own = maps.isel(time=k, missing_dims="ignore")
        mean, sd = (_scale(maps[name]) | style if clock else style for name in ("mean", "sd"))
        plot_map(own["mean"], ax=axes[2 * k], title=f"Predicted mean{title}", **mean)
        plot_map(own["sd"], ax=axes[2 * k + 1], title="Its standard deviation", cmap="YlGnBu", **sd)
    low, middle, high = (with_units(q, maps["sd"]) for q in np.quantile(maps["sd"], [0, 0.5, 1]))
    finding = (
        f"The mapped field's standard deviation is typically {middle}, and ranges from {low} to "
        f"{high}."
    )
    wording = fit.state.model.source.wording
    caption = f"{wording.expectation}{when}. A new observation would vary by the noise too."
    pictures: list[str | Table | Picture] = [Picture.of(figure, caption), *cautions]
    if clock:
        caption = "The prediction through time at a few sites, and a forecast beyond the data."
        pictures.append(Picture.of(plot_series(fit, progressbar=show), caption))
    if len(fit.state.model.names) > 1:
        figure = plot_terms(fit, coastlines=coastlines, progressbar=show)
        whole = wording.link or "mean"
        pictures.append(
            Picture.of(figure, f"The parts that add up to the predicted {whole}{when}{titles[0]}.")
        )
    for name in fit.state.model.profiled:
        g = fit.predict_profile(**where, term=name, quantiles=[0.5])["quantiles"][0]
        ax = plot_map(g, title=f"How the variation of {name} changes", cmap="magma_r", **style)
        pictures.append(
            Picture.of(ax.figure, f"The median of g, which multiplies the term {name}.")
        )
    return Section("Predictions", finding, pictures)


def outlier_sections(fit: Fit | MLEFit, coastlines: bool) -> list[Section]:
    """Map and list what t noise takes for outliers. Other families have no such section."""
    if not (isinstance(fit, Fit) and fit.state.model.source.mixing):
        return []
    table = fit.outliers()
    finding = (
        f"The fit takes {len(table):,} of the {int(np.sum(~np.isnan(fit.state.data.values))):,} "
        "values for outliers: their noise probably has over ten times the usual variance."
    )
    if table.empty:
        return [Section("Outliers", finding, [finding])]
    coords = {name: ("site", table[name].to_numpy()) for name in ("lat", "lon")}
    chance = xr.DataArray(table["probability"].to_numpy(), coords, "site", "probability")
    projection = suitable_projection(fit.state.data.rows.sites)
    style: dict[str, Any] = {"vmin": 0, "vmax": 1, "cmap": "Reds", "coastlines": coastlines}
    ax = plot_map(chance, projection=projection, title="Outliers", **style)
    blocks: list[str | Table | Picture] = [
        Picture.of(ax.figure, "Each outlier, with its probability of being one."),
        Table.of(table.head(_LISTED), "The likeliest. The weight multiplies the noise's variance."),
    ]
    return [Section("Outliers", finding, blocks)]

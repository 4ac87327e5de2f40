"""The sections that describe a fit: its data, its model and its predictions."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere._display import Block, Folded, Table, cell, listed
from pymc_sphere.data.clock import written
from pymc_sphere.data.convention import sites_of
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.new_groups import new_variance
from pymc_sphere.engine.options import rasters_of
from pymc_sphere.fits import description, extrapolation
from pymc_sphere.fits.effects import effect_names, typical
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.plots.effects import plot_effects
from pymc_sphere.plots.fits import Mapped, data_at, plot_fit, predicted_maps
from pymc_sphere.plots.maps import plot_map, view_of
from pymc_sphere.plots.series import plot_series
from pymc_sphere.plots.terms import plot_terms, sketched
from pymc_sphere.plots.views import View
from pymc_sphere.reporting.blocks import Picture, Section
from pymc_sphere.solvers.regression import count_of, one_set
from pymc_sphere.sphere.sites import Array

_LISTED = 20
# The map rests mostly on the prior where the data leave more than this share of its variance.
_MOSTLY = 0.5
# The prior's variance is averaged over about this many sets of parameters.
_SETS = 25
# The width of a map that stands alone, in inches.
_ALONE = 5.5


def with_units(value: Any, field: xr.DataArray) -> str:
    """Write a quantity in the field's units."""
    units = str(field.attrs.get("units", ""))
    text = value if isinstance(value, str) else cell(float(value))
    return text if units in ("", "1") else f"{text} {units}"


def _map(values: xr.DataArray, caption: str, **style: Any) -> Picture:
    figure, (ax,) = view_of(values, "auto").figure(1, 1, _ALONE)
    plot_map(values, ax=ax, **style)
    return Picture.of(figure, caption)


def data_section(fit: Fit | MLEFit, coastlines: bool) -> Section:
    """Count the data, and map them."""
    field, data = fit.field, fit.state.data
    used = data.values[~np.isnan(data.values)]
    finding = (
        f"There are {description.data_in_words(fit.state, field)}. "
        f"Their mean is {with_units(used.mean(), field)}, and their standard deviation "
        f"{with_units(used.std(), field)}."
    )
    if used.size < field.size:
        finding += f" Another {field.size - used.size:,} were missing or left out."
    first = None if data.times is None else data.times[0]
    if clock := data.rows.clock:
        first, last = clock.labels(np.sort(data.rows.column("time"))[[0, -1]])
        finding += " They run from {} to {}.".format(*written([first, last]))
    layer, when = data_at(fit, first)
    return Section("Data", finding, [_map(layer, f"The data{when}.", coastlines=coastlines)])


def model_section(fit: Fit | MLEFit) -> Section:
    """Describe the model, and tabulate its estimates."""
    accuracy, state = fit.state.accuracy, fit.state
    blocks: list[Block | Picture] = [*description.model_blocks(state, fit.summary())]
    if accuracy:
        sentences = [fit.plan.prediction.replace("It", "Prediction", 1), str(fit.plan.measured)]
        blocks.insert(2, " ".join([*sentences, *accuracy.problems]))
    story, source = str(blocks[0]).partition(". ")[0], state.model.source
    how = "maximum likelihood"
    if isinstance(fit, Fit):
        how = "the Laplace method" if fit.state.quality else "sampling its posterior"
    finding = f"{story}. The model was fitted by {how}."
    if not state.plan.sampled:
        noise = state.sets["tau"]
        size = description.to_digits(noise.mean(), noise.std(ddof=min(1, len(noise) - 1)))
        size = size if source.wording.link else with_units(size, fit.field)
        size += " where noise_formula adds nothing" * bool(source.noise)
        known = source.column or (source.default and f"{source.default:g}")
        finding += f" It puts {source.wording.meanings['tau']} at {size}"
        finding += f", beyond the known {known}." if known else "."
    return Section("Model", finding, blocks)


def _prior_variance(fit: Fit | MLEFit, mapped: Mapped, like: xr.DataArray) -> Array:
    """Return the variance that the terms have at each cell of a map, before any data."""
    model, sets = fit.state.model, fit.state.sets
    picks = [one_set(sets, k) for k in range(0, count_of(sets), -(-count_of(sets) // _SETS))]
    return mapped.at_cells(
        fit, like, lambda rows: np.mean([model.variance(x, rows) for x in picks], 0)
    )


def prior_share(fit: Fit | MLEFit, mapped: Mapped, maps: xr.Dataset, show: bool) -> xr.DataArray:
    """Return the share of the prior's variance that the data leave, at the first of the maps."""
    model = fit.state.model
    if model.source.wording.link:
        time = maps["time"].to_numpy()[:1] if "time" in maps.dims else None
        maps = predicted_maps(sketched(fit), mapped, time, show, [MEAN, *model.names])
    sd = maps["sd"].isel(time=0, missing_dims="ignore")
    variance = sd**2
    if model.mean.groups:
        # No data could tell of a new group's effect, so it says nothing of where they are lacking.
        of_groups = partial(new_variance, model, sketched(fit).state.sets)
        variance = variance - mapped.at_cells(fit, sd, of_groups)
    return (variance / _prior_variance(fit, mapped, sd)).clip(0, 1)


def _details(fit: Fit | MLEFit, mapped: Mapped, coastlines: bool, show: bool) -> list[Picture]:
    """Map each term of a sum, and each variance profile."""
    model, pictures = fit.state.model, []
    if len(model.names) > 1:
        # A constant has its value in the table, and would make a blank map.
        varies = len(model.mean.terms) > 1 + len(model.mean.design.labels) or rasters_of(
            model.options
        )
        terms = [MEAN, *model.names] if varies else model.names
        figure = plot_terms(fit, terms=terms, coastlines=coastlines, progressbar=show)
        whole = model.source.wording.link or "field"
        pictures.append(
            Picture.of(
                figure,
                f"The parts of the predicted {whole}"
                + ("." if varies else ", apart from the mean."),
            )
        )
    for name in model.profiled:
        g = fit.predict_profile(**mapped.where, term=name, quantiles=[0.5])["quantiles"][0]
        style = {
            "label": "relative standard deviation",
            "cmap": "magma_r",
            "coastlines": coastlines,
        }
        pictures.append(_map(g, f'Where the term "{name}" varies more, and where less.', **style))
    return pictures


def _above_zero(fit: Fit | MLEFit, mapped: Mapped, maps: xr.Dataset, coastlines: bool) -> Picture:
    """Map the probability of a value above zero, at the first time, for a typical exposure."""
    model, first = fit.state.model, maps["time"].to_numpy()[0] if "time" in maps.dims else None
    held = {name: typical(model.rows.covariates[name]) for name in model.source.columns}
    where = dict[str, Any](mapped.where)
    where["covariates"] = (where["covariates"] or {}) | held or None
    with extrapolation.collected():
        time = first if model.rows.clock else None
        found = fit.predict_summary(
            **where, time=time, quantiles=[0.5], thresholds=0, progressbar=False
        )
    chance = found["exceedance"].isel(threshold=0, time=0, missing_dims="ignore")
    caption = "The probability of a value above zero" + ", at the first time" * (first is not None)
    return _map(chance, f"{caption}.", label="probability", vmin=0, vmax=1, coastlines=coastlines)


def effect_sections(fit: Fit | MLEFit) -> list[Section]:
    """Plot each covariate's effect. A mean without any has no such section."""
    if not (names := effect_names(fit.state.model)):
        return []
    effects = {name: fit.effect(name, quantiles=[0.025, 0.975])["quantiles"] for name in names}
    clear = [name for name, (low, high) in effects.items() if np.any(low * high > 0)]
    finding = f"The mean changes clearly with {listed(clear)}." if clear else ""
    if unclear := [name for name in names if name not in clear]:
        finding += f" The data show no clear effect of {listed(unclear)}."
    caption = (
        "Each covariate's effect on the mean, from its average over the data, with a 90% band. "
        "Ticks show where the data lie."
    )
    return [Section("Effects", finding.strip(), [Picture.of(plot_effects(fit), caption)])]


def prediction_section(fit: Fit | MLEFit, coastlines: bool, show: bool) -> Section:
    """Map the fitted field, its uncertainty, and where it rests on the prior."""
    mapped, clock, times = Mapped.of(fit), fit.state.data.rows.clock, None
    if clock:
        known = np.unique(fit.state.data.rows.column("time"))
        times = clock.labels(np.unique(known[[0, len(known) // 2, -1]]))
    with extrapolation.collected() as cautions:
        maps = predicted_maps(fit, mapped, times, show)
    with extrapolation.collected():
        share, details = (
            prior_share(fit, mapped, maps, show),
            _details(fit, mapped, coastlines, show),
        )
    area = np.cos(np.radians(sites_of(share).lat))
    shares = share.to_numpy().ravel()
    unknown = np.average(shares > _MOSTLY, weights=area * ~np.isnan(shares))
    low, middle, high = (with_units(q, maps["sd"]) for q in np.nanquantile(maps["sd"], [0, 0.5, 1]))
    rests = "Nowhere does it rest" if unknown < 0.005 else f"In {unknown:.0%} of its area it rests"
    finding = (
        f"The mapped field's standard deviation is typically {middle}, and ranges from {low} to "
        f"{high}. {rests} more on the prior than on the data. {mapped.note}"
    ).strip()
    expectation = fit.state.model.source.wording.expectation
    caption = f"{expectation}, beside the data. A new observation would vary by the noise too."
    figure = plot_fit(fit, maps, mapped.note, coastlines=coastlines)
    blocks: list[Block | Picture] = [Picture.of(figure, caption), *cautions]
    caption = (
        "Where the map rests on the prior" + ", at the first time" * ("time" in maps.dims) + ". "
        "At 0 the data fix the field. At 1 they say nothing of it, and the map shows only the "
        "model's mean."
    )
    label = "share of the prior's variance that the data leave"
    blocks.append(
        _map(share, caption, label=label, cmap="Oranges", vmin=0, vmax=1, coastlines=coastlines)
    )
    if fit.state.model.source.has_zeros and not fit.state.model.source.discrete:
        blocks.append(_above_zero(fit, mapped, maps, coastlines))
    if clock:
        caption = "The prediction through time at a few sites, and a forecast beyond the data."
        blocks.append(Picture.of(plot_series(fit, progressbar=show), caption))
    if details:
        blocks.append(Folded("The model's parts, mapped", details))
    return Section("Predictions", finding, blocks)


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
    figure, (ax,) = View.of(fit.state.data.rows.sites).figure(1, 1, _ALONE)
    plot_map(chance, ax=ax, vmin=0, vmax=1, cmap="Reds", coastlines=coastlines)
    blocks: list[Block | Picture] = [
        Picture.of(figure, "Each outlier, with its probability of being one."),
        Table.of(table.head(_LISTED), "The likeliest. The weight multiplies the noise's variance."),
    ]
    return [Section("Outliers", finding, blocks)]

"""The list of checks: those built in, and the user's own functions of a field."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere.data.observations import Observations
from pymc_sphere.diagnostics.predictive import (
    bands,
    counts,
    covariates,
    latitude,
    places,
    residuals,
    spectral,
    tails,
    temporal,
    variograms,
)
from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import Batch, Discrepancy, UnsupportedError
from pymc_sphere.diagnostics.predictive.expansion import Expansion
from pymc_sphere.diagnostics.predictive.panel import Panel
from pymc_sphere.fits.state import State
from pymc_sphere.sphere.sites import Array

#: Each built-in check's name and title, in the order of the results.
TITLES = {
    "tails": "Tail weight",
    "tails_by_level": "Tail weight by needlet level",
    "variance_by_latitude": "Variance by latitude",
    "roughness_by_latitude": "Roughness by latitude",
    "spectrum": "Power spectrum",
    "variogram": "Variogram",
    "directional_variogram": "East-west against north-south",
    "cross_variogram": "Axial cross-variogram",
    "asymmetry": "Axial asymmetry",
    "isotropy": "Isotropy",
}
#: Checks that give way to a user's own of the same name. The mean's runs only if it could fail.
OPTIONAL = {
    "roughness_by_place": "Roughness by place",
    "skewness": "Skewness",
    "zeros": "Zeros",
    "dispersion": "Dispersion",
    "short_range": "Short-range dependence",
    "time": "Dependence in time",
    "mean": "Mean",
}


def title_of(name: str) -> str:
    """Return a check's heading. A user's own has its name."""
    return (TITLES | OPTIONAL).get(name) or re.sub("^covariate ", "Residuals against ", name)


Function = Callable[[xr.DataArray], Any]


def built_in(
    design: Design, expansion: Expansion, state: State | None = None, panel: Panel | None = None
) -> dict[str, Discrepancy | str]:
    """Prepare every built-in discrepancy, or say why the data cannot support it.

    The optional ones need a fit's `state` and its `panel`.
    """
    pairs, cells = variograms.find_pairs(design), bands.Bands(design)
    makers: dict[str, Callable[[], Discrepancy]] = {
        "tails": lambda: tails.overall(design),
        "tails_by_level": lambda: spectral.tails_by_level(design, expansion),
        "variance_by_latitude": lambda: latitude.variance(design),
        "roughness_by_latitude": lambda: latitude.roughness(design, pairs),
        "spectrum": lambda: spectral.spectrum(design, expansion),
        "variogram": lambda: variograms.variogram(pairs),
        "directional_variogram": lambda: variograms.directional_variogram(pairs),
        "cross_variogram": lambda: bands.cross_variogram(cells),
        "asymmetry": lambda: bands.asymmetry(cells),
        "isotropy": lambda: spectral.isotropy(design, expansion),
    }
    if state is not None and panel is not None:
        makers["roughness_by_place"] = lambda: places.roughness(design, pairs)
        makers["skewness"] = lambda: tails.skewness(design)
        if state.model.source.has_zeros:
            makers["zeros"] = lambda: counts.zeros(state)
        if state.model.source.discrete:
            makers["dispersion"] = lambda: counts.dispersion(state)
        if not state.plan.sampled:
            makers["short_range"] = lambda: residuals.short_range(design, state, panel)
        if (times := panel.times) is not None:
            makers["time"] = lambda: temporal.time_dependence(design, times, panel.clock.units)
        for name in covariates.worth_checking(state.model):
            makers[f"covariate {name}"] = partial(covariates.against, state.model, name)
    prepared: dict[str, Discrepancy | str] = {}
    for name, make in makers.items():
        try:
            prepared[name] = make()
        except UnsupportedError as reason:
            prepared[name] = str(reason)
    return prepared


def named(functions: Any) -> dict[str, Function]:
    """Check a user's discrepancies."""
    functions = {} if functions is None else functions
    if not isinstance(functions, Mapping) or not all(
        isinstance(name, str) and callable(function) for name, function in functions.items()
    ):
        raise TypeError(
            "discrepancies must map names to functions of a field, as in "
            "{'maximum': lambda field: field.max()}."
        )
    if taken := [name for name in functions if name in TITLES]:
        raise ValueError(f"The built-in checks always run, and use {taken}. Choose other names.")
    return dict(functions)


class Fields:
    """Turns a data set (replicate, site) back into a field like the user's, with the same gaps."""

    def __init__(self, field: xr.DataArray, data: Observations) -> None:
        self._field, self._cells, self._present = field, data.cells(field), ~np.isnan(data.values)

    def __call__(self, values: Array) -> xr.DataArray:
        """Return a new field, which a user's function is free to change."""
        flat = np.full(self._field.size, np.nan)
        flat[self._cells] = values[self._present]
        return self._field.copy(data=flat.reshape(self._field.shape))


def from_function(name: str, function: Function, fields: Fields, data: Array) -> Discrepancy | str:
    """Wrap a user's function. Entries that are NaN for the data, as in a gap, are left out."""

    def call(values: Array) -> tuple[Any, Array]:
        result = function(fields(values))
        with suppress(TypeError, ValueError):
            if (array := np.asarray(result)).dtype.kind in "biuf" and array.size:
                return result, array.astype(float)
        raise TypeError(
            f"The discrepancy {name!r} must return a number or an array of numbers; got "
            f"{type(result).__name__}."
        )

    result, observed = call(data)
    if not (kept := ~np.isnan(observed).ravel()).any():
        return "It is NaN for the data. If they have gaps, use a function that skips NaN."

    def one(values: Array) -> Array:
        if (array := call(values)[1]).shape != observed.shape:
            raise ValueError(
                f"The discrepancy {name!r} has the shape {observed.shape} for the data, but "
                f"{array.shape} for a simulation. Give it a fixed shape, as with fixed bins."
            )
        return array.ravel()[kept]

    def measure(batch: Batch) -> Array:
        return np.array([one(values) for values in batch.observed])

    scalar = Discrepancy(
        measure=measure,
        quantity="Value",
        high="It is higher in the data{} than in the model.",
        low="It is lower in the data{} than in the model.",
    )
    if observed.ndim == 0:
        return scalar
    axis, labels = "entry", np.arange(observed.size)
    if isinstance(result, xr.DataArray) and result.ndim == 1:
        axis, labels = str(result.dims[0]), result[result.dims[0]].to_numpy()
    labels = labels[kept] if labels.dtype.kind in "iuf" else np.array(_texts(labels[kept]))
    places = [f" at {axis} {text}" for text in _texts(labels)]
    return replace(scalar, axis=axis, labels=labels, places=places)


def _texts(labels: np.ndarray) -> list[str]:
    if labels.dtype.kind == "M":
        return list(np.datetime_as_string(labels, unit="auto"))
    return [f"{label:g}" if isinstance(label, np.floating) else str(label) for label in labels]

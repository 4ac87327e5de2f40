"""What one covariate adds to the mean, while the others are held."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere.data.covariates import as_text
from pymc_sphere.data.messages import listing
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.bound import BoundModel
from pymc_sphere.engine.hurdle import PARTS
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.fits.state import State
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array, Sites, as_floats

# A curve has this many points, and its average is taken over about so many of the data.
_POINTS, _AVERAGED = 101, 2000


def typical(values: NDArray) -> Any:
    """Return a median of numbers, or the commonest label."""
    if values.dtype.kind == "f":
        return float(np.quantile(values, 0.5, method="lower"))
    return pd.Series(values).mode()[0]


def _names(model: BoundModel) -> list[str]:
    read = [name for term in model.mean.design.formula.terms for name in term.names]
    return [*read, *(["time"] if model.mean.timing.terms else [])]


def effect_names(model: BoundModel) -> list[str]:
    """Name the coordinates that have an effect in the mean, of either part if there are two."""
    return list(dict.fromkeys(name for part in model.parts.values() for name in _names(part)))


def fitted_values(model: BoundModel, name: str) -> NDArray:
    """Return a covariate, or the latitude or longitude, at the data's rows."""
    rows = model.rows
    return rows.covariates[name] if name in rows.covariates else getattr(rows.sites, name)


def _rows(model: BoundModel, name: str, values: NDArray, held: Mapping[str, Any]) -> Rows:
    """List points that differ only in one coordinate."""
    columns = {
        k: np.full(len(values), x, object if isinstance(x, str) else float) for k, x in held.items()
    }
    columns[name] = values
    sites = Sites(columns["lat"], columns["lon"])
    return Rows(sites, {k: columns[k] for k in model.rows.covariates}, model.rows.clock)


def _grid(model: BoundModel, name: str, values: Any) -> NDArray:
    """Return the values to show: the given ones, or else each category, or an even range."""
    fitted, clock = fitted_values(model, name), model.rows.clock
    if values is None and name in model.categorical:
        return np.unique(fitted)
    if values is None:
        count = _POINTS if name != "time" else 5 * _POINTS
        return np.linspace(fitted.min(), fitted.max(), count)
    if clock and name == "time":
        return np.ravel(clock.numbers(values))
    if fitted.dtype.kind != "f":
        return np.array([as_text(x) for x in np.ravel(values).tolist()], object)
    if not np.isfinite(numbers := np.ravel(as_floats(values, "values"))).all():
        raise ValueError("values must be finite.")
    return numbers


def _of_part(
    model: BoundModel, sets: Parameters, factor: Array, name: str, rows: Rows, among: Rows
) -> Mixture:
    """Return the mean at some rows less its average `among` others, plus any group's effect."""
    mean = model.mean
    contrast = mean.shared(rows) - mean.shared(among).mean(axis=0)
    columns = np.pad(contrast, [(0, 0), (0, sets["beta"].shape[1] - contrast.shape[1])])
    means, variances = np.zeros((2, len(sets["beta"]), len(rows)))
    positions = mean.split(np.arange(columns.shape[1]))
    # The groups' effects are about zero as they are. Those of other kinds of group are left out.
    for stem, groups in mean.groups.items():
        if name in groups.levels.names:
            matrix, new = groups.sparse(rows), groups.levels.codes(rows) < 0
            variances += np.outer(sets[f"{stem}_sd"], new * groups.multiplier(rows)) ** 2
            if stem in mean.sparse:
                means += (matrix @ sets[f"{stem}_effect"].T).T
            else:
                columns[:, positions[f"{stem}_effect"]] = matrix.toarray()
    means, variances = (
        means + sets["beta"] @ columns.T,
        variances + np.square(columns @ factor).sum(1),
    )
    return Mixture(means[:, None], variances[:, None])


def effect(
    state: State, name: str, values: Any, covariates: Mapping[str, Any] | None, levels: list[float]
) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return what `FittedModel.effect` does, and the held covariates that it depends on."""
    model = state.model
    if name not in (names := effect_names(model)):
        raise ValueError(
            f"The mean has no effect of {name!r}. "
            + (f"It has those of {listing(names)}." if names else "It has no covariates.")
        )
    held = {k: typical(fitted_values(model, k)) for k in ("lat", "lon", *model.rows.covariates)}
    if unknown := sorted(set(covariates or ()) - set(held)):
        raise ValueError(f"covariates has {unknown}, but the model reads only {list(held)}.")
    held |= {key: _grid(model, key, [x])[0] for key, x in (covariates or {}).items()}
    grid, fitted = _grid(model, name, values), np.sort(fitted_values(model, name))
    rows = _rows(model, name, grid, held)
    if model.lookups.undefined(rows):
        raise ValueError(f"The formula is not finite at some of these values of {name!r}.")
    among = _rows(model, name, fitted[:: 1 + len(fitted) // _AVERAGED], held)
    tables = [
        _of_part(part, sets, factor, name, rows, among).summarize(levels)[:, 0]
        for part, (sets, factor) in zip(model.parts.values(), state.mean_sets, strict=True)
    ]
    labels = model.rows.clock.labels(grid) if name == "time" and model.rows.clock else grid
    table, dims = np.stack(tables, axis=1), ("part", name)
    found = xr.Dataset(
        {
            "mean": (dims, table[0]),
            "sd": (dims, table[1]),
            "quantiles": (("quantile", *dims), table[2:]),
        },
        {"part": list(PARTS[: len(tables)]), name: labels, "quantile": levels},
    )
    terms = (
        x
        for part in model.parts.values()
        for x in part.mean.design.formula.terms
        if name in x.names
    )
    others = {key: held[key] for term in terms for key in term.names if key != name}
    return found if len(tables) > 1 else found.isel(part=0, drop=True), others

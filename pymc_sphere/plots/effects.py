"""The effect of each covariate on a fit's mean, with its band."""

import textwrap
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_sphere import _checks
from pymc_sphere.data.clock import written
from pymc_sphere.fits.effects import effect_names, fitted_values
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.plots.maps import label_of

# Beyond this many categories, they are ranked by their effect, and not named.
_NAMED = 25
_COLUMNS, _RUG = 3, 400
_PARTS = {"presence": "log odds of presence", "amount": "logarithm of the positive values"}


def _curve(ax: Axes, effect: xr.Dataset, name: str, fitted: np.ndarray) -> None:
    """Draw a band and a line, over ticks that show where the data are."""
    along = effect[name].to_numpy()
    ax.fill_between(along, *effect["quantiles"].values, alpha=0.25, linewidth=0)
    ax.plot(along, effect["mean"].values)
    ticks = np.sort(fitted)[np.linspace(0, len(fitted) - 1, min(len(fitted), _RUG)).astype(int)]
    style = {"color": "0.3", "alpha": 0.4, "transform": ax.get_xaxis_transform()}
    ax.plot(ticks, np.full(len(ticks), 0.02), "|", **style)  # type: ignore[arg-type]
    ax.set_xlabel(label_of(effect[name], name), parse_math=False)
    if along.dtype.kind == "M":
        ax.tick_params(axis="x", labelrotation=45)


def _categories(ax: Axes, effect: xr.Dataset, name: str) -> None:
    count = effect.sizes[name]
    if ranked := count > _NAMED:
        effect = effect.sortby("mean")
    ax.vlines(range(count), *effect["quantiles"].values, alpha=0.25 if ranked else 1)
    ax.plot(effect["mean"].values, "o", markersize=1.5 if ranked else 5)
    if not ranked:
        labels = written(effect[name].to_numpy())
        ax.set_xticks(
            range(count), labels, parse_math=False, rotation=90 * (sum(map(len, labels)) > 30)
        )
    ax.set_xlabel(f"{name}, ranked by its effect" if ranked else name, parse_math=False)


def plot_effects(fit: Fit | MLEFit, *, names: Sequence[str] | None = None) -> Figure:
    """Plot each covariate's effect, as `fit.effect` gives it, with a 90% band.

    Ticks along the foot of a curve show where the data lie.

    Parameters
    ----------
    fit : Fit or MLEFit
        The fitted model.
    names : sequence of str, optional
        The covariates to show. The default is all of the mean's.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> fit = ps.Matern(kappa=1.5, formula="s(lat)").fit_mle(ps.data.winds()[0, 2::4, ::8])
    >>> [ax.get_title() for ax in ps.plots.plot_effects(fit).axes]
    ['Effect of lat']
    """
    if not isinstance(fit, Fit | MLEFit):
        raise TypeError(f"fit must come from a model's fit or fit_mle; got {type(fit).__name__}.")
    model = fit.state.model
    if not (names := effect_names(model) if names is None else _checks.names(names, "names")):
        raise ValueError(
            "The mean has no covariates to plot. Fit a model with formula= or covariates=."
        )
    effects = {name: fit.effect(name, quantiles=[0.05, 0.95]) for name in names}
    parts = [{"part": part} for part in _PARTS] if len(model.parts) > 1 else [{}]
    panels = [(part, name) for part in parts for name in names]
    columns = min(len(names) if len(names) > 1 else len(panels), _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = plt.figure(figsize=(4.4 * columns, 3.4 * rows), layout="constrained")
    for k, (part, name) in enumerate(panels):
        ax, effect = figure.add_subplot(rows, columns, k + 1), effects[name].sel(part)
        ax.axhline(0, color="0.6", linewidth=0.8)
        fitted = fitted_values(model, name)
        if name in model.categorical:
            _categories(ax, effect, name)
        elif name == "time" and (clock := model.rows.clock):
            dated = clock.axis(clock.numbers(effect["time"]))
            _curve(ax, effect.assign_coords(time=dated), name, clock.axis(fitted))
        else:
            _curve(ax, effect, name, fitted)
        held = f", for {effect.attrs['held']}" if effect.attrs["held"] else ""
        ax.set_title(textwrap.fill(effect.attrs["title"] + held, 40), parse_math=False)
        link = _PARTS[part["part"]] if part else model.source.wording.link
        ax.set_ylabel(link or label_of(fit.field), parse_math=False)
    return figure

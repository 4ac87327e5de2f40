"""Maps of a fit's terms, which show the field scale by scale."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pymc_sphere import _checks
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.fits import extrapolation
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.plots.fits import Mapped, predicted_maps, quantity_of, with_note
from pymc_sphere.plots.maps import plot_map, view_of


def sketched(fit: Fit | MLEFit) -> Fit | MLEFit:
    """Return a fit that predicts well enough for a picture, and sooner."""
    rough: Any = copy(fit)
    rough.state = fit.state.sketch
    return rough


def plot_terms(
    fit: Fit | MLEFit,
    *,
    terms: Sequence[str] | None = None,
    replicate: int = 0,
    time: Any = None,
    coastlines: bool = False,
    progressbar: bool = True,
) -> Figure:
    """Map the predicted mean of each term alone, and of their sum.

    Each map has its own colour scale. Any covariates are held at typical values. A
    posterior's kernel terms are kriged from 25 draws: for exact values, use `predict_summary`.

    Parameters
    ----------
    fit : Fit or MLEFit
        The fitted model.
    terms : sequence of str, optional
        The terms to show, which may include "mean". The default is all of them.
    replicate : int, default 0
        Which replicate to show, by its position among those that were fitted.
    time : optional
        For a model with time, the one to show. The default is the data's first.
    coastlines : bool, default False
        Whether to outline the Earth's land.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.GaussianNeedlet(levels=(2, 2)) + ps.Matern(kappa=1.5)
    >>> figure = ps.plots.plot_terms(model.fit_mle(ps.data.winds()[0, 2::4, ::8]))
    >>> [ax.get_title() for ax in figure.axes[:4]]
    ['mean', 'gaussian_needlet', 'matern', 'their sum']
    """
    if not isinstance(fit, Fit | MLEFit):
        raise TypeError(f"fit must come from a model's fit or fit_mle; got {type(fit).__name__}.")
    parts, data = fit.state.model, fit.state.data
    if _checks.integer(replicate, "replicate", 0) >= len(data.values):
        raise ValueError(f"The fit has {len(data.values)} replicate(s), which count from 0.")
    every = [MEAN] * bool(parts.mean.terms) + parts.names
    names = every if terms is None else [terms] if isinstance(terms, str) else list(terms)
    if not names:
        raise ValueError(f"terms must be one or more of {every}.")
    if np.size(time) != 1:
        raise ValueError(f"A map shows one time, and time has {np.size(time)}. Give one.")
    if data.times is not None:
        if time is not None:
            raise ValueError("The model has no time. Choose among its replicates with replicate=.")
        time = data.times[replicate]
    mapped = Mapped.of(fit)

    def predicted(fit: Fit | MLEFit, name: str) -> xr.DataArray:
        with extrapolation.collected():
            maps = predicted_maps(fit, mapped, time, progressbar, [name])
        own = maps["mean"].isel(time=0, missing_dims="ignore")
        return own.assign_attrs(long_name=quantity_of(maps))

    rough = sketched(fit)
    maps = {name: predicted(rough, name) for name in names}
    if isinstance(fit, Fit) and MEAN in every:
        # The mean trades off against the first term, so a few draws give their sum far better
        # than either. The mean is taken from all the draws, as in the fit's summary.
        mean = maps[MEAN] if MEAN in maps else predicted(rough, MEAN)
        average = {name: x.mean(axis=0) for name, x in fit.state.sets.items()}
        error = mean.to_numpy() - mapped.at_cells(fit, mean, lambda x: parts.mean.at(x)(average))
        for name, shift in (MEAN, -error), (every[1], error):
            if name in maps:
                maps[name].values += shift
    first, *others = maps.values()
    if others:
        maps["their sum"] = sum(others, first).assign_attrs(first.attrs)
    columns = len(maps) if len(maps) < 4 else 2
    figure, axes = view_of(first, "auto").figure(-(-len(maps) // columns), columns, 4.2)
    for ax, (name, values) in zip(axes, maps.items(), strict=False):
        # A term varies about zero.
        limit = float(abs(values).max())
        scale: dict[str, Any] = (
            {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit} if name in parts.names else {}
        )
        plot_map(values, ax=ax, title=name, coastlines=coastlines, **scale)
    for ax in axes[len(maps) :]:
        ax.remove()
    return with_note(figure, mapped.note)

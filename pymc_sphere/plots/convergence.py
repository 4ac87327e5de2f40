"""A dashboard of a fit's chains, drawn by ArviZ."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import arviz_plots
import matplotlib as mpl
import numpy as np
import xarray as xr
from arviz_base.labels import NoVarLabeller
from matplotlib.figure import Figure

from pymc_sphere.data.messages import listing
from pymc_sphere.diagnostics.mixing import require_draws
from pymc_sphere.fits.convergence import SMALLEST_ESS, without_constants
from pymc_sphere.fits.fit import Fit

_ROWS = 6


def plot_convergence(fit: Fit, *, parameters: Sequence[str] | None = None) -> Figure:
    """Draw ArviZ's trace, rank and effective-sample-size plots, a row for each parameter.

    In a converged fit the traces overlap, no chain's ranks stray far from the others', and the
    bulk (blue) and tail (orange) effective sample sizes grow in step with the draws. The ranks are
    of thinned chains, since their test takes the draws to be independent.

    Parameters
    ----------
    fit : Fit
        A posterior.
    parameters : sequence of str, optional
        Rows of `fit.summary()`, such as "sigma[2]". The default is the six that mix worst.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> model = ps.GaussianNeedlet(levels=(2, 2), mean_degree=0)
    >>> field = ps.data.winds()[0, 2::4, ::8]
    >>> fit = model.fit(field, draws=500, tune=150, chains=2, random_seed=1, progressbar=False)
    >>> len(ps.plots.plot_convergence(fit, parameters=["tau"]).axes)
    3
    """
    summary = require_draws(fit).summary()
    moving = without_constants(summary)
    if parameters is None:
        parameters = moving.sort_values("ess_bulk").index[:_ROWS]
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    if not names or not set(names) <= set(moving.index):
        raise ValueError(
            f"parameters must be among those that were sampled, {listing(moving.index)}; "
            f"got {listing(names)}."
        )
    draws = fit.state.parameter_draws[..., summary.index.get_indexer(names)]
    # The names are labels, since a DataTree's variable could not be called "beta[km/h]".
    coords = fit.state.samples | {"parameter": names}
    posterior = xr.Dataset({"draws": (tuple(coords), draws)}, coords)
    options = {"labeller": NoVarLabeller()}
    effective = summary.loc[names, "ess_bulk"].min()
    ranks = [_thinned_ranks(draws[..., 0].size, effective)] if len(draws) > 1 else []
    plots = arviz_plots.plot_trace, *ranks, arviz_plots.plot_ess_evolution
    # Users' names are shown as typed: a dollar sign does not start a formula.
    plain = mpl.rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False})
    with plain, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz_plots")
        collection = arviz_plots.combine_plots(
            xr.DataTree.from_dict({"posterior": posterior}),
            [(plot, options) for plot in plots],
            backend="matplotlib",
            figure_kwargs={"figsize": (12, 2.2 * len(names)), "layout": "constrained"},
        )
    figure = collection.viz["figure"].item()
    # ArviZ puts every rank test's p-value at one height, which can lie outside a row's axes.
    for ax in figure.axes:
        for text in ax.texts:
            text.set(position=(0.02, 0.97), transform=ax.transAxes, ha="left", va="top")
    return figure


def _thinned_ranks(draws: int, effective: float) -> Callable[..., Any]:
    """Return ArviZ's rank plot, of about as many draws as are effective."""
    # Unthinned, its test often flags chains that mix well. Thinned without limit, it could not
    # flag those that are stuck.
    step = max(1, int(np.fmin(np.ceil(draws / effective), draws // SMALLEST_ESS)))

    def plot_rank(tree: xr.DataTree, **options: Any) -> Any:
        return arviz_plots.plot_rank(tree.isel(draw=slice(None, None, step)), **options)

    return plot_rank

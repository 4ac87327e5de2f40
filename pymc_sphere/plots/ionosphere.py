"""Simulated Joule heating, model against model."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere.plots.axes import panel
from pymc_sphere.sphere.sites import as_floats

# Totals that span more than this factor go on a logarithmic axis.
_WIDE = 10
# The axis ends at the highest of the models' quantiles of this level.
_SHOWN = 0.995


def plot_joule_heating(
    totals: Mapping[str, ArrayLike],
    *,
    reference: float | None = None,
    reference_label: str = "observed",
    ax: Axes | None = None,
    title: str | None = None,
) -> Axes:
    """Compare histograms of integrated Joule heating, as in Fan's Figure 6.

    The legend gives each model's 95th and 99th percentiles. The axis is logarithmic if the totals
    span more than a factor of 10. It ends at the highest 99.5th percentile, and a note counts the
    totals beyond.

    Parameters
    ----------
    totals : dict
        For each model's name, what `ionosphere.simulate_heating` returned, in GW.
    reference : float, optional
        A total to mark with a line, such as that of the observed or the large-scale potential.
    reference_label : str, default "observed"
        The line's name in the legend.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.
    title : str, optional
        The title.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ax = ps.plots.plot_joule_heating({"t": [1.1, 1.3, 4.0], "Gaussian": [1.2, 1.5, 1.9]})
    >>> ax.get_xlabel()
    'Integrated Joule heating (GW)'
    """
    if not isinstance(totals, Mapping) or not totals:
        raise TypeError('totals must map names to simulated totals, as in {"needlet": totals}.')
    samples = {name: as_floats(values, "totals").ravel() for name, values in totals.items()}
    for name, values in samples.items():
        if not (values.size and np.isfinite(values).all() and values.min() >= 0):
            raise ValueError(
                f"The totals of {name!r} are empty, negative or not finite. Pass what "
                "ps.ionosphere.simulate_heating returned."
            )
    if reference is not None:
        reference = _checks.number(as_floats(reference, "reference")[()], "reference", -np.inf)
    ax = panel(ax, title)
    pooled = np.concatenate(list(samples.values()))
    # One extreme total would otherwise squeeze all the rest into a few bins.
    top = max(np.quantile(values, _SHOWN, method="higher") for values in samples.values())
    pooled, beyond = pooled[pooled <= top], pooled[pooled > top]
    if beyond.size:
        note = f"{beyond.size:,} more beyond, up to {beyond.max():.3g} →"
        ax.text(0.99, 0.1, note, transform=ax.transAxes, ha="right", fontsize="small")
    count = int(np.clip(2 * np.sqrt(pooled.size / len(samples)), 5, 80))
    edges = np.histogram_bin_edges(pooled, count)
    if 0 < _WIDE * pooled.min() < pooled.max():
        edges = np.geomspace(pooled.min(), pooled.max(), count + 1)
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    handles: list[tuple] = []
    labels = []
    for name, values in samples.items():
        shares = np.histogram(values, edges)[0] / values.size
        shade = ax.stairs(shares, edges, fill=True, alpha=0.25)
        outline = ax.stairs(shares, edges, color=shade.get_facecolor(), alpha=1, linewidth=1.2)
        handles.append((shade, outline))
        high, extreme = np.percentile(values, [95, 99])
        labels.append(f"{name} (95%: {high:.3g}, 99%: {extreme:.3g})")
    if reference is not None:
        handles.append((ax.axvline(reference, color="0.15", linestyle="--", linewidth=1),))
        labels.append(f"{reference_label} ({reference:.3g})")
    for text in ax.legend(handles, labels, frameon=False).get_texts():
        text.set_parse_math(False)
    ax.set(xlabel="Integrated Joule heating (GW)", ylabel="Share of simulations")
    return ax

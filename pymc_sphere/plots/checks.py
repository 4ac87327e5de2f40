"""The predictive checks, a panel for each."""

import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from pymc_sphere._checks import choice
from pymc_sphere.diagnostics.predictive.result import Check, CheckResult

_COLUMNS, _MOST_TICKS = 3, 10
_STATUS_COLOURS = {"failed": "#b2182b", "doubtful": "#8c5a00", "passed": "k", "skipped": "0.4"}
# The prefix of each source's curves, the name of its simulations, and its colour.
_SOURCES = ("", "replicated", "C0"), ("alternative_", "alternative", "C1")


def plot_checks(result: CheckResult, *, checks: str | Sequence[str] | None = None) -> Figure:
    """Plot each check: the data against the envelope of the model's simulations.

    The envelope is for the whole curve, so one point outside it is significant. A check of a
    single number has a histogram, and a skipped one has the reason.

    Parameters
    ----------
    result : CheckResult
        What `ps.check` returned.
    checks : str or sequence of str, optional
        The names of the checks to draw. The default is all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds()[0, 2::4, ::8]
    >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field, progressbar=False)
    >>> result = ps.check(fit, size=99, rng=1, progressbar=False)
    >>> len(ps.plots.plot_checks(result, checks=["tails", "spectrum"]).axes)
    2
    """
    if not isinstance(result, CheckResult):
        raise TypeError(f"result must be what ps.check(fit) returns; got {type(result).__name__}.")
    names = result.checks if checks is None else [checks] if isinstance(checks, str) else checks
    chosen = [result.checks[choice(name, "checks", result.checks)] for name in names]
    if not chosen:
        raise ValueError("checks is empty. Name at least one, or leave it out to draw them all.")

    columns = min(len(chosen), _COLUMNS)
    rows = -(-len(chosen) // columns)
    figure = plt.figure(figsize=(max(4 * columns, 5), 3 * rows + 0.4), layout="constrained")
    for position, check in enumerate(chosen, 1):
        _panel(figure.add_subplot(rows, columns, position), check)
    level = f"{100 * (1 - result.alpha):g}% envelope"
    handles = [
        Line2D([], [], color="k", marker="o", markersize=4, label="Data"),
        Patch(color="C0", alpha=0.35, label=f"Model, {level}"),
    ]
    if not np.isnan(result.power):
        handles.append(Patch(color="C1", alpha=0.35, label="Alternative"))
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _panel(ax: Axes, check: Check) -> None:
    note = check.status
    if (curves := check.curves) is None:
        ax.set(xticks=[], yticks=[])
        ax.spines[:].set_color("0.85")
        style: dict[str, Any] = {"ha": "center", "va": "center", "color": "0.4"}
        ax.text(0.5, 0.5, textwrap.fill(check.verdict, 36), parse_math=False, **style)
    else:
        (_histogram if curves.sizes["entry"] == 1 else _curve)(ax, curves)
        ax.spines[["top", "right"]].set_visible(False)
        note += f", p = {check.pvalue:.2g}"
        note += "" if np.isnan(check.power) else f"; power {check.power:.0%}"
    title = f"{textwrap.fill(check.title, 40)}\n{note}"
    ax.set_title(title, color=_STATUS_COLOURS[check.status], fontsize="medium", parse_math=False)


def _histogram(ax: Axes, curves: xr.Dataset) -> None:
    point, log = curves.isel(entry=0), curves.attrs["scale"] == "log"
    sources = [source for source in _SOURCES if source[1] in point]
    values = np.hstack([point["observed"], *(point[name] for _, name, _ in sources)])
    values = np.log(values) if log else values
    # A summary that is constant, or is so but for rounding, still needs bins of some width.
    margin = 1e-12 * np.abs(values).max() or 0.5
    edges = np.linspace(values.min() - margin, values.max() + margin, 41)
    for prefix, name, colour in sources:
        ax.hist(point[name], list(np.exp(edges) if log else edges), color=colour, alpha=0.6)
        ends = point[f"{prefix}lower"].item(), point[f"{prefix}upper"].item()
        ax.axvspan(*ends, color=colour, alpha=0.15, linewidth=0)
    ax.axvline(point["observed"].item(), color="k")
    where = f"\n{curves.attrs['axis']}: {_text(point['entry'].item())}"
    ax.set_xlabel(curves.attrs["quantity"] + where * bool(curves.attrs["axis"]), parse_math=False)
    ax.set_ylabel("Simulations")
    if log:
        _log_axis(ax, "x")


def _curve(ax: Axes, curves: xr.Dataset) -> None:
    labels = curves["entry"].to_numpy()
    ordered = labels.dtype.kind in "iuf" and bool(np.all(np.diff(labels) * np.diff(labels)[0] > 0))
    x = labels if ordered else np.arange(len(labels))
    for prefix, name, colour in _SOURCES:
        if name not in curves:
            continue
        median, lower, upper = (curves[prefix + part] for part in ("median", "lower", "upper"))
        if ordered:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.3, linewidth=0)
            ax.plot(x, median, color=colour, linewidth=1)
        else:
            ax.bar(x, upper - lower, 0.7, lower, color=colour, alpha=0.3)
            ax.hlines(median, x - 0.35, x + 0.35, color=colour, linewidth=1)
    observed = curves["observed"].to_numpy()
    outside = (observed < curves["lower"].to_numpy()) | (observed > curves["upper"].to_numpy())
    ax.plot(x, observed, "ko-" if ordered else "ko", markersize=4, linewidth=1)
    ax.plot(x[outside], observed[outside], "o", color=_STATUS_COLOURS["failed"], markersize=6)
    ax.use_sticky_edges = False
    if not ordered:
        step = -(-len(x) // _MOST_TICKS)
        texts = [_text(label) for label in labels[::step]]
        ax.set_xticks(x[::step], texts, rotation=45, ha="right", parse_math=False)
    elif labels.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel(curves.attrs["axis"], parse_math=False)
    ax.set_ylabel(curves.attrs["quantity"])
    if curves.attrs["scale"] == "log":
        _log_axis(ax, "y")


def _log_axis(ax: Axes, name: str) -> None:
    """Give a logarithmic axis plain numbers, also when it spans less than a decade."""
    ax.set(**{f"{name}scale": "log"})
    axis = getattr(ax, f"{name}axis")
    low, high = getattr(ax, f"get_{name}lim")()
    if high / low < 300:
        axis.set_major_locator(MaxNLocator(5) if high / low < 6 else LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def _text(label: Any) -> str:
    return f"{label:.3g}" if isinstance(label, float) else str(label)

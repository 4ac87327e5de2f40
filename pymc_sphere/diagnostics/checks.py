"""Posterior predictive checks: what a fitted model gets wrong."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_sphere import _checks
from pymc_sphere._batches import batches
from pymc_sphere._executors import map_tasks
from pymc_sphere._threads import one_thread
from pymc_sphere.diagnostics.predictive import catalogue, level
from pymc_sphere.diagnostics.predictive.advice import Adviser
from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import Batch, Discrepancy
from pymc_sphere.diagnostics.predictive.expansion import Expansion
from pymc_sphere.diagnostics.predictive.judgement import Measured, judge
from pymc_sphere.diagnostics.predictive.panel import Panel
from pymc_sphere.diagnostics.predictive.result import CheckResult
from pymc_sphere.diagnostics.predictive.sources import Source, as_source
from pymc_sphere.fits.fit import Fit
from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.simulate.arguments import within
from pymc_sphere.sphere.sites import Array

# The default numbers of simulations, and the count of values above which the smaller is taken.
_SIZE, _SMALL_SIZE, _MANY_VALUES = 499, 199, 20_000
# The numbers in one batch of data sets, and in the simulations that are kept for ArviZ.
_BATCH, _KEPT = 2**20, 2**23


def check(
    fit: Fit | MLEFit,
    *,
    discrepancies: Mapping[str, Callable[[xr.DataArray], Any]] | None = None,
    alternative: Any = None,
    source: Any = None,
    size: int | None = None,
    alpha: float = 0.05,
    executor: Any = None,
    rng: Any = None,
    progressbar: bool = True,
) -> CheckResult:
    """Compare the data with new data from the fitted model, and say how they differ.

    The simulations have fresh coefficients and noise, and the data's own sites, replicates and
    gaps. The checks are of tail weight, overall and by needlet level; variance and roughness by
    latitude; roughness by place; the power spectrum; the variogram, and its east-west part against
    its north-south; the axial cross-variogram and its asymmetry; isotropy; dependence between
    neighbours' residuals; dependence in time; skewness; the residuals against each covariate; and
    for counts, their zeros and dispersion. A failure says how large it is and what it harms, and
    gives the code of a model that may mend it.

    A check that the data cannot support is listed as skipped, with the reason. The mean is checked
    too, unless it was free to follow the data.

    Parameters
    ----------
    fit : Fit or MLEFit
        The fitted model, with its data.
    discrepancies : dict, optional
        More checks, by name. Each is a function that takes a field like the data, and returns a
        number or an array of fixed shape.
    alternative : optional
        Another way to draw data, in any form that `source` takes. It is shown beside the model,
        and each check's power against it is measured.
    source : optional
        What to draw the simulations from, in place of `fit`. It may be another fit; a covariance
        ``cov(lat1, lat2, dlon)`` or a `ps.simulate.AxialSimulator`, to which the fitted mean is
        added; or a function ``draw(size, rng)`` that returns `size` fields at the data's sites.
    size : int, optional
        The number of simulated data sets. The default is 499, or 199 above 20,000 values.
    alpha : float, default 0.05
        The chance that a right model fails any check is at most about this.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Shares the data sets among its workers. The result does not depend on it.
    rng : int or numpy.random.Generator, optional
        Makes the result repeatable.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    CheckResult
        It prints as a verdict. It has `passed`, `pvalue`, a table from `summary()`, each check's
        verdict, advice and curves in `checks`, and `idata` for ArviZ's plots.

    See Also
    --------
    pymc_sphere.plots.plot_checks

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> field = ps.data.winds()[0, 2::4, ::8]
    >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field, progressbar=False)
    >>> mine = {"strongest": lambda field: abs(field).max()}
    >>> result = ps.check(fit, discrepancies=mine, size=199, rng=1, progressbar=False)
    >>> result.passed
    False
    >>> result.checks["isotropy"]
    Isotropy: skipped. It needs replicates along time, and the data are one field.
    """
    if not isinstance(fit, Fit | MLEFit):
        raise TypeError(
            "fit must be what model.fit(field), model.fit_mle(field) or ps.load(path) returns; "
            f"got {type(fit).__name__}."
        )
    data, alpha = fit.state.data, within(alpha, "alpha", 0, 1, "()")
    size, functions = _size(size, alpha, data.values.size), catalogue.named(discrepancies)
    streams = np.random.default_rng(rng).spawn(2)
    with one_thread():
        draw = as_source(fit if source is None else source, "source", fit)
        rival = None if alternative is None else as_source(alternative, "alternative", fit)
        study = _Study(fit, functions, size, source is None and fit.state.model.free_mean)
        run = partial(study.run, executor=executor, show=progressbar)
        observed = study.measure(data.values[None])
        # The alternative goes first, since a fault in it is the likelier.
        others = {} if rival is None else run(rival, streams[1], "Drawing the alternative")[0]
        replicated, kept = run(draw, streams[0], "Checking")
    outcomes: dict[str, Measured | str] = {
        name: item
        if isinstance(item, str)
        else Measured(item, observed[name], replicated[name], others.get(name))
        for name, item in study.prepared.items()
    }
    checks, pvalue, power = judge(outcomes, alpha, Adviser(fit) if source is None else None)
    return CheckResult(
        checks=checks,
        pvalue=pvalue,
        power=power,
        alpha=alpha,
        size=size,
        idata=_for_arviz(fit, kept),
        converged=source is not None or fit.converged,
    )


def _size(size: int | None, alpha: float, values: int) -> int:
    least = int(np.ceil(1 / alpha - 1e-9)) - 1
    if size is None:
        # Ten simulations beyond the critical value keep it steady.
        return max(_SIZE if values <= _MANY_VALUES else _SMALL_SIZE, 10 * least + 9)
    return _checks.integer(size, f"size, for p-values to reach alpha={alpha:g},", least)


class _Study:
    """Every discrepancy, prepared for a fit's data."""

    def __init__(
        self,
        fit: Fit | MLEFit,
        functions: dict[str, catalogue.Function],
        size: int,
        free_mean: bool,
    ) -> None:
        self._panel, self._size = Panel(fit), size
        self._design, self._source = Design.of(fit, self._panel), fit.state.model.source
        self._expansion = Expansion(self._design)
        fields = catalogue.Fields(fit.field, fit.state.data)
        # A mean that is free follows the data, and so could not fail.
        own = {} if free_mean else {"mean": level.mean(self._design, fit.state.model.mean.terms)}
        self.prepared = (
            catalogue.built_in(self._design, self._expansion, fit.state, self._panel)
            | own
            | {
                name: catalogue.from_function(name, function, fields, fit.state.data.values)
                for name, function in functions.items()
            }
        )

    def measure(self, values: Array) -> dict[str, Array]:
        """Take data sets (set, replicate, site) to each discrepancy's (set, entry)."""
        with np.errstate(divide="ignore"):
            working = self._source.to_link(values, self._panel.data.rows)
        if np.isinf(working).any():
            # A simulated value may round to the edge of its range, as a share does to 1. Left
            # infinite, it would have nearly every check skipped.
            finite = working[np.isfinite(working)]
            working = np.clip(working, finite.min(initial=0), finite.max(initial=0))
        batch = Batch(self._design, self._expansion, self._panel(working), working, values)
        return {
            name: item.measure(batch)
            for name, item in self.prepared.items()
            if isinstance(item, Discrepancy)
        }

    def run(
        self, source: Source, rng: np.random.Generator, label: str, executor: Any, show: bool
    ) -> tuple[dict[str, Array], Array]:
        """Measure new data sets in batches. Return too an evenly spaced few of the sets."""
        replicates, sites = self._panel.data.values.shape
        # Sparse sites can have more harmonics, needlets and cells than values.
        step = max(
            1, _BATCH // (replicates * max(sites, 2000 * len(self._design.present) // replicates))
        )
        stride = -(-self._size // max(1, _KEPT // (replicates * sites)))
        runs = batches(self._size, 1, step)
        tasks = list(zip(runs, [rng, *rng.spawn(len(runs) - 1)], strict=True))
        work = partial(self._batch, source, stride)
        parts, kept = zip(*map_tasks(work, tasks, executor, label, show), strict=True)
        curves = {name: np.vstack([part[name] for part in parts]) for name in parts[0]}
        return curves, np.concatenate(kept)

    def _batch(self, source: Source, stride: int, task: tuple) -> tuple[dict[str, Array], Array]:
        (run, rng), shape = task, self._panel.data.values.shape
        values = source((run.stop - run.start) * shape[0], rng).reshape(-1, *shape)
        return self.measure(values), values[-run.start % stride :: stride].copy()


def _for_arviz(fit: Fit | MLEFit, draws: Array) -> xr.DataTree:
    """Lay out the data and simulations as `y`, along one dim and without gaps, as ArviZ needs."""
    data = fit.state.data
    rows, columns = np.nonzero(~np.isnan(data.values))
    sites = data.rows.sites[columns]
    along = {"site": data.positions[columns], "lat": sites.lat, "lon": sites.lon}
    dim = "site"
    if data.rows.clock:
        along["time"] = data.rows.keywords["time"]
    if data.times is not None:
        dim = "observation"
        along |= {"time": data.times[rows], dim: np.arange(len(rows))}
    coords: dict[str, Any] = {name: (dim, labels) for name, labels in along.items()}
    attrs = {key: fit.field.attrs[key] for key in ("long_name", "units") if key in fit.field.attrs}
    samples = {"chain": [0], "draw": np.arange(len(draws))}
    groups = {
        "observed_data": xr.Dataset({"y": (dim, data.values[rows, columns], attrs)}, coords),
        "posterior_predictive": xr.Dataset(
            {"y": ([*samples, dim], draws[None, :, rows, columns], attrs)}, coords | samples
        ),
    }
    return xr.DataTree.from_dict(groups)

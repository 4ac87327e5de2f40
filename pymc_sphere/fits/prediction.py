"""Prediction and simulation, which posterior and maximum-likelihood fits share."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere._batches import batches, chunks
from pymc_sphere._executors import map_tasks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread, share
from pymc_sphere.data.cf import ORIGIN
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Covariates, Every, Targets, held_in_words
from pymc_sphere.engine import mixtures
from pymc_sphere.engine.families.base import Source
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.engine.mixtures import Predictive
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits import extrapolation, storage
from pymc_sphere.fits.state import State
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import count_of, one_set
from pymc_sphere.sphere.sites import Array
from pymc_sphere.sphere.syntheses import quickest_order

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A lot of rows is summarised in runs of about this many numbers, which stay in the cache.
_CACHED = 2**19


class _Where(NamedTuple):
    """The arguments that say where to predict."""

    lat: ArrayLike
    lon: ArrayLike
    grid: bool
    covariates: Covariates | None

    def gives(self, name: str | None) -> bool:
        """Tell whether the covariates hold this one."""
        return name is not None and self.covariates is not None and name in self.covariates


def _summarize(
    predictor: Predictor,
    source: Source | None,
    rows: Rows,
    terms: list[str],
    noise: bool,
    levels: list[float],
    limits: Sequence[float],
    ceiling: float | None,
    replicates: int,
    lot: slice,
) -> Array:
    """Summarise a lot of sites. Without a source, that is on the scale of the link.

    With a `ceiling`, a last row marks the means above it that a few draws dominate.
    """

    def summary(run: slice) -> list:
        law: Predictive
        law = link = links(run)
        marks = [] if ceiling is None else [extrapolation.is_dominated(link, ceiling)]
        if source is not None:
            law = source.predictive(link, predictor.sets, rows[run], noise)
        return [*law.summarize(levels), *map(law.above, limits), *marks]

    rows = rows[lot]
    rows = rows[order := quickest_order(rows.sites)]
    links, each = predictor.by_runs(rows, terms), max(count_of(predictor.sets), 64) * replicates
    found = share(summary, batches(len(rows), each, _CACHED))
    return np.concatenate(found, axis=-1)[..., np.argsort(order)]


def _labelled(
    table: Array,
    targets: Targets,
    levels: list[float],
    times: dict,
    attrs: dict[str, str],
    how: str = "",
) -> xr.Dataset:
    """Label the rows of a summary. `attrs` name the quantity, and `how` it was predicted."""
    name, variables = attrs["long_name"], {}
    for key, meaning, values, leading in (
        ("mean", "mean", table[0], times),
        ("sd", "standard deviation", table[1], times),
        ("quantiles", "quantiles", table[2:], {"quantile": levels} | times),
    ):
        own = attrs | {"long_name": f"predictive {meaning} of {name}{how}"}
        variables[key] = targets.label(values, leading, None, own)
    return xr.Dataset(variables, attrs=ORIGIN | {"title": f"Prediction of {name}"})


class FittedModel:
    """A model with its parameters learned from a field."""

    model: Any
    field: xr.DataArray
    #: For the package's own use.
    state: State

    @property
    def plan(self) -> Plan:
        """The solver and the moves of the model for this field, and why. Print it."""
        _ = self.state.accuracy  # The plan then has the figures.
        return self.state.plan

    def _chosen(self, terms: Sequence[str] | None) -> list[str]:
        known = [MEAN, *self.state.model.names]
        chosen = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not chosen or not all(isinstance(name, str) and name in known for name in chosen):
            raise ValueError(f"terms must be one or more of {known}; got {terms!r}.")
        return chosen

    @cached_property
    def _support(self) -> extrapolation.Support:
        return extrapolation.Support(self.state.model)

    def _locate(
        self, where: _Where, needed: tuple[str, ...], time: Any, results: int, remedy: str
    ) -> Targets:
        """Find the rows, with the `needed` covariates. The family's is welcome, if unused."""
        covariates, column = where.covariates, self.state.model.source.column
        if not set(needed) - {"time"} and where.gives(column):
            covariates = None
        clock = self.state.data.rows.clock if "time" in needed else None
        sites = where.lat, where.lon, where.grid
        return Targets.of(*sites, covariates, needed, time, clock, results=results, remedy=remedy)

    def _targets(
        self,
        where: _Where,
        time: Any,
        noise: bool,
        terms: Sequence[str] | None,
        results: int,
        remedy: str,
    ) -> tuple[Targets, dict[str, str]]:
        """Check a request. Return its rows, and the name and units of its results."""
        bound, source = self.state.model, self.state.model.source
        if time is None and self.state.data.rows.clock and "time" in self.field.dims:
            time = Every(self.field["time"])
        sized = terms is None and (noise or (source.is_size and where.gives(source.column)))
        needed = bound.covariates if sized else bound.field_covariates
        targets = self._locate(where, needed, time, results, remedy)
        rows = targets.rows
        if len(rows):
            self._support.warn_if_beyond(rows, with_mean=MEAN in self._chosen(terms))
        if source.column in needed:
            # An error counts the rows as the user does.
            given = rows.covariates[source.column]
            values = np.full(len(targets.known), source.default, given.dtype)
            values[targets.known] = given
            source.check_known(values)
        elif source.column:
            columns = rows.covariates | {source.column: np.full(len(rows), source.default)}
            targets = replace(targets, rows=Rows(rows.sites, columns, rows.clock))

        own = self.field.attrs
        name = str(own.get("long_name") or self.field.name or "the field")
        attrs = {"long_name": name} | {key: own[key] for key in ["units"] if key in own}
        if terms is not None and source.wording.link:
            attrs = {"long_name": f"{source.wording.link} of {name}", "units": "1"}
        elif terms is None and not noise and source.column not in needed:
            attrs = source.rate_attrs(name) or attrs
        return targets, attrs

    def predict(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        grid: bool = False,
        covariates: Covariates | None = None,
        noise: bool = True,
        terms: Sequence[str] | None = None,
        rng: Any = None,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Draw the fitted field at any sites, jointly.

        Parameters
        ----------
        lat, lon : array_like
            The sites, in degrees.
        time : optional
            For a model with time: one time, or one for each site. They may lie before, between or
            after the data's. With a grid, a single site, or a DataArray along the dim `time` that
            `lat` does not share, every site is predicted at each. The default is the times of a
            field that has that dim.
        grid : bool, default False
            Whether `lat` and `lon` are the axes of a grid. A gridded field's own `field.lat` and
            `field.lon` are recognised as such.
        covariates : dict, pandas.DataFrame or xarray.Dataset, optional
            The model's covariates, and its `noise_sd`, `trials` or `exposure`. Without noise those
            may be left out, for a probability or a rate. Each is one value, or an array in the
            shape of the sites. An object of xarray or pandas is matched by its labels: coordinates,
            a CRS, times, or an index that `lat` shares. Where one is missing, the result is NaN.
        noise : bool, default True
            Whether to predict new observations, or their expectation: the field behind them.
        terms : sequence of str, optional
            Predict only the sum of these terms, such as ``["needlet"]``, without any noise. The
            mean is left out too, unless "mean" is among them. Counts' terms are on the scale of the
            log odds or the log rate, and a lognormal model's on that of the logarithm.
        rng : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        xarray.DataArray
            Dims (chain, draw), then time if every site has several, then site or (lat, lon).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
        >>> fit.predict(lat=[0, 10], lon=[0, 0], rng=1).dims
        ('chain', 'draw', 'site')
        """
        state, chosen, rng = self.state, self._chosen(terms), np.random.default_rng(rng)
        size = int(np.prod([len(labels) for labels in state.samples.values()]))
        results = size * len(state.data.values)
        remedy = "Use fewer sites, or predict_summary, which keeps no draws."
        where = _Where(lat, lon, grid, covariates)
        targets, attrs = self._targets(where, time, noise, terms, results, remedy)
        leading = state.samples | state.times
        if not len(targets.rows):
            return targets.label(np.empty((results, 0)), leading, self.field.name, attrs)
        predictor = state.predictor
        owners = predictor.owners[np.arange(size) * len(predictor.owners) // size]
        with one_thread():
            counts = np.bincount(owners)
            draws = predictor.draw(targets.rows, chosen, counts, rng, progressbar)
        source, rows = state.model.source, targets.rows
        for k, own in enumerate(np.split(draws, counts.cumsum()[:-1]) if terms is None else ()):
            at = one_set(predictor.sets, k)
            for part in (own[part] for part in chunks(len(own), 4 * own[0].size)):
                part[:] = source.draw(part, at, rows, rng) if noise else source.mean(part, at, rows)
        # The draws came set by set. Each goes back to the posterior draw that its set stands for.
        places = np.argsort(np.argsort(owners, kind="stable"))
        for lot in chunks(len(rows), results):
            draws[..., lot] = draws[places, :, lot]
        return targets.label(draws, leading, self.field.name, attrs)

    def predict_summary(
        self,
        *,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        time: Any = None,
        grid: bool = False,
        covariates: Covariates | None = None,
        noise: bool = True,
        terms: Sequence[str] | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        thresholds: float | Sequence[float] = (),
        chunk_size: int | None = None,
        executor: Any = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Summarise the prediction at each site, in bounded memory.

        The result is not random, and at one site it does not depend on the others. A warning says
        where a few extreme draws dominate the mean of counts or of lognormal data.

        Parameters
        ----------
        lat, lon : array_like, optional
            As for `predict`. The default is an even grid over the data, which `plot` maps too.
        time, grid, covariates, noise, terms, progressbar
            As for `predict`.
        quantiles : sequence of float, default (0.05, 0.5, 0.95)
            The probabilities of the quantiles.
        thresholds : float or sequence of float, optional
            Values whose probability of being exceeded is wanted.
        chunk_size : int, optional
            How many sites to work on at once. The default needs a few hundred megabytes.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Shares the sites among its workers. The result does not depend on it.

        Returns
        -------
        xarray.Dataset
            The variables `mean`, `sd` and `quantiles`, the last with a leading dim `quantile`. With
            `thresholds`, also `exceedance`, with a leading dim `threshold`. All have CF metadata,
            and `write` saves them.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0]
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field[2::4, ::8])
        >>> fit.predict_summary(lat=field.lat, lon=field.lon)["sd"].shape
        (73, 144)
        """
        state = self.state
        chosen = self._chosen(terms)
        levels = _checks.probabilities(quantiles, "quantiles")
        if chunk_size is not None:
            _checks.integer(chunk_size, "chunk_size", 1)
        limits = _checks.thresholds(thresholds)
        source = state.model.source if terms is None else None
        ceiling = None
        if source is not None:
            ceiling = extrapolation.usual_ceiling(state.model, one_set(state.sets, 0))
        moments = 2 + len(levels)
        shape = moments + len(limits) + (ceiling is not None), len(state.data.values)
        where = _Where(*state.or_default_grid(lat, lon, grid), covariates)
        remedy = "Predict a part at a time."
        targets, attrs = self._targets(where, time, noise, terms, shape[0] * shape[1], remedy)
        predictor, rows, times = state.predictor, targets.rows, state.times
        table = np.empty((*shape, len(rows)))
        lots = chunks(len(rows), predictor.width * shape[1], chunk_size)
        asked = chosen, bool(noise), levels, limits, ceiling
        work = partial(_summarize, predictor, source, rows, *asked, shape[1])
        with one_thread():
            if executor is None:
                results: Any = map(work, track(lots, "Predicting", progressbar))
            else:
                results = map_tasks(work, lots, executor, "Predicting", progressbar)
            for result, lot in zip(results, lots, strict=True):
                table[..., lot] = result
        if ceiling is not None:
            extrapolation.warn_if_dominated(table[-1].any(axis=0))
        how = f", {'with' if noise else 'without'} observation noise"
        how = how if terms is None else f", the part that is {' + '.join(chosen)}"
        how += f", for {held}" if (held := held_in_words(covariates)) else ""
        summary = _labelled(table[:moments], targets, levels, times, attrs, how)
        if limits:
            chance = f"probability that {attrs['long_name']} exceeds the threshold{how}"
            summary["exceedance"] = targets.label(
                table[moments : moments + len(limits)],
                {"threshold": limits} | times,
                None,
                {"long_name": chance, "units": "1"},
            )
            summary["threshold"].attrs = attrs | {"long_name": "threshold"}
        if not (wording := state.model.source.wording).bell_shaped:
            summary.attrs["family"] = wording.name
        return summary

    def predict_profile(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        grid: bool = False,
        covariates: Covariates | None = None,
        term: str | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    ) -> xr.Dataset:
        """Summarise a term's variance profile g, by which its standard deviation is multiplied.

        Parameters
        ----------
        lat, lon, grid, covariates, quantiles
            As for `predict_summary`.
        term : str, optional
            The term's name. Needed only if several terms have a profile.

        Returns
        -------
        xarray.Dataset
            The variables `mean`, `sd` and `quantiles`. Under maximum likelihood, `sd` is zero.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> model = ps.GaussianNeedlet(levels=(2, 2), profile=ps.LatitudeSpline())
        >>> fit = model.fit_mle(ps.data.winds()[0, 2::4, ::8])
        >>> fit.predict_profile(lat=90, lon=0)["mean"].item()
        1.0
        """
        bound, sets = self.state.model, self.state.sets
        if term is None and len(bound.profiled) != 1:
            raise ValueError(
                f"The terms with a profile are {bound.profiled}. Name one with term=, or fit again "
                "with one such as profile=ps.LocalVariance()."
            )
        term = _checks.choice(bound.profiled[0] if term is None else term, "term", bound.names)
        levels = _checks.probabilities(quantiles, "quantiles")
        where = _Where(lat, lon, grid, covariates)
        needed = tuple(name for name in bound.field_covariates if name != "time")
        targets = self._locate(where, needed, None, 2 + len(levels), "Use fewer.")
        if len(targets.rows):
            self._support.warn_if_beyond(targets.rows, with_mean=False)
        table = np.empty((2 + len(levels), 1, len(targets.rows)))
        for part in chunks(len(targets.rows), 4 * count_of(sets) + 1000):
            g = bound.profile(term, sets, targets.rows[part])[:, None]
            table[..., part] = mixtures.summarize(g, np.zeros((len(g), 1, 1)), levels)
        attrs = {"long_name": f"the relative standard deviation of {term}", "units": "1"}
        return _labelled(table, targets, levels, {}, attrs)

    def simulate(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        time: Any = None,
        size: int = 1,
        grid: bool = False,
        covariates: Covariates | None = None,
        noise: bool = False,
        rng: Any = None,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Draw new fields that resemble the data without following them: Fan's Algorithm 2.

        Each takes its parameters, those of the mean too, from a random posterior draw. Its
        coefficients are fresh.

        Parameters
        ----------
        lat, lon, time, grid, covariates, rng, progressbar
            As for `predict`.
        size : int, default 1
            The number of fields.
        noise : bool, default False
            Whether to add observation noise.

        Returns
        -------
        xarray.DataArray
            A replicated field, with dims (time, site) or (time, lat, lon). For a model with time,
            the new series run along a first dim `sample`.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
        >>> fit.simulate(lat=[0, 10], lon=[0, 0], size=5, rng=1).shape
        (5, 2)
        """
        size, rng = _checks.integer(size, "size", 1), np.random.default_rng(rng)
        remedy = "Simulate in batches, or at fewer sites."
        where = _Where(lat, lon, grid, covariates)
        targets, attrs = self._targets(where, time, noise, None, size, remedy)
        fields = np.empty((size, 0))
        if len(targets.rows):
            fields = self.state.simulate(targets.rows, size, noise, rng, progressbar)
        leading = {"sample" if targets.rows.clock else "time": np.arange(size)}
        return targets.label(fields, leading, self.field.name, attrs)

    def plot(
        self,
        *,
        lat: ArrayLike | None = None,
        lon: ArrayLike | None = None,
        time: Any = None,
        grid: bool = False,
        covariates: Covariates | None = None,
        projection: str = "auto",
        coastlines: bool = True,
        label: str | None = None,
        progressbar: bool = True,
        **style: Any,
    ) -> "Figure":
        """Map the data, the predicted mean and its standard deviation, side by side.

        The mean and the sd are those of the field without noise. The extent and the projection
        follow the data.

        Parameters
        ----------
        lat, lon, grid, progressbar
            As for `predict_summary`. The default is a grid over the data.
        time : optional
            The times or the replicates to show, each in a row. The default is the first.
        covariates : optional
            As for `predict`. By default each is held at its median or its commonest label, which
            the figure says. For the true surface, give their maps, with their `lat` and `lon`.
        projection, coastlines, label, **style
            As for `plots.plot_map`. The last two apply to the data and the mean.

        Returns
        -------
        matplotlib.figure.Figure
            Save it with `savefig`.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> fit = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[0, 50:64, :20:2])
        >>> [ax.get_title() for ax in fit.plot().axes[:3]]
        ['Data', 'Predicted mean', 'Its uncertainty']
        """
        # Plots are built on fits, and are slow to import, so they load only now.
        plots = import_module("pymc_sphere.plots.fits")
        mapped = plots.Mapped.of(self, lat, lon, grid, covariates)
        maps = plots.predicted_maps(self, mapped, time, progressbar)
        options = {"projection": projection, "coastlines": coastlines, "label": label}
        return plots.plot_fit(self, maps, mapped.note, **options, **style)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model, the data and the draws or estimates to one NetCDF file, for `load`.

        The file appears whole or not at all, so a failure leaves any older file as it was.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        See `load`.
        """
        state = self.state
        storage.write(path, state.model, self.field, state.results, state.accuracy)

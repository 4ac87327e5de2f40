"""Prediction and simulation, which posterior and maximum-likelihood fits share."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere._batches import batches
from pymc_sphere._executors import map_tasks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread, share
from pymc_sphere.data.observations import Points
from pymc_sphere.data.targets import Covariates, Every, Targets
from pymc_sphere.fits import mixtures, storage
from pymc_sphere.fits.parts import MEAN, Predictor, Streaming, chunks
from pymc_sphere.fits.state import State
from pymc_sphere.solvers.regression import one_set
from pymc_sphere.sphere.sites import Array
from pymc_sphere.sphere.syntheses import quickest_order

# A streaming predictor holds this many numbers at once, and so takes several lots as one.
_CACHED, _LOTS = 2**19, 6


def _summarize(
    predictor: Predictor,
    family: Any,
    points: Points,
    terms: list[str],
    noise: bool,
    levels: list[float],
    limits: Sequence[float],
    each: int,
    lot: slice,
) -> Array:
    """Summarise a lot of sites. Without a family, that is on the scale of the link."""

    def summary(moments: tuple, where: Points) -> list:
        response = mixtures.Mixture(*moments)
        if family is not None:
            response = family.response(response, predictor.sets, where, noise)
        return [*response.summarize(levels), *map(response.above, limits)]

    points = points[lot]
    if not isinstance(predictor, Streaming):
        return np.array(summary(predictor.moments(points, terms), points))
    points = points[order := quickest_order(points.sites)]
    moments, runs = predictor.by_runs(points, terms), batches(len(points), each, _CACHED)
    found = share(lambda run: summary(moments(run), points[run]), runs)
    return np.concatenate(found, axis=-1)[..., np.argsort(order)]


class FittedModel:
    """A model with its parameters learned from a field."""

    model: Any
    field: xr.DataArray
    #: For the package's own use.
    state: State

    def _chosen(self, terms: Sequence[str] | None) -> list[str]:
        known = [MEAN, *self.state.parts.names]
        chosen = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
        if not chosen or not all(isinstance(name, str) and name in known for name in chosen):
            raise ValueError(f"terms must be one or more of {known}; got {terms!r}.")
        return chosen

    def _targets(
        self, where: tuple[Any, Any, bool, Any], time: Any, noise: bool, results: int, remedy: str
    ) -> Targets:
        """Check `where`, which is lat, lon, grid and covariates."""
        clock, field, parts = self.state.data.points.clock, self.field, self.state.parts
        if time is None and clock and "time" in field.dims:
            time = Every(field["time"].to_numpy())
        column, given = parts.family.column, () if where[3] is None else where[3]
        needed = parts.covariates if noise or column in given else parts.field_covariates
        targets = Targets.of(*where, needed, time, clock, results=results, remedy=remedy)
        if column in needed:
            parts.family.check_known(targets.points.covariates[column])
        return targets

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
            after the data's. With a grid, a single site, or a DataArray along the dim `time`, every
            site is predicted at each. The default is the times of a field that has that dim.
        grid : bool, default False
            Whether `lat` and `lon` are the axes of a grid. A gridded field's own `field.lat` and
            `field.lon` are recognised as such.
        covariates : dict, optional
            The values of the model's covariates at the sites, and of its `noise_sd`, `trials` or
            `exposure`. Without noise those may be left out, for a probability or a rate.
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
        targets = self._targets(
            (lat, lon, grid, covariates), time, noise and terms is None, results, remedy
        )
        predictor = state.predictor
        runs = np.array_split(np.arange(size), len(predictor.sets["tau"]))
        with one_thread():
            counts = np.array([len(run) for run in runs])
            draws = predictor.draw(targets.points, chosen, counts, rng, progressbar)
        family, points = state.parts.family, targets.points
        for k, run in enumerate(runs if terms is None else ()):
            at, own = one_set(predictor.sets, k), draws[run[0] : run[-1] + 1]
            for part in (own[part] for part in chunks(len(own), 4 * own[0].size)):
                part[:] = (
                    family.draw(part, at, points, rng)
                    if noise
                    else family.expected(part, at, points)
                )
        return targets.label(draws, state.samples | state.times, self.field)

    def predict_summary(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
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

        The result is not random, and at one site it does not depend on the others.

        Parameters
        ----------
        lat, lon, time, grid, covariates, noise, terms, progressbar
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
            `thresholds`, also `exceedance`, with a leading dim `threshold`.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0]
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field[2::4, ::8])
        >>> fit.predict_summary(lat=field.lat, lon=field.lon)["sd"].shape
        (73, 144)
        """
        state, chosen, levels = (
            self.state,
            self._chosen(terms),
            _checks.probabilities(quantiles, "quantiles"),
        )
        if chunk_size is not None:
            _checks.integer(chunk_size, "chunk_size", 1)
        limits = _checks.thresholds(thresholds)
        shape = 2 + len(levels) + len(limits), len(state.data.values)
        where, remedy = (lat, lon, grid, covariates), "Predict a part at a time."
        targets = self._targets(where, time, noise and terms is None, shape[0] * shape[1], remedy)
        predictor, points, times = state.predictor, targets.points, state.times
        table = np.empty((*shape, len(points)))
        each, more = predictor.width * shape[1], _LOTS if isinstance(predictor, Streaming) else 1
        lots = chunks(len(points), -(-each // more), chunk_size)
        family = state.parts.family if terms is None else None
        asked = chosen, bool(noise), levels, limits
        work = partial(_summarize, predictor, family, points, *asked, each)
        with one_thread():
            if executor is None:
                results: Any = map(work, track(lots, "Predicting", progressbar))
            else:
                results = map_tasks(work, lots, executor, "Predicting", progressbar)
            for result, lot in zip(results, lots, strict=True):
                table[..., lot] = result
        summary = self._labelled(table[: 2 + len(levels)], targets, levels, times)
        if limits:
            chances = targets.label(
                table[-len(limits) :], {"threshold": limits} | times, self.field
            )
            summary["exceedance"] = chances.drop_attrs(deep=False).assign_attrs(
                long_name="probability of exceeding"
            )
        if state.parts.family.name != "normal":
            summary.attrs["family"] = state.parts.family.name
        return summary

    def _labelled(self, table: Any, targets: Targets, levels: list, times: dict) -> xr.Dataset:
        return xr.Dataset(
            {
                "mean": targets.label(table[0], times, self.field),
                "sd": targets.label(table[1], times, self.field),
                "quantiles": targets.label(table[2:], {"quantile": levels} | times, self.field),
            }
        )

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
        parts, sets = self.state.parts, self.state.sets
        if term is None and len(parts.profiled) != 1:
            raise ValueError(
                f"The terms with a profile are {parts.profiled}. Name one with term=, or fit again "
                "with one such as profile=ps.LocalVariance()."
            )
        term = _checks.choice(parts.profiled[0] if term is None else term, "term", parts.names)
        levels, where = _checks.probabilities(quantiles, "quantiles"), (lat, lon, grid, covariates)
        needed = tuple(name for name in parts.field_covariates if name != "time")
        targets = Targets.of(*where, needed, results=2 + len(levels), remedy="Use fewer.")
        table = np.empty((2 + len(levels), 1, len(targets.points)))
        for part in chunks(len(targets.points), 4 * len(sets["tau"]) + 1000):
            g = parts.profile(term, sets, targets.points[part])[:, None]
            table[..., part] = mixtures.summarize(g, np.zeros((len(g), 1, 1)), levels)
        summary = self._labelled(table, targets, levels, {})
        for variable in summary.values():
            variable.attrs = {"long_name": "relative standard deviation"}
        return summary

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
        targets = self._targets((lat, lon, grid, covariates), time, noise, size, remedy)
        fields = self.state.simulate(targets.points, size, noise, rng, progressbar)
        return targets.label(
            fields, {"sample" if targets.points.clock else "time": np.arange(size)}, self.field
        )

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
        storage.write(path, self.state.parts, self.field, self.state.results)

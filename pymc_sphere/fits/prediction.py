"""Prediction and simulation, which posterior and maximum-likelihood fits share."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_sphere import _checks
from pymc_sphere._batches import chunks
from pymc_sphere._executors import map_tasks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.data.cf import ORIGIN
from pymc_sphere.data.targets import Covariates, Targets, held_in_words
from pymc_sphere.engine import mixtures
from pymc_sphere.engine.hurdle import PARTS
from pymc_sphere.engine.mean import MEAN
from pymc_sphere.fits import areas, effects, extrapolation, storage
from pymc_sphere.fits.locating import Where, locate, targets_of
from pymc_sphere.fits.state import State
from pymc_sphere.fits.summaries import Summary, draws_of, labelled
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.hurdle import part_fields
from pymc_sphere.solvers.regression import count_of, one_set
from pymc_sphere.sphere.sites import EARTH_RADIUS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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

    def _targets(
        self,
        where: Where,
        time: Any,
        noise: bool,
        terms: Sequence[str] | None,
        results: int,
        remedy: str,
    ) -> tuple[Targets, dict[str, str]]:
        """Check a request. Return its rows, and the name and units of its results."""
        request = where, time, noise, terms is not None, results, remedy
        targets, attrs = targets_of(self.state.model, self.field, *request)
        if len(targets.rows):
            self._support.warn_if_beyond(targets.rows, with_mean=MEAN in self._chosen(terms))
        return targets, attrs

    def _part(self, number: int, field: xr.DataArray) -> Self:
        raise NotImplementedError

    # Python would otherwise take a fit for a sequence.
    __iter__ = None

    def __getitem__(self, name: str) -> Self:
        """Return the fit of one part of a hurdle model: "presence", or "amount"."""
        if len(self.state.plan.parts) == 1:
            raise TypeError("Only the fit of a hurdle model has parts.")
        number = PARTS.index(_checks.choice(name, "The part", PARTS))
        return self._part(number, part_fields(self.field, self.state.data)[number])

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
        where = Where(lat, lon, grid, covariates)
        targets, attrs = self._targets(where, time, noise, terms, results, remedy)
        leading = state.samples | state.times
        if not len(targets.rows):
            return targets.label(np.empty((results, 0)), leading, self.field.name, attrs)
        asked = None if terms is None else chosen, noise, size, rng, progressbar
        draws = draws_of(state.predictor, targets.rows, *asked)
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
        ceiling = None
        if terms is None:
            plan, sets = state.plan.split(state.sets)[-1]
            ceiling = extrapolation.usual_ceiling(plan.model, one_set(sets, 0))
        moments = 2 + len(levels)
        shape = moments + len(limits) + (ceiling is not None), len(state.data.values)
        where = Where(*state.or_default_grid(lat, lon, grid), covariates)
        remedy = "Predict a part at a time."
        targets, attrs = self._targets(where, time, noise, terms, shape[0] * shape[1], remedy)
        predictor, rows, times = state.predictor, targets.rows, state.times
        table = np.empty((*shape, len(rows)))
        lots = chunks(len(rows), predictor.width * shape[1], chunk_size)
        asked = Summary(None if terms is None else chosen, bool(noise), levels, limits, ceiling)
        work = partial(asked.of, predictor, rows)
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
        summary = labelled(table[:moments], targets, levels, times, attrs, how)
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

    def predict_area(
        self,
        region: Any,
        *,
        total: bool = False,
        time: Any = None,
        covariates: Mapping[str, Any] | None = None,
        radius: float = EARTH_RADIUS,
        rng: Any = None,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Draw the mean of the expected response over regions, or its total.

        The draws are joint over the regions and the times, so that their differences and trends
        have the right uncertainty.

        Parameters
        ----------
        region : str, dict, polygon, GeoDataFrame or xarray.DataArray
            One of "globe"; a box, as in ``{"lat": (-5, 5), "lon": (190, 240)}``; a polygon of
            shapely's, in degrees; a Boolean field, whose cells count by their area; or a numeric
            field, whose values are the weights. Such a field may change over time, and its
            coordinates give covariates. Several are a GeoDataFrame, a list, or a dict by name.
        total : bool, default False
            Whether to add up instead: over the area in km², or by the weights as they are.
        time : optional
            One time or several, or some of the replicates. The default is those of the data. A
            model without time takes the values of a covariate such as the year.
        covariates : dict, optional
            Any that neither the region nor the fit's rasters give. Each is one value, one for each
            time, or a raster. Parts of a region that lack one are left out, with a warning.
        radius : float, default 6371
            That of the sphere, in km.
        rng, progressbar
            As for `predict`.

        Returns
        -------
        xarray.DataArray
            Dims (chain, draw), then time if there are several, then region if there are several.

        See Also
        --------
        pymc_sphere.plots.plot_area

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> fit = ps.Matern(kappa=1.5).fit_mle(ps.data.winds()[:3, 2::4, ::8], progressbar=False)
        >>> means = fit.predict_area({"all": "globe", "tropics": {"lat": (-20, 20)}}, rng=1)
        >>> means.dims
        ('chain', 'draw', 'time', 'region')
        >>> bool(means.sel(region="tropics").mean() < means.sel(region="all").mean())
        True
        """
        unit = _checks.number(radius, "radius", 0) ** 2 if total else None
        asked = region, time, covariates, unit, np.random.default_rng(rng), progressbar
        return areas.predict_area(self.state, self.field, self._support, *asked)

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
        where = Where(lat, lon, grid, covariates)
        needed = bound.components[term].scaling.covariates
        targets = locate(bound, where, needed, None, 2 + len(levels), "Use fewer.")
        if len(targets.rows):
            self._support.warn_if_beyond(targets.rows, with_mean=False)
        table = np.empty((2 + len(levels), 1, len(targets.rows)))
        for part in chunks(len(targets.rows), 4 * count_of(sets) + 1000):
            g = bound.profile(term, sets, targets.rows[part])[:, None]
            table[..., part] = mixtures.summarize(g, np.zeros((len(g), 1, 1)), levels)
        attrs = {"long_name": f"the relative standard deviation of {term}", "units": "1"}
        return labelled(table, targets, levels, {}, attrs)

    def effect(
        self,
        name: str,
        *,
        values: ArrayLike | None = None,
        covariates: Mapping[str, Any] | None = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    ) -> xr.Dataset:
        """Summarise what one covariate adds to the mean, on the scale of the link.

        The effect is measured from its average over the data, so that the intercept's uncertainty
        does not widen its band. A group's effect is measured from the groups' own centre.

        Parameters
        ----------
        name : str
            A coordinate in `formula` or `covariates`, or "time" for a trend and cycles.
        values : array_like, optional
            Where to evaluate it. The default is each category, or an even range over the data.
        covariates : dict, optional
            One value of any covariate that it interacts with. The default is the median, or the
            commonest label.
        quantiles : sequence of float, default (0.05, 0.5, 0.95)
            The probabilities of the quantiles.

        Returns
        -------
        xarray.Dataset
            The variables `mean`, `sd` and `quantiles`, along the dim `name`. A hurdle model has a
            dim `part` before that, for the log odds of presence and the logarithm of the amounts.

        See Also
        --------
        pymc_sphere.plots.plot_effects

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> model = ps.Matern(kappa=1.5, formula="s(lat)")
        >>> fit = model.fit_mle(ps.data.winds()[0, 2::4, ::8], progressbar=False)
        >>> fit.effect("lat", values=[-50, 0, 50])["mean"].dims
        ('lat',)
        """
        levels = _checks.probabilities(quantiles, "quantiles")
        found, held = effects.effect(self.state, name, values, covariates, levels)
        if name in self.field.coords and found[name].dtype.kind == "f":
            own = self.field[name].attrs
            found[name].attrs = {key: own[key] for key in ("long_name", "units") if key in own}
        link, how = self.state.model.source.wording.link, held_in_words(held)
        quantity = str(self.field.attrs.get("long_name") or self.field.name or "the field")
        quantity = (
            f"the {'link' if 'part' in found.dims else link} of {quantity}" if link else quantity
        )
        attrs = {"long_name": f"effect of {name} on {quantity}" + (f", for {how}" if how else "")}
        if units := "1" if link else self.field.attrs.get("units"):
            attrs["units"] = units
        for variable in found.values():
            variable.attrs = attrs
        return found.assign_attrs(ORIGIN | {"title": f"Effect of {name}", "held": how})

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
        where = Where(lat, lon, grid, covariates)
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
        accuracies = [part.accuracy for part in self.plan.parts[::-1]]
        storage.write(path, state.model, self.field, state.results, accuracies)

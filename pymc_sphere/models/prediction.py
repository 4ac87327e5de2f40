"""Prediction and simulation, which posterior and maximum-likelihood fits share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from pymc_sphere import _checks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.inference.regression import Parameters
from pymc_sphere.models.left_out import LeftOut
from pymc_sphere.models.observations import Covariates, Observations, Points, Targets
from pymc_sphere.models.predictors import Predictor, chunks, mean_and_profile, one_set
from pymc_sphere.sphere.sites import Array

if TYPE_CHECKING:
    from pymc_sphere.models.base import SphereModel

# A mixture's quantiles are those of at least this many representative values.
_QUANTILE_SAMPLE = 4000


class FittedModel(ABC):
    """A model with its parameters learned from a field."""

    model: "SphereModel"
    field: xr.DataArray
    _data: Observations

    @property
    @abstractmethod
    def _sets(self) -> Parameters:
        """Every set of parameters, stacked along the first axis."""

    @property
    @abstractmethod
    def _predictor(self) -> Predictor: ...

    @property
    @abstractmethod
    def _sample_coords(self) -> dict[str, NDArray]:
        """The chain and draw labels of predictions."""

    def predict(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        grid: bool = False,
        covariates: Covariates | None = None,
        noise: bool = True,
        rng: Any = None,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Draw the fitted field at any sites, jointly.

        Parameters
        ----------
        lat, lon : array_like
            The sites, in degrees.
        grid : bool, default False
            Whether `lat` and `lon` are the axes of a grid. A gridded field's own `field.lat` and
            `field.lon` are recognised as such.
        covariates : dict, optional
            The values of the model's covariates at the sites.
        noise : bool, default True
            Whether to predict new observations, or the field behind them.
        rng : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        xarray.DataArray
            Dims (chain, draw), then time if there are replicates, then site or (lat, lon).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
        >>> fit.predict(lat=[0, 10], lon=[0, 0], rng=1).dims
        ('chain', 'draw', 'site')
        """
        targets = Targets.of(lat, lon, grid, covariates, self.model._covariate_names)
        rng, predictor = np.random.default_rng(rng), self._predictor
        tau = predictor.sets["tau"]
        size = int(np.prod([len(labels) for labels in self._sample_coords.values()]))
        _checks.fits_in_memory(
            2 * size * len(self._data.values) * len(targets.points),
            f"{size:,} draws at {len(targets.points):,} sites",
            "Use predict_summary, which works in bounded memory.",
        )
        counts = np.array([len(run) for run in np.array_split(np.arange(size), len(tau))])
        with one_thread():
            draws = predictor.draw(targets.points, counts, rng, progressbar)
        if noise:
            for values, sd in zip(draws, np.repeat(tau, counts), strict=True):
                values += sd * rng.standard_normal(values.shape)
        return targets.label(draws, self._sample_coords | self._time_coords, self.field)

    def predict_summary(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
        grid: bool = False,
        covariates: Covariates | None = None,
        noise: bool = True,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        chunk_size: int | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Summarise the prediction at each site, in bounded memory.

        The result is not random, and at one site it does not depend on the others.

        Parameters
        ----------
        lat, lon, grid, covariates, noise, progressbar
            As for `predict`.
        quantiles : sequence of float, default (0.05, 0.5, 0.95)
            The probabilities of the quantiles.
        chunk_size : int, optional
            How many sites to work on at once. The default needs a few hundred megabytes.

        Returns
        -------
        xarray.Dataset
            The variables `mean`, `sd` and `quantiles`, the last with a leading dim `quantile`.

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> field = ps.data.winds()[0]
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(field[2::4, ::8])
        >>> fit.predict_summary(lat=field.lat, lon=field.lon)["sd"].shape
        (73, 144)
        """
        targets = Targets.of(lat, lon, grid, covariates, self.model._covariate_names)
        levels = _checks.probabilities(quantiles, "quantiles")
        if chunk_size is not None:
            _checks.integer(chunk_size, "chunk_size", 1)
        predictor, points, replicates = self._predictor, targets.points, len(self._data.values)
        noise_variance = predictor.sets["tau"][:, None, None] ** 2 * bool(noise)
        table = np.empty((2 + len(levels), replicates, len(points)))
        parts = chunks(len(points), predictor.width * replicates, chunk_size)
        with one_thread():
            for part in track(parts, "Predicting", progressbar):
                means, variances = predictor.moments(points[part])
                table[..., part] = _summarize_mixture(means, variances + noise_variance, levels)
        times = self._time_coords
        return xr.Dataset(
            {
                "mean": targets.label(table[0], times, self.field),
                "sd": targets.label(table[1], times, self.field),
                "quantiles": targets.label(table[2:], {"quantile": levels} | times, self.field),
            }
        )

    def simulate(
        self,
        *,
        lat: ArrayLike,
        lon: ArrayLike,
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
        lat, lon, grid, covariates, rng, progressbar
            As for `predict`.
        size : int, default 1
            The number of fields.
        noise : bool, default False
            Whether to add observation noise.

        Returns
        -------
        xarray.DataArray
            A replicated field, with dims (time, site) or (time, lat, lon).

        Examples
        --------
        >>> import pymc_sphere as ps
        >>> fit = ps.GaussianNeedlet(levels=(2, 2)).fit_mle(ps.data.winds()[0, 2::4, ::8])
        >>> fit.simulate(lat=[0, 10], lon=[0, 0], size=5, rng=1).shape
        (5, 2)
        """
        targets = Targets.of(lat, lon, grid, covariates, self.model._covariate_names)
        size, rng = _checks.integer(size, "size", 1), np.random.default_rng(rng)
        _checks.fits_in_memory(
            3 * size * len(targets.points), f"{size:,} fields", "Simulate them in batches."
        )
        fields = self._simulate(targets.points, size, noise, rng, progressbar)
        return targets.label(fields, {"time": np.arange(size)}, self.field)

    def _simulate(
        self, points: Points, size: int, noise: bool, rng: np.random.Generator, show: bool
    ) -> Array:
        simulate, fields = self.model._simulator(points.sites), np.empty((size, len(points)))
        every = self._sets
        picks = rng.integers(len(every["tau"]), size=size)
        used = np.unique(picks)
        sets = {name: values[used] for name, values in every.items()}
        means, profiles = mean_and_profile(self.model, sets, points)
        with one_thread():
            for k in track(range(len(used)), "Simulating", show):
                rows = np.flatnonzero(picks == used[k])
                fields[rows] = means[k] + profiles[k] * simulate(one_set(sets, k), len(rows), rng)
        if noise:
            fields += every["tau"][picks, None] * rng.standard_normal(fields.shape)
        return fields

    @property
    def _left_out(self) -> LeftOut:
        return LeftOut(self.model, self._data, self._sets)

    @property
    def _time_coords(self) -> dict[str, Any]:
        return {} if self._data.times is None else {"time": self._data.times}

    def _complete(self, learned: dict[str, Array], count: int) -> Parameters:
        """Add the fixed parameters to `count` stacked sets of learned ones."""
        fixed = self.model._fixed()
        for name, terms in ("beta", self.model._mean.terms), ("eta", self.model.profile._terms):
            if name not in learned:
                fixed[name] = np.broadcast_to(fixed[name] if terms else 0.0, len(terms))
        return {k: np.broadcast_to(v, (count, *np.shape(v))) for k, v in fixed.items()} | learned


def _summarize_mixture(means: Array, variances: Array, levels: list[float]) -> Array:
    """Stack the mean, sd and quantiles of equal normal mixtures along the first axis."""
    mean, sd = means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    if len(means) == 1:
        return np.array([mean, sd, *(mean + ndtri(level) * sd for level in levels)])
    # Evenly spaced normal scores, dealt to the components in a fixed shuffle, stand in for noise.
    repeats = -(-_QUANTILE_SAMPLE // len(means))
    scores = ndtri((np.arange(repeats * len(means)) + 0.5) / (repeats * len(means)))
    scores = np.random.default_rng(0).permuted(scores.reshape(repeats, -1), axis=1)
    variances = np.broadcast_to(variances, (*variances.shape[:2], mean.shape[1]))
    quantiles = np.empty((len(levels), *mean.shape))
    for part in chunks(mean.shape[1], scores.size * len(mean)):
        values = means[..., part] + np.sqrt(variances[..., part]) * scores[..., None, None]
        values = np.moveaxis(values.reshape(scores.size, len(mean), -1), 0, -1)
        ordered = np.sort(np.ascontiguousarray(values))
        quantiles[..., part] = np.quantile(ordered, levels, axis=-1, overwrite_input=True)
    return np.array([mean, sd, *quantiles])

"""Predictive distributions of the field without noise, as mixtures over sets of parameters."""

from typing import TYPE_CHECKING, Protocol

import numpy as np

from pymc_sphere._batches import batches
from pymc_sphere._progress import track
from pymc_sphere.inference.kriging import Kriger, joined
from pymc_sphere.inference.regression import Parameters
from pymc_sphere.models.observations import Observations, Points
from pymc_sphere.sphere.harmonics import many_syntheses
from pymc_sphere.sphere.sites import Array, Sites

if TYPE_CHECKING:
    from pymc_sphere.models.base import SphereModel
    from pymc_sphere.models.gaussian import GaussianModel

# The number of floats that one working array may hold.
_WORKING_SIZE = 2**23


def chunks(count: int, floats_each: int, size: int | None = None) -> list[slice]:
    """Split `count` items into runs that fit the working size, or runs of a given size."""
    return batches(count, 1, size) if size else batches(count, floats_each, _WORKING_SIZE)


def one_set(sets: Parameters, index: int) -> Parameters:
    """Pick one set from parameters that are stacked along their first axis."""
    return {name: values[index] for name, values in sets.items()}


def mean_and_profile(model: "SphereModel", sets: Parameters, points: Points) -> tuple[Array, Array]:
    """Return the mean and g, each with shape (set, 1, site)."""
    mean = sets["beta"] @ model._mean.basis(points).T
    if not model.profile._terms:
        return mean[:, None], np.broadcast_to(1.0, mean[:, None].shape)
    return mean[:, None], np.exp(sets["eta"] @ model.profile._basis(points).T)[:, None]


class Predictor(Protocol):
    """An equal mixture of normal distributions, one for each set of parameters."""

    #: The parameters, stacked along their first axis.
    sets: Parameters

    @property
    def width(self) -> int:
        """The number of floats that predicting one site works with, for each replicate."""

    def moments(self, points: Points) -> tuple[Array, Array | float]:
        """Return each component's mean and variance, with shape (set, replicate, site)."""

    def draw(self, points: Points, counts: Array, rng: np.random.Generator, show: bool) -> Array:
        """Draw `counts[k]` times from component k, with shape (draw, replicate, site)."""


class SeriesPredictor:
    """A field whose coefficients were sampled. Each posterior draw is a component of variance 0."""

    def __init__(self, model: "SphereModel", sets: Parameters, series: Array) -> None:
        """`series` has the shape (harmonic, draw, replicate), from degree 0."""
        self._model, self.sets, self._shape = model, sets, series.shape[1:]
        self._series, self.width = series.reshape(len(series), -1), max(series.shape[:2])

    def moments(self, points: Points) -> tuple[Array, float]:
        """Return each draw's field, and a variance of zero."""
        mean, profile = mean_and_profile(self._model, self.sets, points)
        field = many_syntheses(self._series, points.sites).reshape(*self._shape, -1)
        field *= profile
        field += mean
        return field, 0.0

    def draw(self, points: Points, counts: Array, rng: np.random.Generator, show: bool) -> Array:
        """Return each draw's field."""
        draws = np.empty((*self._shape, len(points)))
        for part in track(chunks(len(points), self.width * draws.shape[1]), "Predicting", show):
            draws[..., part] = self.moments(points[part])[0]
        return draws


class KrigingPredictor:
    """A Gaussian field that was integrated out.

    With `mean_factor`, a square root of the covariance of `beta`, this is universal kriging.
    """

    def __init__(
        self,
        model: "GaussianModel",
        data: Observations,
        sets: Parameters,
        mean_factor: Array | None = None,
    ) -> None:
        self._model, self.sets, self._data = model, sets, model._regression(data)
        self._mean_factor = (
            np.empty((sets["beta"].shape[1], 0)) if mean_factor is None else mean_factor
        )

    @property
    def width(self) -> int:
        """The number of floats that predicting one site works with, for each replicate."""
        return max(4000, len(self._data.sites))

    def _batches(self, count: int, floats_each: int) -> list[int]:
        """Split one set's draws into batches. The split decides what a seed gives."""
        return [count]

    def _krigers(self, new: Sites) -> list[Kriger]:
        return [self._model._kriger(self._data, group, new) for group in self._data.groups]

    def _prepare(self, points: Points) -> tuple[list[Kriger], Array, Array]:
        krigers = self._krigers(points.sites)
        return krigers, self._model._mean.basis(points), self._model.profile._basis(points)

    def _krige(
        self, prepared: tuple, parameters: Parameters, errors: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """Krige the data less each of the `errors`, which have shape (draw, replicate, site).

        Return the means (draw, replicate, new site), the variances given beta (replicate, new
        site), and the means' response to the uncertainty in beta (replicate, new site, term).
        """
        krigers, mean_basis, profile_basis = prepared
        data, new = self._data, len(mean_basis)
        profile = np.exp(profile_basis @ parameters["eta"])
        residuals = data.values - data.mean_basis @ parameters["beta"]
        residuals = residuals[None] if errors is None else residuals - errors
        means, variances = np.empty((*residuals.shape[:2], new)), np.empty((len(data.values), new))
        response = np.empty((*variances.shape, self._mean_factor.shape[1]))
        for group, krige in zip(data.groups, krigers, strict=True):
            own = residuals[:, group.replicates][..., group.present].reshape(-1, len(group.present))
            uncertain = data.mean_basis[group.present] @ self._mean_factor
            kriged, variance = krige(parameters, np.hstack([own.T, uncertain]))
            field, explained = np.hsplit(profile[:, None] * kriged, [len(own)])
            means[:, group.replicates] = field.T.reshape(len(residuals), -1, new)
            variances[group.replicates] = profile**2 * variance
            response[group.replicates] = mean_basis @ self._mean_factor - explained
        return means + mean_basis @ parameters["beta"], variances, response

    def moments(self, points: Points) -> tuple[Array, Array]:
        """Return the kriging means and variances."""
        prepared, means, variances = self._prepare(points), [], []
        for k in range(len(self.sets["tau"])):
            mean, variance, response = self._krige(prepared, one_set(self.sets, k))
            means.append(mean[0])
            variances.append(variance + np.square(response).sum(axis=-1))
        return np.array(means), np.array(variances)

    def draw(self, points: Points, counts: Array, rng: np.random.Generator, show: bool) -> Array:
        """Draw jointly by Matheron's rule: a fresh field, plus the kriged misfit to the data."""
        old, replicates = self._data.sites, len(self._data.values)
        simulate = self._model._simulator(joined(old, points.sites))
        prepared, draws = self._prepare(points), []
        profile_basis = np.vstack([self._data.profile_basis, prepared[2]])
        size = replicates * len(profile_basis)
        batches = [
            (k, n) for k, count in enumerate(counts) for n in self._batches(int(count), size)
        ]
        for k, count in track(batches, "Predicting", show):
            parameters = one_set(self.sets, k)
            fresh = simulate(parameters, count * replicates, rng).reshape(count, replicates, -1)
            there, here = np.split(
                fresh * np.exp(profile_basis @ parameters["eta"]), [len(old)], -1
            )
            there += parameters["tau"] * rng.standard_normal(there.shape)
            mean, _, response = self._krige(prepared, parameters, there)
            shift = rng.standard_normal((count, response.shape[-1]))
            draws.append(here + mean + np.tensordot(shift, response, (1, 2)))
        return np.concatenate(draws)

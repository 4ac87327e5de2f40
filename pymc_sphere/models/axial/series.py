"""Draws of an axially symmetric field at any sites, by its Fourier series in longitude.

In the tilted longitude λ + u φ the covariance is separable. So the coefficient of each cosine and
sine is an independent process in latitude, whose covariance is the latitude kernel.
"""

from collections.abc import Callable

import numpy as np

from pymc_sphere._batches import batches
from pymc_sphere.models.axial.form import AxialForm
from pymc_sphere.simulate import formulas
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import Array, Sites

#: The share of the variance that the series, and a kernel's factor, may leave out.
TOLERANCE = 1e-11
_MOST_ORDERS = 2**23
# The number of floats that one working array may hold.
_WORKING_SIZE = 2**22

#: Draws a number of processes in latitude, with shape (latitude, count).
_Process = Callable[[int, np.random.Generator], Array]


class AxialSeries:
    """Draws fields at fixed sites, in time and memory that are linear in their number."""

    def __init__(self, form: AxialForm, sites: Sites) -> None:
        self._form, self._size = form, len(sites)
        self._lat, row, sizes = np.unique(sites.lat, return_inverse=True, return_counts=True)
        self._lon, self._meridian = np.unique(np.radians(sites.lon % 360), return_inverse=True)
        # Latitudes with equally many sites are summed together, in one stack of matrix products.
        ordered, starts = np.argsort(row, kind="stable"), np.cumsum(sizes) - sizes
        self._stacks = [
            (rows := np.flatnonzero(sizes == size), ordered[starts[rows, None] + np.arange(size)])
            for size in np.unique(sizes)
        ]

    def __call__(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` fields, with shape (count, site)."""
        amplitudes, process = self._amplitudes(parameters), self._process(parameters)
        tilt = parameters["u"] * np.radians(self._lat)
        fields = np.zeros((self._size, count))
        each = 2 * max(self._size, count * len(self._lat))
        for run in batches(len(amplitudes), each, _WORKING_SIZE):
            orders = np.arange(run.start, run.stop)
            east = amplitudes[orders] * np.exp(1j * np.outer(self._lon, orders))
            north = np.exp(1j * np.outer(tilt, orders))
            coefficients = process(2 * len(orders) * count, rng).reshape(len(tilt), -1, count)
            for rows, sites in self._stacks:
                waves = east[self._meridian[sites]] * north[rows, None]
                fields[sites] += waves.view(float) @ coefficients[rows]
        return fields.T

    def _amplitudes(self, parameters: Parameters) -> Array:
        """Return the standard deviation of each order's terms, for as many orders as matter."""
        for power in range(8, _MOST_ORDERS.bit_length()):
            orders = np.arange(2**power)
            variance = formulas.longitude_spectrum(self._form.model, orders, p=parameters.get("p"))
            variance[1:] *= 2
            tail = np.cumsum(variance[::-1])[::-1]
            # Far enough out, what lies beyond these orders is less than their second half.
            if tail[len(tail) // 2] < TOLERANCE / 2 * tail[0]:
                return np.sqrt(variance[tail >= TOLERANCE / 2 * tail[0]])
        raise ValueError(
            f"p = {parameters['p']} is too near 1 to simulate: the field is all but white along "
            "each ring. Fit again with a prior on p that stops short of 1."
        )

    def _process(self, parameters: Parameters) -> _Process:
        if self._form.kernel != "inverse-multiquadric":
            return lambda count, rng: self._markov(parameters, count, rng)
        root = self._low_rank_root(parameters)
        return lambda count, rng: root @ rng.standard_normal((root.shape[1], count))

    def _markov(self, parameters: Parameters, count: int, rng: np.random.Generator) -> Array:
        """Step north from the south pole by the Ornstein-Uhlenbeck process, of covariance C."""
        decay = parameters["a"] * np.diff(formulas.polar_angle(self._lat), prepend=0)
        values = rng.standard_normal((len(decay) + 1, count))
        values[1:] *= np.sqrt(-np.expm1(-2 * decay))[:, None]
        for k, memory in enumerate(np.exp(-decay)):
            values[k + 1] += memory * values[k]
        if "baseline" in self._form.parameters:
            # Proposition 4.1's kernel is that of the change since the pole, plus a constant.
            values += np.sqrt(parameters["baseline"]) * rng.standard_normal(count) - values[0]
        return np.sqrt(self._form.scales(parameters)["c1"]) * values[1:]

    def _low_rank_root(self, parameters: Parameters) -> Array:
        """Factor a smooth kernel by pivoted Cholesky, evaluating only the columns it needs."""
        left = self._form.across(parameters, self._lat, self._lat)
        root, negligible = np.empty((len(left), 0)), TOLERANCE * left.max()
        while left[pivot := left.argmax()] > negligible:
            column = self._form.across(parameters, self._lat, self._lat[pivot]) - root @ root[pivot]
            root = np.column_stack([root, column / np.sqrt(left[pivot])])
            left -= root[:, -1] ** 2
        return root

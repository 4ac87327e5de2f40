"""Each observation's distribution given all the others, and ArviZ's log-likelihood of it.

The link given the other observations is normal, and the family takes it to the data as it does any
prediction. These terms mean the same for every model, and they vary far less between draws than
terms that condition on the field.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.core import indexing

from pymc_sphere import _checks
from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.mixtures import Mixture
from pymc_sphere.engine.treatments import LeftOutLinks
from pymc_sphere.inference.plan import Plan
from pymc_sphere.solvers.regression import Index, Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

_ATTRS = {"terms": "each observation given the others", "computed_by": "pymc-sphere"}


class LeftOut:
    """The conditionals under stacked `sets` of parameters, with any latent variables given."""

    def __init__(self, plan: Plan, sets: Parameters) -> None:
        self._plan, self._sets, self.count = plan, sets, count_of(sets)
        self.present = ~np.isnan(plan.model.data.values)

    def __getstate__(self) -> bytes:
        # Plain pickle cannot take every prior, and users pickle trees that hold this.
        return cloudpickle.dumps((self._plan, self._sets))

    def __setstate__(self, state: bytes) -> None:
        self.__init__(*cloudpickle.loads(state))  # type: ignore[misc]

    @cached_property
    def _links(self) -> LeftOutLinks:
        return self._plan.treatment.left_out()

    def terms(self, index: int, picked: Any = slice(None)) -> tuple[Array, Callable]:
        """Return each observation's log density, and a function of an rng that draws them all.

        `picked` numbers the observations that are wanted.
        """
        if len(self._plan.parts) > 1:
            return self._of_hurdle(index, np.arange(self.present.sum())[picked])
        model, cells = self._plan.model, tuple(x[picked] for x in np.nonzero(self.present))
        wanted, rows = np.bincount(cells[1], minlength=len(model.rows)) > 0, model.rows[cells[1]]
        at = one_set(self._sets, index)
        with one_thread():
            mean, variance = (x[cells] for x in self._links(at, wanted))
        link = Mixture(mean[None, None], variance[None, None])
        law = model.source.predictive(link, one_set(self._sets, [index]), rows, noise=True)

        def draw(rng: np.random.Generator) -> Array:
            return model.source.draw(rng.normal(mean, np.sqrt(variance)), at, rows, rng)

        return law.log_density(model.data.values[cells][None])[0], draw

    @cached_property
    def _parts(self) -> "list[LeftOut]":
        return [LeftOut(*part) for part in self._plan.split(self._sets)]

    def _of_hurdle(self, index: int, picked: Index) -> tuple[Array, Callable]:
        """Join the parts' terms. The amounts left a zero out already, and so simply predict it."""
        (presence, amount), data = self._parts, self._plan.model.data
        positive = data.values[self.present] > 0
        densities, of_presence = presence.terms(index, picked)
        numbers, of_amounts = (np.cumsum(positive) - 1)[picked][own := positive[picked]], None
        if own.any():
            terms, of_amounts = amount.terms(index, numbers)
            densities[own] += terms

        def draw(rng: np.random.Generator) -> Array:
            values = of_presence(rng)
            if (new := ~own & (values > 0)).any():
                replicates, sites = (x[picked[new]] for x in np.nonzero(self.present))
                values[new] = amount._predicted(index, replicates, data.rows[sites], rng)
            values[own] *= of_amounts(rng) if of_amounts else 1
            return values

        return densities, draw

    def _predicted(
        self, index: int, replicates: Index, rows: Rows, rng: np.random.Generator
    ) -> Array:
        """Draw a new value at each row, in its own replicate."""
        predictor = self._plan.predictor(one_set(self._sets, [index]))
        with one_thread():
            moments = np.broadcast_arrays(*predictor.moments(rows, predictor.every_term))
        mean, variance = (x[0, replicates, np.arange(len(rows))] for x in moments)
        link = rng.normal(mean, np.sqrt(variance))
        return self._plan.model.source.draw(link, one_set(self._sets, index), rows, rng)


class _LazyTerms(xr.backends.BackendArray):
    """Log-likelihood terms that are computed for the draws that are read, and then kept."""

    def __init__(self, left_out: LeftOut, shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._left_out, self._known = left_out, dict[int, Array]()

    def __deepcopy__(self, memo: dict) -> "_LazyTerms":
        return self

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> Array:
        numbers = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape[:2])
        wanted = _outer(numbers, key[:2])
        cells = _outer(np.arange(np.prod(self.shape[2:])).reshape(self.shape[2:]), key[2:])
        _checks.fits_in_memory(
            4 * wanted.size * np.prod(self.shape[2:], dtype=float),
            f"The log-likelihood of {wanted.size:,} draws",
            "Thin them first, as in fit.idata.isel(draw=slice(None, None, 10)).",
        )
        new = sorted(set(wanted.ravel().tolist()) - set(self._known))
        for number in track(new, "Computing the log-likelihood", len(new) > 1):
            self._known[number] = self._left_out.terms(number)[0]
        rows = [self._known[number][cells] for number in wanted.ravel().tolist()]
        return np.reshape(rows, wanted.shape + cells.shape)


def _outer(array: NDArray, key: tuple) -> NDArray:
    for axis in reversed(range(len(key))):
        array = np.asarray(array[(slice(None),) * axis + (key[axis],)])
    return array


def observation_coords(data: Observations, field: xr.DataArray) -> dict[str, NDArray]:
    """Label the observations alike under every model: by any time and the site, or flat with gaps.

    ArviZ pairs groups, and compares fits, by these dims and labels.
    """
    times, sites, present = data.times, data.positions, ~np.isnan(data.values)
    if data.rows.clock is not None and "time" in field.dims:
        # A model with time sees the field as one list.
        rows, columns = np.divmod(data.positions, field.size // field.sizes["time"])
        (rows, row), (sites, site) = (np.unique(x, return_inverse=True) for x in (rows, columns))
        times, present = field["time"].to_numpy()[rows], np.zeros((len(rows), len(sites)), bool)
        present[row, site] = True
    if not present.all():
        return {"observation": np.flatnonzero(present)}
    return {"site": sites} if times is None else {"time": times, "site": sites}


def as_group(values: Array, coords: dict[str, NDArray]) -> xr.Dataset:
    """Return a group whose `y` holds these values, in the shape of the labels."""
    shape = tuple(map(len, coords.values()))
    return xr.Dataset({"y": (tuple(coords), values.reshape(shape))}, coords)


def log_likelihood_group(left_out: LeftOut, coords: dict[str, NDArray]) -> xr.Dataset:
    """Return ArviZ's group, with these draws and observations. Nothing is computed yet."""
    terms = _LazyTerms(left_out, tuple(map(len, coords.values())))
    variable = xr.Variable(tuple(coords), indexing.LazilyIndexedArray(terms))
    return xr.Dataset({"y": variable}, coords, _ATTRS)


def is_derived(group: xr.DataTree) -> bool:
    """Tell whether `log_likelihood_group` made a group, which can then be made again."""
    return _ATTRS.items() <= {k: v for k, v in group.attrs.items() if isinstance(v, str)}.items()

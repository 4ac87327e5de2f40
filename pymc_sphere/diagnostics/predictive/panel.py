"""The data as the checks see them: times by sites, whatever the model makes of time."""

from typing import TYPE_CHECKING

import numpy as np

from pymc_sphere.data.clock import Clock
from pymc_sphere.data.layers import layer_of, per_site
from pymc_sphere.data.observations import Observations
from pymc_sphere.sphere.sites import Array

if TYPE_CHECKING:
    from pymc_sphere.fits.prediction import FittedModel

# Observations with their own times are laid out by time and site up to this many cells for each.
_CELLS = 4


class Panel:
    """A model of time has one list of values. This takes out their mean, and lays them out."""

    def __init__(self, fit: "FittedModel") -> None:
        self.data = data = fit.state.data
        self.present, self._cells = ~np.isnan(data.values), None
        #: The position among the data's points of one at each site.
        self.first = np.arange(len(data.rows))
        if data.rows.clock is None:
            self.clock, self.times = _times_of(fit, data)
            return
        self.clock, own = data.rows.clock, data.rows.column("time")
        self._mean = fit.state.model.mean.typical(data.rows, fit.state.sets)
        (times, step), (sites, place) = np.unique(own, return_inverse=True), data.rows.places
        self.times, self._cells = own[None], (0 * step, self.first)
        if len(times) * len(sites) <= _CELLS * len(own):
            self.first = np.unique(place, return_index=True)[1]
            self.times, self._cells = times[:, None], (step, place)
        self.present = np.zeros((len(self.times), len(self.first)), bool)
        self.present[self._cells] = True

    def __call__(self, values: Array) -> Array:
        """Take data sets (set, replicate, point) to (set, time, site)."""
        return values if self._cells is None else self.spread(values - self._mean)

    def spread(self, values: Array) -> Array:
        """Do so without taking out the mean. Gaps are zero."""
        if self._cells is None:
            return values
        table = np.zeros((len(values), *self.present.shape))
        table[:, *self._cells] = values[:, 0]
        return table


def _times_of(fit: "FittedModel", data: Observations) -> tuple[Clock, Array | None]:
    """Return the times that a model ignores, in a shape that broadcasts against its values."""
    steps, field = Clock("numbers", "steps"), fit.field
    if data.times is not None:
        clock = Clock.find(field["time"]) if "time" in field.coords else None
        numbers = clock.numbers(data.times) if clock else np.arange(len(data.times), dtype=float)
        return clock or steps, numbers[:, None]
    if "time" in field.coords and field["time"].ndim and (clock := Clock.find(field["time"])):
        return clock, clock.numbers(per_site(field["time"], layer_of(field))[data.positions])[None]
    return steps, None

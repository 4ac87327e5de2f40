"""What a fit holds, in the form that prediction and the diagnostics read as `fit.state`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere._progress import track
from pymc_sphere._threads import one_thread
from pymc_sphere.data.grids import covering_grid
from pymc_sphere.data.messages import warn
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.basis import Simulator
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits.left_out import LeftOut
from pymc_sphere.inference.accuracy import Accuracy
from pymc_sphere.inference.plan import Plan
from pymc_sphere.inference.plan.predictors import Area
from pymc_sphere.solvers.regression import Parameters, count_of, one_set
from pymc_sphere.sphere.sites import Array

# The cells of the globe at 0.5°.
_MOST_CELLS = 260_000


class State(ABC):
    """A model's plan, its data, and what was learned from them."""

    #: The cells of the default map, unless the sites are many. These are the globe's at 2.5°.
    cells = 10_400

    def __init__(self, plan: Plan) -> None:
        self.plan, self.model, self.data = plan, plan.model, plan.model.data

    @property
    @abstractmethod
    def sets(self) -> Parameters:
        """Every set of parameters, stacked along the first axis."""

    @property
    @abstractmethod
    def samples(self) -> dict[str, NDArray]:
        """The chain and draw labels of predictions."""

    @abstractmethod
    def predictor_for(self, area: Area | None) -> Predictor:
        """Prepare the predictive distribution: for points, or for draws over an area."""

    @property
    def predictor(self) -> Predictor:
        """That for points."""
        return self.predictor_for(None)

    @property
    @abstractmethod
    def results(self) -> xr.DataTree:
        """What a file holds, besides the model and the field."""

    @property
    def mean_sets(self) -> list[tuple[Parameters, Array]]:
        """For each part, sets, and a square root of any covariance that `beta` has about them."""
        return [(x, np.empty((x["beta"].shape[1], 0))) for _, x in self.plan.split(self.sets)]

    @property
    def deviations(self) -> Parameters | None:
        """What gives a point estimate's standard errors. Draws need none."""
        return None

    @property
    def accuracy(self) -> Accuracy | None:
        """The error of approximate predictions. Preparing the first of them measures it."""
        if self.plan.measures and self.plan.accuracy is None:
            _ = self.predictor
        return self.plan.accuracy

    def warn_if_inaccurate(self) -> None:
        """Say so, if the approximations could not be made good enough."""
        if self.accuracy and self.accuracy.problems:
            warn(" ".join(["The fit's approximation is not accurate.", *self.accuracy.problems]))

    @property
    def conditioned(self) -> Any:
        """The sets that have their mixing weights."""
        return self

    @property
    def sketch(self) -> "State":
        """A state that predicts well enough for a picture, and sooner."""
        return self

    @property
    def left_out(self) -> LeftOut:
        """Each observation given the others."""
        return LeftOut(self.plan, self.sets)

    @property
    def times(self) -> dict[str, Any]:
        """The labels of the replicates, if there are any."""
        return self.model.replicates

    def or_default_grid(self, lat: Any, lon: Any, grid: bool) -> tuple[Any, Any, bool]:
        """Return `lat`, `lon` and `grid` as they were given, or else a grid over the data."""
        if (lat is None) != (lon is None):
            raise ValueError("Give both lat and lon, or neither for a grid over the data.")
        if lat is not None:
            return lat, lon, grid
        rows = self.data.rows
        cells = min(max(2 * len(rows.places[0]), self.cells), _MOST_CELLS)
        return *covering_grid(rows.nodes.places[0], cells), True

    def simulate(
        self, rows: Rows, size: int, noise: bool, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw new observations, or their expectations."""
        return simulated(self.plan.observer(rows, noise), self.sets, size, rng, show)


def simulated(
    simulate: Simulator, sets: Parameters, size: int, rng: np.random.Generator, show: bool
) -> Array:
    """Simulate fields, each from a random set of parameters."""
    picks = rng.integers(count_of(sets), size=size)
    with one_thread():
        runs = [
            simulate(one_set(sets, k), int(np.sum(picks == k)), rng)
            for k in track(np.unique(picks), "Simulating", show)
        ]
    return np.concatenate(runs)[np.argsort(np.argsort(picks, kind="stable"))]

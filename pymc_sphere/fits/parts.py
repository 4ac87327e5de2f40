"""What a fit needs of its model. The models implement this, and so lie above the fits."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pymc as pm
import xarray as xr

from pymc_sphere._batches import batches
from pymc_sphere.data.observations import Observations, Rows
from pymc_sphere.solvers.regression import Likelihood, Parameters
from pymc_sphere.sphere.sites import Array

#: For each variable, the labels along each of its dims.
Layout = dict[str, dict[str, Any]]
#: Draws a number of new fields, with their mean and without noise, as (count, site).
Simulator = Callable[[Parameters, int, np.random.Generator], Array]
#: The latent variable that follows from a free one, and a function that recovers the free one.
Standardizer = tuple[str, Callable[[Parameters], Array]]
#: The name that stands for the mean among those of the terms.
MEAN = "mean"

# The number of floats that one working array may hold.
_WORKING_SIZE = 2**23


def chunks(count: int, floats_each: int, size: int | None = None) -> list[slice]:
    """Split `count` items into runs that fit the working size, or runs of a given size."""
    return batches(count, 1, size) if size else batches(count, floats_each, _WORKING_SIZE)


class Predictor(Protocol):
    """The sum of the named `terms`, as an equal mixture of normals: one for each set."""

    #: The parameters, stacked along their first axis.
    sets: Parameters
    #: The number of floats that predicting one site works with, for each replicate.
    width: int

    def moments(self, rows: Rows, terms: list[str]) -> tuple[Array, Array | float]:
        """Return each component's mean and variance, with shape (set, replicate, site)."""

    def draw(
        self, rows: Rows, terms: list[str], counts: Array, rng: np.random.Generator, show: bool
    ) -> Array:
        """Draw `counts[k]` times from component k, with shape (draw, replicate, site)."""


@runtime_checkable
class Streaming(Protocol):
    """A predictor that can do most of its work a few sites at a time, within the cache."""

    def by_runs(self, rows: Rows, terms: list[str]) -> Callable[[slice], tuple[Array, float]]:
        """Prepare to give the moments at any run of these points, from any thread."""


class Parts(Protocol):
    """A model whose automatic options are settled, taken apart for work."""

    #: What users see as `fit.model`.
    model: Any
    #: Has `terms`, `degree`, `categories` and `basis(points)`.
    mean: Any
    #: A `models.families.base.Family`.
    family: Any
    #: The terms' names, and the coordinates of the field that the model reads.
    names: list[str]
    covariates: tuple[str, ...]
    #: Those of them that the mean and the terms read.
    field_covariates: tuple[str, ...]
    #: The names of the terms whose variance is not constant.
    profiled: list[str]
    #: The parameters that are learned.
    layout: Layout
    #: The weights of each local variance. They belong to a set, but are too many for a summary.
    fields: Layout
    #: The sampled variables given which the field is Gaussian.
    mixing: list[str]
    #: The latent variables that prediction reads, and those that leaving one out does.
    predicted_from: list[str]
    given: list[str]
    #: Large variables, with a function that takes a posterior to those that follow from them.
    derivations: list[tuple[list[str], Callable[[xr.Dataset], dict[str, xr.Variable]]]]
    #: Whether a posterior holds the field itself, as coefficients.
    sampled: bool
    #: Whether the mean has an intercept and its default prior, and so follows the data.
    free_mean: bool

    def latents(self, data: Observations) -> Layout:
        """Return the coefficients and the mixing variables."""

    def complete(self, learned: Parameters, count: int) -> Parameters:
        """Add the fixed parameters to `count` stacked sets of learned ones."""

    def build(self, data: Observations, *, observed: bool = True) -> pm.Model:
        """Declare the model. An optimiser needs no `observed` variable, which is slow to make."""

    def likelihood(self, data: Observations, *, weighted: bool = True) -> Likelihood:
        """Return the likelihood in `beta`, with the field integrated out.

        Unless `weighted`, t noise is taken for normal.
        """

    def log_density(self, data: Observations) -> Callable[[Parameters], float]:
        """Prepare to give the joint log-likelihood, given the latent variables in `given`."""

    def standardizers(self, data: Observations) -> dict[str, Standardizer]:
        """Return the way back to each free variable that a fit does not keep, by its name."""

    def can_check_neighbors(self, data: Observations) -> bool:
        """Say whether the likelihood is approximate, and an exact one affordable now and then."""

    def log_penalty(self, parameters: Parameters) -> float:
        """Return what a point estimate adds to the log-likelihood, to steady the terms."""

    def at_bounds(self, parameters: Parameters) -> list[str]:
        """Describe each estimate that has run into a limit, with the remedy."""

    def left_out_link(self, data: Observations) -> Callable[[Parameters], tuple[Array, Any]]:
        """Prepare to give the link's mean and sd at each count, given the field elsewhere."""

    def predictor(
        self, data: Observations, sets: Parameters, mean_factor: Array | None = None
    ) -> Predictor:
        """Prepare to predict from posterior draws, with the latent variables that are needed.

        With `mean_factor`, a square root of the covariance of `beta`, this is universal kriging.
        """

    def simulator(self, rows: Rows) -> Simulator:
        """Prepare to draw fresh fields."""

    def profile(self, name: str, sets: Parameters, rows: Rows) -> Array:
        """Return a term's g, with shape (set, site)."""

    def variance(self, parameters: Parameters, rows: Rows) -> Array:
        """Return how the field's variance follows the profiles, up to a factor."""

    def describe(self, arrays: dict[str, xr.Variable] | None = None) -> dict[str, Any]:
        """Return the options as JSON values. Large ones go into `arrays`, or are left out."""


@singledispatch
def bind(model: Any, field: xr.DataArray, *, quiet: bool = False, mle: bool = False) -> Any:
    """Return a model's `Parts` for a field, and the `Observations` that it uses.

    With `mle`, the parts are those that maximum likelihood fits.
    """
    raise TypeError(f"model must be a term such as ps.Matern(), or a ps.Model; got {model!r}.")


@singledispatch
def reads(model: Any) -> tuple[str, ...]:
    """Name the coordinates of a field that a model reads."""
    return ()

"""Declaring a Gaussian field that is known by its covariance: at the data, and at new sites."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_sphere.inference.regression import gap_patterns
from pymc_sphere.models.declaration import Extend, Surface
from pymc_sphere.models.observations import Observations
from pymc_sphere.models.priors import Scope
from pymc_sphere.sphere.sites import Array

#: Maps columns x over some sites to columns w, such that w'w = x' Σ⁻¹ x.
Whiten = Callable[[pt.TensorVariable], pt.TensorVariable]


class Pattern(NamedTuple):
    """The replicates that share their gaps, as one observed variable."""

    name: str
    replicates: NDArray[np.intp]
    present: NDArray[np.intp]
    observed: Array
    dims: tuple[str, ...]


class Known(NamedTuple):
    """Replicates whose values are known at the same sites."""

    replicates: NDArray[np.intp]
    present: NDArray[np.intp]
    whiten: Whiten


def patterns(scope: Scope, data: Observations, leading: tuple[str, ...]) -> list[Pattern]:
    """Lay the data out as `y`, or as `y_0`, `y_1` and so on if the replicates' gaps differ."""
    groups = gap_patterns(data.values)
    if len(groups) == 1:
        observed = data.values.reshape(*scope.shape(leading), -1)
        return [Pattern("y", *groups[0], observed, (*leading, "site"))]
    assert data.times is not None
    return [
        Pattern(
            f"y_{k}",
            rows,
            present,
            data.values[np.ix_(rows, present)],
            (
                scope.dim(f"time_{k}", data.times[rows]),
                scope.dim(f"site_{k}", data.positions[present]),
            ),
        )
        for k, (rows, present) in enumerate(groups)
    ]


def dense_whiten(covariance: pt.TensorVariable) -> Whiten:
    """Whiten by a Cholesky factor."""
    factor = pt.linalg.cholesky(covariance)
    return lambda columns: pt.linalg.solve_triangular(factor, columns, lower=True)


def dense_field(
    scope: Scope, covariance: pt.TensorVariable, size: int, leading: tuple[str, ...]
) -> pt.TensorVariable:
    """Declare a zero-mean field at `size` sites, non-centred."""
    dims = (*leading, scope.dim("site", range(size)))
    raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
    return pt.dot(raw, pt.linalg.cholesky(covariance).T)


def extension(
    covariances: Callable[[Surface], tuple[pt.TensorVariable, pt.TensorVariable]],
    residual: pt.TensorVariable,
    groups: list[Known],
) -> Extend:
    """Condition on residuals of shape (replicate, site), each group of them at its own sites.

    `covariances` gives that between the old sites and new ones, and that among the new ones.
    """

    def extend(name: str, new: Surface, dims: tuple[str, ...]) -> pt.TensorVariable:
        cross, prior = covariances(new)
        means, spreads = {}, {}
        for rows, present, whiten in groups:
            weights, whitened = whiten(cross[present]), whiten(residual[rows][:, present].T)
            kriged, spread = new.mean + whitened.T @ weights, prior - weights.T @ weights
            for k, row in enumerate(rows):
                means[row], spreads[row] = kriged[k], spread
        mu, cov = (pt.stack([part[row] for row in sorted(part)]) for part in (means, spreads))
        if len(dims) == 1:
            mu, cov = mu[0], cov[0]
        return pm.MvNormal(name, mu, cov, dims=dims)

    return extend

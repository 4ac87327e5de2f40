"""An axially symmetric field in a `pm.Model`: observed on a grid, or latent at any sites."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sphere import _checks
from pymc_sphere.inference.axial_form import AxialForm
from pymc_sphere.inference.ring_grid import RingGrid
from pymc_sphere.models import conditioning
from pymc_sphere.models.conditioning import Known, Whiten
from pymc_sphere.models.declaration import Extend, Surface, Tensor, Tensors
from pymc_sphere.models.observations import Observations
from pymc_sphere.models.priors import Scope
from pymc_sphere.models.ring_normal import RingNormal
from pymc_sphere.sphere.sites import Sites

# Without noise the covariance can be singular, so this share of σ² is added at every site.
_JITTER = 1e-8


def observed(
    form: AxialForm,
    scope: Scope,
    parameters: Tensors,
    at: Surface,
    data: Observations,
    leading: tuple[str, ...],
) -> Extend:
    """Declare the data, with the field integrated out."""
    grid = RingGrid.of(at.sites)
    profile = at.profile[grid.per_ring(np.arange(len(at.sites)))]
    factor = RingNormal(grid).factor(form, parameters, profile, parameters["tau"] ** 2)
    known = []
    for name, rows, present, values, dims in conditioning.patterns(scope, data, leading):
        normal = RingNormal(grid[present])
        normal.observe(name, at.mean[present], factor, values, dims)
        known.append(Known(rows, present, partial(normal.whiten, factor)))
    covariances = partial(_covariances, form, parameters, at.sites, at.profile)
    return conditioning.extension(covariances, np.nan_to_num(data.values) - at.mean, known)


def latent(
    form: AxialForm, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
) -> tuple[Tensor, Extend]:
    """Declare the field, non-centred: by orders on a grid with few gaps, and otherwise densely."""
    grid, size = RingGrid.find(at.sites), len(at.sites)
    whiten: Whiten
    if grid is None or grid.has_repeats or 2 * size < grid.size:
        covariance = _among(form, parameters, at.sites)
        values = conditioning.dense_field(scope, covariance, size, leading)
        whiten = conditioning.dense_whiten(covariance)
    else:
        normal, jitter = RingNormal(grid), _JITTER * parameters["sigma"] ** 2
        factor = normal.factor(form, parameters, pt.ones(len(grid.lat)), jitter)
        orders, terms = map(range, normal.shape)
        dims = (*leading, scope.dim("order", orders), scope.dim("ring_term", terms))
        raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
        values, whiten = normal.colour(factor, raw), partial(normal.whiten, factor)
    count = int(np.prod(scope.shape(leading)))
    # With no noise beside it the profile only rescales, so it may vary in any way.
    extend = conditioning.extension(
        partial(_covariances, form, parameters, at.sites, pt.ones(size)),
        values.reshape((count, size)),
        [Known(np.arange(count), np.arange(size), whiten)],
    )
    return at.mean + at.profile * values, extend


def _among(form: AxialForm, parameters: Tensors, sites: Sites) -> Tensor:
    _checks.fits_in_memory(
        12 * len(sites) ** 2,
        f"A dense axial covariance of {len(sites):,} sites",
        "Use fewer sites, or the fit's predict.",
    )
    jitter = _JITTER * parameters["sigma"] ** 2 * pt.eye(len(sites))
    return form.between(parameters, sites, sites, pt) + jitter


def _covariances(
    form: AxialForm, parameters: Tensors, old: Sites, profile: Tensor, new: Surface
) -> tuple[Tensor, Tensor]:
    among = new.profile[:, None] * new.profile * _among(form, parameters, new.sites)
    return profile[:, None] * new.profile * form.between(parameters, old, new.sites, pt), among

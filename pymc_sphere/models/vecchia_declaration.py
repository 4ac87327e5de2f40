"""A Matérn field in a `pm.Model` by Vecchia's approximation: observed, latent, and at new sites."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import rv_size_is_none

from pymc_sphere.inference.kriging import joined
from pymc_sphere.inference.matern_likelihood import JITTER
from pymc_sphere.inference.vecchia import Neighbourhoods, VecchiaField, excess_variance
from pymc_sphere.inference.vecchia_blocks import Blocks, Index, ordered_blocks
from pymc_sphere.inference.vecchia_kernels import cubics
from pymc_sphere.models import conditioning
from pymc_sphere.models.declaration import Extend, Surface, Tensor, Tensors
from pymc_sphere.models.observations import Observations
from pymc_sphere.models.priors import Scope
from pymc_sphere.models.vecchia_ops import Colour, Whiten
from pymc_sphere.sphere.sites import Sites


def observed(
    neighbors: int,
    scope: Scope,
    parameters: Tensors,
    at: Surface,
    data: Observations,
    leading: tuple[str, ...],
) -> Extend:
    """Declare the data, with the field integrated out."""
    table, scale = cubics(parameters, pt), parameters["sigma"] * at.profile
    excess, groups = excess_variance(scale, parameters["tau"]), []
    for name, rows, present, values, dims in conditioning.patterns(scope, data, leading):
        blocks = ordered_blocks(at.sites[present].vectors, neighbors)
        pm.CustomDist(
            name,
            *(vector[present] for vector in (at.mean, scale, excess)),
            table,
            dist=partial(_draw, blocks),
            logp=partial(_log_density, blocks),
            support_point=lambda variable, size, mean, *_: pt.zeros_like(variable) + mean,
            signature="(n),(n),(n),(k,m)->(n)",
            class_name="VecchiaNormal",
            observed=values,
            shape=values.shape,
            dims=dims,
        )
        groups.append((rows, present))
    standard = (np.nan_to_num(data.values) - at.mean) / scale
    return partial(_extend, neighbors, parameters, at.sites, standard, excess, groups)


def latent(
    neighbors: int, scope: Scope, parameters: Tensors, at: Surface, leading: tuple[str, ...]
) -> tuple[Tensor, Extend]:
    """Declare the field, non-centred."""
    field, size = VecchiaField(at.sites, neighbors), len(at.sites)
    dims = (*leading, scope.dim("term", range(len(field.excess))))
    raw = pm.Normal(scope.prefix + "raw", shape=scope.shape(dims), dims=dims)
    standard = _field(field, cubics(parameters, pt), raw)
    values = parameters["sigma"] * at.profile * standard.reshape((*scope.shape(leading), size))
    groups = [(np.arange(np.prod(scope.shape(leading), dtype=int)), np.arange(size))]
    excess = pt.full(size, JITTER)
    return at.mean + values, partial(
        _extend, neighbors, parameters, at.sites, standard, excess, groups
    )


def _field(field: VecchiaField, table: Tensor, raw: Tensor) -> Tensor:
    """Take standard normals to fields of variance 1, with shape (replicate, site)."""
    white = raw.reshape((-1, len(field.excess))).T
    return Colour(field.blocks)(table, field.excess, white)[field.place].T


def _unpadded(table: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
    """Drop the axes of length 1 that PyMC adds for the replicates."""
    return table.reshape((-1, 4)), *(vector.ravel() for vector in vectors)


def _draw(
    blocks: Blocks, mean: Tensor, scale: Tensor, excess: Tensor, table: Tensor, size: Tensor
) -> Tensor:
    shape = (*(() if rv_size_is_none(size) else tuple(size)), len(blocks.points))
    white = pm.Normal.dist(shape=shape).reshape((-1, shape[-1])).T
    return mean + scale * Colour(blocks)(*_unpadded(table, excess), white).T.reshape(shape)


def _log_density(
    blocks: Blocks, value: Tensor, mean: Tensor, scale: Tensor, excess: Tensor, table: Tensor
) -> Tensor:
    count = len(blocks.points)
    columns = ((value - mean) / scale).reshape((-1, count)).T
    whitened, log_determinant = Whiten(blocks)(*_unpadded(table, excess), columns)
    density = -0.5 * (count * np.log(2 * np.pi) + log_determinant + pt.sqr(whitened).sum(axis=0))
    density -= pt.log(scale).sum()
    return pt.switch(pt.isnan(density), -np.inf, density).reshape(tuple(value.shape)[:-1])


def _extend(
    neighbors: int,
    parameters: Tensors,
    old: Sites,
    standard: Tensor,
    excess: Tensor,
    groups: list[tuple[Index, Index]],
    name: str,
    new: Surface,
    dims: tuple[str, ...],
) -> Tensor:
    """Declare the field at new sites by Matheron's rule, given values divided by σ g."""
    table, count, parts = cubics(parameters, pt), len(new.sites), []
    for k, (rows, present) in enumerate(groups):
        used, place, blocks = Neighbourhoods(old[present], neighbors).of(new.sites)
        used = present[used]
        field = VecchiaField(joined(new.sites, old[used]), neighbors)
        raw = pm.Normal(f"{name}_raw_{k}", shape=(len(rows), len(field.excess) + len(used)))
        fresh = _field(field, table, raw[:, len(used) :])
        there = fresh[:, count:] + pt.sqrt(excess[used]) * raw[:, : len(used)]
        misfit = (standard[rows][:, used] - there).T
        parts.append(fresh[:, :count] + _krige(blocks, place, table, excess[used], misfit).T)
    values = pt.concatenate(parts)[np.argsort(np.concatenate([rows for rows, _ in groups]))]
    values = new.mean + parameters["sigma"] * new.profile * values
    return pm.Deterministic(name, values if len(dims) > 1 else values[0], dims=dims)


def _krige(blocks: Blocks, place: Index, table: Tensor, excess: Tensor, columns: Tensor) -> Tensor:
    """Krige as `LocalKriger` does."""
    size, count = len(blocks.points), len(blocks.given)
    pooled = pt.zeros(size - count)[place].inc(1 / excess)
    means = pt.zeros((size, columns.shape[1]))[place].inc(
        columns / (excess * pooled[place])[:, None]
    )
    # A row of W is (-weights, 1) / sd, so a column that marks the new sites gives 1 / sd.
    marks = (np.arange(size) >= size - count)[:, None].astype(float)
    diagonal = pt.concatenate([1 / pooled, np.full(count, JITTER)])
    whitened = Whiten(blocks)(table, diagonal, pt.concatenate([marks, means], axis=1))[0]
    return -whitened[:, 1:] / whitened[:, 0][:, None]

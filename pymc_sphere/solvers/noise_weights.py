"""Metropolis moves of each observation's weight w, for noise of variance w times a known one.

The field is integrated out, so a weight can leap to an outlier's size however small the noise is.
A density is a product of normals over blocks of sites, or their reciprocals. For one with the
precision Q and a = Q r, adding δ to site i's variance adds ½ δ a_i² / k - ½ log k to the log
density, where k = 1 + δ Q_ii. Q and a then change by rank one.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sphere._compiled import compiled
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# A dense precision is brought up to date after this many sites.
_RUN = 64


class Normals(NamedTuple):
    """Normal k is over `sites[edges[k]:edges[k + 1]]`. Its Q starts at `corners[k]`."""

    sites: Index
    edges: Index
    corners: Index
    #: 1, or -1 for a reciprocal.
    signs: Array
    precisions: Array
    solved: Array


@compiled
def normals(
    sites: Index, edges: Index, corners: Index, signs: Array, precisions: Array, residuals: Array
) -> Normals:
    """Put normals together with their Q r."""
    solved = np.zeros(len(sites))
    for k in range(len(signs)):
        own, matrix = residuals[sites[edges[k] : edges[k + 1]]], precisions[corners[k] :]
        for i in range(len(own)):
            row, total = matrix[i * len(own) :], 0.0
            for j in range(len(own)):
                total += row[j] * own[j]
            solved[edges[k] + i] = total
    return Normals(sites, edges, corners, signs, precisions, solved)


def one_normal(precision: Array, solved: Array) -> Normals:
    """Describe a single normal by copies of its Q and Q r."""
    layout = np.arange(len(solved)), np.array([0, len(solved)]), np.zeros(1, np.intp), np.ones(1)
    return Normals(*layout, precision.flatten(), solved.copy())


def move_weights(
    normals: Normals,
    noise: Array,
    weights: Array,
    nu: Array | float,
    rng: np.random.Generator,
    sweeps: int = 1,
) -> Array:
    """Return new weights, under the inverse gamma prior that makes the noise t.

    The normals are updated to match.
    """
    entries, count = np.argsort(normals.sites, kind="stable"), len(weights)
    owners = np.repeat(np.arange(len(normals.signs)), np.diff(normals.edges))[entries]
    starts = np.append(0, np.bincount(normals.sites, minlength=count).cumsum())
    informed, nu, moved = rng.random((sweeps, count)) < 0.5, nu * np.ones(count), weights.copy()
    draws = informed, rng.standard_gamma((nu + informed) / 2), rng.exponential(size=informed.shape)
    for chance in np.stack(draws, axis=1):
        _sweep(normals, starts, entries, owners, noise, moved, nu, chance)
    return moved


@compiled
def _over_prior(weight: float, nu: float, square: float) -> float:
    """Return the log of the proposal's density over the prior's, up to a constant."""
    ratio = math.lgamma(nu / 2) - math.lgamma((nu + 1) / 2) + nu / 2 * math.log1p(square / nu)
    ratio += (math.log((nu + square) / 2 / weight) - square / weight) / 2
    return max(ratio, 0.0) + math.log1p(math.exp(-abs(ratio)))


@compiled
def _sweep(
    normals: Normals,
    starts: Index,
    entries: Index,
    owners: Index,
    noise: Array,
    weights: Array,
    nus: Array,
    chance: Array,
) -> None:
    """Propose from the prior, or as if the error given a block's other sites were all noise."""
    edges, flat, solved = normals.edges, normals.precisions, normals.solved
    for site in range(len(weights)):
        old, nu, new, square, gain = weights[site], nus[site], 0.0, 0.0, 0.0
        for j in range(starts[site], starts[site + 1]):
            k, a = owners[j], solved[entries[j]]
            q = flat[normals.corners[k] + (entries[j] - edges[k]) * (edges[k + 1] - edges[k] + 1)]
            if j == starts[site]:
                # That error does not depend on the site's own weight.
                square = (a / q) ** 2 / noise[site]
                new = (nu + chance[0, site] * square) / 2 / chance[1, site]
                gain = _over_prior(old, nu, square) - _over_prior(new, nu, square)
            change = (new - old) * noise[site]
            gain += (
                normals.signs[k] * (change * a * a / (1 + change * q) - np.log1p(change * q)) / 2
            )
        if not gain > -chance[2, site]:
            continue
        weights[site], change = new, (new - old) * noise[site]
        for j in range(starts[site], starts[site + 1]):
            k = owners[j]
            size, i, own = edges[k + 1] - edges[k], entries[j] - edges[k], solved[edges[k] :]
            matrix = flat[normals.corners[k] : normals.corners[k] + size * size].reshape(size, size)
            column, a = matrix[i].copy(), own[i]
            factor = change / (1 + change * column[i])
            for x in range(size):
                row, pull = matrix[x], factor * column[x]
                own[x] -= pull * a
                for y in range(size):
                    row[y] -= pull * column[y]


def move_dense_weights(
    precision: Array,
    residuals: Array,
    noise: Array,
    weights: Array,
    nu: float,
    rng: np.random.Generator,
) -> Array:
    """Do so for one normal over all the sites, a run of them at a time."""
    solved, moved = precision @ residuals, weights.copy()
    for start in range(0, len(weights), _RUN):
        run, size = slice(start, start + _RUN), min(_RUN, len(solved))
        corner, cross = precision[:size, :size], precision[size:, :size]
        normals = one_normal(corner, solved[:size])
        moved[run] = move_weights(normals, noise[run], weights[run], nu, rng)
        change = np.diag((moved[run] - weights[run]) * noise[run])
        pull = cross @ np.linalg.solve(np.eye(size) + change @ corner, change)
        precision = precision[size:, size:] - pull @ cross.T
        solved = solved[size:] - pull @ solved[:size]
    return moved

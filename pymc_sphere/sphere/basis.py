"""The needlet matrix in factored form, A = Y M.

Y holds the harmonics at the sites, and M the window times the harmonics at the nodes. There are
about three times as many needlets as harmonics, and M does not depend on the sites.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_sphere._checks import level_range
from pymc_sphere.sphere.designs import NodeSource, bundled_nodes, checked_nodes
from pymc_sphere.sphere.harmonics import (
    adjoint,
    degrees_and_orders,
    harmonic_matrix,
    synthesis,
    zonal_series,
)
from pymc_sphere.sphere.sites import Array, Sites
from pymc_sphere.sphere.windows import band, window

# The most entries of Y that are held at once.
_BLOCK = 2**22


class Block(NamedTuple):
    """One level's part of M, which is zero outside these blocks."""

    rows: slice
    columns: slice
    matrix: Array


class NeedletBasis:
    """The nodes, windows and matrix M of a range of levels."""

    def __init__(self, levels: tuple[int, int], nodes: Mapping[int, NodeSource] | None) -> None:
        first, last = level_range(levels)
        self.levels = tuple(range(first, last + 1))
        nodes = {} if nodes is None else nodes
        if not isinstance(nodes, Mapping):
            raise TypeError("nodes must map levels to designs, as in nodes={2: 'ss017.00156'}.")
        if unused := [level for level in nodes if level not in self.levels]:
            raise ValueError(f"nodes has the keys {unused}, but the levels are {self.levels}.")
        self.nodes = {
            j: checked_nodes(nodes[j], j) if j in nodes else bundled_nodes(j) for j in self.levels
        }
        counts = [len(points) for points in self.nodes.values()]
        #: Each needlet's position in `levels`, and its level.
        self.level_index = np.repeat(np.arange(len(counts)), counts)
        self.level = self.level_index + first
        self.size = len(self.level)
        self.lmin, self.lmax = band(first)[0], band(last)[1]
        self.rank = (self.lmax + 1) ** 2 - self.lmin**2
        #: The window by level and degree, and by level and harmonic.
        self.windows = window(np.arange(self.lmax + 1) / 2.0 ** np.array(self.levels)[:, None])
        self.harmonic_windows = self.windows[:, degrees_and_orders(self.lmax)[0][self.lmin**2 :]]
        #: The variance of each level's field when its coefficients have variance one.
        self.level_variance = zonal_series(self.windows**2).sum(axis=1)

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks of M."""
        blocks, start = [], 0
        for (level, nodes), weights in zip(self.nodes.items(), self.harmonic_windows, strict=True):
            low, high = band(level)
            rows = slice(low**2 - self.lmin**2, (high + 1) ** 2 - self.lmin**2)
            matrix = harmonic_matrix(Sites.from_vectors(nodes), high, low) * weights[rows]
            matrix *= np.sqrt(4 * np.pi / len(nodes))
            blocks.append(Block(rows, slice(start, start + len(nodes)), matrix.T))
            start += len(nodes)
        return blocks

    def harmonics(self, sites: Sites) -> Array:
        """Return Y."""
        return harmonic_matrix(sites, self.lmax, self.lmin)

    def few(self, sites: Sites) -> bool:
        """Say whether Y is small enough to keep."""
        return len(sites) * self.rank <= _BLOCK

    def harmonic_blocks(self, sites: Sites) -> Iterator[tuple[slice, Array]]:
        """Yield Y, a block of sites at a time."""
        step = _BLOCK // self.rank
        for start in range(0, len(sites), step):
            yield (part := slice(start, start + step)), self.harmonics(sites[part])

    def to_sites(self, series: Array, sites: Sites) -> Array:
        """Apply Y along the last axis, without forming it."""
        low = np.zeros(self.lmin**2)
        return np.apply_along_axis(lambda a: synthesis(np.concatenate([low, a]), sites), -1, series)

    def from_sites(self, values: Array, sites: Sites) -> Array:
        """Apply Y' along the last axis, without forming it."""
        return np.apply_along_axis(adjoint, -1, values, sites, self.lmax)[..., self.lmin**2 :]

    def to_harmonics(self, coefficients: Array) -> Array:
        """Apply M along the last axis."""
        return multiply(self.blocks, coefficients)

    def to_needlets(self, series: Array) -> Array:
        """Apply M' along the last axis."""
        return multiply_transposed(self.blocks, series)

    def synthesize(self, coefficients: Array, sites: Sites) -> Array:
        """Apply A along the last axis, without forming Y."""
        return self.to_sites(self.to_harmonics(coefficients), sites)


def multiply(blocks: list[Block], vectors: Array) -> Array:
    """Apply a matrix of blocks along the last axis."""
    product = np.zeros((*vectors.shape[:-1], blocks[-1].rows.stop))
    for rows, columns, matrix in blocks:
        product[..., rows] += vectors[..., columns] @ matrix.T
    return product


def multiply_transposed(blocks: list[Block], vectors: Array) -> Array:
    """Apply the transpose of a matrix of blocks along the last axis."""
    return np.concatenate([vectors[..., rows] @ matrix for rows, _, matrix in blocks], axis=-1)

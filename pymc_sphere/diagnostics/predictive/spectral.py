"""Discrepancies of the harmonic coefficients: tails by level, the spectrum, and isotropy."""

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import (
    SIMULATIONS,
    SLIGHT_RATIO,
    Batch,
    Discrepancy,
    UnsupportedError,
)
from pymc_sphere.diagnostics.predictive.expansion import Expansion
from pymc_sphere.diagnostics.predictive.tails import HEAVY, LIGHT, SLIGHT_KURTOSIS, kurtosis
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic
from pymc_sphere.models import revisions
from pymc_sphere.sphere.basis import NeedletBasis
from pymc_sphere.sphere.sites import Array

_FEWEST_NODES = 12
# The first degree of each band: half an octave apart, once the degrees allow it.
_BANDS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 22, 27])
# As in `sphere_test`.
_ISOTROPY_DEGREE = 10


def _too_sparse(expansion: Expansion, needed: int) -> UnsupportedError:
    return UnsupportedError(
        f"The sites are too few: they resolve degree {max(expansion.lmax, 0) * expansion.zoom}, "
        f"and it needs {needed * expansion.zoom}."
    )


def _lowest_degree(design: Design, expansion: Expansion) -> int:
    """Return the first degree that is left once the mean is fitted."""
    return design.mean_degree // expansion.zoom + 1 if len(design.present) == 1 else 1


def tails_by_level(design: Design, expansion: Expansion) -> Discrepancy:
    """Measure the kurtosis of each level's needlet coefficients, at the nodes among the sites."""
    # A level is used if its peak, at degree 2^j, is above the mean and well within reach.
    first = max(1, int(np.ceil(np.log2(_lowest_degree(design, expansion)))))
    levels = [j for j in range(first, 5) if 1.5 * 2**j <= expansion.lmax]
    if not levels:
        raise _too_sparse(expansion, int(1.5 * 2**first))
    basis, tree = NeedletBasis((levels[0], levels[-1]), None), KDTree(expansion.sites.vectors)
    filters = {}
    for level, (rows, _, matrix) in zip(levels, basis.blocks, strict=True):
        near = tree.query(basis.nodes[level])[0] <= max(expansion.spacing, 0.5 / 2**level)
        if near.sum() >= _FEWEST_NODES:
            start = rows.start + basis.lmin**2
            filters[level + expansion.octaves] = (
                start,
                matrix[: (expansion.lmax + 1) ** 2 - start, near],
            )
    if not filters:
        raise UnsupportedError(f"No level has {_FEWEST_NODES} needlets among the sites.")

    def measure(batch: Batch) -> Array:
        series, columns = batch.coefficients.reshape(-1, batch.coefficients.shape[-1]), []
        for start, matrix in filters.values():
            needlets = (series[:, start : start + len(matrix)] @ matrix).reshape(
                len(batch.values), -1
            )
            columns.append(kurtosis(needlets, np.ones(needlets.shape[1])))
        return np.column_stack(columns)

    return Discrepancy(
        measure=measure,
        quantity="Kurtosis",
        axis="Needlet level",
        labels=list(filters),
        places=[f" at needlet level {level}" for level in filters],
        high=HEAVY,
        low=LIGHT,
        harms=(SIMULATIONS,),
        slight=SLIGHT_KURTOSIS,
        if_high=[revisions.learn_tails, revisions.local_variance],
        if_low=[revisions.learn_tails],
        log=True,
    )


def spectrum(design: Design, expansion: Expansion) -> Discrepancy:
    """Measure the variance that each degree adds, averaged in bands of degrees."""
    lowest, zoom = _lowest_degree(design, expansion), expansion.zoom
    if expansion.lmax <= lowest:
        raise _too_sparse(expansion, lowest + 1)
    starts = np.union1d(lowest, _BANDS[(lowest < _BANDS) & (expansion.lmax >= _BANDS)])
    ends = np.append(starts[1:] - 1, expansion.lmax)

    def measure(batch: Batch) -> Array:
        power = np.add.reduceat(np.mean(batch.coefficients**2, axis=1), starts**2, axis=1)
        return power / (4 * np.pi * (ends - starts + 1) * zoom)

    return Discrepancy(
        measure=measure,
        quantity="Variance per degree",
        axis="Harmonic degree",
        labels=(starts + ends) / 2 * zoom,
        places=[
            f" at degree {a}" if a == b else f" at degrees {a} to {b}"
            for a, b in zip(starts * zoom, ends * zoom, strict=True)
        ],
        high="The data have more power{} than the model.",
        low="The data have less power{} than the model.",
        harms=(SIMULATIONS,),
        slight=SLIGHT_RATIO,
        if_high=revisions.OF_SCALE,
        if_low=revisions.OF_SCALE,
        log=True,
    )


def isotropy(design: Design, expansion: Expansion) -> Discrepancy:
    """Measure the rotation test's statistic: the strongest pattern that the replicates share."""
    if len(design.present) < 2:
        raise UnsupportedError("It needs replicates along time, and the data are one field.")
    if expansion.lmax < 2:
        raise _too_sparse(expansion, 2)
    count = (min(expansion.lmax, _ISOTROPY_DEGREE) + 1) ** 2

    def measure(batch: Batch) -> Array:
        return np.array([[rotation_statistic(one[:, :count].T)] for one in batch.coefficients])

    return Discrepancy(
        measure=measure,
        quantity="Largest eigenvalue",
        high="The replicates share a pattern that the model lacks. ps.isotropy.sphere_test maps "
        "where it lies.",
        low="The data are closer to isotropy than the model.",
        harms=(SIMULATIONS,),
        slight=SLIGHT_RATIO,
        if_high=[revisions.anomalies, revisions.lasting_term, revisions.local_variance],
        log=True,
    )

"""Choosing the fastest accurate route to the likelihood of a needlet term on its own."""

from functools import partial

import numpy as np
from scipy.linalg import lapack, svd

from pymc_sphere import _checks
from pymc_sphere.engine.profiles import LatitudeBasis, Scale
from pymc_sphere.models.needlet.design import (
    DENSE_WORK,
    DenseDesign,
    HarmonicDesign,
    harmonic_design,
)
from pymc_sphere.solvers import linalg
from pymc_sphere.solvers.low_rank import (
    TOLERANCE,
    CovarianceForm,
    Form,
    Gram,
    PrecisionForm,
    SeriesPrior,
)
from pymc_sphere.solvers.regression import Group
from pymc_sphere.sphere.basis import Block, NeedletBasis
from pymc_sphere.sphere.gram import FixedRings, RingGram
from pymc_sphere.sphere.harmonics import fourier_table
from pymc_sphere.sphere.sites import Array, Sites
from pymc_sphere.sphere.windows import band

# Inverting H costs as many digits as its condition number has.
_WORST_CONDITION = 1e6
# Directions that the sites see less than this, relative to the best seen, are rounding error.
_RANK_TOLERANCE = 1e-11
# Up to this many sites for each harmonic, a region's singular vectors are the faster way.
_FEW_SITES = 2


def node_grams(basis: NeedletBasis) -> list[Gram]:
    """Prepare each level's map from weights to its part of the harmonics' covariance."""
    grams: list[Gram] = []
    for (level, nodes), (rows, _, matrix), window in zip(
        basis.nodes.items(), basis.blocks, basis.harmonic_windows, strict=True
    ):
        if matrix.size * len(matrix) <= DENSE_WORK:
            grams.append(partial(linalg.weighted_gram, matrix.T))
            continue
        sites, (low, high) = Sites.from_vectors(nodes), band(level)
        gram = RingGram(high, low, window[rows] * np.sqrt(4 * np.pi / len(nodes)))
        grams.append(FixedRings(gram, sites.lat, fourier_table(sites.lon, 2 * high)))
    return grams


def _definite(gram: Array, shift: float) -> Array | None:
    """Factor the matrix plus `shift` times the identity, if that is positive definite."""
    shifted = gram.copy(order="F")
    np.fill_diagonal(shifted, gram.diagonal() + shift)
    factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
    return None if failed else factor


def _noisy_enough(design: HarmonicDesign, gram: Array, right: Array) -> bool:
    """Say whether the harmonics leave a residual that the precision form can resolve."""
    factor, count = _definite(gram, 1e-10 * gram.diagonal().max()), len(design.group.replicates)
    if factor is None:
        return False
    values = design.group.columns
    residuals = values - design.apply(linalg.solve(factor, right))
    z, x = residuals[:, :count], residuals[:, count:]
    z = z - x @ np.linalg.lstsq(x, z, rcond=1e-6)[0]
    return np.mean(z**2) * TOLERANCE > 1e-14 * np.square(values[:, :count]).sum()


def _reduced(group: Group, sites: Sites, scale: Scale, basis: NeedletBasis) -> CovarianceForm:
    """Keep only the combinations of harmonics that the sites see."""
    _checks.fits_in_memory(
        4 * len(sites) * basis.rank,
        f"Fitting {len(sites):,} values that have gaps, and almost no noise,",
        "Thin the sites: such smooth data lose nothing by it.",
    )
    u, s, vt = svd(basis.harmonics(sites), full_matrices=False)
    rank = np.count_nonzero(s > _RANK_TOLERANCE * s[0])
    left, right = np.ascontiguousarray(u[:, :rank]), s[:rank, None] * vt[:rank]
    blocks = [
        Block(slice(0, rank), columns, np.asfortranarray(right[:, rows] @ matrix))
        for rows, columns, matrix in basis.blocks
    ]
    grams: list[Gram] = [partial(linalg.weighted_gram, block.matrix.T) for block in blocks]
    return CovarianceForm(DenseDesign(group, sites, scale, left), SeriesPrior(blocks, grams))


def choose_form(
    group: Group,
    sites: Sites,
    scale: Scale,
    basis: NeedletBasis,
    profile: LatitudeBasis | None,
    grams: list[Gram],
) -> Form:
    """Return the form for one group of replicates, at its own sites."""
    if len(sites) < basis.rank:
        return _reduced(group, sites, scale, basis)
    design = harmonic_design(group, sites, scale, basis, profile)
    gram, right = design.project({"eta": np.zeros(scale.basis.shape[1])})
    # The norm bounds the largest eigenvalue within a small factor, and costs far less.
    largest = np.abs(gram).sum(axis=0).max()
    if _definite(gram, -largest / _WORST_CONDITION) is not None:
        return CovarianceForm(design, SeriesPrior(basis.blocks, grams))
    if len(sites) > _FEW_SITES * basis.rank and _noisy_enough(design, gram, right):
        return PrecisionForm(design, SeriesPrior(basis.blocks, grams))
    return _reduced(group, sites, scale, basis)

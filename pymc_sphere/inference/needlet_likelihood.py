"""The needlet model's likelihood with the coefficients integrated out."""

from functools import partial

import numpy as np
from scipy.linalg import lapack, svd

from pymc_sphere import _checks
from pymc_sphere.inference import linalg
from pymc_sphere.inference.needlet_design import DENSE_WORK, DenseDesign, Design, harmonic_design
from pymc_sphere.inference.needlet_forms import TOLERANCE, CovarianceForm, Form, Gram, PrecisionForm
from pymc_sphere.inference.regression import Group, Parameters, Regression, Solved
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


def _node_grams(basis: NeedletBasis) -> list[Gram]:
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


def _noisy_enough(design: Design, gram: Array, right: Array) -> bool:
    """Say whether the harmonics leave a residual that the precision form can resolve."""
    factor, count = _definite(gram, 1e-10 * gram.diagonal().max()), len(design.group.replicates)
    if factor is None:
        return False
    values = design.group.columns
    residuals = values - design.apply(linalg.solve(factor, right))
    z, x = residuals[:, :count], residuals[:, count:]
    z = z - x @ np.linalg.lstsq(x, z, rcond=1e-6)[0]
    return np.mean(z**2) * TOLERANCE > 1e-14 * np.square(values[:, :count]).sum()


def _reduced(basis: NeedletBasis, group: Group) -> CovarianceForm:
    """Keep only the combinations of harmonics that the sites see."""
    _checks.fits_in_memory(
        4 * len(group.sites) * basis.rank,
        f"Fitting {len(group.sites):,} values that have gaps, and almost no noise,",
        "Thin the sites: such smooth data lose nothing by it.",
    )
    u, s, vt = svd(basis.harmonics(group.sites), full_matrices=False)
    rank = np.count_nonzero(s > _RANK_TOLERANCE * s[0])
    left, right = np.ascontiguousarray(u[:, :rank]), s[:rank, None] * vt[:rank]
    blocks = [
        Block(slice(0, rank), columns, np.asfortranarray(right[:, rows] @ matrix))
        for rows, columns, matrix in basis.blocks
    ]
    grams: list[Gram] = [partial(linalg.weighted_gram, block.matrix.T) for block in blocks]
    return CovarianceForm(DenseDesign(group, left), blocks, grams)


def _choose_form(basis: NeedletBasis, data: Regression, group: Group, grams: list[Gram]) -> Form:
    if len(group.sites) < basis.rank:
        return _reduced(basis, group)
    design = harmonic_design(group, basis, data.latitude_basis)
    gram, right = design.normal_equations(np.zeros(group.profile_basis.shape[1]))
    # The norm bounds the largest eigenvalue within a small factor, and costs far less.
    largest = np.abs(gram).sum(axis=0).max()
    if _definite(gram, -largest / _WORST_CONDITION) is not None:
        return CovarianceForm(design, basis.blocks, grams)
    if len(group.sites) > _FEW_SITES * basis.rank and _noisy_enough(design, gram, right):
        return PrecisionForm(design, basis.blocks, grams)
    return _reduced(basis, group)


def gaussian_counterpart(parameters: Parameters) -> Parameters:
    """Give σ the t coefficients' standard deviation."""
    # The variance diverges as ν falls to 2, while that of any actual sample stays modest.
    nu = max(float(parameters["nu"]), 2.7)
    return parameters | {"sigma": parameters["sigma"] * np.sqrt(nu / (nu - 2))}


class NeedletLikelihood:
    """The likelihood given the mixing weights w = V / σ², with shape (replicate, needlet).

    Without weights, the coefficients are Gaussian, with the t distribution's variance if there is
    a ν among the parameters.
    """

    def __init__(self, basis: NeedletBasis, data: Regression) -> None:
        self.basis, self.data = basis, data
        grams = _node_grams(basis)
        self.groups = [_choose_form(basis, data, group, grams) for group in data.groups]
        self._ones = np.ones((1, basis.size))

    def solve(self, parameters: Parameters, weights: Array | None = None) -> Solved:
        """Factor the data's covariance."""
        if weights is None and "nu" in parameters:
            parameters = gaussian_counterpart(parameters)
        parts = [part.solve(parameters, self._rows(weights, part)) for part in self.groups]
        log_determinant = sum(part.log_determinant for part in parts)
        return Solved(log_determinant, np.sum([part.moments for part in parts], axis=0), parts)

    def draw(
        self,
        solved: Solved,
        parameters: Parameters,
        weights: Array | None,
        mean_coefficients: Array,
        rng: np.random.Generator | None,
    ) -> Array:
        """Draw the coefficients given all else, with shape (replicate, needlet).

        Without an `rng`, return their mean.
        """
        coefficients = np.empty((len(self.data.values), self.basis.size))
        scale = parameters["sigma"][self.basis.level_index] ** 2
        shift = mean_coefficients - self.data.rough
        for part, factored in zip(self.groups, solved.factors, strict=True):
            coefficients[part.group.replicates] = part.draw(
                factored, scale * self._rows(weights, part), parameters["tau"], shift, rng
            )
        return coefficients

    def precision(self, parameters: Parameters, residuals: Array) -> tuple[Array, Array]:
        """Return Σ⁻¹ r and the diagonal of Σ⁻¹, given any `V_raw` among the parameters."""
        weights = parameters["V_raw"].reshape(len(residuals), -1) if "V_raw" in parameters else None
        weighted, diagonal = np.ones((2, *residuals.shape))
        for part, solved in zip(self.groups, self.solve(parameters, weights).factors, strict=True):
            own = np.ix_(part.group.replicates, part.group.present)
            weighted[own], diagonal[own] = part.precision(solved, parameters["tau"], residuals[own])
        return weighted, diagonal

    def _rows(self, weights: Array | None, part: Form) -> Array:
        return self._ones if weights is None else weights[part.group.replicates]

"""Lu and Zimmerman's tests of the periodogram's symmetry."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.fft import fft2
from scipy.stats import chi2, cramervonmises

from pymc_sphere.data.messages import warn
from pymc_sphere.isotropy.planar.grid_lags import same_length
from pymc_sphere.isotropy.planar.lattice import find_lattice, warn_if_rows_differ
from pymc_sphere.isotropy.planar.results import count_sites
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.verdicts import LEVEL, format_pvalue, paragraph, verdict
from pymc_sphere.sphere.sites import Array

_FEWEST_RATIOS = 5
_FAR_TAIL = 2.0


@dataclass(frozen=True, repr=False, kw_only=True)
class SymmetryResult:
    """The result of `lu_zimmerman`. It prints as a verdict.

    Attributes
    ----------
    pvalue_reflection, pvalue_complete : float
        The p-value of each symmetry. The second is None if it cannot be tested: `note` says why.
    pvalue : float
        The smaller of those, times the number tested (Bonferroni).
    statistic : float
        The Cramér-von Mises statistic behind the smaller p-value.
    cells, step, n_sites, n_missing
        The grid's columns and rows, its spacing, and the sites used and dropped.
    """

    statistic: float
    pvalue: float
    pvalue_reflection: float
    pvalue_complete: float | None
    cells: tuple[int, int]
    step: tuple[float, float]
    n_sites: int
    n_missing: int
    note: str

    def __repr__(self) -> str:
        complete = self.pvalue_complete
        return paragraph(
            verdict(self.pvalue < LEVEL, format_pvalue(self.pvalue)),
            f"Lu and Zimmerman's test on {count_sites(self.n_sites, self.n_missing)}, in "
            f"{self.cells[0]} x {self.cells[1]} cells.",
            f"Reflection symmetry: {format_pvalue(self.pvalue_reflection)}.",
            f"Complete symmetry: {'not tested' if complete is None else format_pvalue(complete)}.",
            self.note,
        )


def lu_zimmerman(
    values: ArrayLike | xr.DataArray,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
) -> SymmetryResult:
    """Test a field on a regular grid for two symmetries that isotropy implies.

    Reflection symmetry says that the covariance is the same at lags (a, b) and (-a, b). Complete
    symmetry adds (b, a); it is tested only on square cells, and when the two axes share enough
    Fourier frequencies, as those of a square grid do.

    Parameters
    ----------
    values, x, y, lat, lon
        As for `guan_grid`. Holes are filled with the mean, with a warning.

    Returns
    -------
    SymmetryResult
        With `pvalue_reflection`, `pvalue_complete` (None if it is not tested), and their
        combination `pvalue`. It prints as a verdict.

    References
    ----------
    N. Lu and D. L. Zimmerman (2005), as implemented by Z. D. Weller (2018), "spTest: an R package
    implementing nonparametric tests of isotropy", Journal of Statistical Software.

    Examples
    --------
    >>> import numpy as np, pymc_sphere as ps
    >>> noise = np.random.default_rng(1).normal(size=(31, 31))
    >>> slanted = noise[1:, 1:] + noise[:-1, :-1]
    >>> result = ps.isotropy.lu_zimmerman(slanted, x=np.arange(30), y=np.arange(30))
    >>> result.pvalue_reflection < 0.05
    True
    """
    sample = read_sample(values, x, y, lat, lon)
    lattice = find_lattice(sample)
    warn_if_rows_differ(sample)
    if holes := lattice.values.size - len(sample):
        warn(
            f"{holes} of the grid's {lattice.values.size} cells are holes, and take the mean. The "
            "edge of a large hole can look like anisotropy: crop the grid, or use guan_grid."
        )
    power = np.abs(fft2(np.nan_to_num(lattice.values - sample.values.mean()))) ** 2
    columns, rows = power.shape

    a, b = np.mgrid[1 : (columns + 1) // 2, 1 : (rows + 1) // 2].reshape(2, -1)
    if a.size < _FEWEST_RATIOS:
        raise ValueError(
            f"A grid of {columns} x {rows} cells has too few Fourier frequencies for a p-value. "
            "Give one of at least 7 x 7."
        )
    tests = [_uniformity(power[a, b], power[-a, b], power.mean())]

    # Both axes have the multiples of 2π over the greatest common divisor of their lengths.
    common = math.gcd(columns, rows)
    shared = power[:: columns // common, :: rows // common]
    a, b = np.tril_indices((common + 1) // 2, -1)
    a, b = np.concatenate([a, -a[b > 0]]), np.concatenate([b, b[b > 0]])
    (dx, dy), note = lattice.step.tolist(), ""
    if not same_length(dx, dy, len(sample)):
        note = (
            f"The cells are {dx:.4g} x {dy:.4g}, not square, so isotropy does not imply complete "
            "symmetry. Use guan_grid to compare x with y."
        )
    elif a.size < _FEWEST_RATIOS:
        note = (
            f"Axes of {columns} and {rows} cells share too few Fourier frequencies to compare x "
            "with y. Crop the grid to a square, or use guan_grid."
        )
    else:
        tests.append(_uniformity(shared[a, b], shared[np.sign(a) * b, np.abs(a)], power.mean()))

    pvalue, statistic = min(tests)
    return SymmetryResult(
        statistic=statistic,
        pvalue=min(1.0, len(tests) * pvalue),
        pvalue_reflection=tests[0][0],
        pvalue_complete=None if note else tests[1][0],
        cells=(columns, rows),
        step=(dx, dy),
        n_sites=len(sample),
        n_missing=sample.n_missing,
        note=note,
    )


def _uniformity(first: Array, second: Array, scale: float) -> tuple[float, float]:
    """Test that ratios R of the periodogram are F(2, 2), that is, that R/(1+R) is uniform."""
    if np.any(first + second <= 1e-24 * scale):
        raise ValueError(
            "The periodogram vanishes at some frequencies, so its ratios are undefined. The values "
            "are an exact trend or pattern, or were filtered: test the residuals or the raw field."
        )
    shares = np.sort(first / (first + second))
    n = len(shares)
    statistic = float(1 / (12 * n) + np.sum((shares - (np.arange(n) + 0.5) / n) ** 2))
    if statistic < _FAR_TAIL:
        return float(cramervonmises(shares, "uniform").pvalue), statistic
    # SciPy's series fails here: it rises again, and ends in NaN. The limiting law is a weighted sum
    # of χ² variables, whose first term rules the tail.
    return float(np.sqrt(2) * chi2.sf(np.pi**2 * statistic, 1)), statistic

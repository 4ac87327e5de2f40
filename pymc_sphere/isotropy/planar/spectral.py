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
from pymc_sphere.isotropy.planar.lattice import Lattice, find_lattice, warn_if_rows_differ
from pymc_sphere.isotropy.planar.results import count_sites, null_note, rejects, simulated
from pymc_sphere.isotropy.planar.sample import read_sample
from pymc_sphere.isotropy.planar.simulation import Simulation
from pymc_sphere.isotropy.verdicts import OFFER, format_pvalue, paragraph, simulated_pvalue, verdict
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
        The smaller of those, times the number tested (Bonferroni). Under simulation, that of the
        larger statistic.
    null, n_simulations
        Whether the p-values are the "published" ones or from "simulation", and of how many fields.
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
    null: str = "published"
    n_simulations: int | None = None

    def __repr__(self) -> str:
        complete = self.pvalue_complete
        return paragraph(
            verdict(rejects(self), format_pvalue(self.pvalue)),
            f"Lu and Zimmerman's test on {count_sites(self.n_sites, self.n_missing)}, in "
            f"{self.cells[0]} x {self.cells[1]} cells.",
            f"Reflection symmetry: {format_pvalue(self.pvalue_reflection)}.",
            f"Complete symmetry: {'not tested' if complete is None else format_pvalue(complete)}.",
            self.note,
            null_note(self, "A smooth field or a large hole"),
            "Try ps.Matern(along=[...]), with the direction that guan_grid names." * rejects(self),
        )


def lu_zimmerman(
    values: ArrayLike | xr.DataArray,
    *,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    lon: ArrayLike | None = None,
    null: str = "published",
    n_simulations: int | None = None,
    rng: np.random.Generator | int | None = None,
) -> SymmetryResult:
    """Test a field on a regular grid for two symmetries that isotropy implies.

    Reflection symmetry says that the covariance is the same at lags (a, b) and (-a, b). Complete
    symmetry adds (b, a); it is tested only on square cells, and when the two axes share enough
    Fourier frequencies, as those of a square grid do.

    Parameters
    ----------
    values, x, y, lat, lon
        As for `guan_grid`. Holes are filled with the mean, with a warning.
    null, n_simulations, rng
        As for `guan_grid`. Simulation allows for the holes.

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
    simulation = Simulation.asked(null, n_simulations, rng)
    sample = read_sample(values, x, y, lat, lon)
    columns, rows = (lattice := find_lattice(sample)).values.shape
    if not simulation:
        warn_if_rows_differ(sample)
        if holes := lattice.values.size - len(sample):
            warn(
                f"{holes} of the grid's {lattice.values.size} cells are holes, and take the mean. "
                "The edge of a large hole can look like anisotropy: crop the grid, or use "
                "guan_grid." + OFFER
            )
    a, b = np.mgrid[1 : (columns + 1) // 2, 1 : (rows + 1) // 2].reshape(2, -1)
    if a.size < _FEWEST_RATIOS:
        raise ValueError(
            f"A grid of {columns} x {rows} cells has too few Fourier frequencies for a p-value. "
            "Give one of at least 7 x 7."
        )
    ratios = [((a, b), (-a, b))]

    # Both axes have the multiples of 2π over the greatest common divisor of their lengths.
    common = math.gcd(columns, rows)
    across, up = columns // common, rows // common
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
        ratios.append(((a * across, b * up), (np.sign(a) * b * across, np.abs(a) * up)))

    def measure(fields: Array) -> Array:
        """Take values (site, field) to statistics (symmetry, field)."""
        return np.array([_cramer_von_mises(x) for x in _shares(lattice, fields, ratios)])

    shares = _shares(lattice, sample.values[:, None], ratios)
    statistics = np.concatenate([_cramer_von_mises(x) for x in shares])
    if simulation:
        copies = simulation(sample, measure)
        pvalues, statistic = list(map(simulated_pvalue, statistics, copies)), statistics.max()
        overall = simulated(statistic, copies.max(axis=0))
    else:
        pvalues = [_pvalue(x[:, 0], value) for x, value in zip(shares, statistics, strict=True)]
        statistic = statistics[np.argmin(pvalues)]
        overall = {"pvalue": min(1.0, len(pvalues) * min(pvalues))}
    return SymmetryResult(
        statistic=float(statistic),
        pvalue_reflection=pvalues[0],
        pvalue_complete=None if note else pvalues[1],
        cells=(columns, rows),
        step=(dx, dy),
        n_sites=len(sample),
        n_missing=sample.n_missing,
        note=note,
        **overall,
    )


def _shares(lattice: Lattice, fields: Array, ratios: list) -> list[Array]:
    """Return R/(1+R) for each symmetry's ratios R of the periodogram. It should be uniform."""
    grid = np.nan_to_num(lattice.arranged(fields - fields.mean(axis=0)))
    power = np.abs(fft2(grid, axes=(0, 1))) ** 2
    totals = [power[first] + power[second] for first, second in ratios]
    if any(np.any(total <= 1e-24 * power.mean()) for total in totals):
        raise ValueError(
            "The periodogram vanishes at some frequencies, so its ratios are undefined. The values "
            "are an exact trend or pattern, or were filtered: test the residuals or the raw field."
        )
    return [power[first] / total for (first, _), total in zip(ratios, totals, strict=True)]


def _cramer_von_mises(shares: Array) -> Array:
    even = (np.arange(n := len(shares))[:, None] + 0.5) / n
    return 1 / (12 * n) + np.sum((np.sort(shares, axis=0) - even) ** 2, axis=0)


def _pvalue(shares: Array, statistic: float) -> float:
    if statistic < _FAR_TAIL:
        return float(cramervonmises(shares, "uniform").pvalue)
    # SciPy's series fails here: it rises again, and ends in NaN. The limiting law is a weighted sum
    # of χ² variables, whose first term rules the tail.
    return float(np.sqrt(2) * chi2.sf(np.pi**2 * statistic, 1))

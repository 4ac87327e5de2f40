"""The result of a test that contrasts lags."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.stats import chi2

from pymc_sphere.isotropy.planar.hypothesis import Hypothesis, format_lag
from pymc_sphere.isotropy.planar.sample import Sample
from pymc_sphere.isotropy.planar.windows import Tiling
from pymc_sphere.isotropy.verdicts import (
    LEVEL,
    advice,
    format_pvalue,
    paragraph,
    simulated_pvalue,
    verdict,
)
from pymc_sphere.sphere.sites import BEARINGS, Array

# Guan's grid test holds its level from this many sites.
_ENOUGH_SITES = 1600


def simulated(statistic: float, null: Array) -> dict[str, Any]:
    """Return the fields of a result whose null is simulated."""
    return {
        "pvalue": simulated_pvalue(statistic, null),
        "null": "simulation",
        "n_simulations": len(null),
    }


def null_note(result: Any, doubt: str) -> str:
    """Say where the p-value came from, or what can mislead the published one."""
    if result.null == "simulation":
        return (
            f"The p-value is from {result.n_simulations} isotropic fields, simulated at these "
            "sites from a fitted Matérn."
        )
    return doubt and f'{doubt} can mislead this p-value. Confirm it with null="simulation".'


def rejects(result: Any) -> bool:
    """Say whether isotropy is rejected. A simulated p-value can equal the level exactly."""
    return bool(result.pvalue <= LEVEL if result.null == "simulation" else result.pvalue < LEVEL)


def count_sites(sites: int, missing: int) -> str:
    """Say how many sites were used, and how many were not."""
    return f"{sites:,} sites" + (f" ({missing:,} missing)" if missing else "")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContrastResult:
    """The result of `guan_grid`, `guan_uniform` or `maity`. It prints as a verdict.

    Attributes
    ----------
    statistic, pvalue : float
        A small p-value is evidence of anisotropy.
    null, n_simulations
        Whether `pvalue` is the "published" one or from "simulation", and of how many fields.
    remedies : dict
        After a rejection, what was found and the option of a model that answers it.
    pvalue_chi2 : float
        The p-value from the asymptotic χ² distribution, which has `df` degrees of freedom.
    estimate, sigma : numpy.ndarray
        The semivariogram at each lag (the covariance, for `maity`), and Σ.
    lags, contrasts, xlim, ylim, cells, window
        The settings, given or chosen.
    step, bandwidth, window_bandwidth, kernel, n_resamples
        Likewise, or None where the test has no such setting. `step` is a grid's spacing.
    n_sites, n_missing, n_windows, n_dropped_windows : int
        How many sites and windows were used, and how many were left out.
    """

    method: str
    statistic: float
    pvalue: float
    df: int
    estimate: Array
    sigma: Array
    lags: Array
    contrasts: Array
    xlim: tuple[float, float]
    ylim: tuple[float, float]
    cells: tuple[int, int]
    window: tuple[int, int]
    n_windows: int
    n_dropped_windows: int
    step: tuple[float, float] | None = None
    bandwidth: float | tuple[float, float] | None = None
    window_bandwidth: float | None = None
    kernel: str | None = None
    n_resamples: int | None = None
    note: str = ""
    null: str = "published"
    n_simulations: int | None = None
    # Internal, for the counts and for plot_windows.
    sample: Sample

    @classmethod
    def of(cls, sample: Sample, hypothesis: Hypothesis, tiling: Tiling, **fields: Any) -> Self:
        """Gather a test's findings with its settings."""
        xlim, ylim = tiling.region.limits
        result = cls(
            sample=sample,
            df=hypothesis.basis.shape[1],
            lags=hypothesis.lags,
            contrasts=hypothesis.contrasts,
            xlim=xlim,
            ylim=ylim,
            cells=tuple(tiling.cells.tolist()),
            window=tuple(tiling.window.tolist()),
            **fields,
        )
        for array in result.estimate, result.sigma, result.lags, result.contrasts:
            array.setflags(write=False)
        return result

    @property
    def pvalue_chi2(self) -> float:
        """The p-value from the asymptotic χ² distribution."""
        return float(chi2.sf(self.statistic, self.df))

    @property
    def n_sites(self) -> int:
        """How many sites were used."""
        return len(self.sample)

    @property
    def n_missing(self) -> int:
        """How many sites lacked a value or a coordinate."""
        return self.sample.n_missing

    @property
    def remedies(self) -> dict[str, str]:
        """After a rejection, what was found and the option of a model that answers it."""
        if not rejects(self):
            return {}
        # The contrasts give the wave, of twice the direction, that the semivariogram follows.
        angle = 2 * np.arctan2(*(self.lags * (self.step or 1)).T)
        waves = self.contrasts @ np.column_stack([np.sin(angle), np.cos(angle)])
        sign = 1 if self.n_resamples is None else -1
        fitted = np.linalg.lstsq(waves, sign * self.contrasts @ self.estimate, rcond=1e-6)[0]
        name = ["lat", *BEARINGS][round(np.degrees(np.arctan2(*fitted)) / 45) % 8]
        way = "north" if name == "lat" else name
        return {f"The field changes fastest toward the {way}": f'ps.Matern(along=["{name}"])'}

    def __repr__(self) -> str:
        subsampled = self.n_resamples is None
        shown = format_pvalue(
            self.pvalue, *([1 / self.n_windows] if subsampled and self.null == "published" else [])
        )
        doubt = (
            "A small grid" * (self.n_sites < _ENOUGH_SITES) if self.step else "The sites' pattern"
        )
        dropped = f" ({self.n_dropped_windows:,} dropped)" if self.n_dropped_windows else ""
        unit = "grid steps" if self.step else self.sample.distance_units
        width = max(len(format_lag(lag)) for lag in self.lags)
        estimates = zip(self.lags, self.estimate, strict=True)
        return paragraph(
            verdict(rejects(self), shown),
            f"{self.method} on {count_sites(self.n_sites, self.n_missing)}: statistic "
            f"{self.statistic:.4g}, {self.df} df, χ² {format_pvalue(self.pvalue_chi2)}.",
            f"{self.n_windows:,} windows{dropped} of {self.window[0]} x {self.window[1]} cells, "
            f"out of {self.cells[0]} x {self.cells[1]}.",
            f"{'Semivariogram' if subsampled else 'Covariance'} by lag"
            f"{f', in {unit}' if unit else ''}:",
            *(f"  {format_lag(lag):<{width}}  {value:.4g}" for lag, value in estimates),
            self.note,
            null_note(self, doubt),
            *(
                advice(*pair, "directional_variogram or asymmetry")
                for pair in self.remedies.items()
            ),
        )

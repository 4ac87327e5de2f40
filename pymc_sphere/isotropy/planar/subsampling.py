"""Σ and the p-value of Guan's tests, from the estimates in sliding windows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sphere.isotropy.planar.hypothesis import Hypothesis
from pymc_sphere.sphere.sites import Array

_REMEDY = (
    "Remove any exact trend or pattern from the values, or use a smaller window, fewer contrasts, "
    "or lags that lie further apart than a bandwidth."
)


@dataclass(frozen=True, eq=False)
class Subsampling:
    """An estimate's covariance is Σ over its size. A window covers a `share` of the region."""

    hypothesis: Hypothesis
    size: float
    window_sizes: Array
    share: float
    finite_correction: bool
    #: Which of the windows, by column and row, are used.
    kept: NDArray[np.bool_]

    def __post_init__(self) -> None:
        if (count := len(self.window_sizes)) <= self.hypothesis.basis.shape[1]:
            raise ValueError(
                f"Too few windows ({count}) have enough sites to estimate Σ. Use a smaller window "
                "if it nearly fills the region; otherwise a larger window, shorter lags or more "
                "sites."
            )

    def _spread(self, windows: Array) -> Array:
        """Return Σ per mean window size, which is in the units of the estimates."""
        weights = self.window_sizes / self.window_sizes.sum()
        deviations = windows - (weights @ windows)[..., None, :]
        spread = (deviations.mT * weights) @ deviations
        return spread / (1 - self.share if self.finite_correction else 1)

    def statistics(self, estimates: Array, windows: Array) -> Array:
        """Take estimates (field, lag), and those in the windows (field, column, row, lag)."""
        spread = self._spread(windows[:, self.kept])
        forms = self.hypothesis.quadratic_form(estimates[:, None], spread, _REMEDY)
        return forms[:, 0] * self.size / self.window_sizes.mean()

    def findings(self, estimate: Array, windows: Array) -> dict[str, Any]:
        """Return one field's statistic, p-value, Σ and number of windows."""
        spread, typical = self._spread(windows := windows[self.kept]), self.window_sizes.mean()
        forms = self.hypothesis.quadratic_form(np.vstack([estimate, windows]), spread, _REMEDY)
        statistic = float(forms[0] * self.size / typical)
        # Discrete values can tie a window with the whole, and rounding must not break the tie.
        beaten = forms[1:] * self.window_sizes / typical >= statistic * (1 - 1e-9) - 1e-18
        return {
            "statistic": statistic,
            "pvalue": float(beaten.mean()),
            "estimate": estimate,
            "sigma": spread * typical,
            "n_windows": len(windows),
        }

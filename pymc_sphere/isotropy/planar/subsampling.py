"""Σ and the p-value of Guan's tests, from the estimates in sliding windows."""

from typing import Any

import numpy as np

from pymc_sphere.isotropy.planar.hypothesis import Hypothesis
from pymc_sphere.isotropy.planar.windows import warn_if_few_windows
from pymc_sphere.sphere.sites import Array


def subsample(
    hypothesis: Hypothesis,
    estimate: Array,
    size: float,
    window_estimates: Array,
    window_sizes: Array,
    *,
    share: float,
    finite_correction: bool,
) -> dict[str, Any]:
    """Return the result's statistic, p-value, Σ and number of windows.

    An estimate's covariance is Σ over its size. A window covers a `share` of the region.
    """
    count = len(window_estimates)
    if count <= hypothesis.basis.shape[1]:
        raise ValueError(
            f"Too few windows ({count}) have enough sites to estimate Σ. Use a smaller window "
            "if it nearly fills the region; otherwise a larger window, shorter lags or more sites."
        )
    deviations = window_estimates - np.average(window_estimates, axis=0, weights=window_sizes)
    # Per mean window size, Σ is in the units of the estimates, where singularity is judged.
    typical = window_sizes.mean()
    spread = (deviations.T * (window_sizes / typical)) @ deviations / count
    spread /= 1 - share if finite_correction else 1
    forms = hypothesis.quadratic_form(
        np.vstack([estimate, window_estimates]),
        spread,
        "Remove any exact trend or pattern from the values, or use a smaller window, fewer "
        "contrasts, or lags that lie further apart than a bandwidth.",
    )
    warn_if_few_windows(count, share)
    statistic = float(forms[0] * size / typical)
    # Discrete values can tie a window with the whole, and rounding must not break the tie.
    beaten = forms[1:] * window_sizes / typical >= statistic * (1 - 1e-9) - 1e-18
    return {
        "statistic": statistic,
        "pvalue": float(beaten.mean()),
        "estimate": estimate,
        "sigma": spread * typical,
        "n_windows": count,
    }

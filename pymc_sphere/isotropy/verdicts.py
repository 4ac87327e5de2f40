"""The wording that every test of isotropy shares."""

import textwrap

import numpy as np
from numpy.typing import ArrayLike

LEVEL = 0.05
#: Follows a planar test's warning of what simulation allows for.
OFFER = ' Or pass null="simulation", which allows for this.'


def simulated_pvalue(statistic: float, null: ArrayLike) -> float:
    """Return the share of the copies, and of the data themselves, that reach the statistic."""
    return float(np.count_nonzero(np.greater_equal(null, statistic)) + 1) / (np.size(null) + 1)


def format_pvalue(pvalue: float, resolution: float = 1e-4) -> str:
    """Write a p-value, or a bound where it is below what the method resolves."""
    return f"p = {pvalue:.3g}" if pvalue >= resolution else f"p < {resolution:.2g}"


def verdict(rejected: bool, shown: str) -> str:
    """Say whether isotropy is rejected, beside the p-value as it is to be shown."""
    if rejected:
        return f"Anisotropic: isotropy is rejected at the {LEVEL:.0%} level ({shown})."
    return f"No evidence against isotropy at the {LEVEL:.0%} level ({shown})."


def advice(found: str, option: str, check: str) -> str:
    """Name a model's option that answers a finding, and the predictive check that shows it."""
    return f"{found}: try {option}. The {check} check of that fit should then pass."


def paragraph(headline: str, *details: str) -> str:
    """Lay out a verdict above its details."""
    layout = textwrap.TextWrapper(92, "  ", "    ", break_on_hyphens=False)
    return "\n".join([headline, *filter(None, map(layout.fill, details))])

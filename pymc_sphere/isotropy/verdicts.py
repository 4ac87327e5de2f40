"""The wording that every test of isotropy shares."""

import textwrap

LEVEL = 0.05


def format_pvalue(pvalue: float, resolution: float = 1e-4) -> str:
    """Write a p-value, or a bound where it is below what the method resolves."""
    return f"p = {pvalue:.3g}" if pvalue >= resolution else f"p < {resolution:.2g}"


def verdict(rejected: bool, shown: str) -> str:
    """Say whether isotropy is rejected, beside the p-value as it is to be shown."""
    if rejected:
        return f"Anisotropic: isotropy is rejected at the {LEVEL:.0%} level ({shown})."
    return f"No evidence against isotropy at the {LEVEL:.0%} level ({shown})."


def paragraph(headline: str, *details: str) -> str:
    """Lay out a verdict above its details."""
    lines = [textwrap.fill(d, 92, initial_indent="  ", subsequent_indent="    ") for d in details]
    return "\n".join([headline, *filter(None, lines)])

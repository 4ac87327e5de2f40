"""Choosing the needlet levels from the data's resolution."""

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere._progress import log
from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.designs import bundled_nodes
from pymc_sphere.sphere.sites import Sites
from pymc_sphere.sphere.windows import band

# Coarser structure goes to the mean. Level 5 takes hours and gigabytes, so users must ask for it.
_FIRST, _LAST_CHOICES = 2, (3, 4)
# With the data in this few cells, the finest needlet is about as wide as the whole region.
_FEWEST_CELLS = 5


def _occupied(sites: Sites, level: int) -> int:
    """Count the cells about a level's nodes that hold a site."""
    return len(np.unique(KDTree(bundled_nodes(level)).query(sites.vectors)[1]))


def choose_levels(sites: Sites, *, beside_kernel: bool) -> tuple[int, int]:
    """Take the finest level that has two sites to each harmonic, where there are data.

    Beside a kernel term, take one level. With more, the kernel's range shrinks to what is left
    below the last, and real fields are predicted worse.
    """
    last, finer = _FIRST, ""
    if not beside_kernel:
        # The number of sites that the whole sphere would hold at this density.
        density = len(sites.distinct()[0]) * len(bundled_nodes(3)) / _occupied(sites, 3)

        def resolves(level: int) -> bool:
            return density >= 2 * (band(level)[1] + 1) ** 2

        last = max(filter(resolves, _LAST_CHOICES), default=_LAST_CHOICES[0])
        if resolves(last + 1):
            finer = " The sites are dense enough for finer detail, which + ps.Matern() can fit."
    degree = band(last)[1]
    log.info(
        f"Chose needlet levels ({_FIRST}, {last}): harmonics up to degree {degree}, or features "
        f"down to about {180 / degree:.0f}° across.{finer} Pass levels= to change this."
    )
    return _FIRST, last


def warn_if_tiny(sites: Sites, last: int) -> None:
    """Warn if the finest level is nearly flat over the sites."""
    # A few of the sites settle it, for all but small regions.
    samples = sites[:: 1 + len(sites) // 1000], sites
    if all(_occupied(x, max(last - 1, 0)) < _FEWEST_CELLS <= len(x) // 4 for x in samples):
        warn(
            f"The sites cover too small a region for needlets up to level {last} to show detail. "
            "Use ps.Matern."
        )

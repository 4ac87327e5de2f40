"""Choosing the needlet levels from the data's resolution."""

import numpy as np
from scipy.spatial import KDTree

from pymc_sphere.data.messages import warn
from pymc_sphere.models.observations import count_distinct
from pymc_sphere.models.sampling import log
from pymc_sphere.sphere.designs import bundled_nodes
from pymc_sphere.sphere.sites import Sites
from pymc_sphere.sphere.windows import band

# Coarser structure goes to the mean. Level 5 takes hours and gigabytes, so users must ask for it.
_FIRST, _LAST_CHOICES = 2, (3, 4)
# With the data in this few cells, the finest needlet is about as wide as the whole region.
_FEWEST_CELLS = 5


def choose_levels(sites: Sites) -> tuple[int, int]:
    """Take the finest level that has two sites to each harmonic, where there are data."""
    centres = bundled_nodes(3)
    occupied = len(np.unique(KDTree(centres).query(sites.vectors)[1]))
    # The number of sites that the whole sphere would hold at this density.
    density = count_distinct(sites) * len(centres) / occupied

    def resolves(level: int) -> bool:
        return density >= 2 * (band(level)[1] + 1) ** 2

    last = max(filter(resolves, _LAST_CHOICES), default=_LAST_CHOICES[0])
    degree = band(last)[1]
    finer = " The sites are dense enough for finer detail, which ps.Matern can fit."
    log.info(
        f"Chose needlet levels ({_FIRST}, {last}): harmonics up to degree {degree}, or features "
        f"down to about {180 / degree:.0f}° across.{finer if resolves(last + 1) else ''} "
        "Pass levels= to change this."
    )
    if occupied < _FEWEST_CELLS <= len(sites) // 4:
        warn("The sites cover too small a region for needlets to show detail. Use ps.Matern.")
    return _FIRST, last

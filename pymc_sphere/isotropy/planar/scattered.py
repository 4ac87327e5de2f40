"""The region of a test for scattered sites, with warnings for sites that do not suit one."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_sphere.data.messages import warn
from pymc_sphere.isotropy.planar.lattice import NotAGridError, find_lattice
from pymc_sphere.isotropy.planar.sample import Sample
from pymc_sphere.isotropy.planar.windows import Region
from pymc_sphere.isotropy.verdicts import OFFER

_OBLONG = 1.05
_SIDE, _LEAST_OCCUPIED = 8, 0.15


def scattered_region(sample: Sample, xlim: Any, ylim: Any, *, simulated: bool) -> Region:
    """Return the region around the sites."""
    region = Region.around(sample.points, xlim, ylim)
    with suppress(NotAGridError):
        step = find_lattice(sample).step
        if step.max() > _OBLONG * step.min() and not simulated:
            warn(
                f"The sites are a grid whose steps differ ({step[0]:.3g} and {step[1]:.3g}). A "
                "kernel then meets other distances along each axis, and isotropic fields are "
                "rejected. Use guan_grid." + OFFER
            )
    occupied = len(np.unique(region.locate(sample.points, np.full(2, _SIDE)) @ [_SIDE + 1, 1]))
    if occupied < _LEAST_OCCUPIED * min(_SIDE**2, len(sample)):
        warn(
            "Most of the region around the sites is empty. Look for stray coordinates, such as "
            "(0, 0), or test each cluster by itself."
        )
    return region

"""Where a set of longitudes begins, whatever their convention."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_sphere.sphere.sites import Array


def wrapped(lon: Any) -> Any:
    """Bring longitudes between -180 and 180."""
    return (np.asarray(lon) + 180) % 360 - 180


def meridians(lon: ArrayLike) -> tuple[Array, Array]:
    """Return the distinct longitudes in [0, 360), and the gap to the west of each.

    They run east from the end of the widest gap, so that a region stays in one piece. The first is
    its western edge, and its width is 360 less the first gap.
    """
    east = np.unique(np.asarray(lon) % 360)
    gaps = np.diff(east, prepend=east[-1] - 360)
    # Among equal gaps take the first, whatever the rounding.
    widest = int(np.argmax(gaps.round(6)))
    return np.roll(east, -widest), np.roll(gaps, -widest)

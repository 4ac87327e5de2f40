"""Values so far from their neighbours' that a fit with normal noise would bend to reach them."""

import numpy as np

from pymc_sphere.data.messages import warn
from pymc_sphere.data.observations import Observations
from pymc_sphere.engine.nearby import nearby_values
from pymc_sphere.sphere.sites import Array

# A value is wild if it lies this many ranges outside the range of this many neighbours. For
# independent normal values that is about 10 standard deviations.
_RANGES, _NEIGHBOURS = 4, 12
_LISTED = 3


def wildness(data: Observations, known_sd: Array) -> Array:
    """Measure how far each value lies outside its neighbours' range, in lengths of that range."""
    values = data.values
    near = nearby_values(data, min(_NEIGHBOURS, len(data.rows) - 1))[..., 1:]
    near = np.sort(np.where(np.isnan(near), values[..., None], near), axis=-1)
    # Without its ends, the range is not stretched by a second wild value.
    low, high = near[..., 1], near[..., -2]
    # Where the neighbours happen to agree, the usual range takes the place of theirs.
    unit = np.maximum(np.maximum(high - low, np.nanmean(high - low)), 2 * known_sd)
    outside = np.nan_to_num(np.maximum(values - high, low - values))
    return np.divide(outside, unit, out=np.zeros(values.shape), where=unit > 0)


def warn_of_wild_values(data: Observations, shown: Array, known_sd: Array) -> None:
    """Name the wildest values. `shown` has them in the user's units, and `data` as fitted."""
    sizes = wildness(data, known_sd)
    if not (count := np.count_nonzero(sizes > _RANGES)):
        return
    wildest = np.argsort(-sizes, axis=None)[: min(count, _LISTED)]
    sites = data.rows.sites
    listed = [
        f"{shown[row, site]:.7g} at lat {sites.lat[site]:.6g}, lon {sites.lon[site]:.6g}"
        for row, site in zip(*np.unravel_index(wildest, sizes.shape), strict=True)
    ]
    opening = "One value is" if count == 1 else f"{count:,} values are"
    more = f"; and {count - _LISTED:,} more" if count > _LISTED else ""
    warn(
        f"{opening} wild, lying far outside the range of those nearby: {'; '.join(listed)}{more}. "
        "The map will bend toward such outliers, and its intervals will suffer. Set any that is an "
        'error to NaN. If they are real, pass family="student_t".'
    )

"""Rings: equally spaced longitudes that go all the way round."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

#: Files round coordinates, to single precision or to a few decimals. This is in degrees.
ROUNDING = 0.0101
# On a fine grid, that much would let a missing column through. This is in steps.
_STEP_FRACTION = 0.05


def ring_order(lon: ArrayLike) -> tuple[NDArray[np.intp], float] | None:
    """Recognise a full ring of longitudes, in any convention and order, or return None.

    The result is `order` and `first`, where ``lon[order][k]`` is the meridian ``first + 360 k / n``
    to within rounding. The ring starts at the smallest of the longitudes as they were given.
    """
    lon = np.asarray(lon, dtype=float)
    if lon.ndim != 1 or lon.size == 0 or not np.isfinite(lon).all():
        return None
    first, step = float(lon.min()), 360 / lon.size
    east = (lon - first) % 360
    order = np.argsort(east, kind="stable")
    error = np.abs(east[order] - step * np.arange(lon.size)).max()
    return (order, first) if error <= min(ROUNDING, _STEP_FRACTION * step) else None


def ring_lags(count: int) -> NDArray[np.float64]:
    """Return a ring's lags in the order of its FFT, as degrees in (-180, 180]."""
    steps = np.arange(count)
    return np.where(2 * steps > count, steps - count, steps) * 360 / count

"""Checks of what the covariances and the simulators are given."""

import inspect
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_sphere._checks import scalar
from pymc_sphere.sphere.sites import Array, as_floats, check_ranges

#: R(lat1, lat2, lon1 - lon2), in degrees.
Covariance = Callable[[Any, Any, Any], Any]


def within(value: Any, name: str, low: float, high: float, ends: str, why: str = "") -> float:
    """Return `value` as a float in an interval, whose `ends` are such as "(]"."""
    value = scalar(value)
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        x = float(value)
        if low < x < high or (x == high and ends[1] == "]"):
            return x
        # A computed bound must pass when it is typed as the message prints it.
        if ends[0] == "[" and math.isclose(x, low, rel_tol=1e-11):
            return low
    interval = f"{ends[0]}{low:.12g}, {high:.12g}{ends[1]}"
    raise ValueError(f"{name} must be a number in {interval}{why}; got {value!r}.")


def degrees(lat1: ArrayLike, lat2: ArrayLike, dlon: ArrayLike) -> tuple[Array, Array, Array]:
    """Return a covariance's arguments as floats, without broadcasting them."""
    first, second = as_floats(lat1, "lat1"), as_floats(lat2, "lat2")
    for lat in first, second:
        check_ranges(lat, np.zeros(0))
    return np.clip(first, -90, 90), np.clip(second, -90, 90), as_floats(dlon, "dlon")


def axis(values: ArrayLike, name: str) -> Array:
    """Return a copy of a grid's "lat" or "lon"."""
    array, nothing = np.atleast_1d(as_floats(values, name)), np.zeros(0)
    if array.ndim != 1 or array.size == 0 or not np.isfinite(array).all():
        raise ValueError(
            f"{name} must be one axis of the grid: a list of one or more finite degrees. It has "
            f"shape {array.shape}, with {np.count_nonzero(~np.isfinite(array))} missing values."
        )
    check_ranges(*((array, nothing) if name == "lat" else (nothing, array)))
    return np.clip(array, -90, 90) if name == "lat" else array.copy()


def _takes(cov: Any, count: int) -> bool:
    if not callable(cov) or isinstance(cov, type):
        return False
    try:
        inspect.signature(getattr(cov, "pyfunc", cov)).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Compiled functions may have no signature.
        pass
    return True


def on_sphere(cov: Any) -> Covariance:
    """Return `cov`, which must be a function of two latitudes and a lag."""
    if not _takes(cov, 3):
        raise TypeError(
            "cov must be callable as cov(lat1, lat2, dlon), like ps.simulate.AxialCovariance(); "
            f"got {cov!r}. A function of the lag alone belongs on the circle, without lat."
        )
    return cov


def on_circle(cov: Any) -> Covariance:
    """Return a function of the lag alone as the covariance of a single ring."""
    if not _takes(cov, 1):
        raise TypeError(
            "On the circle, cov must be callable as cov(dlon), like "
            f"ps.simulate.CircleCovariance(); got {cov!r}. A covariance on the sphere needs lat."
        )
    return lambda lat1, lat2, dlon: cov(dlon)


def evaluate(cov: Covariance, lat1: ArrayLike, lat2: ArrayLike, dlon: ArrayLike) -> Array:
    """Call a covariance that may be the user's own, and check what comes back."""
    where = np.broadcast_arrays(lat1, lat2, dlon)
    try:
        result = np.asarray(cov(lat1, lat2, dlon))
    except (TypeError, ValueError) as error:
        error.add_note("cov is called with arrays. Wrap a function of scalars in numpy.vectorize.")
        raise
    if result.dtype.kind not in "biuf":
        raise ValueError(f"cov must return real numbers, but it returned {result.dtype}.")
    try:
        values = np.broadcast_to(result.astype(float, copy=False), where[0].shape)
    except ValueError:
        raise ValueError(
            f"cov returned shape {result.shape} for arguments that broadcast to "
            f"{where[0].shape}. Make it work element by element."
        ) from None
    if not np.isfinite(result).all():
        at = tuple(np.argwhere(~np.isfinite(values))[0])
        raise ValueError(
            f"cov returned {values[at]} at latitudes {where[0][at]:g} and {where[1][at]:g} and a "
            f"lag of {where[2][at]:g}. Make it finite everywhere, zero distance included."
        )
    return values

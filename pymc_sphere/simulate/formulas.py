"""Closed forms of the axially symmetric models in section 4.3 of Vanlangenberg (2016).

They take NumPy arrays, or tensors with ``xp=pytensor.tensor``, and check nothing. Each is arranged
to avoid cancellation, since the simulator tells rounding from a negative eigenvalue by its size.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

MODELS = (1, 2, 3)
#: Equations 4.9 and 4.10, and the kernel of 4.6-4.8.
KERNELS = ("exponential", "inverse-multiquadric", "stationary")
#: One of those, or the user's own stationary C of Proposition 4.1.
Kernel = str | Callable[[Any], Any]


def polar_angle(lat: Any) -> Any:
    """Convert degrees north to the thesis's φ: radians from the south pole."""
    return (lat + 90) * (np.pi / 180)


def smallest_c2(kernel: Kernel, a: Any) -> Any:
    """Return C(0): the c2 below which a latitude kernel is not positive semi-definite."""
    if callable(kernel):
        return float(kernel(np.zeros(1))[0])
    return 1 / a if kernel == "inverse-multiquadric" else 1.0


def latitude_kernel(
    kernel: Kernel, phi1: Any, phi2: Any, *, c1: Any, c2: Any, a: Any, xp: Any = np
) -> Any:
    """Return C̃(φ1, φ2), for angles from `polar_angle`."""
    if kernel == "stationary":
        return c1 * xp.exp(-a * xp.abs(phi1 - phi2))

    def fall(x: Any) -> Any:
        """Return C(0) - C(x), for the stationary C of Proposition 4.1."""
        if callable(kernel):
            return smallest_c2(kernel, a) - kernel(xp.abs(x))
        if kernel == "exponential":
            return -xp.expm1(-a * xp.abs(x))
        root = xp.sqrt(a**2 + x**2)
        return x**2 / (a * root * (a + root))

    return c1 * (c2 - smallest_c2(kernel, a) + fall(phi1) + fall(phi2) - fall(phi1 - phi2))


def longitude_model(model: int, theta: Any, *, p: Any, xp: Any = np) -> Any:
    """Return the factor of C̃ in 4.11, 4.12 or 4.13, at any angle Θ in radians."""
    if model == 3:
        theta = theta - 2 * np.pi * xp.floor(theta / (2 * np.pi))
        return np.pi**4 / 90 - (theta * (2 * np.pi - theta)) ** 2 / 48
    # 1 - 2p cos Θ + p² is (1 - p)² (1 + excess).
    excess = 4 * p / (1 - p) ** 2 * xp.sin(theta / 2) ** 2
    if model == 1:
        return (1 + p) / (1 - p) / (1 + excess)
    return -2 * xp.log1p(-p) - xp.log1p(excess)


def longitude_spectrum(model: int, order: Any, *, p: Any) -> Any:
    """Return the coefficient of exp(imΘ) in `longitude_model`, for a NumPy array of orders m."""
    m = np.abs(order).astype(float)
    if model == 1:
        return p**m
    reciprocal = (m > 0) / np.maximum(m, 1)
    return p**m * reciprocal if model == 2 else reciprocal**4 / 2


def axial_covariance(
    lat1: Any,
    lat2: Any,
    dlon: Any,
    *,
    model: int,
    kernel: Kernel,
    c1: Any,
    c2: Any,
    a: Any,
    u: Any,
    p: Any,
    xp: Any = np,
) -> Any:
    """Return R(lat1, lat2, lon1 - lon2), for coordinates in degrees."""
    phi1, phi2 = polar_angle(lat1), polar_angle(lat2)
    theta = dlon * (np.pi / 180) + u * (phi1 - phi2)
    across = latitude_kernel(kernel, phi1, phi2, c1=c1, c2=c2, a=a, xp=xp)
    return across * longitude_model(model, theta, p=p, xp=xp)

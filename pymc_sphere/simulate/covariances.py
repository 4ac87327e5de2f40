"""Covariances that depend on two latitudes and on the difference in longitude."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import toeplitz

from pymc_sphere._checks import choice, number
from pymc_sphere.simulate import formulas
from pymc_sphere.simulate.arguments import degrees, within
from pymc_sphere.sphere.sites import Array


@dataclass(frozen=True, kw_only=True)
class AxialCovariance:
    """Vanlangenberg's axially symmetric covariances: a latitude kernel times a longitude model.

    Call it as ``cov(lat1, lat2, dlon)``, in degrees, with ``dlon = lon1 - lon2``. The arguments
    broadcast. In the formulas, φ is the angle from the south pole and Θ = Δλ + u (φ1 - φ2), both
    in radians.

    Parameters
    ----------
    model : {1, 2, 3}, default 1
        The longitude model. The Fourier coefficient of order m is p^m in model 1, p^m / m in
        model 2 and 1 / 2m⁴ in model 3. In models 2 and 3, every ring's mean is zero.
    kernel : {"exponential", "inverse-multiquadric", "stationary"} or callable, optional
        The latitude kernel, by default the first. That and the second are
        c1 (c2 - C(φ1) - C(φ2) + C(φ1 - φ2)), with C(x) = exp(-a |x|) and 1 / √(a² + x²), and their
        variance grows from south to north. The third is c1 exp(-a |φ1 - φ2|). A function of an
        array of angles, in radians from 0 to π, is your own C, and does not use `a`. Any covariance
        on the line will do (Proposition 4.1).
    c1 : float, default 1
        The scale of the variance, above 0.
    c2 : float, default 1
        At least C(0): 1 for the exponential kernel, and 1 / a for the inverse multiquadric. At that
        bound the south pole has no variance. The stationary kernel does not use it.
    a : float, default 1
        Above 0: a rate of decay per radian of latitude, but a length in the inverse multiquadric.
    u : float, default 1
        The tilt: features lie `u` degrees further west for each degree north. With 0 the model is
        the same eastward and westward.
    p : float, default 0.5
        Between 0 and 1. Larger values give finer detail in longitude. Model 3 does not use it.

    Notes
    -----
    A ring's correlation is the same function of longitude at every latitude, so a row at a pole
    varies along its length, though it is one point. These models suit grids that stop short of
    the poles.

    References
    ----------
    C. D. Vanlangenberg (2016), *Data Generation and Estimation for Axially Symmetric Processes on
    the Sphere*, PhD thesis, University of North Carolina at Greensboro, equations 4.6-4.13.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> cov = ps.simulate.AxialCovariance(model=1, c1=1, c2=1, a=1, u=1, p=0.5)
    >>> cov(30, 0, [-30, 0, 30]).round(3)
    array([3.784, 2.464, 1.261])
    >>> cauchy = ps.simulate.AxialCovariance(kernel=lambda x: 1 / (1 + x**2))
    >>> ps.simulate.axial(cauchy, lat=[-30, 0, 30], n_lon=8, size=2, rng=1).shape
    (2, 3, 8)
    """

    model: int = 1
    kernel: formulas.Kernel = "exponential"
    c1: float = 1
    c2: float = 1
    a: float = 1
    u: float = 1
    p: float = 0.5

    def __post_init__(self) -> None:
        whole = isinstance(self.model, Integral) and not isinstance(self.model, bool)
        if not whole or self.model not in formulas.MODELS:
            raise ValueError(f"model must be 1, 2 or 3; got {self.model!r}.")
        if callable(self.kernel):
            _check_on_the_line(self.kernel)
        else:
            choice(self.kernel, "kernel", formulas.KERNELS)
        a = number(self.a, "a", 0)
        least = -inf if self.kernel == "stationary" else formulas.smallest_c2(self.kernel, a)
        why = f" for the {self.kernel} kernel with a = {a:g}"
        why = ", which starts at kernel(0)" if callable(self.kernel) else why
        checked = {
            "model": int(self.model),
            "c1": number(self.c1, "c1", 0),
            "c2": within(self.c2, "c2", least, inf, "[)", why),
            "a": a,
            "u": within(self.u, "u", -inf, inf, "()"),
            "p": within(self.p, "p", 0, 1, "()"),
        }
        vars(self).update(checked)

    def __call__(self, lat1: ArrayLike, lat2: ArrayLike, dlon: ArrayLike) -> Array:
        """Return the covariance of the field at (lat1, lon + dlon) and at (lat2, lon)."""
        return formulas.axial_covariance(*degrees(lat1, lat2, dlon), **vars(self))


def _check_on_the_line(kernel: Callable[[Array], Any]) -> None:
    """Refuse a function that is no covariance between whole degrees of latitude."""
    angles = np.radians(np.arange(181.0))
    try:
        values = np.asarray(kernel(angles))
    except (TypeError, ValueError) as error:
        error.add_note("kernel is called with one array. Wrap a scalar one in numpy.vectorize.")
        raise
    if (
        values.dtype.kind not in "iuf"
        or values.shape != angles.shape
        or not np.isfinite(values).all()
    ):
        raise ValueError("kernel must return a finite number for each angle, zero included.")
    eigenvalues = np.linalg.eigvalsh(toeplitz(values))
    if eigenvalues[0] < -1e-10 * abs(eigenvalues[-1]):
        raise ValueError(
            f"kernel is no covariance on the line: between whole degrees it has an eigenvalue of "
            f"{eigenvalues[0]:.3g}. Give one such as lambda x: np.exp(-x**2), and not a variogram."
        )


def fourier_coefficients(
    cov: AxialCovariance, lat1: Array, lat2: Array, order: NDArray[np.intp]
) -> NDArray[np.complex128]:
    """Return C_m(lat1, lat2), the coefficient of exp(imΔλ): Table 4, corrected."""
    phi1, phi2 = formulas.polar_angle(lat1), formulas.polar_angle(lat2)
    across = formulas.latitude_kernel(cov.kernel, phi1, phi2, c1=cov.c1, c2=cov.c2, a=cov.a)
    along = formulas.longitude_spectrum(cov.model, order, p=cov.p)
    return across * along * np.exp(1j * order * cov.u * (phi1 - phi2))


@dataclass(frozen=True, kw_only=True)
class SeparableCovariance:
    """The covariance ``variance * exp(-a |Δλ| - b |Δφ|)``, with both angles in radians.

    Call it as ``cov(lat1, lat2, dlon)``, in degrees. Δλ is measured the short way round. As with
    `AxialCovariance`, a row at a pole varies along its length.

    Parameters
    ----------
    variance : float, default 1
        The variance, which is the same everywhere.
    a, b : float, default 1
        The rates of decay in longitude and in latitude, above 0.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.simulate.SeparableCovariance(a=1, b=4)(0, [0, 10], [10, 0]).round(3)
    array([0.84 , 0.498])
    """

    variance: float = 1
    a: float = 1
    b: float = 1

    def __post_init__(self) -> None:
        vars(self).update({name: number(value, name, 0) for name, value in vars(self).items()})

    def __call__(self, lat1: ArrayLike, lat2: ArrayLike, dlon: ArrayLike) -> Array:
        """Return the covariance of the field at (lat1, lon + dlon) and at (lat2, lon)."""
        lat1, lat2, dlon = degrees(lat1, lat2, dlon)
        across = self.variance * np.exp(-self.b * np.radians(np.abs(lat1 - lat2)))
        return across * np.exp(-self.a * ring_arc(dlon))


def ring_arc(dlon: Array) -> Array:
    """Convert a lag in degrees to radians the short way round, from 0 to π."""
    return np.radians(np.abs(dlon - 360 * np.round(dlon / 360)))

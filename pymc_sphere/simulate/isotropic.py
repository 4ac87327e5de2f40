"""Covariances that depend on distance alone, on the sphere and on the circle."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad
from scipy.special import gammaln, kve

from pymc_sphere._checks import choice, number
from pymc_sphere.simulate.arguments import degrees, within
from pymc_sphere.simulate.covariances import ring_arc
from pymc_sphere.simulate.spectra import legendre_matern_spectrum
from pymc_sphere.sphere.sites import Array, as_floats


def _matern(x: Array, kappa: float) -> Array:
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.exp((1 - kappa) * np.log(2) - gammaln(kappa) - x) * x**kappa * kve(kappa, x)
    # The Bessel function overflows only where the correlation has rounded to 1, or to 0.
    return np.select([np.isfinite(values), x < 1, x >= 1], [values, 1, 0], np.nan)


# Correlations at x = distance / length_scale, with smoothness s.
_CORRELATIONS: dict[str, Callable[[Array, Any], Array]] = {
    "exponential": lambda x, s: np.exp(-x),
    "spherical": lambda x, s: np.maximum(1 - x, 0) ** 2 * (1 + x / 2),
    "stable": lambda x, s: np.exp(-(x**s)),
    "gaussian": lambda x, s: np.exp(-(x**2)),
    "radon-2": lambda x, s: np.exp(-x) * (1 + x),
    "radon-4": lambda x, s: np.exp(-x) * (1 + x + x**2 / 3),
    "cauchy": lambda x, s: 1 / (1 + x**2),
    "hole-effect": lambda x, s: np.sinc(x / np.pi),
    "matern": _matern,
}
_FAMILIES = (*_CORRELATIONS, "power")
_SMOOTHEST = {"stable": 2.0, "power": 2.0, "matern": 25.0}
# Table 2: on great circles only these are valid, up to this smoothness.
_VALID_ON_ARCS = {"exponential": inf, "spherical": inf, "stable": 1, "power": 1, "matern": 0.5}


def half_chord(lat1: Array, lat2: Array, dlon: Array) -> tuple[Array, Array]:
    """Return the sine and the cosine of half the angle between two points.

    Each is the root of a sum of squares, so the angle keeps its digits near 0 and near π.
    """
    # This cosine is exactly zero at a pole, which makes the pole one point.
    radii = np.sin(np.radians(90 - np.abs(lat1))) * np.sin(np.radians(90 - np.abs(lat2)))
    half = ring_arc(dlon) / 2
    sine = np.sin(np.radians(lat1 - lat2) / 2) ** 2 + radii * np.sin(half) ** 2
    cosine = np.sin(np.radians(lat1 + lat2) / 2) ** 2 + radii * np.cos(half) ** 2
    return np.sqrt(sine), np.sqrt(cosine)


@dataclass(frozen=True, kw_only=True)
class _Family:
    """A function of distance, with its options checked."""

    family: str | Callable[[Array], ArrayLike] = "exponential"
    variance: float = 1
    length_scale: float = 1
    smoothness: float | None = None

    def _check(self, smoothest: dict[str, float], mean_power: Callable[[float], float]) -> None:
        """Check the options. `mean_power(s)` is the mean of distance^s over the whole space."""
        variance, s = number(self.variance, "variance", 0), None
        length = number(self.length_scale, "length_scale", 0)
        if isinstance(self.family, str) and self.family in smoothest:
            why = f" for the {self.family} family"
            s = within(self.smoothness, "smoothness", 0, smoothest[self.family], "(]", why)
            if self.family == "power":
                # Any less would give the field's mean a negative variance.
                why += " with this length_scale and smoothness"
                variance = within(variance, "variance", mean_power(s) / length**s, inf, "[)", why)
        elif self.smoothness is not None:
            raise ValueError(
                f"The family {self.family!r} has no smoothness. Leave it out, or choose from "
                f"{', '.join(map(repr, smoothest))}."
            )
        vars(self).update(variance=variance, length_scale=length, smoothness=s)

    def _at(self, distance: Array) -> Array:
        x, s = distance / self.length_scale, self.smoothness
        if not isinstance(self.family, str):
            return self.variance * np.asarray(self.family(x))
        if self.family == "power":
            return self.variance - np.power(x, s or 0)
        return self.variance * _CORRELATIONS[self.family](x, s)


@dataclass(frozen=True, kw_only=True)
class IsotropicCovariance(_Family):
    """A covariance on the sphere that depends on distance alone.

    Call it as ``cov(lat1, lat2, dlon)``, in degrees. Every named family is valid with the chordal
    distance. With the great-circle distance most are not: they can be made, so that
    `legendre_check` can show why, and a simulator refuses them on a grid where they fail.

    Parameters
    ----------
    family : str or callable, default "exponential"
        The correlation at x = distance / length_scale, with s the smoothness:

        | Name        | Correlation               | Valid on great circles |
        |-------------|---------------------------|------------------------|
        | exponential | exp(-x)                   | yes                    |
        | spherical   | 1 - 3x/2 + x³/2, to x = 1 | yes                    |
        | stable      | exp(-x^s)                 | for s ≤ 1              |
        | power       | 1 - x^s / variance        | for s ≤ 1              |
        | matern      | ∝ x^s K_s(x)              | for s ≤ 1/2            |
        | gaussian    | exp(-x²)                  | no                     |
        | radon-2     | (1 + x) exp(-x)           | no                     |
        | radon-4     | (1 + x + x²/3) exp(-x)    | no                     |
        | cauchy      | 1 / (1 + x²)              | no                     |
        | hole-effect | sin(x) / x                | no                     |

        Or your own function of an array x.
    variance : float, default 1
        Above 0. For the power family, at least the mean of x^s over the sphere.
    length_scale : float, default 1
        In radii of the sphere, which along a great circle are radians.
    smoothness : float, optional
        Needed by three families: in (0, 2] for stable and power, and in (0, 25] for Matérn.
    distance : {"great-circle", "chordal"}, default "great-circle"
        Along the surface, or straight through the sphere.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> cov = ps.simulate.IsotropicCovariance(family="matern", smoothness=1.5, distance="chordal")
    >>> cov(0, 0, [0, 60, 180]).round(3)
    array([1.   , 0.736, 0.406])
    """

    distance: str = "great-circle"

    def __post_init__(self) -> None:
        if not callable(self.family):
            choice(self.family, "family", _FAMILIES)
        if choice(self.distance, "distance", ("great-circle", "chordal")) == "chordal":
            self._check(_SMOOTHEST, lambda s: 2 ** (s + 1) / (s + 2))
        else:
            self._check(
                _SMOOTHEST, lambda s: quad(np.sin, 0, np.pi, weight="alg", wvar=(s, 0))[0] / 2
            )

    def __call__(self, lat1: ArrayLike, lat2: ArrayLike, dlon: ArrayLike) -> Array:
        """Return the covariance of the field at (lat1, lon + dlon) and at (lat2, lon)."""
        sine, cosine = half_chord(*degrees(lat1, lat2, dlon))
        return self._at(2 * (sine if self.distance == "chordal" else np.arctan2(sine, cosine)))


def known_invalid(cov: object) -> bool:
    """Whether `cov` is a named family that theory rules out on the sphere."""
    if not isinstance(cov, IsotropicCovariance) or not isinstance(cov.family, str):
        return False
    smoothest = _VALID_ON_ARCS.get(cov.family, -inf)
    return cov.distance == "great-circle" and (cov.smoothness or 0) > smoothest


@dataclass(frozen=True, kw_only=True)
class CircleCovariance(_Family):
    """A stationary covariance on the circle. Call it as ``cov(dlon)``, in degrees.

    Parameters
    ----------
    family : {"exponential", "power"}, default "exponential"
        ``variance * exp(-x)`` or ``variance - x**smoothness``, where x is the shorter arc in
        radians over the length scale.
    variance : float, default 1
        Above 0. For the power family, at least (π / length_scale)^s / (s + 1), with s the
        smoothness.
    length_scale : float, default 1
        In radians.
    smoothness : float, optional
        In (0, 1], for the power family only.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.simulate.CircleCovariance(family="power", variance=2, smoothness=0.5)([0, 90]).round(3)
    array([2.   , 0.747])
    """

    def __post_init__(self) -> None:
        choice(self.family, "family", ("exponential", "power"))
        self._check({"power": 1.0}, lambda s: np.pi**s / (s + 1))

    def __call__(self, dlon: ArrayLike) -> Array:
        """Return the covariance of two points `dlon` degrees apart."""
        return self._at(ring_arc(as_floats(dlon, "dlon")))


@dataclass(frozen=True, kw_only=True)
class LegendreMaternCovariance:
    """The sum of σ² (α² + l²)^(-ν - ½) P_l(cos θ) over the degrees l up to `lmax`.

    It is valid on the sphere at any smoothness. Call it as ``cov(lat1, lat2, dlon)``, in degrees.

    Parameters
    ----------
    lmax : int
        The last degree.
    sigma, alpha, nu : float, default 1
        The scale, the inverse range and the smoothness, each above 0.

    See Also
    --------
    legendre_matern : Draw these fields from their harmonics.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.simulate.LegendreMaternCovariance(lmax=1, nu=0.5)(0, 0, [0, 90, 180]).round(3)
    array([1.5, 1. , 0.5])
    """

    lmax: int
    sigma: float = 1
    alpha: float = 1
    nu: float = 1

    def __post_init__(self) -> None:
        legendre_matern_spectrum(**vars(self))

    def __call__(self, lat1: ArrayLike, lat2: ArrayLike, dlon: ArrayLike) -> Array:
        """Return the covariance of the field at (lat1, lon + dlon) and at (lat2, lon)."""
        versine = 2 * half_chord(*degrees(lat1, lat2, dlon))[0] ** 2
        # Bonnet's recursion, on differences and in 1 - cos θ. NumPy's legval takes cos θ, whose
        # rounding at close sites grows as lmax² and would look like a negative eigenvalue.
        total, legendre, rise = (np.full_like(versine, start) for start in (0, 1, 0))
        for n, variance in enumerate(legendre_matern_spectrum(**vars(self))):
            total += variance * legendre
            rise = n / (n + 1) * rise - (2 * n + 1) / (n + 1) * versine * legendre
            legendre += rise
        return total[()]

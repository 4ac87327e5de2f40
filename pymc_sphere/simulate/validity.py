"""Schoenberg's test: a function of distance is a covariance if no Legendre term is negative."""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import cubature
from scipy.special import legendre_p_all

from pymc_sphere._checks import integer
from pymc_sphere.simulate.arguments import Covariance, evaluate, on_sphere
from pymc_sphere.simulate.isotropic import half_chord, known_invalid
from pymc_sphere.sphere.sites import Array

# Both are relative to the variance. The second forgives a user's arccos near zero distance.
_ACCURACY, _ANISOTROPY = 1e-13, 1e-6
# The integrator's error is an estimate, so a coefficient must be well beyond it.
_MARGIN = 10


@dataclass(frozen=True, eq=False)
class LegendreCheck:
    """The result of `legendre_check`.

    Attributes
    ----------
    coefficients : numpy.ndarray
        The c_l of C(θ) = Σ c_l P_l(cos θ), from degree 0: the variance that each degree adds.
    tolerance : numpy.ndarray
        How far below zero the integration's error could put each one.
    known_invalid : bool
        Whether it is a named family that theory rules out, whatever these coefficients show.
    """

    coefficients: Array
    tolerance: Array
    known_invalid: bool

    @property
    def negative_degrees(self) -> np.ndarray:
        """The degrees whose coefficients are negative beyond the tolerance."""
        return np.flatnonzero(self.coefficients < -self.tolerance)

    @property
    def valid(self) -> bool:
        """Whether neither a coefficient nor theory rules the covariance out."""
        return self.negative_degrees.size == 0 and not self.known_invalid

    def __repr__(self) -> str:
        lmax = self.coefficients.size - 1
        if self.valid:
            return f"Valid on the sphere as far as degree {lmax}: no coefficient is negative."
        if self.negative_degrees.size == 0:
            return (
                "Not valid on the sphere: this family fails with the great-circle distance, "
                f"though not measurably by degree {lmax}."
            )
        first = self.negative_degrees[0]
        return (
            f"Not valid on the sphere: the coefficient of degree {first} is "
            f"{self.coefficients[first]:.3g}."
        )


def legendre_check(cov: Covariance, *, lmax: int = 200) -> LegendreCheck:
    """Check that an isotropic covariance is valid on the sphere, by its Legendre coefficients.

    A negative coefficient proves it invalid. A pass covers the degrees up to `lmax`, to about
    1e-12 of the variance times the degree. An invalid function with a short range can fail only
    at higher degrees, or by less than that, so the verdict on a named family also follows theory.

    Parameters
    ----------
    cov : callable
        ``cov(lat1, lat2, dlon)``, in degrees. For a function of distance, use
        ``IsotropicCovariance(family=function)``.
    lmax : int, default 200
        The last degree to check.

    Returns
    -------
    LegendreCheck
        With `valid`, `coefficients`, `negative_degrees`, `tolerance` and `known_invalid`. It
        prints as a verdict.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.simulate.legendre_check(ps.simulate.IsotropicCovariance(family="cauchy"), lmax=20)
    Not valid on the sphere: the coefficient of degree 10 is -0.00036.
    """
    cov, lmax = on_sphere(cov), integer(lmax, "lmax", 0)
    scale = _isotropic_scale(cov)

    def integrand(theta: Array) -> Array:
        theta = theta[:, 0]
        weight = _along_equator(cov, theta) * np.sin(theta)
        return (weight * legendre_p_all(lmax, np.cos(theta))[0]).T

    # The first pieces shrink towards zero, so that a narrow peak there is not stepped over.
    breaks = list(np.pi / 4.0 ** np.arange(1, 10)[:, None])
    result = cubature(integrand, [0], [np.pi], rtol=0, atol=_ACCURACY * scale, points=breaks)
    norm = np.arange(lmax + 1) + 0.5
    error = np.maximum(result.error, _ACCURACY * scale)
    return LegendreCheck(norm * result.estimate, _MARGIN * norm * error, known_invalid(cov))


def _along_equator(cov: Covariance, theta: Array) -> Array:
    return evaluate(cov, np.zeros(1), np.zeros(1), np.degrees(theta))


def _isotropic_scale(cov: Covariance) -> float:
    """Return the size of a covariance, which must depend on distance alone."""
    # No two sites coincide: there, a user's arccos of a rounded cosine is far from zero.
    lat = np.array([-81.0, -47, -13, 0, 2, 29, 64])
    pairs = lat[:, None, None], lat[:, None], np.array([-131.0, -17, 0.5, 3, 58, 166])
    values = evaluate(cov, *pairs)
    gap = np.abs(values - _along_equator(cov, 2 * np.arctan2(*half_chord(*pairs)))).max()
    scale = float(max(np.abs(values).max(), np.abs(_along_equator(cov, np.zeros(1))[0])))
    if gap > _ANISOTROPY * scale:
        raise ValueError(
            f"cov is not isotropic: pairs at the same distance differ by up to {gap:.3g}, so it "
            "has no Legendre series. ps.simulate.AxialSimulator checks any covariance on a grid."
        )
    return scale

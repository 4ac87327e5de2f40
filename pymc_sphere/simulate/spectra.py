"""Angular power spectra."""

import numpy as np

from pymc_sphere._checks import integer, number
from pymc_sphere.sphere.sites import Array


def legendre_matern_spectrum(lmax: int, *, sigma: float, alpha: float, nu: float) -> Array:
    """Return σ² / (α² + l²)^(ν + ½) for l = 0 to `lmax`: the variance that each degree adds."""
    degree = np.arange(integer(lmax, "lmax", 0) + 1)
    sigma, alpha, nu = number(sigma, "sigma", 0), number(alpha, "alpha", 0), number(nu, "nu", 0)
    return sigma**2 / (alpha**2 + degree**2) ** (nu + 0.5)

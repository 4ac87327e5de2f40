"""The Tracy-Widom distribution of order 1, from its Fredholm determinant.

F(s) = det(I - K), where K(x, y) = Ai(s + x + y) acts on the positive half-line (Ferrari and Spohn).
Gauss-Legendre quadrature turns K into a small matrix, with an error that falls exponentially
(Bornemann). Far to the right 1 - F is the trace of K, whose logarithm never underflows.
"""

from functools import cache

import numpy as np
from scipy import integrate, interpolate, special, stats
from scipy.optimize import elementwise

from pymc_sphere.sphere.sites import Array

# Below this F is under 1e-20. Above the other, the trace is within 1e-17 of 1 - F, relatively.
_LEFT, _RIGHT = -10.0, 15.0
_NODES, _WEIGHTS = special.roots_legendre(48)
_TAIL_NODES, _TAIL_WEIGHTS = special.roots_laguerre(24)


def _log_airy(x: Array) -> Array:
    # SciPy's scaled function fails for huge arguments, where the leading term is exact.
    scaled = np.where(x < 1e5, special.airye(np.fmin(x, 1e5))[0], x**-0.25 / np.sqrt(4 * np.pi))
    return np.log(scaled) - 2 / 3 * x**1.5


def _logs(s: float) -> tuple[float, float, float]:
    """Return the logarithms of F, of 1 - F and of the density."""
    if s < _LEFT:
        return -np.inf, 0.0, -np.inf
    if s > _RIGHT:
        # The trace is half the integral of Ai, which falls like exp(-x √s).
        terms = _log_airy(s + _TAIL_NODES / np.sqrt(s)) + _TAIL_NODES
        log_sf = special.logsumexp(terms, b=_TAIL_WEIGHTS / (2 * np.sqrt(s)))
        return -np.exp(log_sf), log_sf, float(_log_airy(np.array(s))) - np.log(2)
    # Beyond this length, Ai has fallen from its value at s by more than rounding.
    length = (max(s, 0) ** 1.5 + 55) ** (2 / 3) - s
    x, root = (_NODES + 1) * length / 2, np.sqrt(_WEIGHTS * length / 2)
    rows, columns = np.triu_indices(len(x))
    kernel, slope = np.empty((2, len(x), len(x)))
    for matrix, values in zip(
        (kernel, slope), special.airy(s + x[rows] + x[columns]), strict=False
    ):
        matrix[rows, columns] = matrix[columns, rows] = values * root[rows] * root[columns]
    eigenvalues, vectors = np.linalg.eigh(kernel)
    log_cdf = np.log1p(-eigenvalues).sum()
    rate = -np.sum(np.sum(vectors * (slope @ vectors), axis=0) / (1 - eigenvalues))
    return log_cdf, np.log(-np.expm1(log_cdf)), log_cdf + np.log(rate)


_vectorized = np.vectorize(_logs, otypes=[float] * 3)


class _TracyWidom(stats.rv_continuous):
    def _logcdf(self, x: Array) -> Array:
        return _vectorized(x)[0]

    def _logsf(self, x: Array) -> Array:
        return _vectorized(x)[1]

    def _logpdf(self, x: Array) -> Array:
        return _vectorized(x)[2]

    def _cdf(self, x: Array) -> Array:
        return np.exp(self._logcdf(x))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._logsf(x))

    def _pdf(self, x: Array) -> Array:
        return np.exp(self._logpdf(x))

    def _isf(self, q: Array) -> Array:
        # SciPy's own goes by way of 1 - q, which loses the far tail.
        def gap(x: Array, log_q: Array) -> Array:
            return self._logsf(x) - log_q

        return elementwise.find_root(gap, (_LEFT - 1, 110), args=(np.log(q),)).x

    def _munp(self, n: int) -> float:
        return integrate.fixed_quad(lambda x: x**n * self._pdf(x), _LEFT, _RIGHT, n=100)[0]


tracy_widom = _TracyWidom(name="tracy_widom")
tracy_widom.__doc__ = """The Tracy-Widom distribution of order 1, as a SciPy distribution.

It is the limit of the largest eigenvalue of a real Wishart matrix. `sf` and `logsf` keep their
relative accuracy however far to the right. Left of -10, where it is below 1e-20, `cdf` is zero.

Examples
--------
>>> import pymc_sphere as ps
>>> ps.isotropy.tracy_widom.ppf([0.9, 0.95, 0.99]).round(4)
array([0.4501, 0.9793, 2.0234])
>>> round(float(ps.isotropy.tracy_widom.logsf(328.63)))
-3978
"""


@cache
def _probit_curve() -> interpolate.CubicSpline:
    s = np.linspace(-7, 8, 61)
    return interpolate.CubicSpline(special.ndtri_exp(tracy_widom.logcdf(s)), s)


def even_quantiles(count: int) -> Array:
    """Return the quantiles that cut the distribution into `count` + 1 equal parts."""
    return _probit_curve()(special.ndtri(np.arange(1, count + 1) / (count + 1)))

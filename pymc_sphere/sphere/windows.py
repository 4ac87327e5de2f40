"""The needlet window for bandwidth B = 2 (Marinucci and Peccati's smooth construction)."""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad

from pymc_sphere.sphere.sites import Array, as_floats


def _bump_integral(upper: float) -> float:
    # Nearer its end than this the bump underflows, and quad's nodes round to the end itself.
    if upper < -1 + 1e-4:
        return 0.0
    return quad(lambda x: np.exp(-1 / (1 - x * x)), -1, upper, epsabs=0, epsrel=1e-13)[0]


@cache
def _window(x: float) -> float:
    if x <= 0.5 or x >= 2:
        return 0.0
    # b²(x) = φ(x/2) - φ(x). The bump is even, so on either side of 1 this is one integral from -1,
    # with no difference of nearly equal numbers.
    return np.sqrt(_bump_integral(4 * x - 3 if x < 1 else 3 - 2 * x) / _bump_integral(1))


def window(x: ArrayLike) -> Array:
    """Evaluate the needlet window b, which level j applies to degree l as b(l / 2**j).

    It is smooth, positive between 1/2 and 2, and its squares over all levels sum to one.

    Parameters
    ----------
    x : array_like
        Where to evaluate it.

    Returns
    -------
    numpy.ndarray
        The window, in the shape of `x`.

    Examples
    --------
    >>> import pymc_sphere as ps
    >>> ps.sphere.window([0.5, 0.75, 1.0]).round(4)
    array([0.    , 0.7071, 1.    ])
    """
    return np.vectorize(_window, otypes=[float])(as_floats(x, "x"))


def band(level: int) -> tuple[int, int]:
    """Return the lowest and the highest degree that a level's window passes."""
    return 2**level // 2 + 1, 2 ** (level + 1) - 1

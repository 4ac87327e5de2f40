"""The Matérn correlation, tabulated over distance.

Evaluating it for every pair costs more than the Cholesky factor. We evaluate it on a fixed grid of
log distances and interpolate with cubics, to within 1e-9.

PyTensor cannot differentiate a Bessel function in its order, so the grid's values come from the
Matérn's form as a mixture of Gaussians: M(r) = E exp(-r² / 4S), with S / length_scale² gamma of
shape κ. The Gaussians are fixed, and the parameters enter only through their weights.
"""

from typing import Any

import numpy as np
from scipy.special import gammaln

from pymc_sphere._compiled import compiled
from pymc_sphere.engine.priors import indices
from pymc_sphere.sphere.sites import Array

# Sites nearer than this (6 mm on the Earth) are the same site.
_SAME_SITE = 1e-9
_STEP = 0.005
# The trapezoid rule's step in log S is fine enough up to this κ, and its range for a length scale
# of 100,000 radii.
_WIDTH_STEP, SMOOTHEST, _WIDEST = 0.15, 25.0, 28.0
# The knots to each width's step, and the steps beyond its width after which a Gaussian is nothing.
_RATIO, _VANISHED = round(_WIDTH_STEP / _STEP / 2), 34
# Exponents are held above minus this, since subnormal numbers are slow.
_NEGLIGIBLE = 300.0


class DistanceTable:
    """The Matérn correlation at a fixed array of distances."""

    def __init__(self, distance: Array) -> None:
        apart = distance > _SAME_SITE
        position = np.log(np.where(apart, distance, 2)) / _STEP
        cell, last = np.floor(position), np.log(2) // _STEP
        first = cell.min(initial=last)
        self._offset = np.where(apart, position - cell, 0)
        # Cell 0 is the constant 1, for coincident sites.
        self._cell = np.where(apart, cell - first + 1, 0).astype(np.intp)
        # Narrower Gaussians vanish at every knot. The lattice is the same for every table.
        rows = np.arange((first - 1) // _RATIO, (last + 2) // _RATIO + 1, dtype=int)
        widths = np.arange(rows[0] - _VANISHED, int(_WIDEST / _WIDTH_STEP) + 1)
        self._log_widths = _WIDTH_STEP * widths
        # Knot _RATIO q + r meets width j in a Gaussian that depends on r and on q - j alone. So
        # the sum over widths is a convolution, whose factors are small enough to stay in the cache.
        lags = np.arange(rows[0] - widths[-1], _VANISHED + 1)
        self._gaussians = np.exp(
            -np.exp(2 * _STEP * (_RATIO * lags[:, None] + np.arange(_RATIO))) / 4
        )
        self._weights = np.minimum(rows[:, None] - lags - widths[0], len(widths))
        start = int(first - 1 - _RATIO * rows[0])
        self._knots = slice(start, start + int(last - first) + 4)

    def __call__(self, variance: Any, length_scale: Any, kappa: Any, xp: Any = np) -> Any:
        """Evaluate it times a variance, with NumPy or with `xp=pytensor.tensor` for tensors."""
        kappa = xp.minimum(kappa, SMOOTHEST)
        u = self._log_widths - 2 * xp.log(length_scale)
        log_gamma = gammaln(kappa) if xp is np else xp.gammaln(kappa)
        log_density = kappa * u - xp.exp(xp.minimum(u, 100)) - log_gamma
        weights = variance * _WIDTH_STEP * xp.exp(xp.maximum(log_density, -_NEGLIGIBLE))
        weights = xp.take(xp.concatenate([weights, np.zeros(1)]), self._weights, axis=0)
        table = xp.dot(weights, self._gaussians).ravel()[self._knots]

        before, start, end, after = table[:-3], table[1:-2], table[2:-1], table[3:]
        cubic = (after - before) / 6 + (start - end) / 2
        square = (before + end) / 2 - start
        linear = end - start - square - cubic
        powers = [
            xp.concatenate([constant * np.ones(1), coefficient])
            for constant, coefficient in ((variance, start), (0, linear), (0, square), (0, cubic))
        ]
        if xp is np:
            flat = _horner(*powers, self._cell.ravel(), self._offset.ravel())
            return flat.reshape(self._cell.shape)
        result, cells = 0.0, indices(self._cell)
        for power in reversed(powers):
            result = result * self._offset + power[cells]
        return result


@compiled
def _horner(a: Array, b: Array, c: Array, d: Array, cells: Array, offsets: Array) -> Array:
    values = np.empty(len(cells))
    for i in range(len(cells)):
        k, t = np.uint64(cells[i]), offsets[i]
        values[i] = a[k] + t * (b[k] + t * (c[k] + t * d[k]))
    return values

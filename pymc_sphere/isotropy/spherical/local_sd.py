"""The null of M3 on a whole grid, whose copies are each divided by their own local sd.

An estimated sd is noisy, and dividing by it makes an isotropic field anisotropic. So the field is
first divided by a steadier estimate, which leaves its outliers and its slow swings as they were.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_sphere.isotropy.spherical.rotation_null import Copies, Rotations
from pymc_sphere.isotropy.spherical.statistics import rotation_statistic
from pymc_sphere.isotropy.spherical.whitening import Autoregression, detrend, pooled_by_degree
from pymc_sphere.sphere.least_squares import RingProjection
from pymc_sphere.sphere.sites import Array

#: This many degrees above those tested turn too, since they bear on the local sd.
MARGIN = 6
# Innovations are cut off at this many sd.
_CUT = 2.5
# A degree is tested if it has these multiples of the power that leaks in from the sd and the gaps.
_LEAK, _FILL = 3, 2


def _squares(errors: Array, present: NDArray[np.bool_]) -> tuple[Array, float]:
    """Return the squares, cut off at each column's own limit, and a usual one."""
    counts, squares = present.sum(axis=0) + 1, errors**2
    # One usual innovation is added, for sites that have few.
    usual = np.abs(errors).sum() / present.sum()
    variance = np.pi / 2 * ((np.abs(errors).sum(axis=0) + usual) / counts) ** 2
    for _ in range(3):
        variance = ((cut := np.fmin(squares, _CUT**2 * variance)).sum(axis=0) + usual**2) / counts
    return cut, usual**2


def steadied(residuals: Array, regression: Autoregression) -> tuple[Array, Array]:
    """Divide residuals (time, site), NaN in the gaps, by a robust sd of their innovations.

    Return too a map like that sd's relative error, from how odd and even times differ.
    """
    standard = residuals / np.sqrt(np.nanmean(residuals**2, axis=0))
    errors, before = standard[rows := regression.rows], standard[regression.rows - 1]
    if regression.order:
        errors = errors - before * np.nanmean(errors * before) / np.nanmean(before**2)
    squares, present = np.zeros(standard.shape), np.zeros(standard.shape, bool)
    present[rows] = ~np.isnan(errors)
    squares[rows], usual = _squares(np.nan_to_num(errors), present[rows])
    odd, even = (
        (squares[k::2].sum(axis=0) + usual) / (present[k::2].sum(axis=0) + 1) for k in (0, 1)
    )
    # A value is left out of its own sd, which would otherwise lighten the tails.
    variance = (squares.sum(axis=0) + usual - squares) / (present.sum(axis=0) + 1 - present)
    error = np.log(odd / even) / 4
    return standard / np.sqrt(variance), error - error.mean()


def genuine(series: Array, leaked: Array, filling: Any = 0.0) -> NDArray[np.bool_]:
    """Mark the harmonics whose degree holds well more than errors leak into it.

    Those are the errors of the sd, and of filling any gaps.
    """
    power, leak = (np.mean(x, axis=1) for x in (series**2, _LEAK * leaked**2 + _FILL * filling**2))
    # The lowest degrees have too few harmonics to judge the leak by.
    leak[:9] = leak[:9].mean()
    return pooled_by_degree(power) > pooled_by_degree(leak)


class RescaledCopies(Copies):
    """Copies whose harmonics are turned, while the detail beyond them stays where it is."""

    def __init__(
        self, rotations: Rotations, rest: Array, rings: RingProjection, basis: Array, kept: Array
    ) -> None:
        self.rotations, self._rest, self._rings = rotations, rest, rings
        self._basis, self._kept = basis, kept

    def statistic(self, rng: np.random.Generator) -> float:
        """Draw the statistic of one copy."""
        values = self._rings.synthesize(detrend(self.rotations.copy(rng), self._basis))
        values += self._rest
        values *= np.einsum("ts,ts->s", values, values) ** -0.5
        series = self._rings(values, round(len(self._kept) ** 0.5) - 1) * self._kept[:, None]
        return rotation_statistic(self.rotations.regression.fit(series)[0])

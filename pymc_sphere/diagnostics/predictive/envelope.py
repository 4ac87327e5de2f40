"""Monte Carlo tests of whole curves, and of several checks at once.

A curve's statistic is its largest deviation from the median, scaled by the quantile on that side.
The data help to set the centre and the scales just as each simulation does, so if they are
exchangeable with the simulations, the p-values are exact.
"""

from collections.abc import Sequence

import numpy as np

from pymc_sphere.sphere.sites import Array

_TAIL = 0.025


def _at_least(reference: Array, values: Array) -> np.ndarray:
    """Count the reference values that are at or above each value."""
    return len(reference) - np.searchsorted(np.sort(reference), values)


class Envelope:
    """The test of one curve against simulated ones. `curves` is (set, entry), the data first."""

    def __init__(self, curves: Array) -> None:
        low, self.centre, high = np.quantile(curves, [_TAIL, 0.5, 1 - _TAIL], axis=0)
        # A count can equal its median nearly always, and a constant does so always.
        fallback = np.where(np.ptp(curves, axis=0) > 0, 2 * curves.std(axis=0), np.inf)
        self._below = np.where(low < self.centre, self.centre - low, fallback)
        self._above = np.where(high > self.centre, high - self.centre, fallback)
        #: Each curve's largest deviation.
        self.statistics = self.statistic(curves)

    def deviations(self, curves: Array) -> Array:
        """Scale departures from the median, so that the central 95% of each entry span -1 to 1."""
        offset = curves - self.centre
        return offset / np.where(offset < 0, self._below, self._above)

    def statistic(self, curves: Array) -> Array:
        """Return each curve's largest deviation."""
        return np.abs(self.deviations(curves)).max(axis=-1)

    def pvalue(self, statistics: Array) -> Array:
        """Return the p-values of curves that are not among the simulations."""
        return (1 + _at_least(self.statistics[1:], statistics)) / len(self.statistics)

    def bounds(self, alpha: float) -> tuple[Array, Array]:
        """Return the band that the data leave somewhere exactly when their p-value is <= alpha."""
        allowed = int(alpha * len(self.statistics) + 1e-9)
        critical = np.sort(self.statistics[1:])[-allowed]
        below, above = (np.where(np.isinf(x), 0, x) for x in (self._below, self._above))
        return self.centre - critical * below, self.centre + critical * above

    def rarity(self, statistics: Array, *, outside: bool = False) -> Array:
        """Put statistics on a scale that all checks share: their rank, with the largest first.

        Every check has a curve of rank one. The size of the deviation settles such ties, which
        would otherwise keep the joint p-value above the number of checks over that of the curves.
        """
        rank = _at_least(self.statistics[int(outside) :], statistics) + outside
        usual = np.quantile(self.statistics, 0.9) or 1.0
        return rank - statistics / (statistics + usual)


def adjusted_pvalues(
    envelopes: Sequence[Envelope], statistics: Sequence[Array] | None = None
) -> Array:
    """Return how often a simulation's most extreme check is as extreme as each check is here.

    The result has shape (check,) for the data, or (check, set) for other sets' `statistics`.
    """
    own = np.array([envelope.rarity(envelope.statistics) for envelope in envelopes])
    rarities = own[:, 0]
    if statistics is not None:
        pairs = zip(envelopes, statistics, strict=True)
        rarities = np.array([envelope.rarity(values, outside=True) for envelope, values in pairs])
    return (1 + _at_least(-own[:, 1:].min(axis=0), -rarities)) / own.shape[1]

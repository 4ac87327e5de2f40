"""The mean's trend and cycles."""

from typing import Any, NamedTuple, Self

import numpy as np

from pymc_sphere import _checks
from pymc_sphere.data.rows import Rows
from pymc_sphere.sphere.harmonics import harmonic_matrix
from pymc_sphere.sphere.sites import Array

# The pairs of a sine and a cosine in each cycle.
_OVERTONES = 2


def checked_timing(model: Any) -> dict[str, Any]:
    """Return the options `trend` and `season` in their plain form."""
    if not isinstance(model.trend, bool | np.bool_):
        raise TypeError(f"trend must be True or False; got {model.trend!r}.")
    given = () if model.season is None else model.season
    cycles = (
        x if str(x) in ("year", "day") else _checks.number(x, 'season, unless "year" or "day",', 0)
        for x in (given if np.ndim(given) else [given])
    )
    return {"trend": bool(model.trend), "season": tuple(dict.fromkeys(cycles))}


class Timing(NamedTuple):
    """A trend and cycles, which vary with the harmonics up to the `degree` 0 or 1."""

    degree: int
    #: The time at which any trend is zero, and each cycle's period by its name.
    midpoint: float | None = None
    periods: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, model: Any, rows: Rows) -> Self:
        """Take the times from the data."""
        degree = min(model.mean_degree or 0, 1)
        if (clock := rows.clock) is None:
            return cls(degree)
        times = rows.column("time")
        midpoint = (times.min() + times.max()) / 2 if model.trend else None
        periods = [(x if isinstance(x, str) else f"{x:g}", clock.period(x)) for x in model.season]
        return cls(degree, midpoint, tuple(periods))

    @property
    def terms(self) -> list[str]:
        """The coefficients' labels."""
        waves = [
            f"{wave}({name}{f'/{k}' * (k > 1)})"
            for name, _ in self.periods
            for k in range(1, _OVERTONES + 1)
            for wave in ("cos", "sin")
        ]
        shapes = ["", *(f":Y(1,{m})" for m in (-1, 0, 1) if self.degree)]
        stems = waves if self.midpoint is None else ["trend", *waves]
        return [stem + shape for stem in stems for shape in shapes]

    def __call__(self, rows: Rows) -> Array:
        """Return the columns of the trend and the cycles."""
        if not self.terms:
            return np.empty((len(rows), 0))
        times = rows.column("time")
        columns = [] if self.midpoint is None else [times - self.midpoint]
        for _, period in self.periods:
            turns = 2 * np.pi * (times % period / period)
            columns += [f(k * turns) for k in range(1, _OVERTONES + 1) for f in (np.cos, np.sin)]
        shapes = harmonic_matrix(rows.sites, self.degree)
        shapes[:, 0] = 1
        # A wave that the times never show is zero, and not rounding error for a fit to blow up.
        return np.hstack([np.where(abs(x) < 1e-9, 0, x)[:, None] * shapes for x in columns])

"""The least noise that a model with a local variance should assume.

Where neighbouring values are equal, because they were rounded or because the field is flat as rain
is where it is dry, a local variance can fall without limit. Its intervals there hold nothing, and
its swings ruin predictions elsewhere. A known part of the noise stops that, as g does not scale it.
"""

import numpy as np

from pymc_sphere.data.observations import Observations
from pymc_sphere.engine.nearby import nearby_values
from pymc_sphere.sphere.sites import Array

# Values nearer than the first share of their sd are equal. Noise below the second is left out.
_EQUAL, _NEGLIGIBLE = 1e-4, 5e-4
# Gaps may miss a whole number of steps by this much, and still lie on a lattice.
_OFF_LATTICE = 0.02
# A field is flat at a site whose value equals those of this many neighbours.
_NEIGHBOURS = 4
# The noise's variance is this, times the share of flat sites, times the mean squared difference
# between neighbours.
_FLAT_NOISE = 0.25


def rounding_step(values: Array) -> float:
    """Return the step to which values were rounded, in whatever units, or else zero."""
    ordered = np.sort(values[~np.isnan(values)])
    gaps, sd = np.diff(ordered), ordered.std()
    ends = np.flatnonzero(gaps > _EQUAL * sd)
    # Two levels are a mask, and say nothing of a step.
    if len(gaps := gaps[ends]) < 2:
        return 0.0
    steps = gaps / gaps.min()
    if np.all(np.abs(steps - steps.round()) < _OFF_LATTICE):
        step = gaps.min()
    else:
        # Converted or mixed readings lie on no lattice, but most of them are still tied.
        counts = np.diff(ends, prepend=-1, append=len(ordered) - 1)
        nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        step = np.median(np.repeat(nearest * (counts > 1), counts))
    return float(step)


def flat_noise(data: Observations) -> float:
    """Return the sd that steadies a field that is flat in places, and zero for any other."""
    values = nearby_values(data, _NEIGHBOURS)
    spread = np.nanstd(data.values)
    flat = np.ptp(values, axis=-1) <= _EQUAL * spread
    share = flat.sum() / np.sum(~np.isnan(values[..., 0]))
    differences = values[..., 1] - values[..., 0]
    square = np.square(differences[~np.isnan(differences)])
    return float(np.sqrt(_FLAT_NOISE * share * (square.mean() if square.any() else spread**2)))


def least_noise(data: Observations) -> float:
    """Return the larger of the rounding's sd and that which a flat field needs, to three digits."""
    sd = max(rounding_step(data.values) / np.sqrt(12), flat_noise(data))
    return float(f"{sd:.3g}") if sd > _NEGLIGIBLE * np.nanstd(data.values) else 0.0

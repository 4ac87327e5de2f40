"""A Matérn term in words, and its length scales as distances."""

from typing import Any

import numpy as np

from pymc_sphere._display import listed
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.component import Quantity
from pymc_sphere.solvers.matern import SMOOTHEST
from pymc_sphere.solvers.regression import Parameters
from pymc_sphere.sphere.sites import BEARINGS, EARTH_RADIUS, Array

_DIRECTIONS = BEARINGS | {"lat": 0.0}


def description(term: Any) -> str:
    """Say what the term is, as the end of a sentence."""
    smoothness = (
        f"smoothness {term.kappa:g}" if isinstance(term.kappa, float) else "learned smoothness"
    )
    clauses = []
    if any(name in _DIRECTIONS for name in term.along):
        clauses.append(
            "may be stretched" + " east-west" * (set(term.along) & set(_DIRECTIONS) == {"lat"})
        )
    others = [name for name in term.along if name not in _DIRECTIONS]
    clauses += ["changes in time" if name == "time" else f"changes with {name}" for name in others]
    return f"a Matérn field of {smoothness}" + (f", which {listed(clauses)}" if clauses else "")


def _distance(reach: Array, per_chord: Array, per_arc: Array) -> Array:
    """Find by bisection the km at which the scaled distance is `reach`, up to the antipode."""
    arc, step = np.full(np.shape(reach * per_chord), np.pi), np.pi
    for _ in range(50):
        step /= 2
        far = per_chord * (2 * np.sin(arc / 2)) ** 2 + per_arc * arc**2 > reach**2
        arc = np.minimum(arc + np.where(far, -step, step), np.pi)
    # A comparison with NaN is false, which would pass for the antipode.
    return np.where(np.isnan(reach * per_chord + per_arc), np.nan, EARTH_RADIUS * arc)


def correlation_ranges(term: Any, sets: Parameters, rows: Rows) -> dict[str, Quantity]:
    """Return the ranges √(8κ) × length scale, of Lindgren, Rue and Lindström (2011)."""
    kappa = term.kappa if isinstance(term.kappa, float) else sets["kappa"]
    reach = np.sqrt(8 * np.minimum(kappa, SMOOTHEST))
    scales = {name: sets["along_scale"][:, k] for k, name in enumerate(term.along)}
    angles = {name: np.radians(x) ** -2.0 for name, x in scales.items() if name in _DIRECTIONS}
    ways = {"": 0.0}
    if angles:
        ways = {" east-west": 90.0, " north-south": 0.0}
        ways |= {f" to the {x}": BEARINGS[x] for x in angles if x not in ("lat", "east")}
    ranges = {}
    for way, bearing in ways.items():
        weights = {
            k: x * np.cos(np.radians(bearing - _DIRECTIONS[k])) ** 2 for k, x in angles.items()
        }
        # Latitude is an arc, and a point of the compass is measured along a straight line.
        per_arc = weights.pop("lat", np.zeros(()))
        km = _distance(reach, sum(weights.values(), sets["length_scale"] ** -2.0), per_arc)
        ranges[f"range{way} (km)"] = Quantity(km, "how far values are alike")
    for name in (name for name in scales if name not in angles):
        if name == "time" and rows.clock:
            label = "range in time" + f" ({rows.clock.units})" * bool(rows.clock.units)
            ranges[label] = Quantity(reach * scales[name], "how long values stay alike")
        else:
            meaning = f"over what change of {name} values are alike"
            ranges[f"range in {name}"] = Quantity(reach * scales[name], meaning)
    return ranges

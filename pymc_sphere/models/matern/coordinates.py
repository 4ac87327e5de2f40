"""A Matérn's further coordinates, and a quick fit that says how much each counts."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.pairs import table_nodes
from pymc_sphere.engine.profiles import spreads
from pymc_sphere.inference.optimize import ascend
from pymc_sphere.solvers.tables import cubics
from pymc_sphere.solvers.vecchia import VecchiaFactor, noisy
from pymc_sphere.solvers.vecchia_blocks import ordered_blocks
from pymc_sphere.sphere.sites import BEARINGS, Array, Sites, extent_of

#: Distances are scaled so that the length scale is this. One table then serves every length scale,
#: and no correlation is left at 2, where it ends.
UNIT = 1 / 32
# The pilot fit takes at most these many sites and neighbours.
_SITES, _NEIGHBORS = 4000, 20
# A slant must gain this log-likelihood in the pilot fit.
_MARGIN = 10


class Pilot(NamedTuple):
    """The length scales of the chord and of each further coordinate, and the log-likelihood."""

    lengths: Array
    log_density: float


_PILOTS = WeakKeyDictionary[Rows, dict[tuple, Pilot]]()


def centre_of(rows: Rows) -> tuple[float, float]:
    """Return the latitude and longitude at which the points of the compass are taken."""
    centre = Sites.from_vectors(rows.sites.vectors.mean(axis=0, keepdims=True))
    return float(centre.lat[0]), float(centre.lon[0])


def keys_of(along: Sequence[str], centre: Any) -> tuple:
    """Return what `Rows.column` knows each coordinate by."""
    ways = {} if centre is None else _compass(*centre)
    return tuple(ways.get(name, name) for name in along)


@lru_cache(maxsize=8)
def _compass(lat: float, lon: float) -> dict[str, tuple]:
    (east,), (north,) = Sites(np.array([lat]), np.array([lon])).tangents
    angles = {name: np.radians(bearing) for name, bearing in BEARINGS.items()}
    return {k: tuple((np.sin(x) * east + np.cos(x) * north).tolist()) for k, x in angles.items()}


def guess(rows: Rows, along: Sequence[str]) -> Array:
    """Return rough length scales, from the spread of the points."""
    extent = extent_of(rows.sites.vectors)
    lengths = [extent / 3]
    for name in along:
        if name == "lat" or name in BEARINGS:
            # The sites' own spread in this direction would be next to nothing across a transect.
            lengths.append(np.degrees(extent) / np.sqrt(2))
        else:
            lengths += spreads(rows.matrix((name,)), [name])
    return np.array(lengths)


def pilot(rows: Rows, values: Array, along: Sequence[str], centre: Any) -> Pilot:
    """Fit an exponential field to some of the values. Like terms share the result."""
    known, keys = _PILOTS.setdefault(rows, {}), keys_of(along, centre)
    if keys not in known:
        row = values[np.isnan(values).sum(axis=1).argmin()]
        # Sorting first makes the result independent of the data's order.
        order = np.lexsort([row, *map(rows.column, keys), *rows.sites.vectors.round(9).T])
        used = np.random.default_rng(0).permutation(order[~np.isnan(row[order])])[:_SITES]
        few, residuals = rows[used], row[used] - row[used].mean()
        where = np.column_stack([few.sites.vectors, *map(few.column, keys)])
        found = Pilot(start := guess(rows[order], along), 0.0)
        # Each round chooses the neighbours by the last one's lengths.
        for _ in range(2 + ("time" in along)):
            found = _improve(where, residuals[:, None] / (residuals.std() or 1), found.lengths)
            # Rounding the ratios keeps the neighbours the same under tiny changes, in any units.
            found = found._replace(lengths=start * 2 ** np.log2(found.lengths / start).round(1))
        known[keys] = found
    return known[keys]


def _improve(where: Array, residuals: Array, lengths: Array) -> Pilot:
    blocks = ordered_blocks(where * np.append([1, 1, 1], lengths[0] / lengths[1:]), _NEIGHBORS)
    table, count = cubics(np.exp(-table_nodes().chord / UNIT))[None], len(where)

    def target(x: Array) -> tuple[float, Array]:
        """Take the logs of σ, τ and the lengths' changes, with a weak prior about zero."""
        metric, noise = (UNIT / lengths[0] / np.exp(x[None, 2:])) ** 2, np.exp(2 * x[1] - 3)
        kernel = noisy(table, np.full((1, count), np.exp(x[0])), metric, noise)
        log_density, _, by_scale, by_noise, by_kernel = VecchiaFactor(blocks, kernel).gradients(
            residuals
        )
        gradient = [by_scale.sum(), 2 * noise * by_noise.sum(), *(-2 * metric * by_kernel[1])[0]]
        return float(log_density - x @ x / 18), gradient - x / 9

    start = np.zeros(2 + len(lengths))
    best = ascend(target, np.sqrt(count) / 10 * np.eye(len(start)), start, 40)
    return Pilot(lengths * np.exp(best[2:]), target(best)[0])


def slant(rows: Rows, values: Array, along: list[str]) -> list[str]:
    """Name the point of the compass across which features are narrow, if "lat" will not do."""
    ways, centre = ["northeast", "east", "southeast"], centre_of(rows)
    if not all(np.ptp(rows.column(key)) > 1e-9 for key in keys_of(["lat", *ways], centre)):
        return []
    lengths = pilot(rows, values, [*along, *ways], centre).lengths
    weights = np.append(lengths[1 + along.index("lat")], lengths[-3:]) ** -2.0
    angle = np.degrees(np.angle(weights @ np.exp(2j * np.radians([0, 45, 90, 135])))) / 2 % 180
    best = min(BEARINGS, key=lambda name: abs(BEARINGS[name] - angle))
    without, with_it = (pilot(rows, values, x, centre).log_density for x in (along, [*along, best]))
    return [best] if with_it > without + _MARGIN else []

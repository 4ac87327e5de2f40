"""The checks that a field lies on a grid of full rings, as the axial model needs."""

from dataclasses import replace

import numpy as np

from pymc_sphere import _checks
from pymc_sphere._progress import log
from pymc_sphere.data.observations import Observations
from pymc_sphere.data.rows import Rows
from pymc_sphere.engine.families.source import Source
from pymc_sphere.engine.kernel import KernelComponent
from pymc_sphere.solvers.regression import gap_patterns
from pymc_sphere.solvers.ring_grid import RingGrid
from pymc_sphere.sphere.sites import Array

_FEWEST_RINGS, _FEWEST_COLUMNS = 2, 4
_MANY_GAPS = 1000
_OTHERWISE = "ps.Matern and ps.Needlet take any sites."


def on_rings(data: Observations, *, quiet: bool) -> Observations:
    """Return the observations at their grid's exact coordinates, or refuse them."""
    grid = _grid(data)
    copies = np.zeros(data.values.shape, dtype=bool)
    for pole in np.flatnonzero(np.abs(grid.lat) == 90):
        # Its copies are gone, and one value is not worth a ring of gaps.
        if np.sum(grid.row == pole) == 1 < grid.n_lon:
            copies[:, grid.row == pole] = True
            if not quiet:
                log.info(f"Left out the row at {grid.lat[pole]:g}°, which holds a single value.")
    usable = ~np.isnan(data.values) & ~copies
    if copies.any() and usable.any():
        rows, kept = usable.any(axis=1), usable.any(axis=0)
        times = None if data.times is None else data.times[rows]
        data = Observations(
            data.rows[kept], data.values[rows][:, kept], data.positions[kept], times
        )
        grid = _grid(data)
    if len(grid.lat) < _FEWEST_RINGS or grid.n_lon < _FEWEST_COLUMNS or not usable.any():
        raise ValueError(
            f"Axial needs at least {_FEWEST_RINGS} latitudes away from the poles, with "
            f"{_FEWEST_COLUMNS} longitudes on each. The field has {len(grid.lat)} by {grid.n_lon}. "
            + _OTHERWISE
        )
    gaps = grid.size - (~np.isnan(data.values)).sum(axis=1).min()
    if 2 * gaps > grid.size:
        raise ValueError(
            f"Axial needs a grid that goes all the way round and is at least half full. "
            f"{gaps:,} of this one's {len(grid.lat)} by {grid.n_lon} cells are empty"
            f"{'' if data.times is None else ' in a replicate'}. If the field is global, leave out "
            f"the emptiest latitudes or replicates. {_OTHERWISE}"
        )
    _checks.fits_in_memory(
        8 * grid.size * len(grid.lat) + 4 * float(gaps) ** 2,
        f"An axial model of {len(grid.lat):,} by {grid.n_lon:,} cells with {gaps:,} gaps",
        "Thin the grid, or leave out the latitudes that hold the gaps.",
    )
    if gaps > _MANY_GAPS and not quiet:
        log.info(
            f"A replicate has {gaps:,} gaps, and the fit's time grows with their cube. Leaving out "
            "the latitudes that hold most of them would be faster."
        )
    return replace(data, rows=Rows(grid.sites, data.rows.covariates))


def is_zonal(grid: RingGrid, values: Array) -> bool:
    """Tell whether values, with a row for each site, are the same all round each ring."""
    rounding = 1e-12 * np.abs(values).max(initial=0)
    return np.allclose(values, grid.per_ring(values)[grid.row], rtol=0, atol=rounding)


def is_half_full(grid: RingGrid | None) -> bool:
    """Tell whether sites are distinct cells of a grid, and at least half of them."""
    return grid is not None and not grid.has_repeats and 2 * len(grid.row) >= grid.size


def obstacle(kernel: KernelComponent, rows: Rows, source: Source | None) -> str | None:
    """Say why the ring solver cannot take these rows and what would let it, or return None.

    Without a source, the field is only declared, and its profile may be any.
    """
    grid = RingGrid.find(rows.sites)
    values = (
        np.zeros((1, len(rows))) if source is None or source.data is None else source.data.values
    )
    patterns = (present for _, present in gap_patterns(values))
    if grid is None or rows.weights or not all(is_half_full(grid[x]) for x in patterns):
        return (
            "the sites do not fill half of a grid whose longitudes are equally spaced and go all "
            "the way round, with one value in each cell. Put the data on such a grid"
        )
    if kernel.term.by is not None:
        return f"the term is multiplied by={kernel.term.by!r}. Leave that out"
    if source is None:
        return None
    if source.noise_formula is not None:
        return "the noise follows a formula. Leave noise_formula out"
    if not is_zonal(grid, source.known_at(rows) * np.ones(len(rows))):
        return (
            f"noise_sd={source.column!r} changes with longitude. Leave it out or give one value "
            "for each latitude"
        )
    if not is_zonal(grid, kernel.scale(rows).basis):
        return "the profile changes with longitude. Use ps.LatitudeSpline"
    return None


def check_profile(grid: RingGrid, basis: Array) -> None:
    """Refuse a profile basis, of shape (site, term), that varies along a ring."""
    if not is_zonal(grid, basis):
        raise ValueError(
            "The profile varies with longitude, so the field would not be axially symmetric. Use "
            "ps.LatitudeSpline, covariates of latitude alone, or ps.Matern with this profile."
        )


def _grid(data: Observations) -> RingGrid:
    if (grid := RingGrid.find(data.rows.sites)) is None:
        raise ValueError(
            "Axial needs a latitude-longitude grid whose longitudes are equally spaced and go all "
            "the way round. If you thinned the longitudes, use a step that divides their number. "
            + _OTHERWISE
        )
    if grid.has_repeats:
        raise ValueError(
            "Axial needs one value in each cell of the grid, but some sites are repeated. Average "
            f"them, or make them replicates along time. {_OTHERWISE}"
        )
    return grid

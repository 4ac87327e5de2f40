"""A field as a list of sites with values: the form in which a model sees it."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere._progress import log
from pymc_sphere.data.cells import OUTLINE, cell_columns, over_cells
from pymc_sphere.data.clock import Clock
from pymc_sphere.data.compact_dates import doubt_about_dates
from pymc_sphere.data.coordinates import same_degrees
from pymc_sphere.data.copies import merge_copies, places_of
from pymc_sphere.data.covariates import STACKED, warn_if_codes
from pymc_sphere.data.layers import layer_of, per_site, with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.data.provenance import Provenance, provenance_of
from pymc_sphere.data.rows import Rows
from pymc_sphere.sphere.sites import Array, Sites, distinct_rows

# A fit needs this many distinct sites, or in time this many observations at the second number.
_FEWEST_SITES, _FEWEST_STATIONS = 10, 3
_ONE_TIME = (
    "The model has time in it, but the field does not have several times. Give it them with "
    "ps.field(..., time=...) or ps.read(..., time=...), or take time out of the model."
)


def is_known(covariate: NDArray) -> NDArray[np.bool_]:
    """Tell where a covariate has a number or a label."""
    return np.isfinite(covariate) if covariate.dtype.kind == "f" else covariate != ""


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable part of a field. For a model with time it is one list, with a point a value."""

    rows: Rows
    #: Shape (replicate, site), with NaN where a replicate has a gap.
    values: Array
    #: Each site's position in the flattened field.
    positions: NDArray[np.intp]
    #: The replicates' labels, or None if the field has no time axis.
    times: NDArray | None

    @classmethod
    def of(cls, field: xr.DataArray, covariates: tuple[str, ...], *, quiet: bool = False) -> Self:
        """Flatten a field, drop gaps and copies, and refuse what cannot be fitted."""
        field, clock = with_covariates(field, covariates), None
        if "time" in covariates:
            clock = _clock_of(field)
            time, settled = field["time"], provenance_of(field) == Provenance.SUBSET
            if not (quiet or settled) and (doubt := doubt_about_dates(time.values, time.attrs)):
                warn(doubt)
        if absent := [name for name in covariates if name not in (*field.coords, "time")]:
            raise ValueError(
                f"The model uses the covariates {absent}, but the field's coordinates are "
                f"{list(field.coords)}. Attach them with ps.field(..., covariates=...), "
                "ps.read(..., covariates=...) or field.assign_coords(...)."
            )
        layer, covariates = layer_of(field), (*covariates, *cell_columns(field))
        for name in () if quiet else covariates:
            warn_if_codes(field[name])
        sites = Sites.from_degrees(**{k: per_site(field[k], layer) for k in ("lat", "lon")})
        columns = {name: _column(field, name, clock) for name in covariates}
        values = field.to_numpy().reshape(-1, len(sites))
        usable = ~np.isnan(values)
        for column in columns.values():
            usable &= is_known(column)
        rows, kept = usable.any(axis=1), np.flatnonzero(usable.any(axis=0))
        place = places_of(sites[kept])
        _check_count(len(np.unique(place)), int(usable.sum()), timed=clock is not None)
        values = np.where(usable, values, np.nan)[rows][:, kept]
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError(
                f"The field is constant, at {np.nanmin(values):g}, so there is nothing to fit. "
                "Check the variable and the selection."
            )
        if not usable.all() and not quiet:
            empty = "" if rows.all() else f", and with them {np.sum(~rows)} empty replicates"
            lacking = " or lack a covariate" if set(covariates) - {"time", OUTLINE} else ""
            lacking += " or lack a time" * bool(clock and not is_known(columns["time"]).all())
            count = f"{np.sum(~usable)} of {usable.size}"
            warn(f"Dropped {count} values that are missing{lacking}{empty}.")
        if clock and "time" not in field.dims:
            place = distinct_rows(np.column_stack([place, columns["time"][kept]]))[1]
        values, own = _without_copies(field, covariates, values, sites, kept, place, quiet=quiet)
        kept = kept[own]
        if clock is None:
            times = field["time"].to_numpy()[rows] if "time" in field.dims else None
            return cls(over_cells(Rows(sites, columns)[kept]), values, kept, times)
        step, site = np.nonzero(present := ~np.isnan(values))
        cells = np.flatnonzero(rows)[step], kept[site]
        columns = {k: np.broadcast_to(x, usable.shape)[cells] for k, x in columns.items()}
        if not np.ptp(columns["time"]):
            raise ValueError(_ONE_TIME)
        positions = np.ravel_multi_index(cells, usable.shape)
        return cls(
            over_cells(Rows(sites[cells[1]], columns, clock)),
            values[present][None],
            positions,
            None,
        )

    def cells(self, field: xr.DataArray) -> NDArray[np.intp]:
        """Return each value's position in the flattened field that they came from."""
        replicate, site = np.nonzero(~np.isnan(self.values))
        if self.times is None:
            return self.positions[site]
        layers = field.to_numpy().reshape(len(field), -1)
        used = np.flatnonzero(~np.isnan(layers[:, self.positions]).all(axis=1))
        return used[replicate] * layers.shape[1] + self.positions[site]

    def same_as(self, other: "Observations") -> bool:
        """Say whether two fields have the same values at the same sites, in the same order."""
        ours, theirs = self.rows.sites, other.rows.sites
        return (
            np.array_equal(self.values, other.values, equal_nan=True)
            and same_degrees(ours.lat, theirs.lat)
            and same_degrees(ours.lon, theirs.lon)
        )


def _without_copies(
    field: xr.DataArray,
    covariates: tuple[str, ...],
    values: Array,
    sites: Sites,
    kept: NDArray[np.intp],
    place: NDArray[np.intp],
    *,
    quiet: bool,
) -> tuple[Array, NDArray[np.bool_]]:
    """Merge the copies among the `kept` sites. Return the values, and which of those sites stay."""
    provenance = provenance_of(field)
    if provenance == Provenance.SUBSET or np.bincount(place).max() == 1:
        return values, np.ones(len(kept), dtype=bool)
    used, unused = [], []
    for name, coordinate in field.coords.items():
        if name in ("lat", "lon", "site") or set(coordinate.dims) <= {"time"}:
            continue
        layout = field if "time" in coordinate.dims else layer_of(field)
        column = per_site(coordinate, layout).reshape(-1, len(sites))[:, kept]
        if name in covariates:
            used.append(column)
        elif STACKED not in coordinate.attrs:
            unused.append(column)
    merge = partial(
        merge_copies,
        values,
        sites[kept],
        place,
        gridded="site" not in field.dims,
        used=used,
        unused=unused,
    )
    early = provenance == Provenance.EARLY_FIT
    merged, own = merge(by_value=early)
    if not own.all() and not quiet:
        log.info(f"Left out {np.sum(~own):,} copies of points that are stored several times.")
        if early and (lost := np.sum(merge()[1] & ~own)):
            warn(
                f"The field is from a saved fit that took {lost} separate observations for "
                "copies, and they are left out again. To use them, pass field.drop_encoding()."
            )
    return merged, own


def _clock_of(field: xr.DataArray) -> Clock:
    if "time" not in (*field.dims, *field.coords) or field["time"].size < 2:
        raise ValueError(_ONE_TIME)
    return Clock.of(field["time"])


def _column(field: xr.DataArray, name: str, clock: Clock | None) -> NDArray:
    """Return a covariate in a shape that broadcasts against (time, site)."""
    coordinate = field[name]
    if clock and name == "time":
        return clock.numbers(coordinate).reshape((-1, 1) if "time" in field.dims else -1)
    if "time" not in coordinate.dims:
        return per_site(coordinate, layer_of(field))
    if clock is None:
        raise ValueError(
            f"The covariate {name!r} changes over time, but the model has no time. Give one value "
            'a site, or add time, as with ps.Matern(along=["time"]).'
        )
    return per_site(coordinate, field).reshape(field.sizes["time"], -1)


def _check_count(sites: int, values: int, *, timed: bool) -> None:
    if sites < (_FEWEST_STATIONS if timed and values >= _FEWEST_SITES else _FEWEST_SITES):
        over_time = f", or {_FEWEST_STATIONS} with that many values in all" * timed
        raise ValueError(
            f"The field has usable values at {sites} distinct sites. A fit needs at least "
            f"{_FEWEST_SITES}{over_time}."
        )

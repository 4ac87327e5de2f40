"""A field as a list of sites with values: the form in which a model sees it."""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_sphere._progress import log
from pymc_sphere.data.coordinates import same_degrees
from pymc_sphere.data.copies import merge_copies, places_of
from pymc_sphere.data.covariates import warn_if_codes
from pymc_sphere.data.layers import layer_of, per_site, with_covariates
from pymc_sphere.data.messages import warn
from pymc_sphere.sphere.sites import Array, Sites

_FEWEST_SITES = 10


def is_known(covariate: NDArray) -> NDArray[np.bool_]:
    """Tell where a covariate has a number or a label."""
    return np.isfinite(covariate) if covariate.dtype.kind == "f" else covariate != ""


@dataclass(frozen=True, eq=False)
class Points:
    """Sites with their covariates, each of which holds numbers or labels."""

    sites: Sites
    covariates: dict[str, NDArray]
    #: The points that these were picked from, and how.
    origin: "tuple[Points, slice | NDArray] | None" = None
    _derived: dict[Hashable, Array] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.sites)

    def __getitem__(self, index: slice | NDArray) -> "Points":
        return Points(
            self.sites[index], {k: v[index] for k, v in self.covariates.items()}, (self, index)
        )

    def derived(self, key: Hashable, compute: Callable[[Sites], Array]) -> Array:
        """Return a costly array with a row for each site. It is kept, and serves subsets too."""
        if key not in self._derived:
            whole, index = self.origin or (self, slice(None))
            known = whole._derived.get(key)
            self._derived[key] = compute(self.sites) if known is None else known[index]
        return self._derived[key]

    def column(self, name: str) -> Array:
        """Return the latitudes, or a covariate that holds numbers."""
        return self.sites.lat if name == "lat" else self.matrix((name,))[:, 0]

    def matrix(self, names: tuple[str, ...]) -> Array:
        """Return the named covariates, which must be numbers, as columns."""
        for name in names:
            if (values := self.covariates[name]).dtype.kind != "f":
                raise ValueError(
                    f"The covariate {name!r} must hold numbers here, but has labels such as "
                    f"{str(values[0])!r}. Only the mean takes categories, and only if it was "
                    "fitted with them."
                )
        return np.array([self.covariates[name] for name in names]).reshape(-1, len(self)).T

    def joined(self, other: "Points") -> "Points":
        """List these points and then the others."""
        ours, theirs = self.sites, other.sites
        sites = Sites(np.append(ours.lat, theirs.lat), np.append(ours.lon, theirs.lon))
        return Points(
            sites, {k: np.append(v, other.covariates[k]) for k, v in self.covariates.items()}
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """The usable part of a field."""

    points: Points
    #: Shape (replicate, site), with NaN where a replicate has a gap.
    values: Array
    #: Each site's position in the flattened field.
    positions: NDArray[np.intp]
    #: The replicates' labels, or None if the field has no time axis.
    times: NDArray | None

    @classmethod
    def of(cls, field: xr.DataArray, covariates: tuple[str, ...], *, quiet: bool = False) -> Self:
        """Flatten a field, drop gaps and copies, and refuse what cannot be fitted."""
        field = with_covariates(field, covariates)
        if absent := [name for name in covariates if name not in field.coords]:
            raise ValueError(
                f"The model uses the covariates {absent}, but the field's coordinates are "
                f"{list(field.coords)}. Attach them with ps.field(..., covariates=...), "
                "ps.read(..., covariates=...) or field.assign_coords(...)."
            )
        layer = layer_of(field)
        for name in () if quiet else covariates:
            warn_if_codes(field[name])

        def flat(name: str) -> NDArray:
            if "time" in field[name].dims:
                raise ValueError(f"The covariate {name!r} varies in time. Give one value a site.")
            return per_site(field[name], layer)

        sites = Sites.from_degrees(lat=flat("lat"), lon=flat("lon"))
        points = Points(sites, {name: flat(name) for name in covariates})
        values = field.to_numpy().reshape(-1, len(sites))
        usable = ~np.isnan(values)
        for covariate in points.covariates.values():
            usable &= is_known(covariate)
        rows, kept = usable.any(axis=1), np.flatnonzero(usable.any(axis=0))
        place = places_of(sites[kept])
        if (distinct := len(np.unique(place))) < _FEWEST_SITES:
            raise ValueError(
                f"The field has usable values at {distinct} distinct sites. A fit needs at least "
                f"{_FEWEST_SITES}."
            )
        values = values[rows][:, kept]
        if np.nanmin(values) == np.nanmax(values):
            raise ValueError(
                f"The field is constant, at {np.nanmin(values):g}, so there is nothing to fit. "
                "Check the variable and the selection."
            )
        if not usable.all() and not quiet:
            empty = "" if rows.all() else f", and with them {np.sum(~rows)} empty replicates"
            lacking = " or lack a covariate" if covariates else ""
            count = f"{np.sum(~usable)} of {usable.size}"
            warn(f"Dropped {count} values that are missing{lacking}{empty}.")
        values, own = merge_copies(values, sites[kept], place, gridded="site" not in field.dims)
        if not own.all() and not quiet:
            log.info(f"Left out {np.sum(~own):,} copies of points that are stored several times.")
        kept = kept[own]
        times = field["time"].to_numpy()[rows] if "time" in field.dims else None
        return cls(points[kept], values, kept, times)

    def same_as(self, other: "Observations") -> bool:
        """Say whether two fields have the same values at the same sites, in the same order."""
        ours, theirs = self.points.sites, other.points.sites
        return (
            np.array_equal(self.values, other.values, equal_nan=True)
            and same_degrees(ours.lat, theirs.lat)
            and same_degrees(ours.lon, theirs.lon)
        )

"""The choice between the two nulls of a replicated field."""

from collections.abc import Sequence
from typing import Any

from pymc_sphere.data.lazy import Replicates
from pymc_sphere.isotropy.spherical.coefficients import (
    DEFAULT_LMAX,
    choose_lmax,
    projection_for,
    warn_if_unsafe,
)
from pymc_sphere.isotropy.spherical.procedure import Anomalies, Procedure
from pymc_sphere.isotropy.spherical.reading import IncompleteError
from pymc_sphere.isotropy.spherical.rotated import RotatedProcedure
from pymc_sphere.isotropy.spherical.simulated import SimulatedProcedure
from pymc_sphere.sphere.least_squares import RingProjection

# Each copy under M3 is a whole field, so one with more values than this is thinned.
_MOST_VALUES = 2**22


def check_degrees(lmin: int, lmax: int) -> None:
    """Refuse an empty range."""
    if lmin > lmax:
        raise ValueError(f"lmin={lmin} is above lmax={lmax}. Lower lmin, or raise lmax.")


def _rotated(
    field: Replicates, models: Sequence, lmax: int | None, free: bool, rotate: bool, options: dict
) -> tuple[Procedure, list[Anomalies]]:
    projection = projection_for(field.frame, lmax)
    (chosen, safe), rings = choose_lmax(projection, lmax), isinstance(projection, RingProjection)
    if rotate and "M3" in models and not (rings and field.frame.size <= _MOST_VALUES):
        raise IncompleteError(
            f"Under M3, null='rotation' needs a grid of at most {_MOST_VALUES:,} values. Leave out "
            "null."
        )
    if free and not rings and safe < (lmax or DEFAULT_LMAX):
        raise IncompleteError
    check_degrees(options["lmin"], chosen)
    procedure = RotatedProcedure(field, projection, rotate, lmax=chosen, **options)
    anomalies = [procedure.anomalies(model) for model in models]
    warn_if_unsafe(chosen, safe)
    return procedure, anomalies


def prepare(
    field: Replicates,
    models: Sequence[str | None],
    *,
    method: str,
    null: str | None,
    lmax: int | None,
    **options: Any,
) -> tuple[Procedure, list[Anomalies]]:
    """Remove each model's mean: for rotation where that is exact, and otherwise for simulation."""
    rotate = method == "rotation"
    if null != "simulation":
        try:
            return _rotated(field, models, lmax, rotate and not null, rotate, options)
        except IncompleteError:
            if null or not rotate:
                raise
    check_degrees(options["lmin"], lmax or DEFAULT_LMAX)
    procedure = SimulatedProcedure(field, lmax=lmax or DEFAULT_LMAX, **options)
    return procedure, [procedure.anomalies(model) for model in models]

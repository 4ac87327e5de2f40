"""Mark the fields that must not be read as a user's new data are.

The mark is in the field's encoding, which `as_field` and saved fits keep and `ps.read` clears.
"""

from enum import StrEnum

import xarray as xr

_KEY = "pymc_sphere_provenance"
#: The key that marks a field whose zeros and ones were given as Booleans, and so make a mask.
BOOLEAN = "pymc_sphere_boolean"


class Provenance(StrEnum):
    """Where a field comes from."""

    #: A user's data.
    USER = "user"
    #: Some rows of a field that was read before. Its times and its copies are settled.
    SUBSET = "subset"
    #: A saved fit that records no provenance. Its draws belong to the times as they are stored,
    #: and to the rows that were left when copies were told by their values alone.
    EARLY_FIT = "early fit"


def provenance_of(field: xr.DataArray) -> Provenance:
    """Return where a field comes from."""
    return Provenance(field.encoding.get(_KEY, Provenance.USER))


def with_provenance(field: xr.DataArray, provenance: str) -> xr.DataArray:
    """Return the field with this mark."""
    field = field.copy(deep=False)
    field.encoding = {key: value for key, value in field.encoding.items() if key != _KEY}
    if provenance != Provenance.USER:
        field.encoding[_KEY] = str(provenance)
    return field

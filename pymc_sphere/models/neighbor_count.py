"""How many neighbours a likelihood needs, so that an optimiser cannot profit from their error."""

import warnings
from dataclasses import replace

import xarray as xr

from pymc_sphere.fits.mle import MLEFit
from pymc_sphere.models.model import Model

#: The counts that are tried in turn.
COUNTS = 24, 48, 96


def with_enough_neighbors(
    model: Model, field: xr.DataArray, *, refine: bool, progressbar: bool
) -> tuple[MLEFit, list[Warning]]:
    """Find the point estimate, with more neighbours while they flatter it, if `refine` allows.

    Return it with the warnings that it gave, which have not been shown.
    """
    for count in COUNTS if refine else [None]:
        if count is not None:
            model = replace(model, terms=[replace(x, neighbors=count) for x in model.terms])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            estimate = model.fit_mle(field, progressbar=progressbar)
        if not estimate.state.flattered:
            break
    return estimate, [x.message for x in caught if isinstance(x.message, Warning)]

"""The discrepancy of roughness from region to region, which a local variance answers."""

import numpy as np

from pymc_sphere.diagnostics.predictive.design import Design
from pymc_sphere.diagnostics.predictive.discrepancy import (
    INTERVALS,
    SIMULATIONS,
    SLIGHT_RATIO,
    Batch,
    Discrepancy,
    UnsupportedError,
    relative_means,
)
from pymc_sphere.diagnostics.predictive.variograms import Pairs
from pymc_sphere.diagnostics.splits import compact_groups
from pymc_sphere.models import revisions
from pymc_sphere.sphere.sites import Array, Sites, site_name

_MOST_REGIONS, _PER_REGION = 12, 30


def roughness(design: Design, classes: list[Pairs]) -> Discrepancy:
    """Measure the semivariance of neighbours in compact regions, as a ratio to that of all."""
    if not classes or len(pairs := classes[0]) < 2 * _PER_REGION:
        raise UnsupportedError(f"It needs {2 * _PER_REGION} pairs of neighbouring sites.")
    middles = design.sites.vectors[pairs.first] + design.sites.vectors[pairs.second]
    count = min(_MOST_REGIONS, len(pairs) // _PER_REGION)
    members = compact_groups(middles, count)[:, None] == np.arange(count)
    centres = Sites.from_vectors(members.T @ middles)

    def measure(batch: Batch) -> Array:
        return relative_means(pairs.squares(batch.residuals, design.present), members, pairs.count)

    wording = "The data are {}{{}}, relative to other places, than the model's."
    return Discrepancy(
        measure=measure,
        quantity="Relative semivariance",
        axis="Region",
        labels=[str(k + 1) for k in range(count)],
        places=[f" around {site_name(*x)}" for x in zip(centres.lat, centres.lon, strict=True)],
        high=wording.format("rougher"),
        low=wording.format("smoother"),
        log=True,
        harms=(INTERVALS, SIMULATIONS),
        slight=SLIGHT_RATIO,
        if_high=[revisions.local_variance],
        if_low=[revisions.local_variance],
    )

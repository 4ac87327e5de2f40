"""Draws and summaries of a prediction, on the scale of the link or of the data."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_sphere._batches import batches, chunks
from pymc_sphere._threads import one_thread, share
from pymc_sphere.data.cf import ORIGIN
from pymc_sphere.data.rows import Rows
from pymc_sphere.data.targets import Targets
from pymc_sphere.engine.mixtures import Predictive
from pymc_sphere.engine.prediction import Predictor
from pymc_sphere.fits import extrapolation
from pymc_sphere.solvers.regression import count_of, one_set
from pymc_sphere.sphere.sites import Array
from pymc_sphere.sphere.syntheses import quickest_order

# A lot of rows is summarised in runs of about this many numbers, which stay in the cache.
_CACHED = 2**19


def draws_of(
    predictor: Predictor,
    rows: Rows,
    terms: list[str] | None,
    noise: bool,
    size: int,
    rng: np.random.Generator,
    show: bool,
) -> Array:
    """Draw some terms, or else observations or their mean, with shape (draw, replicate, row)."""
    (counts, places), source = predictor.counts(size), predictor.model.source
    with one_thread():
        draws = predictor.draw(rows, terms or predictor.every_term, counts, rng, show)
    for k, own in enumerate(np.split(draws, counts.cumsum()[:-1]) if terms is None else ()):
        at = one_set(predictor.sets, k)
        for part in (own[part] for part in chunks(len(own), 4 * own[0].size)):
            part[:] = source.draw(part, at, rows, rng) if noise else source.mean(part, at, rows)
    if np.any(np.diff(places) < 0):
        for lot in chunks(len(rows), draws[..., 0].size):
            draws[..., lot] = draws[places, :, lot]
    for other in predictor.parts[:-1] if terms is None else ():
        draws *= draws_of(other, rows, None, noise, size, rng, show)
    return draws


class Summary(NamedTuple):
    """What is wanted of a prediction. Without `terms`, it is on the data's scale."""

    terms: list[str] | None
    noise: bool
    levels: list[float]
    thresholds: Sequence[float]
    #: If there is one, a last row marks the means above it that a few draws dominate.
    ceiling: float | None

    def of(self, predictor: Predictor, rows: Rows, lot: slice) -> Array:
        """Summarise a lot of the rows."""
        rows = rows[lot]
        rows = rows[order := quickest_order(rows.sites)]
        parts = predictor.parts if self.terms is None else (predictor,)
        links = [part.by_runs(rows, self.terms or part.every_term) for part in parts]

        def summary(run: slice) -> list:
            own = [link(run) for link in links]
            law: Predictive = (
                own[0] if self.terms else predictor.observed(own, rows[run], self.noise)
            )
            marks = (
                [] if self.ceiling is None else [extrapolation.is_dominated(own[-1], self.ceiling)]
            )
            return [*law.summarize(self.levels), *map(law.above, self.thresholds), *marks]

        each = max(count_of(predictor.sets), 64) * len(predictor.model.data.values)
        found = share(summary, batches(len(rows), each, _CACHED))
        return np.concatenate(found, axis=-1)[..., np.argsort(order)]


def labelled(
    table: Array,
    targets: Targets,
    levels: list[float],
    times: dict,
    attrs: dict[str, str],
    how: str = "",
) -> xr.Dataset:
    """Label the rows of a summary. `attrs` name the quantity, and `how` it was predicted."""
    name, variables = attrs["long_name"], {}
    for key, meaning, values, leading in (
        ("mean", "mean", table[0], times),
        ("sd", "standard deviation", table[1], times),
        ("quantiles", "quantiles", table[2:], {"quantile": levels} | times),
    ):
        own = attrs | {"long_name": f"predictive {meaning} of {name}{how}"}
        variables[key] = targets.label(values, leading, None, own)
    return xr.Dataset(variables, attrs=ORIGIN | {"title": f"Prediction of {name}"})

"""The mean, sd and quantiles of equal mixtures of normals, one mixture for each site."""

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import log_ndtr, logsumexp, ndtri

from pymc_sphere.fits.parts import chunks
from pymc_sphere.sphere.sites import Array

# Quantiles are those of at least this many representative values, but beyond this probability.
_SAMPLE, _TAIL = 4000, 0.01


def summarize(means: Array, variances: Array, levels: list[float]) -> Array:
    """Stack the mean, sd and quantiles, for components of shape (component, replicate, site)."""
    mean, sd = means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))
    if len(means) == 1:
        return np.array([mean, sd, *(mean + ndtri(level) * sd for level in levels)])
    # Evenly spaced normal scores, dealt to the components in a fixed shuffle, stand in for noise.
    repeats = -(-_SAMPLE // len(means))
    scores = ndtri((np.arange(repeats * len(means)) + 0.5) / (repeats * len(means)))
    scores = np.random.default_rng(0).permuted(scores.reshape(repeats, -1), axis=1)
    variances = np.broadcast_to(variances, (*variances.shape[:2], mean.shape[1]))
    quantiles, inner = np.empty((len(levels), *mean.shape)), np.clip(levels, _TAIL, 1 - _TAIL)
    for part in chunks(mean.shape[1], scores.size * len(mean)):
        centres, spreads = means[..., part], np.sqrt(variances[..., part])
        values = centres + spreads * scores[..., None, None]
        values = np.moveaxis(values.reshape(scores.size, len(mean), -1), 0, -1)
        ordered = np.sort(np.ascontiguousarray(values))
        own = np.quantile(ordered, inner, axis=-1, overwrite_input=True, method="hazen")
        for k in np.flatnonzero(inner != levels):
            sign, level = (1, levels[k]) if levels[k] < 0.5 else (-1, 1 - levels[k])
            own[k] = sign * np.minimum(_lower_tail(sign * centres, spreads, level), sign * own[k])
        quantiles[..., part] = own
    return np.array([mean, sd, *quantiles])


def _lower_tail(centres: Array, spreads: Array, level: float) -> Array:
    """Return a low quantile.

    Where the components lie further apart than they are wide, they are draws, and say nothing of
    what lies beyond the last few. From there the quantiles go on as a normal distribution's do.
    """
    shape, count = centres.shape[1:], len(centres)
    centres, spreads = (x.reshape(count, -1) for x in np.broadcast_arrays(centres, spreads))
    found, last = _solve(centres, spreads, level), min(2 / count, _TAIL)
    if level < last and (apart := centres.var(axis=0) > np.mean(spreads**2, axis=0)).any():
        mean, edge = (
            centres[:, apart].mean(axis=0),
            _solve(centres[:, apart], spreads[:, apart], last),
        )
        found[apart] = np.minimum(found[apart], mean + (edge - mean) * ndtri(level) / ndtri(last))
    return found.reshape(shape)


def _solve(centres: Array, spreads: Array, level: float) -> Array:
    """Invert the distribution function of each column's mixture."""
    if not spreads.any():
        return np.quantile(centres, level, axis=0, method="hazen")
    # In standard units, one tolerance suits all the data.
    mean, sd = centres.mean(axis=0), np.sqrt(centres.var(axis=0) + np.mean(spreads**2, axis=0))
    unit = np.where(sd > 0, sd, 1)
    centres, spreads = (centres - mean) / unit, np.maximum(spreads / unit, 1e-9)

    def excess(x: Array, column: Array) -> Array:
        index = column.astype(int)
        terms = log_ndtr((x - centres[:, index]) / spreads[:, index])
        return logsumexp(terms, axis=0) - np.log(level * len(centres))

    own = centres + ndtri(level) * spreads
    ends, columns = (own.min(axis=0) - 1e-6, own.max(axis=0) + 1e-6), np.arange(len(mean))
    return mean + sd * find_root(excess, ends, args=(columns,), tolerances={"xatol": 1e-9}).x

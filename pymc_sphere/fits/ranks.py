"""Quantiles of a mixture with a few thousand components, at each of many sites."""

import math

import numpy as np

from pymc_sphere._compiled import compiled, inner
from pymc_sphere.sphere.sites import Array

# The values are counted into this many bins, which span this many sd.
_BINS, _SPAN = 1024, 8.0
# A quantile is solved for to this share of the sd. A component is nothing this many of its own out.
_TOLERANCE, _BEYOND = 1e-9, 9.0


@inner
def _sort(values: Array, count: int) -> None:
    """Sort the first few, by Shell's method."""
    gap = count
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for k in range(gap, count):
            value, at = values[k], k
            while at >= gap and values[at - gap] > value:
                values[at], at = values[at - gap], at - gap
            values[at] = value


@inner
def _moments(row: Array) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(len(row)):
        total += row[k]
    mean = total / len(row)
    for k in range(len(row)):
        squares += (row[k] - mean) ** 2
    return mean, squares / len(row)


@compiled
def _select(values: Array, bins: np.ndarray, ranks: Array, into: Array) -> None:
    """Interpolate between ordered values at ascending ranks. Only their own bins are sorted."""
    counts = np.zeros(_BINS, np.int32)
    for k in range(len(values)):
        counts[bins[k]] += 1
    wanted, places = np.zeros(_BINS, np.bool_), np.empty(len(ranks), np.intp)
    at = through = skipped = 0
    for j in range(len(ranks)):
        rank = int(ranks[j])
        for needed in rank, min(rank + 1, len(values) - 1):
            while through + counts[at] <= needed:
                through, skipped = through + counts[at], skipped + counts[at] * (not wanted[at])
                at += 1
            wanted[at] = True
        places[j] = rank - skipped
    kept = 0
    for k in range(len(values)):
        if wanted[bins[k]]:
            values[kept] = values[k]
            kept += 1
    _sort(values, kept)
    for j in range(len(ranks)):
        low, high = values[places[j]], values[min(places[j] + 1, kept - 1)]
        into[j] = low + (high - low) * (ranks[j] % 1)


@compiled
def summarize(means: Array, variances: Array, scores: Array, ranks: Array, table: Array) -> None:
    """Fill in each row's mean, sd, and the values at some `ranks` among means + sd x scores.

    `means` has shape (site, component). So has `variances`, or it has one row for all the sites.
    """
    values, spreads, noise = np.empty(scores.size), np.empty(means.shape[1]), 0.0
    bins = np.zeros(scores.size, np.uint32)
    for site in range(len(means)):
        if site < len(variances):
            noise = _moments(variances[site])[0]
            for k in range(len(spreads)):
                spreads[k] = np.sqrt(variances[site, k])
        row, (mean, variance) = means[site], _moments(means[site])
        table[site, 0], table[site, 1] = mean, np.sqrt(variance + noise)
        if not (len(ranks) and 0 < table[site, 1] < np.inf):
            for k in range(len(ranks)):
                table[site, 2 + k] = mean
            continue
        for repeat in range(len(scores)):
            into = values[repeat * len(row) :]
            for k in range(len(row)):
                into[k] = row[k] + spreads[k] * scores[repeat, k]
        rate = _BINS / _SPAN / table[site, 1]
        for k in range(len(values)):
            place = (values[k] - mean) * rate + _BINS / 2
            place = place if place > 0 else 0.0
            bins[k] = np.int32(place if place < _BINS - 1 else _BINS - 1.0)
        _select(values, bins, ranks, table[site, 2:])


@inner
def _below(x: float, centres: Array, spreads: Array, least: float, score: float) -> tuple:
    """Return a mixture's distribution function, and its density."""
    share = density = 0.0
    for k in range(len(centres)):
        sd = max(spreads[k], least)
        z = (x - centres[k]) / sd
        if z > score - _BEYOND:
            share += math.erfc(-z / math.sqrt(2)) / 2
            density += math.exp(-z * z / 2) / sd
    return share / len(centres), density / (len(centres) * math.sqrt(2 * math.pi))


@compiled
def invert(centres: Array, spreads: Array, level: float, score: float, into: Array) -> None:
    """Fill in each row's quantile at a low level, whose normal `score` is given.

    Newton's method works on the root of minus the log share, which is nearly straight. Bisection
    takes over where a step leaves the bracket or is slow.
    """
    goal = math.sqrt(-math.log(level))
    for site in range(len(centres)):
        row, own, (mean, variance) = centres[site], spreads[site], _moments(centres[site])
        typical, excess = _moments(own)
        sd = math.sqrt(variance + typical**2 + excess)
        low, high, least = np.inf, -np.inf, _TOLERANCE * sd
        for k in range(len(row)):
            low, high = min(low, row[k] + score * own[k]), max(high, row[k] + score * own[k])
        x, step = min(max(mean + score * sd, low), high) if sd > 0 else mean, high - low
        for _ in range(200 * (sd > 0)):
            share, density = _below(x, row, own, least, score)
            low, high = (x, high) if share < level else (low, x)
            root = np.sqrt(-np.log(share))
            newton = x + (root - goal) * 2 * root * share / density
            trusted = low <= newton <= high and abs(newton - x) <= abs(step) / 2
            step = (newton if trusted else (low + high) / 2) - x
            x += step
            if not abs(step) > least:
                break
        into[site] = x

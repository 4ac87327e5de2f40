"""Quantiles of a mixture with a few thousand components, at each of many sites."""

import math

import numpy as np

from pymc_sphere._compiled import compiled, inner
from pymc_sphere.engine.masks import BITS, less, ones
from pymc_sphere.sphere.sites import Array

# Values are rounded to int16 keys, which are quick to count. These are the number of keys, the keys
# to an sd, and the number of values that are few enough to sort.
_KEYS, _RATE, _FEW = 2**15 - 1, 2.0**12, 12
# A quantile's tolerance in sds, and the z-score beyond which a component is negligible.
_TOLERANCE, _BEYOND = 1e-9, 9.0


@inner
def _sort(values: Array, count: int) -> None:
    """Sort the first `count` values in place, by Shellsort."""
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
    """Return the mean and variance in one pass. Measuring from one value avoids cancellation."""
    origin, total, squares = row[0], 0.0, 0.0
    for k in range(len(row)):
        total, squares = total + (row[k] - origin), squares + (row[k] - origin) ** 2
    shift = total / len(row)
    return origin + shift, max(squares / len(row) - shift**2, 0.0)


@inner
def _count(keys: np.ndarray, limit: int) -> int:
    """Count the keys below a limit."""
    total = 0
    for start in range(0, len(keys), BITS):
        total += ones(less(keys, start, limit))
    return total


@inner
def _bracket(keys: np.ndarray, size: int, rank: int, score: float) -> tuple[int, int, int]:
    """Return two keys with few between them but this rank and the next, and the count below.

    The first steps take the values to be normal, with this rank at `score`. The rest bisect.
    """
    low, high, under, through = 0, _KEYS, 0, size
    guess = _KEYS / 2 + score * _RATE
    stride = _RATE * math.sqrt(2 * math.pi) * math.exp(score**2 / 2) / size
    tries = 0
    while through - under > _FEW and high - low > 1:
        limit = int(guess) if tries < 6 and low + 1 <= guess < high else (low + high) // 2
        count = _count(keys, limit)
        if count <= rank:
            low, under = limit, count
        else:
            high, through = limit, count
        # Aim just beyond the rank, to close the other side.
        guess = limit + (rank - count + (3 if count <= rank else -3)) * stride
        tries += 1
    while through == rank + 1 and through < size:
        high, stride = min(high + int(stride) + 1, _KEYS), 2 * stride
        through = _count(keys, high)
    return low, high, under


@inner
def _select(row: Array, offsets: Array, keys: np.ndarray, level: Array, few: Array) -> float:
    """Return a quantile of row + offsets. Only the values whose keys lie near it are sorted."""
    rank = level[0] * offsets.size - 0.5
    (low, high, under), kept = _bracket(keys, offsets.size, int(rank), level[1]), 0
    for start in range(0, len(keys), BITS):
        inside = less(keys, start, high) ^ less(keys, start, low)
        while inside:
            repeat, k = divmod(start + ones(~inside & (inside - 1)), len(row))
            few[kept] = row[k] + offsets[repeat, k]
            inside, kept = inside & (inside - 1), kept + 1
    _sort(few, kept)
    place = int(rank) - under
    return few[place] + (few[min(place + 1, kept - 1)] - few[place]) * (rank % 1)


@compiled
def summarize(means: Array, variances: Array, scores: Array, levels: Array, table: Array) -> None:
    """Fill in each row's mean, sd, and some quantiles of means + sd x scores.

    `means` has shape (site, component). So has `variances`, or it has one row for all the sites.
    Each row of `levels` is a probability and its normal score.
    """
    few, offsets = np.empty(scores.size), np.empty(scores.shape)
    keys, noise = np.full(-(-scores.size // BITS) * BITS, _KEYS, np.int16), 0.0
    for site in range(len(means)):
        if site < len(variances):
            noise = _moments(variances[site])[0]
            for repeat in range(len(scores) if len(levels) else 0):
                for k in range(scores.shape[1]):
                    offsets[repeat, k] = np.sqrt(variances[site, k]) * scores[repeat, k]
        row, (mean, variance) = means[site], _moments(means[site])
        table[site, 0], table[site, 1] = mean, np.sqrt(variance + noise)
        if not (len(levels) and 0 < table[site, 1] < np.inf):
            for k in range(len(levels)):
                table[site, 2 + k] = mean
            continue
        rate = _RATE / table[site, 1]
        for repeat in range(len(scores)):
            into = keys[repeat * len(row) :]
            for k in range(len(row)):
                place = (row[k] - mean + offsets[repeat, k]) * rate + _KEYS / 2
                place = place if place > 0 else 0.0
                into[k] = np.int32(place if place < _KEYS - 1 else _KEYS - 1.0)
        for k in range(len(levels)):
            table[site, 2 + k] = _select(row, offsets, keys, levels[k], few)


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

"""The compiled loops of the Vecchia approximation: one small Cholesky factor for each block.

A block lists the sites that it is given, and then its own. If the covariance among them is L L',
the last rows of L⁻¹ whiten its own sites. Together those rows make a sparse matrix W. A block that
is not positive definite leaves NaN.

Four blocks are worked on at once, one in each lane. Shorter ones are padded with independent sites.
Distances are computed afresh, because storing them would take a kilobyte a site. Each public loop
takes the blocks from `start` to `stop`, so that threads can share them.
"""

from typing import NamedTuple

import numpy as np

from pymc_sphere._compiled import compiled, inner
from pymc_sphere._lanes import WIDTH, every, get, inverse_root, put
from pymc_sphere.solvers.regression import Index
from pymc_sphere.solvers.tables import OCTAVE, Tabulated, add_to_cells, coefficients, locate, offset
from pymc_sphere.solvers.vecchia_blocks import Blocks
from pymc_sphere.sphere.sites import Array


class _Work(NamedTuple):
    """The arrays of four blocks. The last axis of each is the lane."""

    #: The sites' coordinates by axis, and their scales by term.
    at: Array
    scales: Array
    #: For each pair, the squared differences by axis. Then by term: the squared distance, its cell,
    #: the table's value there, and its derivative.
    squares: Array
    distances: Array
    cells: np.ndarray
    values: Array
    derivatives: Array
    #: L, and below it L⁻¹ times each column as a row. `inverse` is one over L's diagonal.
    matrix: Array
    inverse: Array


class Gradients(NamedTuple):
    """Those in the parts of a `Tabulated`, and in the columns."""

    tables: Array
    scales: Array
    diagonal: Array
    metric: Array
    columns: Array


@compiled
def _workspace(blocks: Blocks, kernel: Tabulated, count: int) -> _Work:
    # An odd length keeps the rows from falling on the same lines of the cache.
    size, (terms, axes) = blocks.largest + -blocks.largest % 4 + 1, kernel.metric.shape
    pairs = size * (size - 1) // 2 | 1
    return _Work(
        np.zeros((axes + 2, size, WIDTH)),
        np.zeros((terms, size, WIDTH)),
        np.zeros((axes, pairs, WIDTH)),
        np.zeros((terms, pairs, WIDTH)),
        np.zeros((terms, pairs, WIDTH), np.int32),
        np.zeros((terms, pairs, WIDTH)),
        np.zeros((terms, pairs, WIDTH)),
        np.zeros((size + count, size, WIDTH)),
        np.zeros((1, size, WIDTH)),
    )


@inner
def _gather(
    blocks: Blocks, first: int, stop: int, kernel: Tabulated, columns: Array, work: _Work
) -> int:
    """Fill in four blocks' sites, diagonals and columns. Return their padded size."""
    size = 0
    for k in range(first, min(first + WIDTH, stop)):
        size = max(size, blocks.edges[k + 1] - blocks.edges[k])
    size += -size % 4
    for lane in range(WIDTH):
        k = min(first + lane, stop - 1)
        count = (blocks.edges[k + 1] - blocks.edges[k]) * (first + lane < stop)
        sites = blocks.sites[blocks.edges[k] : blocks.edges[k] + count]
        for axis in range(len(work.at)):
            for i in range(count):
                work.at[axis, i, lane] = blocks.points[np.uint64(sites[i]), axis]
        for term in range(len(work.scales)):
            for i in range(size):
                scale = kernel.scales[term, np.uint64(sites[i])] if i < count else 0.0
                work.scales[term, i, lane] = scale
        for c in range(columns.shape[1]):
            for i in range(size):
                work.matrix[size + c, i, lane] = columns[np.uint64(sites[i]), c] if i < count else 0
        for i in range(size):
            work.matrix[i, i, lane] = kernel.diagonal[np.uint64(sites[i])] if i < count else 1.0
    return size


@inner
def _differences(at: Array, size: int, squares: Array) -> None:
    """Fill in each pair's squared chord, and each further square."""
    for i in range(size):
        x, y, z, row = get(at, 0, i), get(at, 1, i), get(at, 2, i), i * (i - 1) // 2
        for j in range(i):
            a, b, c = get(at, 0, j) - x, get(at, 1, j) - y, get(at, 2, j) - z
            put(squares, 0, row + j, a * a + b * b + c * c)
    for axis in range(3, len(at)):
        for i in range(size):
            x, row = get(at, axis, i), i * (i - 1) // 2
            for j in range(i):
                a = get(at, axis, j) - x
                put(squares, axis - 2, row + j, a * a)


@inner
def _look_up(kernel: Tabulated, term: int, pairs: int, work: _Work, differentiate: bool) -> None:
    """Fill in a term's values, and if asked their derivatives. Short loops overlap the best."""
    distances, cells, tables = work.distances, work.cells, kernel.tables
    for axis in range(len(work.squares)):
        weight, last = every(kernel.metric[term, axis]), axis + 1 == len(work.squares)
        for pair in range(pairs):
            x = weight * get(work.squares, axis, pair)
            x = x + get(distances, term, pair) if axis else x
            put(distances, term, pair, x)
            if last:
                locate(cells, term, pair, x)
    for pair in range(pairs):
        a, b, c, d = coefficients(tables, cells, term, pair)
        t, rate = offset(get(distances, term, pair))
        c = c + t * d
        b = b + t * c
        put(work.values, term, pair, a + t * b)
        if differentiate:
            put(work.derivatives, term, pair, (b + t * (c + t * d)) * rate)


@inner
def _read_pairs(blocks: Blocks, first: int, stop: int, table: Array, values: Array) -> None:
    """Fill in a term's values from a table with a cell for each pair."""
    for k in range(first, min(first + WIDTH, stop)):
        for pair in range(blocks.corners[k + 1] - blocks.corners[k]):
            values[pair, k - first] = table[1 + blocks.corners[k] + pair, 0]


@inner
def _add_term(work: _Work, term: int, size: int, into: Array, first: bool) -> None:
    """Add a term below a matrix's diagonal, or if it is the `first` put it there."""
    for i in range(size):
        own, row = get(work.scales, term, i), i * (i - 1) // 2
        for j in range(i):
            value = own * get(work.scales, term, j) * get(work.values, term, row + j)
            put(into, i, j, value if first else value + get(into, i, j))


@inner
def _eliminate(matrix: Array, inverse: Array, size: int, rows: int) -> None:
    """Overwrite a matrix's top square with L, and each row x below that with L⁻¹ x.

    The work goes in whole tiles of 2 rows by 4 columns, which stay in registers.
    """
    for j in range(0, size, 4):
        for i in range(j, rows, 2):
            up, uq = get(matrix, i, j), get(matrix, i, j + 1)
            ur, us = get(matrix, i, j + 2), get(matrix, i, j + 3)
            vp, vq = get(matrix, i + 1, j), get(matrix, i + 1, j + 1)
            vr, vs = get(matrix, i + 1, j + 2), get(matrix, i + 1, j + 3)
            for k in range(j):
                u, v = get(matrix, i, k), get(matrix, i + 1, k)
                p, q = get(matrix, j, k), get(matrix, j + 1, k)
                r, s = get(matrix, j + 2, k), get(matrix, j + 3, k)
                up, uq, ur, us = up - u * p, uq - u * q, ur - u * r, us - u * s
                vp, vq, vr, vs = vp - v * p, vq - v * q, vr - v * r, vs - v * s
            _put_four(matrix, i, j, (up, uq, ur, us))
            _put_four(matrix, i + 1, j, (vp, vq, vr, vs))
        # The factor of the 4 by 4 tile on the diagonal, with its own diagonal inverted.
        pp = inverse_root(get(matrix, j, j))
        qp, rp = get(matrix, j + 1, j) * pp, get(matrix, j + 2, j) * pp
        sp = get(matrix, j + 3, j) * pp
        qq = inverse_root(get(matrix, j + 1, j + 1) - qp * qp)
        rq = (get(matrix, j + 2, j + 1) - rp * qp) * qq
        sq = (get(matrix, j + 3, j + 1) - sp * qp) * qq
        rr = inverse_root(get(matrix, j + 2, j + 2) - rp * rp - rq * rq)
        sr = (get(matrix, j + 3, j + 2) - sp * rp - sq * rq) * rr
        ss = inverse_root(get(matrix, j + 3, j + 3) - sp * sp - sq * sq - sr * sr)
        _put_four(inverse, 0, j, (pp, qq, rr, ss))
        for i in range(j, rows):
            a = get(matrix, i, j) * pp
            b = (get(matrix, i, j + 1) - a * qp) * qq
            c = (get(matrix, i, j + 2) - a * rp - b * rq) * rr
            d = (get(matrix, i, j + 3) - a * sp - b * sq - c * sr) * ss
            _put_four(matrix, i, j, (a, b, c, d))
        # What lies above the diagonal would otherwise grow from one lot of blocks to the next.
        for i in range(j, j + 3):
            for k in range(i + 1, j + 4):
                put(matrix, i, k, every(0.0))


@inner
def _put_four(array: Array, i: int, j: int, values: tuple) -> None:
    put(array, i, j, values[0])
    put(array, i, j + 1, values[1])
    put(array, i, j + 2, values[2])
    put(array, i, j + 3, values[3])


@inner
def _factor(
    blocks: Blocks,
    first: int,
    stop: int,
    kernel: Tabulated,
    columns: Array,
    work: _Work,
    differentiate: bool,
) -> int:
    """Factor the four blocks from `first` on. Return their padded size."""
    size, count = _gather(blocks, first, stop, kernel, columns, work), columns.shape[1]
    for j in range(size):
        put(work.matrix, size + count, j, every(0.0))
    _differences(work.at, size, work.squares)
    for term in range(len(kernel.tables)):
        if kernel.tables.shape[2] == 1:
            _read_pairs(blocks, first, stop, kernel.tables[term], work.values[term])
        else:
            _look_up(kernel, term, size * (size - 1) // 2, work, differentiate)
        _add_term(work, term, size, work.matrix, term == 0)
    _eliminate(work.matrix, work.inverse, size, size + count)
    return size


@compiled
def _vectors(work: _Work, count: int) -> Array:
    """Make room for vectors over the sites, as columns."""
    return np.zeros((work.matrix.shape[1], count + 4, WIDTH))


@inner
def _own_units(blocks: Blocks, first: int, stop: int, size: int, into: Array, skip: int) -> int:
    """Clear vectors, and after `skip` of them mark each own site. Return the most in a block."""
    most = 0
    for k in range(first, min(first + WIDTH, stop)):
        most = max(most, blocks.rows[k + 1] - blocks.rows[k])
    for i in range(size):
        for r in range(skip + most + -(skip + most) % 4):
            put(into, i, r, every(0.0))
    for k in range(first, min(first + WIDTH, stop)):
        for r in range(blocks.rows[k + 1] - blocks.rows[k]):
            into[blocks.given[k] + r, skip + r, k - first] = 1
    return most


@inner
def _back_substitute(work: _Work, size: int, vectors: Array, count: int) -> None:
    """Overwrite vectors with L'⁻¹ times them. That of a unit vector is a row of L⁻¹."""
    matrix = work.matrix
    for r in range(0, count, 4):
        for i in range(size - 2, -1, -2):
            ua, ub = get(vectors, i, r), get(vectors, i, r + 1)
            uc, ud = get(vectors, i, r + 2), get(vectors, i, r + 3)
            va, vb = get(vectors, i + 1, r), get(vectors, i + 1, r + 1)
            vc, vd = get(vectors, i + 1, r + 2), get(vectors, i + 1, r + 3)
            for k in range(i + 2, size):
                u, v = get(matrix, k, i), get(matrix, k, i + 1)
                a, b = get(vectors, k, r), get(vectors, k, r + 1)
                c, d = get(vectors, k, r + 2), get(vectors, k, r + 3)
                ua, ub, uc, ud = ua - u * a, ub - u * b, uc - u * c, ud - u * d
                va, vb, vc, vd = va - v * a, vb - v * b, vc - v * c, vd - v * d
            u, v, x = get(work.inverse, 0, i), get(work.inverse, 0, i + 1), get(matrix, i + 1, i)
            a, b, c, d = va * v, vb * v, vc * v, vd * v
            _put_four(vectors, i + 1, r, (a, b, c, d))
            both = (ua - x * a) * u, (ub - x * b) * u, (uc - x * c) * u, (ud - x * d) * u
            _put_four(vectors, i, r, both)


@inner
def _keep(
    blocks: Blocks, first: int, stop: int, size: int, work: _Work, whitened: Array, inverse: Array
) -> None:
    """Copy out the own sites' whitened columns, and one over their conditional sd."""
    for k in range(first, min(first + WIDTH, stop)):
        for row in range(blocks.rows[k], blocks.rows[k + 1]):
            i = blocks.given[k] + row - blocks.rows[k]
            inverse[row] = work.inverse[0, i, k - first]
            for c in range(whitened.shape[1]):
                whitened[row, c] = work.matrix[size + c, i, k - first]


@compiled
def whiten(
    start: int,
    stop: int,
    blocks: Blocks,
    kernel: Tabulated,
    columns: Array,
    whitened: Array,
    inverse: Array,
) -> None:
    """Fill in W times the columns, and each row's last entry, without forming W."""
    work = _workspace(blocks, kernel, columns.shape[1])
    for first in range(start, stop, WIDTH):
        size = _factor(blocks, first, stop, kernel, columns, work, False)
        _keep(blocks, first, stop, size, work, whitened, inverse)


@compiled
def rows(start: int, stop: int, blocks: Blocks, kernel: Tabulated, data: Array) -> None:
    """Fill in the entries of W, row by row. Each row ends at its own site."""
    work, nothing = _workspace(blocks, kernel, 0), np.empty((0, 0))
    vectors = _vectors(work, blocks.largest)
    for first in range(start, stop, WIDTH):
        size = _factor(blocks, first, stop, kernel, nothing, work, False)
        _back_substitute(work, size, vectors, _own_units(blocks, first, stop, size, vectors, 0))
        for k in range(first, min(first + WIDTH, stop)):
            for r in range(blocks.rows[k + 1] - blocks.rows[k]):
                begin = blocks.starts[blocks.rows[k] + r]
                for j in range(blocks.given[k] + r + 1):
                    data[np.uint64(begin + j)] = vectors[j, r, k - first]


@inner
def _pull_back(
    size: int,
    work: _Work,
    left: Array,
    right: Array,
    count: int,
    sums: Array,
    by_tables: Array,
    tabled: Array,
) -> None:
    """Differentiate through the covariance, from a gradient in each pair of left right'.

    The rows of `sums` are one row of that, the gradient in the diagonal, and for each term those in
    its scales and in its metric. The last are added to. Only the `tabled` terms' tables are.
    """
    scales, values, zero = work.scales, work.values, every(0.0)
    for i in range(size):
        for j in range(0, i + 1, 4):
            a = b = c = d = zero
            for r in range(count):
                x = get(left, i, r)
                a, b = a + x * get(right, j, r), b + x * get(right, j + 1, r)
                c, d = c + x * get(right, j + 2, r), d + x * get(right, j + 3, r)
            _put_four(sums, 0, j, (a, b, c, d))
        put(sums, 1, i, get(sums, 0, i) * every(0.5))
        for term in range(len(scales)):
            own, total, row, start = get(scales, term, i), zero, 2 + 2 * term, i * (i - 1) // 2
            for j in range(i):
                share, other = get(sums, 0, j), get(scales, term, j)
                value = share * get(values, term, start + j)
                total = total + value * other
                put(sums, row, j, get(sums, row, j) + value * own)
                # Each value gives way to the gradient in it.
                put(values, term, start + j, share * own * other)
            put(sums, row, i, total)
    pairs = size * (size - 1) // 2
    for term in range(len(scales)):
        for axis in range(len(work.squares)):
            a, b = get(sums, 3 + 2 * term, axis), zero
            for p in range(0, pairs, 2):
                a = a + get(values, term, p) * get(work.derivatives, term, p) * get(
                    work.squares, axis, p
                )
                x = get(values, term, p + 1) * get(work.derivatives, term, p + 1)
                b = b + x * get(work.squares, axis, p + 1)
            put(sums, 3 + 2 * term, axis, a + b)
        for p in range(pairs if tabled[term] and by_tables.shape[2] > 1 else 0):
            a, t = get(values, term, p), offset(get(work.distances, term, p))[0]
            add_to_cells(by_tables, work.cells, term, p, (a, a * t, a * t * t, a * t * t * t))


@inner
def _scatter(
    blocks: Blocks, first: int, stop: int, work: _Work, sums: Array, by: Gradients
) -> None:
    """Add four blocks' gradients to those of their sites, and of any cells for their pairs."""
    for k in range(first, min(first + WIDTH, stop)):
        sites = blocks.sites[blocks.edges[k] : blocks.edges[k + 1]]
        for i in range(len(sites)):
            by.diagonal[np.uint64(sites[i])] += sums[1, i, k - first]
        for term in range(len(by.scales)):
            for i in range(len(sites)):
                by.scales[term, np.uint64(sites[i])] += sums[2 + 2 * term, i, k - first]
            if by.tables.shape[2] == 1:
                for pair in range(blocks.corners[k + 1] - blocks.corners[k]):
                    by.tables[term, 1 + blocks.corners[k] + pair, 0] = work.values[
                        term, pair, k - first
                    ]


@compiled
def _accumulators(kernel: Tabulated, columns: Array, work: _Work) -> tuple[Gradients, Array]:
    by = Gradients(
        np.zeros(kernel.tables.shape),
        np.zeros(kernel.scales.shape),
        np.zeros(len(columns)),
        np.zeros(kernel.metric.shape),
        np.zeros(columns.shape),
    )
    length = max(work.matrix.shape[1], kernel.metric.shape[1])
    return by, np.zeros((2 + 2 * len(kernel.tables), length, WIDTH))


@inner
def _finish(sums: Array, by_metric: Array) -> None:
    for term in range(len(by_metric)):
        for axis in range(by_metric.shape[1]):
            for lane in range(WIDTH):
                by_metric[term, axis] += OCTAVE * sums[3 + 2 * term, axis, lane]


@compiled
def gradients(
    start: int,
    stop: int,
    blocks: Blocks,
    kernel: Tabulated,
    columns: Array,
    whitened: Array,
    inverse: Array,
    tabled: Array,
) -> Gradients:
    """Do as `whiten`, and return the gradients of the columns' log density.

    A block's density is that of all its sites over that of its given ones, so its gradient in K is
    half a signed sum of u u': over K⁻¹x for both sets of sites, and over the block's rows of W.
    """
    count, work = columns.shape[1], _workspace(blocks, kernel, columns.shape[1])
    by, sums = _accumulators(kernel, columns, work)
    left = _vectors(work, 2 * count + blocks.largest)
    right = left.copy()
    for first in range(start, stop, WIDTH):
        size = _factor(blocks, first, stop, kernel, columns, work, True)
        _keep(blocks, first, stop, size, work, whitened, inverse)
        rank = 2 * count + _own_units(blocks, first, stop, size, left, 2 * count)
        for c in range(count):
            for i in range(size):
                put(left, i, c, get(work.matrix, size + c, i))
            for k in range(first, min(first + WIDTH, stop)):
                for i in range(blocks.given[k]):
                    left[i, count + c, k - first] = left[i, c, k - first]
        _back_substitute(work, size, left, rank)
        for r in range(rank):
            sign = every(1 if r < count else -1 if r < 2 * count else -count)
            for i in range(size):
                put(right, i, r, sign * get(left, i, r))
        _pull_back(size, work, left, right, rank, sums, by.tables, tabled)
        _scatter(blocks, first, stop, work, sums, by)
        for k in range(first, min(first + WIDTH, stop)):
            for c in range(count):
                for i in range(blocks.edges[k + 1] - blocks.edges[k]):
                    change = left[i, count + c, k - first] - left[i, c, k - first]
                    by.columns[np.uint64(blocks.sites[blocks.edges[k] + i]), c] += change
    _finish(sums, by.metric)
    return by


@compiled
def whiten_pullback(
    blocks: Blocks, kernel: Tabulated, columns: Array, weights: Array, weight: float
) -> Gradients:
    """Return the gradients of a weighted sum of W times the columns, and of the log determinant.

    For z = L⁻¹ x, dz = -Φ(L⁻¹ dK L'⁻¹) z, where Φ keeps the lower triangle and half the diagonal.
    """
    count, stop = columns.shape[1], len(blocks.given)
    work, tabled = _workspace(blocks, kernel, count), np.ones(len(kernel.tables), np.bool_)
    by, sums = _accumulators(kernel, columns, work)
    left, right = _vectors(work, 2 * blocks.largest), _vectors(work, 2 * blocks.largest)
    for first in range(0, stop, WIDTH):
        size = _factor(blocks, first, stop, kernel, columns, work, True)
        most = _own_units(blocks, first, stop, size, left, 0)
        _own_units(blocks, first, stop, size, left, most)
        for k in range(first, min(first + WIDTH, stop)):
            for r in range(blocks.rows[k + 1] - blocks.rows[k]):
                lane, i = k - first, blocks.given[k] + r
                for c in range(count):
                    own = weights[blocks.rows[k] + r, c]
                    for j in range(i + 1):
                        left[j, r, lane] -= own * work.matrix[size + c, j, lane]
                left[i, r, lane] = left[i, r, lane] / 2 + weight
        _back_substitute(work, size, left, 2 * most)
        for i in range(size):
            for r in range(2 * most):
                put(right, i, r, get(left, i, r + most if r < most else r - most))
        _pull_back(size, work, left, right, 2 * most, sums, by.tables, tabled)
        _scatter(blocks, first, stop, work, sums, by)
        for k in range(first, min(first + WIDTH, stop)):
            for r in range(blocks.rows[k + 1] - blocks.rows[k]):
                for c in range(count):
                    own = weights[blocks.rows[k] + r, c]
                    for j in range(blocks.given[k] + r + 1):
                        site = np.uint64(blocks.sites[blocks.edges[k] + j])
                        by.columns[site, c] += own * right[j, r, k - first]
    _finish(sums, by.metric)
    return by


@compiled
def sensitivities(
    blocks: Blocks, kernel: Tabulated, column: Array, term: int, own: Array, entries: Array
) -> None:
    """Fill in how each site's conditional mean, over its sd, and its log sd move with log scales.

    Each has W's pattern. The part S of K that is scaled is a term, with the diagonal `own`. A row w
    of W and u = K⁻¹x over the earlier sites give w ∘ Su + u ∘ Sw, and w ∘ Sw.
    """
    work, stop = _workspace(blocks, kernel, 1), len(blocks.given)
    part, vectors = np.zeros(work.matrix.shape), _vectors(work, 1 + blocks.largest)
    moved = vectors.copy()
    for first in range(0, stop, WIDTH):
        size = _factor(blocks, first, stop, kernel, column, work, False)
        _add_term(work, term, size, part, True)
        rank = 1 + _own_units(blocks, first, stop, size, vectors, 1)
        for k in range(first, min(first + WIDTH, stop)):
            for i in range(blocks.edges[k + 1] - blocks.edges[k]):
                part[i, i, k - first] = own[blocks.sites[blocks.edges[k] + i]]
                vectors[i, 0, k - first] = work.matrix[size, i, k - first] * (i < blocks.given[k])
        _back_substitute(work, size, vectors, rank)
        for i in range(size):
            for r in range(rank):
                total = every(0.0)
                for j in range(size):
                    total = total + get(part, max(i, j), min(i, j)) * get(vectors, j, r)
                put(moved, i, r, total)
        for k in range(first, min(first + WIDTH, stop)):
            for r in range(1, 1 + blocks.rows[k + 1] - blocks.rows[k]):
                lane, i = k - first, blocks.given[k] + r - 1
                begin, z = blocks.starts[blocks.rows[k] + r - 1], work.matrix[size, i, lane]
                for j in range(size):
                    u, w = vectors[j, 0, lane], vectors[j, r, lane]
                    if j <= i:
                        entries[0, begin + j] = w * moved[j, 0, lane] + u * moved[j, r, lane]
                        entries[1, begin + j] = w * moved[j, r, lane]
                    vectors[j, 0, lane] += z * w
                    moved[j, 0, lane] += z * moved[j, r, lane]


@compiled
def precisions(blocks: Blocks, kernel: Tabulated, corners: Index, flat: Array) -> None:
    """Fill in the inverse of each block's covariance, and then that of its given sites."""
    work, stop, nothing = _workspace(blocks, kernel, 0), len(blocks.given), np.empty((0, 0))
    vectors = _vectors(work, blocks.largest)
    for first in range(0, stop, WIDTH):
        size = _factor(blocks, first, stop, kernel, nothing, work, False)
        for i in range(size):
            for r in range(size):
                put(vectors, i, r, every(i == r))
        _back_substitute(work, size, vectors, size)
        for k in range(first, min(first + WIDTH, stop)):
            for j, count in enumerate((blocks.edges[k + 1] - blocks.edges[k], blocks.given[k])):
                if count:
                    own = np.ascontiguousarray(vectors[:count, :count, k - first])
                    into = flat[corners[2 * k + j] : corners[2 * k + j + 1]]
                    np.dot(own, own.T, into.reshape(count, count))

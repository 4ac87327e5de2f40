"""Covariances as tables of cubics in the squared distance.

A logarithm would cost more than all the rest of a look-up, so the leading bits of the squared
distance choose the cell, and the other bits are the offset in it.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from pymc_sphere._compiled import compiled, inner, without_jit
from pymc_sphere._lanes import LANES, VECTOR, WIDTH, address, primitive
from pymc_sphere.solvers.regression import Index
from pymc_sphere.sphere.sites import Array

# A cell is the floats that share an exponent and six more bits.
_SHIFT = 46
_MASK, _UNIT = 2**_SHIFT - 1, 2.0**-_SHIFT
#: The cells to each power of two.
OCTAVE = 2 ** (52 - _SHIFT)
# The cells of the least and the greatest squared distance. Nearer sites are the same site.
_FIRST, _LAST = (int(bits) >> _SHIFT for bits in np.array([2.0**-59, 4.0]).view(np.int64))
_CELLS = _LAST - _FIRST + 1
_EDGES = (np.arange(_FIRST, _LAST + 2, dtype=np.int64) << _SHIFT).view(float)
_OFFSETS = np.linspace(0, 1, 4)
_BITS, _INDICES = (ir.VectorType(ir.IntType(size), WIDTH) for size in (64, 32))


class Tabulated(NamedTuple):
    """A covariance: between two sites, the sum over terms of their scales times a table's entry."""

    #: Shape (term, cell, power), from `cubics`. A kernel that is no function of distance has one
    #: power instead, and after the cell for a site with itself, one for each of `pairs_of`.
    tables: Any
    #: Shape (term, site).
    scales: Any
    #: Each site's whole variance, with any noise.
    diagonal: Any
    #: Shape (term, axis): the weights of the squared chord, and of each further square.
    metric: Any


def table_chords() -> Array:
    """Return the distances at which `cubics` needs a covariance. The first is zero."""
    squares = _EDGES[:-1, None] + np.diff(_EDGES)[:, None] * _OFFSETS
    return np.sqrt(np.append(0, np.minimum(squares, 4)))


def blank_tables(count: int) -> Array:
    """Make room for some tables."""
    return np.zeros((count, _CELLS + 1, 4))


def cell_before(square: float) -> int:
    """Return a cell that comes before that of this squared distance, or is the first."""
    return max(int(_EDGES.searchsorted(square)) - 2, 0)


def cubics(values: Any, xp: Any = np) -> Any:
    """Tabulate a covariance as a cubic in each cell, after one cell for coincident sites."""
    inverse = np.linalg.inv(np.vander(_OFFSETS, increasing=True))
    return xp.concatenate(
        [values[0] * np.eye(1, 4), xp.dot(values[1:].reshape((-1, 4)), inverse.T)]
    )


def look_up(table: Any, squares: Any, xp: Any = np) -> Any:
    """Evaluate a table at a flat array of squared distances."""
    if xp is np:
        return _look_up(table, squares.view(np.int64))
    held = xp.clip(squares, 2.0**-60, 4)
    exponent = xp.floor(xp.log2(held))
    position = OCTAVE * (held * 2.0**-exponent - 1)
    cell = xp.maximum(OCTAVE * (exponent + 59) + xp.floor(position) + 1, 0).astype("int64")
    rows, t = table[cell], position - xp.floor(position)
    return rows[:, 0] + t * (rows[:, 1] + t * (rows[:, 2] + t * rows[:, 3]))


@inner
def cell_and_offset(bits: int) -> tuple[np.uint64, float]:
    """Return the cell of a squared distance, given as its bits, and its cubic's argument."""
    # An unsigned index is not tested for being negative.
    return np.uint64(min(max((bits >> _SHIFT) - _FIRST + 1, 0), _CELLS)), (bits & _MASK) * _UNIT


@inner
def step_in_octave(bits: int) -> int:
    """Count the cells between a squared distance and the power of two below it."""
    return (bits >> _SHIFT) & (OCTAVE - 1)


@compiled
def _look_up(table: Array, bits: Index) -> Array:
    values = np.empty(len(bits))
    for i in range(len(bits)):
        k, t = cell_and_offset(bits[i])
        values[i] = table[k, 0] + t * (table[k, 1] + t * (table[k, 2] + t * table[k, 3]))
    return values


def _all(kind: Any, value: float) -> Any:
    return kind([value] * WIDTH)


def _cells(context: Any, builder: Any, kind: Any, cells: Any, term: Any, pair: Any) -> Any:
    """Point to `cells[term, pair]`, whose lanes are whole numbers."""
    return address(context, builder, kind, cells, term, pair, _INDICES)


def _rows(context: Any, builder: Any, kinds: Any, tables: Any, *where: Any) -> list:
    """Point to each lane's row of a table."""
    first = builder.bitcast(_cells(context, builder, kinds[1], *where), ir.IntType(32).as_pointer())
    each = (builder.load(builder.gep(first, [ir.IntType(32)(lane)])) for lane in range(WIDTH))
    term = where[1]
    return [
        address(context, builder, kinds[0], tables, term, builder.zext(k, term.type)) for k in each
    ]


def _transposed(builder: Any, rows: Any) -> list:
    def pick(pair: Any, *lanes: int) -> Any:
        return builder.shuffle_vector(*pair, _INDICES(list(lanes)))

    halves = [[pick(rows[k::2], h, h + 1, h + 4, h + 5) for k in (0, 1)] for h in (0, 2)]
    return [pick(pair, k, k + 4, k + 2, k + 6) for pair in halves for k in (0, 1)]


def _plain_locate(cells: Index, term: int, pair: int, squares: Array) -> None:
    cells[term, pair] = np.clip((squares.view(np.int64) >> _SHIFT) - _FIRST + 1, 0, _CELLS)


def _plain_add(tables: Array, cells: Index, term: int, pair: int, values: tuple) -> None:
    np.add.at(tables[term], cells[term, pair], np.transpose(values))


def _plain_offset(squares: Array) -> tuple[Array, Array]:
    bits = squares.view(np.int64)
    return (bits & _MASK) * _UNIT, ((2046 << 52) - (bits & 2047 << 52)).view(float)


@without_jit(_plain_locate)
@primitive
def locate(typing: Any, cells: Any, term: Any, pair: Any, squares: Any) -> Any:
    """Set `cells[term, pair]`, of 32 bits, to each lane's cell."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        leading = builder.lshr(builder.bitcast(arguments[3], _BITS), _all(_BITS, _SHIFT))
        found = builder.sub(builder.trunc(leading, _INDICES), _all(_INDICES, _FIRST - 1))
        for side, limit in ("<", _all(_INDICES, 0)), (">", _all(_INDICES, _CELLS)):
            found = builder.select(builder.icmp_signed(side, found, limit), limit, found)
        builder.store(found, _cells(context, builder, cells, *arguments[:3]), align=4)

    return types.none(cells, types.intp, types.intp, LANES), emit


@without_jit(lambda tables, cells, term, pair: tables[term, cells[term, pair]].T)
@primitive
def coefficients(typing: Any, tables: Any, cells: Any, term: Any, pair: Any) -> Any:
    """Return the four coefficients of each lane's cubic."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = [
            builder.load(x, align=8) for x in _rows(context, builder, signature.args, *arguments)
        ]
        return context.make_tuple(builder, signature.return_type, _transposed(builder, rows))

    return types.UniTuple(LANES, 4)(tables, cells, types.intp, types.intp), emit


@without_jit(_plain_add)
@primitive
def add_to_cells(typing: Any, tables: Any, cells: Any, term: Any, pair: Any, values: Any) -> Any:
    """Add to the four coefficients of each lane's cubic."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        changes = _transposed(builder, [builder.extract_value(arguments[4], k) for k in range(4)])
        rows = _rows(context, builder, signature.args, *arguments[:4])
        for row, change in zip(rows, changes, strict=True):
            builder.store(builder.fadd(builder.load(row, align=8), change), row, align=8)

    return types.none(tables, cells, types.intp, types.intp, types.UniTuple(LANES, 4)), emit


@without_jit(_plain_offset)
@primitive
def offset(typing: Any, squares: Any) -> Any:
    """Return the argument of each lane's cubic, and its derivative over `OCTAVE`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _BITS)
        fraction = builder.shl(builder.and_(bits, _all(_BITS, _MASK)), _all(_BITS, 52 - _SHIFT))
        above_one = builder.bitcast(builder.or_(fraction, _all(_BITS, 1023 << 52)), VECTOR)
        power = builder.sub(_all(_BITS, 2046 << 52), builder.and_(bits, _all(_BITS, 2047 << 52)))
        both = builder.fsub(above_one, _all(VECTOR, 1.0)), builder.bitcast(power, VECTOR)
        return context.make_tuple(builder, signature.return_type, both)

    return types.UniTuple(LANES, 2)(LANES), emit

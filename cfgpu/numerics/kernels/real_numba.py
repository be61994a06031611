"""Numba subroutines on one small real matrix, padded to whole blocks of rows and whole vectors."""

from typing import Any

from cfgpu.backends.cpu import Array, inlined, subroutine
from cfgpu.backends.kernels.simd_numba import (
    BLOCK,
    lanes,
    load,
    move_negated,
    number_at,
    rows_at,
    splat,
    store,
    with_lane,
)


@inlined
def _combined(start: Any, rows: Any, weights: Array, row: int, first: int) -> Any:
    """start + Σ_c weights[row, first + c] · rows[c], over a block of rows."""
    for c in range(BLOCK):
        start += number_at(weights, row, first + c) * rows[c]
    return start


@subroutine
def add_rows(matrix: Array, table: Array, source: int, target: int) -> None:
    """table[target] = Σ_j table[source, j] · matrix[j]."""
    for k in range(0, matrix.shape[1], lanes(table)):
        sums = nothing = splat(0, table)
        for j in range(0, len(matrix), BLOCK):
            sums += _combined(nothing, rows_at(matrix, j, k), table, source, j)
        store(table, target, k, sums)


@inlined
def _plus(sums: Any, weight: Any, row: Any) -> Any:
    return sums[0] + weight * row[0], sums[1] + weight * row[1], sums[2] + weight * row[2]


@subroutine
def multiply(left: Array, right: Array, inner: int, out: Array) -> None:
    """out = left[:, :inner] · right[:inner], in tiles of four rows by three vectors."""
    step, last, nothing = lanes(out), out.shape[1] - lanes(out), splat(0, out)
    for j in range(0, out.shape[1], 3 * step):
        columns = j, min(j + step, last), min(j + 2 * step, last)  # at the edge, some are the same
        for k in range(0, len(out), 4):
            a = b = c = d = nothing, nothing, nothing
            for m in range(inner):
                row = (
                    load(right, m, columns[0]),
                    load(right, m, columns[1]),
                    load(right, m, columns[2]),
                )
                a, b = (
                    _plus(a, number_at(left, k, m), row),
                    _plus(b, number_at(left, k + 1, m), row),
                )
                c, d = (
                    _plus(c, number_at(left, k + 2, m), row),
                    _plus(d, number_at(left, k + 3, m), row),
                )
            for i, sums in enumerate((a, b, c, d)):
                for place in range(3):
                    store(out, k + i, columns[place], sums[place])


@subroutine
def eliminate(system: Array, size: int) -> None:
    """Solve a few equations in place, for the column after theirs. It needs no padding.

    It does not pivot: they must be a positive definite system, with its rows scaled.
    """
    for p in range(size):
        for b in range(size, p - 1, -1):
            system[p, b] *= 1 / system[p, p].real
        for a in range(size):
            for b in range(size if a != p else p, p, -1):
                system[a, b] -= system[a, p] * system[p, b]


@subroutine
def invert(matrix: Array, weights: Array) -> None:
    """Gauss-Jordan elimination in place, a block of pivots at a time. `weights` is scratch.

    It is for M-matrices, which need no pivoting, and whose rounding no scaling changes.
    """
    for p in range(0, len(matrix), BLOCK):
        # Park the pivots' columns and put the identity there, which makes the inverse in place.
        for i in range(len(matrix)):
            move_negated(matrix, i, p, weights)
        for c in range(BLOCK):
            matrix[p + c, p + c] = 1
        _invert_block(weights, p)
        for k in range(0, matrix.shape[1], lanes(matrix)):
            rows = rows_at(matrix, p, k)
            for i in range(p, p + BLOCK):
                store(matrix, i, k, -_combined(splat(0, matrix), rows, weights, i, 0))
            rows = rows_at(matrix, p, k)
            for other in range(len(matrix) - BLOCK):
                i = other if other < p else other + BLOCK
                store(matrix, i, k, _combined(load(matrix, i, k), rows, weights, i, 0))


@inlined
def _invert_block(block: Array, first: int) -> None:
    """The same elimination, a pivot at a time, on BLOCK rows of one vector each."""
    for c in range(BLOCK):
        pivot = with_lane(load(block, first + c, 0), c, 1) / number_at(block, first + c, c)
        for i in range(first, first + BLOCK):
            rest = with_lane(load(block, i, 0), c, 0) - number_at(block, i, c) * pivot
            store(block, i, 0, pivot if i == first + c else rest)

"""Numba subroutines on matrices whose rows are padded to whole vectors."""

import numba

from cfgpu.backends.cpu import Array, inlined, subroutine
from cfgpu.backends.kernels.simd_numba import (
    BLOCK,
    CACHE_LINE,
    lanes,
    load,
    prefetch_line,
    splat,
    store,
    total,
    transpose_block,
)


@inlined
def padded(size: int, like: Array) -> int:
    """`size` rounded up to whole vectors."""
    return -(-size // lanes(like)) * lanes(like)


@inlined
def in_blocks(size: int) -> int:
    """`size` rounded up to whole blocks of rows."""
    return -(-size // BLOCK) * BLOCK


@inlined
def dot(left: Array, left_row: int, right: Array, right_row: int) -> float:
    """The inner product of two padded rows."""
    sums = splat(0, left)
    for i in range(0, left.shape[1], lanes(left)):
        sums += load(left, left_row, i) * load(right, right_row, i)
    return total(sums)


@inlined
def row_sum(matrix: Array, row: int) -> float:
    """The sum of a padded row."""
    sums = splat(0, matrix)
    for i in range(0, matrix.shape[1], lanes(matrix)):
        sums += load(matrix, row, i)
    return total(sums)


@inlined
def add_row(out: Array, target: int, factor: float, matrix: Array, row: int) -> None:
    """out[target] += factor · matrix[row], for padded rows."""
    for i in range(0, out.shape[1], lanes(out)):
        store(out, target, i, load(out, target, i) + splat(factor, out) * load(matrix, row, i))


@inlined
def fill_row(out: Array, row: int, value: float) -> None:
    for i in range(0, out.shape[1], lanes(out)):
        store(out, row, i, splat(value, out))


@inlined
def prefetch(array: Array, item: int, part: int, parts: int) -> None:
    """Ask for a part of array[item], to come while the caller works. It need not exist."""
    lines = array.strides[0] // (parts * CACHE_LINE) + 1
    start = numba.intp(array.ctypes.data) + item * array.strides[0] + part * lines * CACHE_LINE
    for line in range(lines):
        prefetch_line(start + line * CACHE_LINE)


@subroutine
def copy(matrix: Array, out: Array) -> None:
    """out[i, j] = matrix[i, j]. Either may be padded, and padding is left alone."""
    columns, step = min(matrix.shape[1], out.shape[1]), lanes(out)
    for i in range(min(len(matrix), len(out))):
        for j in range(columns if columns < step else 0):
            out[i, j] = matrix[i, j]
        for j in range(0, columns if columns >= step else 0, step):
            first = min(j, columns - step)  # the last vector overlaps the one before
            store(out, i, first, load(matrix, i, first))


@subroutine
def transpose(matrix: Array, scale: float, out: Array) -> None:
    """out[j, i] = scale · matrix[i, j]. Either may be padded, and padding is left alone."""
    rows, columns = min(len(matrix), out.shape[1]), min(matrix.shape[1], len(out))
    if min(rows, columns) < BLOCK:
        for j in range(columns):
            for i in range(rows):
                out[j, i] = out.dtype.type(scale) * matrix[i, j]
        return
    # The last block of each direction overlaps the one before.
    for i in range(0, rows, BLOCK):
        for j in range(0, columns, BLOCK):
            transpose_block(matrix, min(i, rows - BLOCK), min(j, columns - BLOCK), scale, out)

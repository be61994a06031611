"""Numba kernels for `linalg`: Cholesky factors and solves with a matrix in each lane.

Only lower triangles are read. The diagonal of a factor is stored as its reciprocals.
"""

import numpy as np

from cfgpu.backends.cpu import Array, inlined, kernel, subroutine, view
from cfgpu.backends.kernels.complex_numba import (
    Lanes,
    add_overlap,
    add_product,
    complex_zeros,
    conj,
    energy,
    get,
    put,
    scaled,
    subtract,
    zero,
)
from cfgpu.backends.kernels.rows_numba import transpose
from cfgpu.backends.kernels.simd_numba import LANES, lanes, least, minimum, splat, square_root


@inlined
def even(size: int) -> int:
    """Round a size up, so that a matrix has room for whole tiles of two by two."""
    return size + size % 2


@inlined
def tile(rows: Array, i: int, j: int, start: int, length: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Σ_n rows[a, n] conj(rows[b, n]) for a in (i, i + 1) and b in (j, j + 1), in registers."""
    first = second = third = fourth = zero(rows)
    for n in range(start, start + length):
        left, right = get(rows, (j, n)), get(rows, (j + 1, n))
        upper = get(rows, (i, n))
        first, second = add_overlap(first, left, upper), add_overlap(second, right, upper)
        lower = get(rows, (i + 1, n))
        third, fourth = add_overlap(third, left, lower), add_overlap(fourth, right, lower)
    return first, second, third, fourth


@subroutine
def factorise(matrix: Array, size: int) -> float:
    """Overwrite the matrix with its Cholesky factor L, two columns at a time.

    Returns the smallest ratio of a pivot to its diagonal entry, which shows how many digits were
    lost. It is 0 if any of the matrices is not positive definite.
    """
    one, nothing, pivot_ratio = splat(1, matrix), splat(0, matrix), splat(1, matrix)
    if size % 2:
        for j in range(size):
            put(matrix, (size, j), zero(matrix))
        put(matrix, (size, size), (one, nothing))
    for j in range(0, size, 2):
        a, _, c, d = tile(matrix, j, j, 0, j)
        upper, lower = get(matrix, (j, j))[0], get(matrix, (j + 1, j + 1))[0]
        first = one / square_root(upper - a[0])
        off_diagonal = scaled(subtract(get(matrix, (j + 1, j)), c), first)
        pivot = lower - d[0] - energy(off_diagonal)
        second = one / square_root(pivot)
        pivot_ratio = minimum(minimum(pivot_ratio, (upper - a[0]) / upper), pivot / lower)
        put(matrix, (j, j), (first, nothing))
        put(matrix, (j + 1, j), off_diagonal)
        put(matrix, (j + 1, j + 1), (second, nothing))
        for i in range(j + 2, size, 2):
            a, b, c, d = tile(matrix, i, j, 0, j)
            a = scaled(subtract(get(matrix, (i, j)), a), first)
            c = scaled(subtract(get(matrix, (i + 1, j)), c), first)
            b = subtract(get(matrix, (i, j + 1)), add_overlap(b, off_diagonal, a))
            d = subtract(get(matrix, (i + 1, j + 1)), add_overlap(d, off_diagonal, c))
            put(matrix, (i, j), a)
            put(matrix, (i + 1, j), c)
            put(matrix, (i, j + 1), scaled(b, second))
            put(matrix, (i + 1, j + 1), scaled(d, second))
    return max(least(pivot_ratio), 0.0)


@inlined
def solve_lower(factor: Array, size: int, vectors: Array, row: int, first: int) -> None:
    """vectors[row] ← L⁻¹ vectors[row], whose entries before `first` are zero."""
    for i in range(first, size):
        known = zero(factor)
        for j in range(first, i):
            known = add_product(known, get(factor, (i, j)), get(vectors, (row, j)))
        rest = subtract(get(vectors, (row, i)), known)
        put(vectors, (row, i), scaled(rest, get(factor, (i, i))[0]))


@inlined
def solve(factor: Array, size: int, vectors: Array, row: int, first: int) -> None:
    """vectors[row] ← (L Lᴴ)⁻¹ vectors[row], whose entries before `first` are zero."""
    solve_lower(factor, size, vectors, row, first)
    for i in range(size - 1, -1, -1):
        solved = scaled(get(vectors, (row, i)), get(factor, (i, i))[0])
        put(vectors, (row, i), solved)
        minus = -solved[0], -solved[1]
        for j in range(i):
            entry = conj(get(factor, (i, j)))
            put(vectors, (row, j), add_product(get(vectors, (row, j)), entry, minus))


@inlined
def set_unit(vectors: Array, row: int, size: int, place: int) -> None:
    for i in range(size):
        put(vectors, (row, i), (splat(i == place, vectors), splat(0, vectors)))


@subroutine
def invert_root(matrix: Array, out: Array) -> None:
    """out = L⁻¹. The matrix is overwritten."""
    size = len(out)
    factorise(matrix, size)
    for column in range(size):
        set_unit(out, column, size, column)
        solve_lower(matrix, size, out, column, column)
        for row in range(column):  # the earlier columns were stored as rows
            put(out, (column, row), get(out, (row, column)))
            put(out, (row, column), zero(out))


@view
def as_rows(values: Array) -> Array:
    """An array of values, with one vector in each row."""
    return values.reshape(values.size // lanes(values), lanes(values))


@view
def as_numbers(items: Array) -> Array:
    """A complex128 array, with each item's real and imaginary parts in one row."""
    return items.reshape(len(items), items.size // len(items)).view(np.float64)


@subroutine
def pack(items: Array, first: int, out: Array) -> None:
    """Put items[first : first + LANES] in the lanes. Lanes past the end are left as they are."""
    transpose(as_numbers(items[first : first + LANES]), 1.0, as_rows(out))


@subroutine
def unpack(values: Array, items: Array, first: int) -> None:
    """Undo `pack`."""
    transpose(as_rows(values), 1.0, as_numbers(items[first : first + LANES]))


@kernel
def inverse_roots(first: int, stop: int, matrices: Array, out: Array) -> None:
    """out[i] = L⁻¹ of matrices[i]. One item is LANES matrices."""
    size = matrices.shape[1]
    values, factor = complex_zeros((size, size), out), complex_zeros((even(size), even(size)), out)
    for item in range(first, stop):
        pack(matrices, item * LANES, values)
        for a in range(size):
            for b in range(a + 1):
                put(factor, (a, b), get(values, (a, b)))
        invert_root(factor, values)
        unpack(values, out, item * LANES)

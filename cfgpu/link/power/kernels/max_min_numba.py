"""Numba kernels for `max_min`.

Matrices are held transposed and padded, and vectors are rows of one table, so that every inner
loop runs along whole vectors. The padding's powers are zero, so its ratios are NaN, which
`minimum` and `maximum` pass over. At these sizes an explicit inverse beats triangular solves.
"""

from typing import NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, inlined, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import add_row, fill_row, in_blocks, padded, transpose
from cfgpu.backends.kernels.simd_numba import (
    greatest,
    lanes,
    least,
    load,
    maximum,
    minimum,
    splat,
    store,
    zeros,
)
from cfgpu.numerics.kernels.real_numba import add_rows, invert

POWER_STEPS = 8
INVERSE_STEPS = 10
MOST_ROUNDS = 100
_POWER, _NOISE, _PRODUCT, _FROM_NOISE, _LEAST_POWER = range(5)


@subroutine
def invert_shifted(matrix: Array, shift: float, out: Array, scratch: Array) -> None:
    """out = (shift · I − matrix)⁻¹."""
    for i in range(len(matrix)):
        for k in range(0, matrix.shape[1], lanes(matrix)):
            store(out, i, k, -load(matrix, i, k))
        out[i, i] = shift - matrix[i, i]
    invert(out, scratch)


@inlined
def _scale_to_full_power(table: Array, source: int) -> None:
    """The powers become this row, scaled to a maximum of 1."""
    top = splat(0, table)
    for k in range(0, table.shape[1], lanes(table)):
        top = maximum(top, load(table, source, k))
    top = splat(greatest(top), table)
    for k in range(0, table.shape[1], lanes(table)):
        store(table, _POWER, k, maximum(load(table, source, k) / top, load(table, _LEAST_POWER, k)))


@inlined
def _find_interference(matrix: Array, table: Array) -> None:
    """Leave Fη + u in the product row."""
    add_rows(matrix, table, _POWER, _PRODUCT)
    add_row(table, _PRODUCT, 1, table, _NOISE)


@inlined
def _bracket(table: Array) -> tuple[float, float]:
    """The least and greatest (Fη + u)/η."""
    low, high = splat(np.inf, table), splat(0, table)
    for k in range(0, table.shape[1], lanes(table)):
        ratio = load(table, _PRODUCT, k) / load(table, _POWER, k)
        low, high = minimum(low, ratio), maximum(high, ratio)
    return least(low), greatest(high)


@inlined
def _inverse_step(inverse: Array, table: Array) -> None:
    add_rows(inverse, table, _POWER, _PRODUCT)
    reach = splat(np.inf, table)
    for k in range(0, inverse.shape[1], lanes(inverse)):
        room = splat(1, table) - load(table, _FROM_NOISE, k)
        reach = minimum(reach, room / load(table, _PRODUCT, k))
    step = maximum(splat(least(reach), table), splat(0, table))
    for k in range(0, inverse.shape[1], lanes(inverse)):
        store(table, _POWER, k, load(table, _FROM_NOISE, k) + step * load(table, _PRODUCT, k))


class Solver(NamedTuple):
    """Scratch for one drop."""

    matrix: Array
    inverse: Array
    table: Array
    pivots: Array


@allocator
def make_solver(power: Array) -> Solver:
    rows, width = in_blocks(power.shape[1]), padded(power.shape[1], power)
    matrix, inverse = zeros((rows, width), power), zeros((rows, width), power)
    return Solver(matrix, inverse, zeros((5, width), power), zeros((rows, lanes(power)), power))


@subroutine
def solve_drop(
    solver: Solver, coupling: Array, noise: Array, tolerance: float, power: Array, sinr: Array
) -> None:
    (matrix, inverse, table, pivots), size, real = solver, len(noise), noise.dtype.type
    # In units of a lower bound on λ, so that the inverse stays in range.
    unit, least_noise, slack = real(1e-6), real(1), real(1 + tolerance)
    for k in range(size):
        unit = max(unit, noise[k] + coupling[k, k])
        least_noise = min(least_noise, noise[k]) if noise[k] > 0 else least_noise
    transpose(coupling, 1 / unit, matrix)
    fill_row(table, _POWER, 1)
    for k in range(size):
        table[_NOISE, k] = (noise[k] if noise[k] > 0 else least_noise / real(2)) / unit
        table[_LEAST_POWER, k] = np.finfo(noise.dtype).tiny
    for _ in range(POWER_STEPS):
        _find_interference(matrix, table)
        _scale_to_full_power(table, _PRODUCT)
    for rounds in range(MOST_ROUNDS + 1):
        _find_interference(matrix, table)
        low, high = _bracket(table)
        if high <= low * slack or rounds == MOST_ROUNDS:
            break
        invert_shifted(matrix, high * slack, inverse, pivots)
        add_rows(inverse, table, _NOISE, _FROM_NOISE)
        for _ in range(INVERSE_STEPS):
            _inverse_step(inverse, table)
        _scale_to_full_power(table, _POWER)
    for k in range(size):
        power[k] = table[_POWER, k] if noise[k] > 0 else 0
        sinr[k] = power[k] / table[_PRODUCT, k] / unit


@kernel
def solve(
    first: int,
    stop: int,
    coupling: Array,
    noise: Array,
    tolerance: float,
    power: Array,
    sinr: Array,
) -> None:
    """Fill in each drop's max-min powers and SINRs."""
    solver = make_solver(power)
    for drop in range(first, stop):
        solve_drop(solver, coupling[drop], noise[drop], tolerance, power[drop], sinr[drop])

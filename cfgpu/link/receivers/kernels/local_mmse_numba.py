"""Numba kernels for `local_mmse`. An item is one AP of one drop.

It works in float64 whatever the drops' dtype: nearly every drop has an AP with a user so close that
float32 could not tell the noise from the rounding.
"""

from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, for_usual_sizes, kernel, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add_overlap,
    complex_zeros,
    get,
    put,
    scaled,
    spread,
    summed,
    zero,
)
from cfgpu.backends.kernels.rows_numba import in_blocks, padded, transpose
from cfgpu.backends.kernels.simd_numba import LANES, load, splat, store, total, zeros
from cfgpu.link.fading.kernels.draws_numba import count_batches, draw, make_scratch, mark_wanted
from cfgpu.numerics.kernels.linalg_numba import as_numbers, even, factorise, solve, tile
from cfgpu.numerics.kernels.real_numba import add_rows


class Work(NamedTuple):
    """Scratch for one AP. The sums have a row for each user whom it serves, in their order."""

    served: Array
    estimate: Array  # (users, N) values
    vectors: Array  # (2 · users, N) values: the channels' means, and then the combiners
    factor: Array  # of the matrix to invert
    wanted: Array
    responses: Array  # (users, slots) values
    energies: Array  # (users, users · LANES)
    outer: Array  # (users, N, N) values, of which the lower triangle is used
    residual: Array  # (2 N², users): the residual covariances, as columns
    table: Array  # one mean outer product as a row, and its traces with those


@subroutine
def _covariance(estimate: Array, counted: Array, error_and_noise: Array, out: Array) -> None:
    antennas = len(error_and_noise)
    for a in range(antennas):
        for b in range(a + 1):
            put(out, (a, b), spread(error_and_noise[a, b], out))
    for j in range(len(counted)):
        for a in range(antennas if counted[j] > 0 else 0):
            weighted = scaled(get(estimate, (j, a)), splat(counted[j], out))
            for b in range(a + 1):
                put(out, (a, b), add_overlap(get(out, (a, b)), get(estimate, (j, b)), weighted))


@for_usual_sizes
def _add_batch(antennas: int, work: Work, count: int, partners: Array) -> None:
    """Build the combiners of the first `count` served users, and add to their sums."""
    vectors, energies, start = work.vectors, work.energies, even(len(partners))
    for i in range(count):
        k = work.served[i]
        for a in range(antennas):
            put(
                vectors, (start + i, a), scaled(get(work.estimate, (k, a)), load(work.wanted, 0, 0))
            )
    for i in range(count):
        solve(work.factor, antennas, vectors, start + i, 0)
    for i in range(count):
        for slot in range(partners.shape[1]):
            j, value = partners[work.served[i], slot], get(work.responses, (i, slot))
            for a in range(antennas):
                value = add_overlap(value, get(vectors, (start + i, a)), get(vectors, (j, a)))
            put(work.responses, (i, slot), value)
        for a in range(antennas):
            for b in range(a + 1):
                left, right = get(vectors, (start + i, a)), get(vectors, (start + i, b))
                put(work.outer, (i, a, b), add_overlap(get(work.outer, (i, a, b)), right, left))
    for i in range(0, count, 2):
        for j in range(0, start, 2):
            for corner, value in enumerate(tile(vectors, start + i, j, 0, antennas)):
                row, column = i + (corner >> 1), (j + (corner & 1)) * LANES
                sums = load(energies, row, column) + value[0] * value[0]
                store(energies, row, column, sums + value[1] * value[1])


@subroutine
def _write(work: Work, i: int, scale: float, partners: Array, share: Array, out: Any) -> float:
    """Turn a served user's sums into its μ and V, and clear them. Returns its f."""
    (mean, variance), antennas, table, noise = out, work.outer.shape[1], work.table, 0.0
    for a in range(antennas):
        for b in range(a + 1):
            entry = summed(get(work.outer, (i, a, b)))
            put(work.outer, (i, a, b), zero(table))
            place, twice = 2 * (a * antennas + b), 1 if a == b else 2  # for the upper triangle too
            table[0, place], table[0, place + 1] = twice * entry.real, twice * entry.imag
        noise += table[0, 2 * (a * antennas + a)]
    add_rows(work.residual, table, 0, 1)
    for j in range(len(variance)):
        variance[j] = scale * (total(load(work.energies, i, j * LANES)) + table[1, j])
        store(work.energies, i, j * LANES, splat(0, table))
    for slot in range(len(mean)):
        mean[slot] = scale * summed(get(work.responses, (i, slot)))
        put(work.responses, (i, slot), zero(table))
        variance[partners[slot]] -= share[slot] * (mean[slot].real ** 2 + mean[slot].imag ** 2)
    return scale * noise


@kernel
def moments(
    first: int,
    stop: int,
    source: Any,
    residual: Array,
    counted: Array,
    error_and_noise: Array,
    serving: Array,
    partners: Array,
    share: Array,
    mean: Array,
    variance: Array,
    noise: Array,
) -> None:
    """Fill in the `Moments` of the served links. They start as zeros."""
    (_, aps, users, antennas, _), scratch = source.factor.shape, make_scratch(source, noise)
    vectors, entries = complex_zeros((2 * even(users), antennas), noise), 2 * antennas**2
    work = Work(
        np.zeros(users, np.int64),
        complex_zeros((users, antennas), noise) if source.lmmse_filter.size else vectors,
        vectors,
        complex_zeros((even(antennas), even(antennas)), noise),
        zeros((1, LANES), noise),
        complex_zeros((users, partners.shape[2]), noise),
        zeros((even(users), even(users) * LANES), noise),
        complex_zeros((users, antennas, antennas), noise),
        zeros((in_blocks(entries), padded(users, noise)), noise),
        zeros((2, padded(max(users, entries), noise)), noise),
    )
    for item in range(first, stop):
        drop, m = divmod(item, aps)
        count = _sample(work, source, scratch, drop, m, counted, error_and_noise, serving, partners)
        transpose(as_numbers(residual[drop, m]), 1.0, work.residual)
        for i in range(count):
            k, scale = work.served[i], 1 / source.realisations
            out = mean[drop, m, k], variance[drop, m, k]
            noise[drop, m, k] = _write(work, i, scale, partners[drop, k], share[drop, k], out)


@subroutine
def _sample(
    work: Work,
    source: Any,
    scratch: Any,
    drop: int,
    m: int,
    counted: Array,
    error_and_noise: Array,
    serving: Array,
    partners: Array,
) -> int:
    """Add up one AP's sums over the realisations. Returns how many users it serves."""
    count, (users, antennas) = 0, source.factor.shape[2:4]
    for k in range(users):
        work.served[count] = k
        count += serving[drop, m, k]
    for a in range(antennas if count % 2 else 0):  # tiles take the combiners in pairs
        put(work.vectors, (even(users) + count, a), zero(work.vectors))
    for batch in range(count_batches(source, work.vectors) if count else 0):
        draw(source, scratch, drop, batch, m, work.estimate, work.vectors)
        mark_wanted(source, batch, work.wanted)
        _covariance(work.estimate, counted[drop, m], error_and_noise[drop, m], work.factor)
        factorise(work.factor, antennas)
        _add_batch(antennas, work, count, partners[drop])
    return count

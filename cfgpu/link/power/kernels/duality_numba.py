"""The Numba kernel for `duality`. It takes the same steps, under the same names."""

from typing import NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import (
    add_row,
    copy,
    dot,
    fill_row,
    in_blocks,
    padded,
    transpose,
)
from cfgpu.backends.kernels.simd_numba import LANES, load, maximum, splat, store, where_less, zeros
from cfgpu.link.power.kernels.max_min_numba import invert_shifted
from cfgpu.numerics.kernels.real_numba import add_rows, eliminate, multiply

MOST_STEPS, INVERSE_STEPS, SHIFT = 300, 4, 1 + 1e-9
# A price's pace falls when its step turns round, and otherwise rises again, up to 1.
SLOWER, FASTER, LEAST_PACE = 0.5, 1.3, 0.1
MOST_FACTOR, LEAST_PRICE = 10.0, 1e-30
_PRICE, _STEP, _PACE, _USED, _SLOPE, _ROW = range(6)
_HEARD, _UPLINK, _DOWNLINK, _LEFT, _SIGNAL, _COST, _PRODUCT = range(7)


class Work(NamedTuple):
    """One drop's terms and state, padded."""

    wanted: Array  # (users, aps)
    leak: Array  # (users · leaks, aps)
    variance: Array  # (aps · users or aps, users)
    counts: Array  # (users,): the leaks without the empty slots at the end
    beams: Array  # (users, aps)
    energy: Array  # their squares
    inverse: Array  # (users or 1, aps)
    coupling: Array  # [j, k]: the interference of j's beam at user k
    matrices: Array  # (2, users, users)
    pivots: Array
    gram: Array  # (leaks, leaks + 1)
    per_ap: Array
    per_user: Array


@subroutine
def _normalise(table: Array, source: int, weights: int, target: int) -> None:
    scale = splat(1 / dot(table, source, table, weights), table)
    for k in range(0, table.shape[1], LANES):
        store(table, target, k, scale * load(table, source, k))


@subroutine
def _begin(work: Work, wanted: Array, leak: Array, variance: Array) -> None:
    (users, aps), per_user, leaks = wanted.shape, work.per_user, len(work.gram)
    copy(wanted, work.wanted)
    copy(wanted, work.beams)
    copy(leak, work.leak)
    copy(variance, work.variance)
    for k in range(users):
        heard = wanted[k].max() > 0
        per_user[_HEARD, k] = per_user[_DOWNLINK, k] = per_user[_LEFT, k] = heard
        work.counts[k] = leaks
        while work.counts[k] and not leak[k * leaks + work.counts[k] - 1].any():
            work.counts[k] -= 1
    _normalise(per_user, _HEARD, _HEARD, _UPLINK)
    for m in range(aps):
        work.per_ap[_PRICE, m], work.per_ap[_STEP, m], work.per_ap[_PACE, m] = 1 / aps, 0, 1


@subroutine
def _invert_interference(work: Work, aps: int) -> None:
    """A beam with variances of its own needs them only at the APs that it may use."""
    rows = len(work.inverse)
    for m in range(aps):
        for k in range(rows):
            is_used = rows == 1 or work.wanted[k, m] > 0 or work.beams[k, m] > 0
            heard = dot(work.variance, m * rows + k, work.per_user, _UPLINK) if is_used else 0.0
            work.inverse[k, m] = 1 / (heard + work.per_ap[_PRICE, m]) if is_used else 0.0


@subroutine
def _best_beam(work: Work, k: int, victim: Array) -> float:
    """Improve k's beam, and return a bound on its SINR per unit of power."""
    leak, beams, gram, per_ap, per_user = (
        work.leak,
        work.beams,
        work.gram,
        work.per_ap,
        work.per_user,
    )
    count, first, own = work.counts[k], k * len(gram), min(k, len(work.inverse) - 1)
    nothing = splat(0, beams)
    for a in range(count):
        loudness = splat(per_user[_UPLINK, victim[a]], beams)
        for m in range(0, beams.shape[1], LANES):
            scaled = loudness * load(leak, first + a, m) * load(work.inverse, own, m)
            store(per_ap, _ROW, m, where_less(nothing, load(beams, k, m), scaled, nothing))
        for b in range(count):
            gram[a, b] = dot(per_ap, _ROW, leak, first + b) + (a == b)
        gram[a, count] = dot(per_ap, _ROW, work.wanted, k)
    eliminate(gram, count)  # its last column is `cancelled`, times the roots of the uplink powers
    for m in range(0, beams.shape[1], LANES):
        rest = load(work.wanted, k, m)
        for a in range(count):
            rest = rest - splat(gram[a, count], beams) * load(leak, first + a, m)
        store(per_ap, _ROW, m, rest)
        store(beams, k, m, maximum(rest, nothing) * load(work.inverse, own, m))
    gain, energy = dot(beams, k, per_ap, _ROW), dot(beams, k, beams, k)
    for a in range(count):
        gain += gram[a, count] ** 2 / per_user[_UPLINK, victim[a]] if gram[a, count] else 0.0
    scale = splat(1 / np.sqrt(energy) if energy > 0 else 0.0, beams)
    for m in range(0, beams.shape[1], LANES):
        beam = scale * load(beams, k, m)
        store(beams, k, m, beam)
        store(work.energy, k, m, beam * beam)
    per_user[_SIGNAL, k] = dot(beams, k, work.wanted, k) ** 2 + (1 - per_user[_HEARD, k])
    per_user[_COST, k] = dot(work.energy, k, per_ap, _PRICE)
    return gain


@subroutine
def _couple(work: Work, aps: int, victim: Array) -> None:
    coupling, rows = work.coupling, len(work.inverse)
    if rows == 1:
        multiply(work.energy, work.variance, aps, coupling)
    for j in range(len(victim)):
        if rows > 1:
            fill_row(coupling, j, 0)
        for m in range(aps if rows > 1 else 0):
            if work.energy[j, m] > 0:
                add_row(coupling, j, work.energy[j, m], work.variance, m * rows + j)
        for a in range(work.counts[j]):
            coupling[j, victim[j, a]] += dot(work.beams, j, work.leak, j * len(work.gram) + a) ** 2


@subroutine
def _balance(work: Work, users: int) -> None:
    table, transposed, inverse = work.per_user, work.matrices[0], work.matrices[1]
    for k in range(users):
        table[_PRODUCT, k] = table[_HEARD, k] / table[_SIGNAL, k]
    for j in range(users):
        for k in range(0, table.shape[1], LANES):
            entries = load(work.coupling, j, k) + splat(table[_COST, j], table)
            store(transposed, j, k, entries * load(table, _PRODUCT, k))
    add_rows(transposed, table, _DOWNLINK, _PRODUCT)
    shift = 0.0
    for k in range(users):
        shift = max(shift, table[_PRODUCT, k] / table[_DOWNLINK, k]) if table[_HEARD, k] else shift
    invert_shifted(transposed, SHIFT * shift, inverse, work.pivots)
    transpose(inverse, 1.0, transposed)
    for _ in range(INVERSE_STEPS):
        add_rows(inverse, table, _DOWNLINK, _PRODUCT)
        _normalise(table, _PRODUCT, _COST, _DOWNLINK)
        add_rows(transposed, table, _LEFT, _PRODUCT)
        _normalise(table, _PRODUCT, _DOWNLINK, _LEFT)
    for k in range(users):
        table[_PRODUCT, k] = table[_LEFT, k] / table[_SIGNAL, k]
    _normalise(table, _PRODUCT, _HEARD, _UPLINK)


@subroutine
def _least_sinr(work: Work, users: int) -> tuple[float, float]:
    """That, and what the busiest AP spends."""
    per_ap, table, least = work.per_ap, work.per_user, np.inf
    for m in range(0, per_ap.shape[1], LANES):
        used = slope = splat(0, table)
        for k in range(users):
            spent = splat(table[_DOWNLINK, k], table) * load(work.energy, k, m)
            used += spent
            slope += spent * load(work.inverse, min(k, len(work.inverse) - 1), m)
        store(per_ap, _USED, m, used)
        store(per_ap, _SLOPE, m, slope)
    busiest = per_ap[_USED].max()
    add_rows(work.coupling, table, _DOWNLINK, _PRODUCT)
    for k in range(users):
        if table[_HEARD, k]:
            least = min(
                least, table[_SIGNAL, k] * table[_DOWNLINK, k] / (table[_PRODUCT, k] + busiest)
            )
    return least, busiest


@subroutine
def _new_prices(per_ap: Array, aps: int) -> None:
    price, step, pace, total = per_ap[_PRICE], per_ap[_STEP], per_ap[_PACE], 0.0
    for m in range(aps):
        last, used, slope = step[m], per_ap[_USED, m], per_ap[_SLOPE, m]
        step[m] = (np.sqrt(used) - 1) * used / slope if slope > 0 else -price[m]
        pace[m] = min(max(pace[m] * (SLOWER if step[m] * last < 0 else FASTER), LEAST_PACE), 1.0)
        moved = max(price[m] + pace[m] * step[m], price[m] / MOST_FACTOR)
        price[m] = max(min(moved, price[m] * MOST_FACTOR), LEAST_PRICE)
        total += price[m]
    for m in range(aps):
        price[m] /= total


@subroutine
def _solve(work: Work, victim: Array, tolerance: float, amplitude: Array, weights: Array) -> float:
    (users, aps), table, low, high = amplitude.shape, work.per_user, 0.0, np.inf
    for _ in range(MOST_STEPS):
        _invert_interference(work, aps)
        ceiling = 0.0
        for k in range(users):
            ceiling = max(ceiling, table[_UPLINK, k] * _best_beam(work, k, victim[k]))
        high = min(high, ceiling)
        _couple(work, aps, victim)
        _balance(work, users)
        least, busiest = _least_sinr(work, users)
        for k in range(users if least > low else 0):
            weights[k], scale = table[_LEFT, k] * table[_DOWNLINK, k], table[_DOWNLINK, k] / busiest
            for m in range(aps):
                amplitude[k, m] = work.beams[k, m] * np.sqrt(scale)
        low = max(low, least)
        if high <= low * (1 + tolerance):
            break
        _new_prices(work.per_ap, aps)
    return high


@kernel
def solve(
    first: int,
    stop: int,
    wanted: Array,
    leak: Array,
    victim: Array,
    variance: Array,
    tolerance: float,
    amplitude: Array,
    bound: Array,
    weights: Array,
) -> None:
    """Fill in each drop's amplitudes, bound and weights. They start as zeros."""
    (_, users, aps), leaks = wanted.shape, victim.shape[2]
    rows, width = in_blocks(users), padded(aps, bound)
    work = Work(
        zeros((rows, width), bound),
        zeros((users * leaks, width), bound),
        zeros((variance.shape[1], rows), bound),
        np.zeros(users, np.int64),
        zeros((rows, width), bound),
        zeros((rows, width), bound),
        zeros((variance.shape[1] // aps, width), bound),
        zeros((rows, rows), bound),
        zeros((2, rows, rows), bound),
        zeros((rows, LANES), bound),
        zeros((leaks, leaks + 1), bound),
        zeros((6, width), bound),
        zeros((7, rows), bound),
    )
    for drop in range(first, stop):
        if wanted[drop].max() > 0:
            _begin(work, wanted[drop], leak[drop], variance[drop])
            bound[drop] = _solve(work, victim[drop], tolerance, amplitude[drop], weights[drop])

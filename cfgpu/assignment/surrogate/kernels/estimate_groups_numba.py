"""Numba kernels for `estimate_groups`, with one AP in each lane."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, for_usual_sizes, inlined, kernel, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add,
    add_overlap,
    add_product,
    complex_zeros,
    conj,
    energy,
    get,
    put,
    scaled,
    subtract,
    summed,
    zero,
)
from cfgpu.backends.kernels.simd_numba import load, minimum, splat, square_root, total

CANDIDATES_PER_ITEM = 128
_TINY = 1e-150
# The rows of `links` for one user at one vector of APs.
_RANK, _CONTESTED, _NEVER_SERVED, _SHARE, _LOS_X, _LOS_Y = range(6)
_ROWS = 6


class Form(IntEnum):
    """Which of the formulas of `estimate_groups` holds."""

    MR, MR_DOWNLINK, MR_LSFD, LOCAL_MMSE, LOCAL_MMSE_PARTIAL, MMSE = range(6)


_MR, _MR_DOWNLINK, _MR_LSFD, _LOCAL_MMSE, _LOCAL_MMSE_PARTIAL, _MMSE = map(int, Form)


class Work(NamedTuple):
    """Scratch for one group."""

    group: Array  # its users
    root: Array  # (N, N): of Ψ, with the reciprocals on its diagonal
    factor: Array  # (slots, N, N): each member's Aᴴ, column by column
    x: Array  # (vectors, slots, slots)
    y: Array  # (vectors, slots): Y, and in the imaginary part the member's weight at that AP
    cross: Array  # (slots, slots): Y off its diagonal, at the current vector of APs
    column: Array  # (2, slots): a row of X, and the powers that an AP counts
    gram: Array  # (slots, slots): plain complex numbers


@inlined
def _link(links: Array, users: int, vector: int, user: int, row: int) -> Any:
    return load(links, (vector * users + user) * _ROWS + row, 0)


@inlined
def _factors(
    antennas: int,
    work: Work,
    size: int,
    vector: int,
    covariance: Array,
    noise: Array,
    amplitude: Array,
) -> None:
    """Aᴴ = a L⁻¹ R for each member, where L Lᴴ = Ψ."""
    root, factor, one = work.root, work.factor, splat(1, noise)
    for a in range(antennas):
        for b in range(a + 1):
            entry = get(noise, (vector, a, b))
            for i in range(size):
                sent = splat(amplitude[work.group[i]] ** 2, noise)
                entry = add(entry, scaled(get(covariance, (vector, work.group[i], a, b)), sent))
            known = zero(noise)
            for c in range(b):
                known = add_overlap(known, get(root, (b, c)), get(root, (a, c)))
            entry = subtract(entry, known)
            if b < a:
                put(root, (a, b), scaled(entry, get(root, (b, b))[0]))
            else:
                put(root, (a, a), (one / square_root(entry[0]), splat(0, noise)))
    for i in range(size):
        k, sent = work.group[i], splat(amplitude[work.group[i]], noise)
        for b in range(antennas):
            for a in range(antennas):
                # The lower triangle alone is read, which halves the traffic.
                entry = get(covariance, (vector, k, max(a, b), min(a, b)))
                known = zero(noise)
                for c in range(a):
                    known = add_product(known, get(root, (a, c)), get(factor, (i, b, c)))
                entry = subtract(scaled(entry if b <= a else conj(entry), sent), known)
                put(factor, (i, b, a), scaled(entry, get(root, (a, a))[0]))


@inlined
def _traces(
    antennas: int, work: Work, size: int, vector: int, copies: float, diagonal: Array
) -> None:
    """X and Y, without the lines of sight."""
    factor, nothing, times = work.factor, splat(0, diagonal), splat(copies, diagonal)
    for i in range(size):
        own = weighted = nothing
        for b in range(antennas):
            row = nothing
            for a in range(antennas):
                row += energy(get(factor, (i, b, a)))
            own += row
            weighted += row * load(diagonal, vector * antennas + b, 0)
        put(work.x, (vector, i, i), (own * times, nothing))
        put(work.y, (vector, i), (weighted * times, nothing))
        for j in range(i):
            entry = cross = zero(diagonal)
            for b in range(antennas):
                part = zero(diagonal)
                for a in range(antennas):
                    part = add_overlap(part, get(factor, (j, b, a)), get(factor, (i, b, a)))
                entry = add(entry, part)
                cross = add(cross, scaled(part, load(diagonal, vector * antennas + b, 0)))
            put(work.cross, (i, j), scaled(cross, times))
            put(work.cross, (j, i), conj(scaled(cross, times)))
            put(work.x, (vector, i, j), scaled(entry, times))
            put(work.x, (vector, j, i), conj(scaled(entry, times)))


@inlined
def _weigh(work: Work, size: int, vector: int, form: int, links: Array, users: int) -> None:
    """Add the lines of sight, and find each member's weight: 0 where it is not served."""
    one, best = splat(1, links), splat(users, links)
    for i in range(size):
        best = minimum(best, _link(links, users, vector, work.group[i], _RANK))
    for i in range(size):
        k = work.group[i]
        own = get(work.x, (vector, i, i))[0] + _link(links, users, vector, k, _LOS_X)
        y = get(work.y, (vector, i))[0] + _link(links, users, vector, k, _LOS_Y)
        behind = _link(links, users, vector, k, _RANK) - best
        against = behind * _link(links, users, vector, k, _CONTESTED)
        weight = one - minimum(against + _link(links, users, vector, k, _NEVER_SERVED), one)
        if form == _MR_LSFD:
            weight = weight / (y + splat(_TINY, links))
        elif form == _MR_DOWNLINK:
            share = weight * _link(links, users, vector, k, _SHARE)
            weight = square_root(share / (own + splat(_TINY, links)))
        put(work.x, (vector, i, i), (own, splat(0, links)))
        put(work.y, (vector, i), (y, weight))


@subroutine
def _combine_locally(work: Work, size: int, vector: int, is_partial: bool, power: Array) -> None:
    """Turn X into the responses of the AP's own combiners, and Y into the part that they cancel."""
    x, y, column, one, nothing = work.x, work.y, work.column, splat(1, power), splat(0, power)
    for c in range(size):
        is_counted = get(y, (vector, c))[1] if is_partial else one
        counted = splat(power[work.group[c]], power) * is_counted
        put(column, (1, c), (counted, nothing))
        shrink = -counted / (one + counted * get(x, (vector, c, c))[0])
        for i in range(size):
            put(column, (0, i), get(x, (vector, c, i)))
        for i in range(size):
            left = scaled(get(column, (0, i)), shrink)
            for j in range(size):
                updated = add_overlap(get(x, (vector, i, j)), left, get(column, (0, j)))
                put(x, (vector, i, j), updated)
    for i in range(size):
        own, served = get(y, (vector, i))
        put(work.cross, (i, i), (own, nothing))
        fluctuation, cancelled = get(x, (vector, i, i))[0], zero(x)
        for j in range(size):
            response, counted = get(x, (vector, i, j)), get(column, (1, j))[0]
            fluctuation = fluctuation - counted * energy(response)
            cancelled = add_overlap(cancelled, scaled(response, counted), get(work.cross, (i, j)))
        weight = served / (splat(_TINY, power) - minimum(-fluctuation, nothing))
        put(y, (vector, i), (cancelled[0], weight))


@for_usual_sizes
def _moments(antennas: int, work: Work, size: int, form: int, copies: float, drop: Any) -> None:
    """Fill `x` and `y` for the first `size` users of `work.group`."""
    covariance, noise, amplitude, diagonal, links, power = drop
    for vector in range(len(noise)):
        _factors(antennas, work, size, vector, covariance, noise, amplitude)
        _traces(antennas, work, size, vector, copies, diagonal)
        _weigh(work, size, vector, form, links, len(amplitude))
        if form in (_LOCAL_MMSE, _LOCAL_MMSE_PARTIAL):
            _combine_locally(work, size, vector, form == _LOCAL_MMSE_PARTIAL, power)


@inlined
def _coherent(work: Work, i: int, j: int) -> float:
    """|Σ X[i,j]|², with i's weights."""
    sums = zero(work.x)
    for vector in range(len(work.x)):
        sums = add(sums, scaled(get(work.x, (vector, i, j)), get(work.y, (vector, i))[1]))
    return total(sums[0]) ** 2 + total(sums[1]) ** 2


@subroutine
def _without_cancelling(
    work: Work, size: int, i: int, form: int, power: Array, floor: Array
) -> float:
    signal, disturbance = 0.0, floor[work.group[i]]
    for j in range(size):
        part = (
            power[work.group[j]] * _coherent(work, i, j) if form == _MR else _coherent(work, j, i)
        )
        if j == i:
            signal = part
        else:
            disturbance += part
    if form == _MR:
        rest = splat(0, work.y)
        for vector in range(len(work.y)):
            y, weight = get(work.y, (vector, i))
            rest += y * weight
        disturbance += total(rest)
    return signal / disturbance if disturbance > _TINY else 0.0


@subroutine
def _after_cancelling(work: Work, size: int, i: int, form: int, power: Array) -> float:
    """Factorise I + G with member i last."""
    gram, left = work.gram, 0.0
    for a in range(size):
        row = a + i + 1 if a + i + 1 < size else a + i + 1 - size
        for b in range(a + 1):
            column = b + i + 1 if b + i + 1 < size else b + i + 1 - size
            sums = zero(work.x)
            for vector in range(len(work.x)):
                weight = get(work.y, (vector, i))[1]
                if form != _MMSE:
                    weighted = scaled(get(work.x, (vector, i, row)), weight)
                    sums = add_overlap(sums, weighted, get(work.x, (vector, i, column)))
                else:
                    sums = add(sums, scaled(get(work.x, (vector, row, column)), weight))
            entry = summed(sums) * math.sqrt(power[work.group[row]] * power[work.group[column]])
            for c in range(b):
                entry -= gram[a, c] * gram[b, c].conjugate()
            left = max(entry.real, 0.0)
            gram[a, b] = entry * gram[b, b].real if b < a else 1 / math.sqrt(1 + left)
    return left


@inlined
def _cancelled(work: Work, i: int) -> float:
    sums = splat(0, work.y)
    for vector in range(len(work.y)):
        sums += get(work.y, (vector, i))[0]
    return total(sums)


@kernel
def outcomes(
    first: int,
    stop: int,
    form: int,
    copies: float,
    covariance: Array,
    noise: Array,
    diagonal: Array,
    links: Array,
    power: Array,
    amplitude: Array,
    floor: Array,
    members: Array,
    sinr: Array,
    cancellation_gain: Array,
) -> None:
    """An item is some of one drop's candidates. Empty slots are left as they are."""
    (vectors, users, antennas), (candidates, slots) = covariance.shape[1:4], members.shape[1:]
    work = Work(
        np.zeros(slots + 1, np.int64),
        complex_zeros((antennas, antennas), covariance),
        complex_zeros((slots, antennas, antennas), covariance),
        complex_zeros((vectors, slots, slots), covariance),
        complex_zeros((vectors, slots), covariance),
        complex_zeros((slots, slots), covariance),
        complex_zeros((2, slots), covariance),
        np.zeros((slots, slots), np.complex128),
    )
    places, parts = np.zeros(slots + 1, np.int64), -(-candidates // CANDIDATES_PER_ITEM)
    for item in range(first, stop):
        drop, begin = item // parts, item % parts * CANDIDATES_PER_ITEM
        listed, sent, drop_floor = members[drop % len(members)], power[drop], floor[drop]
        tensors = covariance[drop], noise[drop], amplitude[drop], diagonal[drop], links[drop], sent
        for candidate in range(begin, min(begin + CANDIDATES_PER_ITEM, candidates)):
            size = 0
            for slot in range(slots):
                work.group[size], places[size] = listed[candidate, slot], slot
                size += listed[candidate, slot] < users
            if size:
                _moments(antennas, work, size, form, copies, tensors)
            for i in range(size):
                if form in (_MR, _MR_DOWNLINK):
                    value = _without_cancelling(work, size, i, form, sent, drop_floor)
                else:
                    value = _after_cancelling(work, size, i, form, sent)
                sinr[drop, candidate, places[i]] = value
                cancelled = sent[work.group[i]] * _cancelled(work, i)
                cancellation_gain[drop, candidate, places[i]] = cancelled

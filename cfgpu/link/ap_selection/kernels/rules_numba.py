"""Numba kernels for `rules`. Ties go to the lowest index."""

import numpy as np

from cfgpu.backends.cpu import Array, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import copy, padded, transpose
from cfgpu.backends.kernels.simd_numba import (
    lanes,
    load,
    maximum,
    minimum,
    splat,
    store,
    where_less,
    zeros,
)


@subroutine
def _rank_aps(gain: Array, top: Array) -> None:
    """top[i, k] = the i-th highest of user k's gains, by insertion."""
    for k in range(0, gain.shape[1], lanes(gain)):
        for i in range(len(top)):
            store(top, i, k, splat(-1, top))
        for m in range(len(gain)):
            rest = load(gain, m, k)
            for i in range(len(top)):
                held = load(top, i, k)
                store(top, i, k, maximum(held, rest))
                rest = minimum(held, rest)


@subroutine
def _mark_strongest(gain: Array, top: Array, marks: Array) -> None:
    """marks = 1 for each user's len(top) strongest APs, and else 0. It may be `gain` itself."""
    _rank_aps(gain, top)
    nothing, one = splat(0, top), splat(1, top)
    for k in range(0, gain.shape[1], lanes(gain)):
        last, room = load(top, len(top) - 1, k), nothing  # for gains that equal the last one
        for i in range(len(top)):
            room += where_less(last, load(top, i, k), nothing, one)
        for m in range(len(gain)):
            own = load(gain, m, k)
            tie = where_less(own, last, nothing, minimum(room, one))
            room = room - where_less(last, own, nothing, tie)
            store(marks, m, k, where_less(last, own, one, tie))


@kernel
def strongest(
    first: int, stop: int, gain: Array, count: int, labels: Array, pilots: int, mask: Array
) -> None:
    """Serve each user from its `count` strongest APs.

    Each AP also serves the strongest user on each pilot, if `pilots` is not 0.
    """
    _, aps, users = gain.shape
    marks, top = zeros((aps, padded(users, gain)), gain), zeros((count, padded(users, gain)), gain)
    by_user = zeros((users, padded(aps, gain)), gain)
    best, winner = zeros((pilots, by_user.shape[1]), gain), zeros((pilots, by_user.shape[1]), gain)
    for drop in range(first, stop):
        copy(gain[drop], marks)
        _mark_strongest(marks, top, marks)
        for m in range(aps):
            for k in range(users):
                mask[drop, m, k] = marks[m, k] > 0
        if pilots:
            transpose(gain[drop], 1.0, by_user)
            _find_winners(by_user, labels[drop], best, winner)
        for pilot in range(pilots):
            for m in range(aps if best[pilot, 0] >= 0 else 0):
                mask[drop, m, np.uint32(winner[pilot, m])] = True


@subroutine
def _find_winners(by_user: Array, labels: Array, best: Array, winner: Array) -> None:
    """The strongest user on each pilot at each AP, and its gain. That is −1 for an unused pilot."""
    for m in range(0, by_user.shape[1], lanes(best)):
        for pilot in range(len(best)):
            store(best, pilot, m, splat(-1, best))
        for k in range(len(labels)):
            own, held = load(by_user, k, m), load(best, labels[k], m)
            chosen = where_less(held, own, splat(k, best), load(winner, labels[k], m))
            store(winner, labels[k], m, chosen)
            store(best, labels[k], m, maximum(held, own))

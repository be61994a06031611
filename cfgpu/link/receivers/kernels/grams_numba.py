"""Numba subroutines that build I + Hᴴ Z⁻¹ H for `p_mmse_numba`. That is most of its work.

H holds sqrt(η[j]) ĥ[j], which makes the matrix Hermitian. It is stored as its conjugate, which is
what `tile` gives. A user's APs and counted users are lists, so no work is spent on the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, for_usual_sizes, inlined, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add,
    add_product,
    complex_zeros,
    get,
    put,
    scaled,
    spread,
    zero,
)
from cfgpu.backends.kernels.simd_numba import splat
from cfgpu.numerics.kernels.linalg_numba import even, set_unit, tile

# This many whitened antennas are multiplied out at a time, which keeps them in the cache.
_ROWS = 32
# Above this many users, a matrix for each of them would not stay in the cache.
_MOST_SHARING_USERS = 64


class Lists(NamedTuple):
    """Row k lists k's APs, and the users whom it counts. User K, with no channel, ends a row."""

    aps: Array
    ap_counts: Array
    near: Array
    near_counts: Array


class Grams(NamedTuple):
    """Scratch. The last two are empty unless the users share their whitening."""

    whitening: Array  # (N, N) values
    white: Array  # (users, rows) values
    matrix: Array  # (users, users) values: the result
    tiles: Array  # (aps, 4) values
    shared: Array  # (users, tiles, 4) values: every user's matrix over all users


@inlined
def sharing_pays(whitening: Array, users: int) -> bool:
    """Whether `fill_shared` is faster. With one antenna, adding a matrix costs a whole product."""
    return whitening.shape[-3] == 1 and whitening.shape[-1] > 1 and users <= _MOST_SHARING_USERS


@allocator
def make_grams(estimate: Array, is_shared: bool) -> Grams:
    aps, users, antennas, _ = estimate.shape
    room, rows = even(users), aps * antennas if is_shared else max(_ROWS, antennas)
    tiles = room // 2 * (room // 2 + 1) // 2
    return Grams(
        complex_zeros((antennas, antennas), estimate),
        # Odd lengths, so that rows do not fall on the same lines of the cache.
        complex_zeros((room, rows | 1), estimate),
        complex_zeros((room, room + 1), estimate),
        complex_zeros((aps * is_shared, 4), estimate),
        complex_zeros((users * is_shared, tiles, 4), estimate),
    )


@allocator
def make_lists(counted: Array, weight: Array) -> Lists:
    """Build a drop's `Lists`. `near` has one more row, which lists all users."""
    aps, users = weight.shape
    lists = Lists(
        np.zeros((users, aps), np.uint32),
        np.zeros(users, np.int64),
        np.full((users + 1, users + 1), users, np.uint32),
        np.zeros(users, np.int64),
    )
    for k in range(users):
        lists.near[users, k] = k
        for m in range(aps):
            if weight[m, k] > 0:
                lists.aps[k, lists.ap_counts[k]] = m
                lists.ap_counts[k] += 1
        for j in range(users):
            if counted[k, j]:
                lists.near[k, lists.near_counts[k]] = j
                lists.near_counts[k] += 1
    return lists


@subroutine
def fill_own(
    grams: Grams, estimate: Array, lists: Lists, k: int, whitening: Array, weight: Array
) -> None:
    """User k's matrix, from its own whitened estimates."""
    antennas, own, matrix = whitening.shape[2], min(k, whitening.shape[1] - 1), grams.matrix
    aps, near = lists.ap_counts[k], lists.near[k, : even(lists.near_counts[k])]
    for i in range(len(near)):
        set_unit(matrix, i, (i | 1) + 1, i)
    blocks = -(-aps // max(1, _ROWS // antennas))
    for block in range(blocks):
        first, stop = block * aps // blocks, (block + 1) * aps // blocks
        for place in range(stop - first):
            m = lists.aps[k, first + place]
            _spread(whitening[m, own], math.sqrt(weight[m, k]), grams.whitening)
            _whiten(antennas, estimate[m], near, grams.whitening, grams.white, place * antennas)
        for i in range(0, len(near), 2):
            for j in range(0, i + 1, 2):
                a, b, c, d = tile(grams.white, i, j, 0, (stop - first) * antennas)
                put(matrix, (i, j), add(get(matrix, (i, j)), a))
                put(matrix, (i, j + 1), add(get(matrix, (i, j + 1)), b))
                put(matrix, (i + 1, j), add(get(matrix, (i + 1, j)), c))
                put(matrix, (i + 1, j + 1), add(get(matrix, (i + 1, j + 1)), d))


@subroutine
def fill_shared(
    grams: Grams, estimate: Array, lists: Lists, whitening: Array, weight: Array
) -> None:
    """Every user's Hᴴ Z⁻¹ H, as a weighted sum of one matrix for each AP, a tile at a time."""
    (aps, users), antennas, tiles = weight.shape, whitening.shape[2], grams.tiles
    everyone, place = lists.near[users, : even(users)], 0
    for m in range(aps):
        _spread(whitening[m, 0], 1.0, grams.whitening)
        _whiten(antennas, estimate[m], everyone, grams.whitening, grams.white, m * antennas)
    for i in range(0, users, 2):
        for j in range(0, i + 1, 2):
            _tiles_by_ap(antennas, grams.white, i, j, tiles)
            for k in range(users):
                a = b = c = d = zero(tiles)
                for m in lists.aps[k, : lists.ap_counts[k]]:
                    share = splat(weight[m, k], tiles)
                    a, b = (
                        add(a, scaled(get(tiles, (m, 0)), share)),
                        add(b, scaled(get(tiles, (m, 1)), share)),
                    )
                    c, d = (
                        add(c, scaled(get(tiles, (m, 2)), share)),
                        add(d, scaled(get(tiles, (m, 3)), share)),
                    )
                for corner, value in enumerate((a, b, c, d)):
                    put(grams.shared, (k, place, corner), value)
            place += 1


@subroutine
def pick_shared(grams: Grams, lists: Lists, k: int) -> None:
    """User k's matrix, from the rows and columns of those whom it counts."""
    near, matrix = lists.near[k], grams.matrix
    for i in range(lists.near_counts[k]):
        row = np.int64(near[i])
        first_tile = (row >> 1) * ((row >> 1) + 1) >> 1
        for j in range(i + 1):
            column = np.int64(near[j])
            place = k, first_tile + (column >> 1), 2 * (row & 1) + (column & 1)
            put(matrix, (i, j), get(grams.shared, place))
        put(matrix, (i, i), add(get(matrix, (i, i)), spread(1 + 0j, matrix)))


@subroutine
def _spread(matrix: Array, scale: float, out: Array) -> None:
    for a in range(len(matrix)):
        for b in range(a + 1):
            put(out, (a, b), scaled(spread(matrix[a, b], out), splat(scale, out)))


@for_usual_sizes
def _whiten(
    antennas: int, estimate: Array, users: Array, whitening: Array, white: Array, first_row: int
) -> None:
    """One AP's rows of W · H, for an even number of users."""
    for j in range(0, len(users), 2):
        p, q = users[j], users[j + 1]
        for a in range(antennas):
            first = second = zero(white)
            for b in range(a + 1):
                entry = get(whitening, (a, b))
                first = add_product(first, entry, get(estimate, (p, b)))
                second = add_product(second, entry, get(estimate, (q, b)))
            put(white, (j, first_row + a), first)
            put(white, (j + 1, first_row + a), second)


@for_usual_sizes
def _tiles_by_ap(antennas: int, white: Array, i: int, j: int, tiles: Array) -> None:
    for m in range(len(tiles)):
        a, b, c, d = tile(white, i, j, m * antennas, antennas)
        put(tiles, (m, 0), a)
        put(tiles, (m, 1), b)
        put(tiles, (m, 2), c)
        put(tiles, (m, 3), d)

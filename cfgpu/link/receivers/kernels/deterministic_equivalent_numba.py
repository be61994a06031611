"""Numba kernels for `deterministic_equivalent`, with APs in the lanes. An item is a drop.

G and S are Hermitian, so only pairs of slots with j ≤ i are listed.
"""

from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, inlined, kernel, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add,
    add_overlap,
    add_product,
    complex_zeros,
    conj,
    get,
    put,
    scaled,
    spread,
    summed,
    zero,
)
from cfgpu.backends.kernels.rows_numba import transpose
from cfgpu.backends.kernels.simd_numba import LANES, load, splat, store, zeros
from cfgpu.numerics.kernels import linalg_numba
from cfgpu.numerics.kernels.linalg_numba import even, factorise, pack, set_unit, unpack

STEPS = 15


class Work(NamedTuple):
    """Scratch for one drop. A block is LANES APs."""

    pairs: Array  # (pairs, 3): the pilot and two slots
    factor: Array  # (users, N, N) values of one block: A
    los: Array  # (users, N) values of one block
    products: Array  # (blocks, pairs, N, N) values
    noise: Array  # (blocks, N, N) values
    amplitude: Array  # (blocks, users · LANES): sqrt(η)
    matrix: Array  # values, with room to factorise T⁻¹ or a pilot's matrix
    half: Array  # (N, N) values: the sum of T⁻¹'s terms with j ≤ i
    resolvents: Array  # (steps, blocks, N, N) values: T
    column: Array  # (1, slots) values
    terms: Array  # (blocks, pairs) values: of G
    shrunk: Array  # (blocks, pairs) values: S


@allocator
def make_work(factor: Array, members: Array) -> Work:
    (aps, users, antennas, _), (pilots, slots) = factor.shape, members.shape
    pairs, count = np.zeros((pilots * slots * slots, 3), np.int64), 0
    for t in range(pilots):
        for i in range(slots):
            for j in range(i + 1 if members[t, i] < users else 0):
                pairs[count, 0], pairs[count, 1], pairs[count, 2] = t, i, j
                count += 1
    blocks, square, room = -(-aps // LANES), (antennas, antennas), even(max(antennas, slots))
    return Work(
        pairs[:count],
        complex_zeros((users, *square), factor),
        complex_zeros((users, antennas), factor),
        complex_zeros((blocks, count, *square), factor),
        complex_zeros((blocks, *square), factor),
        zeros((blocks, users * LANES), factor),
        complex_zeros((room, room), factor),
        complex_zeros(square, factor),
        complex_zeros((STEPS + 1, blocks, *square), factor),
        complex_zeros((1, slots), factor),
        complex_zeros((blocks, count), factor),
        complex_zeros((blocks, count), factor),
    )


@subroutine
def _fill_products(work: Work, block: int, factor: Array, los: Array, members: Array) -> None:
    packed, antennas = work.factor, factor.shape[2]
    for k in range(len(packed) if (block + 1) * LANES > len(factor) else 0):
        for a in range(antennas):  # lanes beyond the last AP must add nothing to G
            set_unit(packed[k], a, antennas, -1)
            put(work.los, (k, a), zero(packed))
    pack(factor, block * LANES, packed)
    if los.size:
        pack(los, block * LANES, work.los)
    for pair in range(len(work.pairs)):
        t, i, j = work.pairs[pair, 0], work.pairs[pair, 1], work.pairs[pair, 2]
        one, other = members[t, i], members[t, j]
        for a in range(antennas):
            for b in range(antennas):
                value = zero(packed)
                if i == j:
                    value = add_overlap(value, get(work.los, (one, b)), get(work.los, (one, a)))
                for c in range(antennas):
                    value = add_overlap(value, get(packed, (other, b, c)), get(packed, (one, a, c)))
                put(work.products, (block, pair, a, b), value)


@subroutine
def _expand(work: Work, block: int, weights: Array, start: Array, out: Array) -> None:
    """out = start + Σ_ij weights[i,j] A[i] A[j]ᴴ, for weights that are listed by pairs."""
    half, antennas = work.half, len(work.half)
    for a in range(antennas):
        set_unit(half, a, antennas, -1)
    for pair in range(len(work.pairs)):
        share = 0.5 if work.pairs[pair, 1] == work.pairs[pair, 2] else 1.0
        weight = scaled(get(weights, (pair,)), splat(share, half))
        for a in range(antennas):
            for b in range(antennas):
                term = get(work.products, (block, pair, a, b))
                put(half, (a, b), add_product(get(half, (a, b)), weight, term))
    for a in range(antennas):
        for b in range(antennas):
            both = add(get(half, (a, b)), conj(get(half, (b, a))))
            put(out, (a, b), add(get(start, (a, b)), both))


@subroutine
def _contract(work: Work, block: int, matrix: Array, out: Array) -> None:
    """out[block, pair] = tr(A[i]ᴴ · matrix · A[j]). It is the adjoint of `_expand`."""
    for pair in range(len(work.pairs)):
        value = zero(out)
        for a in range(len(matrix)):
            for b in range(len(matrix)):
                value = add_overlap(
                    value, get(work.products, (block, pair, a, b)), get(matrix, (a, b))
                )
        put(out, (block, pair), value)


@subroutine
def _step_block(work: Work, step: int, block: int, source: int) -> None:
    """Find the block's T from the S of block `source`, and its terms of G from T."""
    resolvent, antennas = work.resolvents[step, block], len(work.half)
    _expand(work, block, work.shrunk[source], work.noise[block], work.matrix)
    factorise(work.matrix, antennas)
    for b in range(antennas):
        set_unit(resolvent, b, antennas, b)
        linalg_numba.solve(work.matrix, antennas, resolvent, b, b)
        for a in range(antennas):  # that was a column, and T is Hermitian
            put(resolvent, (b, a), conj(get(resolvent, (b, a))))
    _contract(work, block, resolvent, work.terms)


@subroutine
def _pool(terms: Array) -> None:
    """Put the sum over all APs in every lane of the first block."""
    for pair in range(terms.shape[1]):
        whole = zero(terms)
        for block in range(len(terms)):
            whole = add(whole, get(terms, (block, pair)))
        put(terms, (0, pair), spread(summed(whole), terms))


@subroutine
def _shrink(work: Work, block: int, members: Array) -> None:
    """S = D (I + D G D)⁻¹ D, with D = diag(sqrt(η)), for each pilot."""
    first, matrix, users = 0, work.matrix, len(work.factor)
    for group in members:
        size = _size_of(group, users)
        for i in range(size):
            for j in range(i + 1):
                term = get(work.terms, (block, first + i * (i + 1) // 2 + j))
                entry = scaled(term, _both(work, block, group[i], group[j]))
                put(matrix, (i, j), add(entry, spread((i == j) + 0j, matrix)))
        factorise(matrix, size)
        for j in range(size):
            set_unit(work.column, 0, size, j)
            linalg_numba.solve(matrix, size, work.column, 0, j)
            for i in range(j, size):
                entry = scaled(get(work.column, (0, i)), _both(work, block, group[i], group[j]))
                put(work.shrunk, (block, first + i * (i + 1) // 2 + j), entry)
        first += size * (size + 1) // 2


@inlined
def _size_of(group: Array, users: int) -> int:
    size = 0
    while size < len(group) and group[size] < users:
        size += 1
    return size


@inlined
def _both(work: Work, block: int, one: int, other: int) -> Any:
    return load(work.amplitude, block, one * LANES) * load(work.amplitude, block, other * LANES)


@subroutine
def _write_terms(work: Work, block: int, terms: Array) -> None:
    for lane in range(min(LANES, len(terms) - block * LANES)):
        for pair in range(len(work.pairs)):
            t, i, j = work.pairs[pair, 0], work.pairs[pair, 1], work.pairs[pair, 2]
            term = complex(work.terms[block, pair, lane], work.terms[block, pair, LANES + lane])
            terms[block * LANES + lane, t, j, i] = term.conjugate()
            terms[block * LANES + lane, t, i, j] = term


@subroutine
def _iterate(work: Work, problem: Any, drop: int, is_local: bool) -> None:
    factor, los, members, counted, noise = problem
    blocks, (_, aps, users) = len(work.noise), counted.shape
    for block in range(blocks):
        _fill_products(work, block, factor[drop], los[drop], members[drop])
        for a in range(len(work.half)):
            set_unit(work.noise[block], a, len(work.half), a)  # for lanes beyond the last AP
        pack(noise[drop], block * LANES, work.noise[block])
        for place in range(users * LANES):
            m = min(block * LANES + place % LANES, aps - 1)
            work.amplitude[block, place] = np.sqrt(max(counted[drop, m, place // LANES], 0.0))
    for step in range(STEPS + 1):
        for block in range(blocks):
            _step_block(work, step, block, block * is_local)
        if step < STEPS:
            _find_shrunk(work, members[drop], is_local)


@subroutine
def _find_shrunk(work: Work, members: Array, is_local: bool) -> None:
    if not is_local:
        _pool(work.terms)
    for block in range(len(work.terms) if is_local else 1):
        _shrink(work, block, members)


@kernel
def solve(
    first: int, stop: int, problem: Any, is_local: bool, resolvent: Array, terms: Array
) -> None:
    """Fill in each drop's `FixedPoint`. `problem` is A, the line of sight, the members, η and Z."""
    for drop in range(first, stop):
        work = make_work(problem[0][drop], problem[2][drop])
        _iterate(work, problem, drop, is_local)
        for block in range(len(work.noise)):
            unpack(work.resolvents[STEPS, block], resolvent[drop], block * LANES)
            _write_terms(work, block, terms[drop])


# The backward pass. It undoes the steps in reverse, by dT = −T d(T⁻¹) T and dS = X dη Xᴴ − S dG S,
# with X = I − S G. A name with `d_` holds the slopes of a loss in that quantity.


@subroutine
def _times(left: Array, right: Array, size: int, scale: float, out: Array) -> None:
    for a in range(size):
        for b in range(size):
            value = zero(out)
            for c in range(size):
                value = add_product(value, get(left, (a, c)), get(right, (c, b)))
            put(out, (a, b), scaled(value, splat(scale, out)))


@subroutine
def _as_matrix(by_pair: Array, first: int, size: int, out: Array) -> None:
    for i in range(size):
        for j in range(i + 1):
            value = get(by_pair, (first + i * (i + 1) // 2 + j,))
            put(out, (j, i), conj(value))
            put(out, (i, j), value)


@subroutine
def _shrink_backwards(
    work: Work, block: int, members: Array, slopes: Array, scratch: Array, d_counted: Array
) -> None:
    """Turn a block's slopes in S into those in G, and add to those in η."""
    first, (shrunk, slope, mix, product) = 0, (scratch[0], scratch[1], scratch[2], scratch[3])
    for group in members:
        size = _size_of(group, len(work.factor))
        _as_matrix(work.shrunk[block], first, size, shrunk)
        _as_matrix(work.terms[block], first, size, product)
        _as_matrix(slopes, first, size, slope)
        _times(shrunk, product, size, -1.0, mix)
        for i in range(size):
            put(mix, (i, i), add(get(mix, (i, i)), spread(1 + 0j, mix)))
        _times(slope, mix, size, 1.0, product)
        for i in range(size):
            value = load(d_counted, group[i], 0), splat(0, mix)
            for j in range(size):
                value = add_overlap(value, get(mix, (j, i)), get(product, (j, i)))
            store(d_counted, group[i], 0, value[0])
        _times(slope, shrunk, size, 1.0, product)
        _times(shrunk, product, size, -1.0, slope)
        for i in range(size):
            for j in range(i + 1):
                put(slopes, (first + i * (i + 1) // 2 + j,), get(slope, (i, j)))
        first += size * (size + 1) // 2


@subroutine
def _step_backwards(
    work: Work, step: int, block: int, d_terms: Array, d_resolvent: Array, scratch: Array, out: Any
) -> None:
    """From a block's slopes in its terms and in T, which it clears, to those in S and in Z."""
    (d_shrunk, d_noise), resolvent, size = out, work.resolvents[step, block], len(work.half)
    _expand(work, block, d_terms, d_resolvent, d_resolvent)
    _times(d_resolvent, resolvent, size, 1.0, scratch)
    _times(resolvent, scratch, size, -1.0, d_resolvent)
    _contract(work, block, d_resolvent, d_shrunk)
    for a in range(size):
        for b in range(size):
            put(d_noise, (block, a, b), add(get(d_noise, (block, a, b)), get(d_resolvent, (a, b))))
        set_unit(d_resolvent, a, size, -1)
    if step:  # S and G of the step before, while the block is in the cache
        _contract(work, block, work.resolvents[step - 1, block], work.terms)


@kernel
def backwards(
    first: int,
    stop: int,
    problem: Any,
    is_local: bool,
    d_resolvent: Array,
    d_terms: Array,
    d_counted: Array,
    d_noise: Array,
) -> None:
    """Fill in the slopes in η, for each AP or alike for all, and in Z, from Hermitian ones."""
    for drop in range(first, stop):
        members = problem[2][drop]
        work = make_work(problem[0][drop], members)
        _iterate(work, problem, drop, is_local)
        blocks, like = len(work.noise), work.noise
        given, by_noise = zeros(like.shape, like), zeros(like.shape, like)
        slopes, following = zeros(work.terms.shape, like), zeros(work.terms.shape, like)
        by_power, scratch = (
            zeros((blocks, len(work.factor), LANES), like),
            zeros((4, *work.matrix.shape), like),
        )
        whole = complex_zeros(d_terms.shape[2:], like)
        for block in range(blocks):
            pack(d_resolvent[drop], block * LANES, given[block])
            whole.fill(0)
            pack(d_terms[drop], block * LANES, whole)
            for pair in range(len(work.pairs)):
                place = work.pairs[pair, 0], work.pairs[pair, 1], work.pairs[pair, 2]
                put(slopes, (block, pair), get(whole, place))
        for step in range(STEPS, -1, -1):
            for block in range(blocks):
                source = slopes[block if is_local or step == STEPS else 0]
                _step_backwards(
                    work, step, block, source, given[block], scratch[0], (following, by_noise)
                )
            if step:
                _find_shrunk(work, members, is_local)
                if not is_local:
                    _pool(following)
                for block in range(blocks if is_local else 1):
                    _shrink_backwards(
                        work, block, members, following[block], scratch, by_power[block]
                    )
            slopes, following = following, slopes
        for block in range(blocks):
            unpack(by_noise[block], d_noise[drop], block * LANES)
            transpose(by_power[block], 1.0, d_counted[drop, block * LANES : (block + 1) * LANES])

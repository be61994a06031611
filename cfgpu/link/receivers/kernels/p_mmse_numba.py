"""Numba kernels for `p_mmse` and `p_mmse_downlink`, with a batch of realisations in the lanes.

For each user, `add_up` factorises the matrix of `grams_numba`, solves it for the mix x, builds the
combiner v, and adds to the sums. As there, H holds sqrt(η[j]) ĥ[j], and x is stored conjugated.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, for_usual_sizes, inlined, kernel, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add,
    add_overlap,
    add_product,
    complex_zeros,
    energy,
    get,
    put,
    scaled,
    spread,
    subtract,
    summed,
    zero,
)
from cfgpu.backends.kernels.simd_numba import (
    LANES,
    lanes,
    least,
    load,
    load_as,
    splat,
    store,
    total,
    where_less,
    zeros,
)
from cfgpu.link.fading.kernels.draws_numba import count_batches, draw, make_scratch, mark_wanted
from cfgpu.link.receivers.kernels.grams_numba import (
    fill_own,
    fill_shared,
    make_grams,
    make_lists,
    pick_shared,
    sharing_pays,
)
from cfgpu.numerics.kernels.linalg_numba import even, factorise, set_unit, solve

# The rows of `Work.vectors`: v, the y of `p_mmse.rate_jacobian`, H x, and two of scratch.
_V, _Y, _MIXED, _IN, _HALFWAY = range(5)
# The rows of `Work.lanes`.
_WANTED, _SINR, _WEIGHT = range(3)


class Sums(NamedTuple):
    """The outputs, with axes of drops and parts first.

    `products` and `outer` have an axis for v, or for v and y, or an empty one. In the uplink they
    are weighted as in `p_mmse.RateSums`.
    """

    rate: Array
    elasticity: Array
    response: Array
    products: Array  # Re (v[k]ᴴ h[j]) conj(v[k]ᴴ h[j]), with y[k] in the place of the first v
    outer: Array  # each AP's block of v[k] v[k]ᴴ, or of v[k] y[k]ᴴ
    kept_share: Array  # the least that was left of any pivot, or of any user's SNR in its SINR
    highest_snr: Array  # the highest SNR of any estimate


class User(NamedTuple):
    """What one user's combiner is made of. `near` is padded to an even length."""

    k: int
    aps: Array
    near: Array
    size: int
    counted: Array  # (users,): whether each is near
    whitening: Array  # (aps, users or 1, N, N)
    weight: Array  # (aps, users)


class Work(NamedTuple):
    """Scratch for one batch."""

    estimate: Array  # (aps, users + 1, N) values, times sqrt(η). User K has no channel.
    mean: Array  # the same
    mix: Array  # (1, users + 1) values
    vectors: Array  # (aps, 5, N) values
    response: Array  # (2, users + 1) values: of v and of y
    lanes: Array  # real rows: which lanes are wanted, the SINR, and the weight in the sums


@allocator
def make_work(source: Any, like: Array) -> Work:
    _, aps, users, antennas, _ = source.factor.shape
    estimate = complex_zeros((aps, users + 1, antennas), like)
    return Work(
        estimate,
        zeros(estimate.shape, like) if source.lmmse_filter.size else estimate,
        complex_zeros((1, users + 1), like),
        complex_zeros((aps, 5, antennas), like),
        complex_zeros((2, users + 1), like),
        zeros((3, lanes(like)), like),
    )


@subroutine
def _scale(values: Array, amplitude: Array) -> float:
    """Multiply an AP's values by sqrt(η), and return their greatest energy over the batch."""
    highest_snr = 0.0
    for k in range(len(amplitude)):
        heard = splat(0, values)
        for a in range(values.shape[1]):
            value = scaled(get(values, (k, a)), splat(amplitude[k], values))
            put(values, (k, a), value)
            heard += energy(value)
        highest_snr = max(highest_snr, total(heard) / lanes(values))
    return highest_snr


@subroutine
def _draw_batch(
    source: Any, scratch: Any, work: Work, drop: int, batch: int, amplitude: Array
) -> float:
    """Draw a batch at every AP, and return the highest SNR of any estimate."""
    highest_snr = 0.0
    mark_wanted(source, batch, work.lanes)
    for m in range(len(work.estimate)):
        draw(source, scratch, drop, batch, m, work.estimate[m], work.mean[m])
        highest_snr = max(highest_snr, _scale(work.estimate[m], amplitude))
        if source.lmmse_filter.size:
            _scale(work.mean[m], amplitude)
    return highest_snr


@subroutine
def _mix_at(work: Work, m: int, near: Array, row: int) -> None:
    """This row of the vectors = AP m's part of H · mix."""
    estimate, vectors, mix, antennas = work.estimate, work.vectors, work.mix, work.vectors.shape[2]
    for a in range(0, antennas - 3, 4):
        p = q = r = s = zero(mix)
        for j in range(len(near)):
            share, user = get(mix, (0, j)), near[j]
            p = add_overlap(p, share, get(estimate, (m, user, a)))
            q = add_overlap(q, share, get(estimate, (m, user, a + 1)))
            r = add_overlap(r, share, get(estimate, (m, user, a + 2)))
            s = add_overlap(s, share, get(estimate, (m, user, a + 3)))
        for i, value in enumerate((p, q, r, s)):
            put(vectors, (m, row, a + i), value)
    for a in range(antennas - antennas % 4, antennas):
        p = q = zero(mix)
        for j in range(0, len(near), 2):
            p = add_overlap(p, get(mix, (0, j)), get(estimate, (m, near[j], a)))
            q = add_overlap(q, get(mix, (0, j + 1)), get(estimate, (m, near[j + 1], a)))
        put(vectors, (m, row, a), add(p, q))


@subroutine
def _lower_times(matrix: Array, vectors: Array, m: int, source: int, target: int) -> None:
    for a in range(len(matrix)):
        value = zero(vectors)
        for b in range(a + 1):
            value = add_product(value, spread(matrix[a, b], vectors), get(vectors, (m, source, b)))
        put(vectors, (m, target, a), value)


@subroutine
def _adjoint_times(
    matrix: Array, scale: float, vectors: Array, m: int, source: int, target: int
) -> None:
    """The target = scale · matrixᴴ · the source, for a lower triangular matrix."""
    for a in range(len(matrix)):
        value = zero(vectors)
        for b in range(a, len(matrix)):
            value = add_overlap(value, spread(matrix[b, a], vectors), get(vectors, (m, source, b)))
        put(vectors, (m, target, a), scaled(value, splat(scale, vectors)))


@inlined
def _divide_by_noise(work: Work, user: User, m: int, source: int, target: int) -> None:
    """The target = Z⁻¹ · the source, at AP m."""
    whitening = user.whitening[m, min(user.k, user.whitening.shape[1] - 1)]
    _lower_times(whitening, work.vectors, m, source, _HALFWAY)
    _adjoint_times(whitening, user.weight[m, user.k], work.vectors, m, _HALFWAY, target)


@for_usual_sizes
def _add_responses(
    antennas: int, vectors: Array, row: int, channels: Array, m: int, response: Array
) -> None:
    for j in range(channels.shape[1]):
        value = get(response, (row, j))
        for a in range(antennas):
            value = add_overlap(value, get(vectors, (m, row, a)), get(channels, (m, j, a)))
        put(response, (row, j), value)


@subroutine
def _combine(work: Work, user: User, factor: Array, channels: Array) -> float:
    """Build v and its responses. Returns the least SINR / SNR, which shows the digits lost."""
    vectors, antennas, place = work.vectors, work.vectors.shape[2], 0
    while user.near[place] != user.k:
        place += 1
    set_unit(work.mix, 0, len(user.near), place)
    solve(factor, user.size, work.mix, 0, place)
    set_unit(work.response, _V, work.response.shape[1], -1)
    own, snr = zero(vectors), splat(0, vectors)
    for m in user.aps:
        _mix_at(work, m, user.near, _MIXED)
        _divide_by_noise(work, user, m, _MIXED, _V)
        _add_responses(antennas, vectors, _V, channels, m, work.response)
        for a in range(antennas):
            own = add_overlap(own, get(work.estimate, (m, user.k, a)), get(vectors, (m, _V, a)))
            snr += energy(get(work.estimate, (m, user.k, a)))
    # The SINR is ĥᴴ v over the user's own entry of the mix. If both underflow, float64 is no help.
    tiny = splat(1e-30, vectors)
    return least((own[0] + tiny) / (get(work.mix, (0, place))[0] * snr + tiny))


@subroutine
def _rate(work: Work, user: User, noise_root: Array) -> tuple[float, float]:
    """Σ ln(1 + SINR) and Σ SINR / (1 + SINR) over the batch. It leaves the weights of the sums."""
    vectors, nothing = work.vectors, splat(0, work.vectors)
    signal, disturbance = energy(get(work.response, (_V, user.k))), nothing
    for m in user.aps:
        _adjoint_times(noise_root[m], 1.0, vectors, m, _V, _HALFWAY)
        for a in range(vectors.shape[2]):
            disturbance += energy(get(vectors, (m, _HALFWAY, a)))
    for j in range(work.response.shape[1]):
        if j != user.k:
            disturbance += energy(get(work.response, (_V, j)))
    sinr = where_less(nothing, disturbance, signal / disturbance, nothing) * load(
        work.lanes, _WANTED, 0
    )
    store(work.lanes, _SINR, 0, sinr)
    store(work.lanes, _WEIGHT, 0, where_less(nothing, sinr, sinr / (signal + disturbance), nothing))
    rate = elasticity = 0.0
    for lane in range(lanes(vectors)):
        value = np.float64(work.lanes[_SINR, lane])
        rate, elasticity = rate + math.log1p(value), elasticity + value / (1 + value)
    return rate, elasticity


@subroutine
def _find_y(work: Work, user: User, factor: Array, noise_root: Array) -> None:
    """Build y, and its responses to the near users. `_rate` has left Lᴴ v halfway."""
    vectors, response, antennas = work.vectors, work.response, work.vectors.shape[2]
    set_unit(response, _Y, response.shape[1], -1)
    ignored = zero(vectors)  # vᴴ E v
    for m in user.aps:
        _lower_times(noise_root[m], vectors, m, _HALFWAY, _IN)
        for a in range(antennas):
            value = subtract(get(vectors, (m, _IN, a)), get(vectors, (m, _MIXED, a)))  # Z v = H x
            for j in range(len(user.counted)):
                if not user.counted[j]:
                    value = add_overlap(
                        value, get(response, (_V, j)), get(work.estimate, (m, j, a))
                    )
            put(vectors, (m, _IN, a), value)  # E v
            ignored = add_overlap(ignored, get(vectors, (m, _V, a)), value)
        _divide_by_noise(work, user, m, _IN, _Y)
        _add_responses(antennas, vectors, _Y, work.estimate, m, response)
    for i in range(len(user.near)):
        put(work.mix, (0, i), get(response, (_Y, user.near[i])))
    solve(factor, user.size, work.mix, 0, 0)
    own, nothing = get(response, (_V, user.k))[0], splat(0, vectors)
    share = where_less(nothing, own, ignored[0] / own, nothing)
    for m in user.aps:
        _mix_at(work, m, user.near, _IN)
        _divide_by_noise(work, user, m, _IN, _IN)
        for a in range(antennas):
            parts = add(get(vectors, (m, _IN, a)), scaled(get(vectors, (m, _V, a)), share))
            put(vectors, (m, _Y, a), subtract(get(vectors, (m, _Y, a)), parts))
    set_unit(response, _Y, response.shape[1], -1)
    for i in range(user.size):  # the mix is the responses to A⁻¹ E v
        along_v = scaled(get(response, (_V, user.near[i])), share)
        put(response, (_Y, user.near[i]), subtract(get(work.mix, (0, i)), along_v))


@inlined
def _precise(response: Array, j: int, lane: int, like: Array) -> Any:
    """Some lanes of a response in float64, since its variance is a small difference of sums."""
    return load_as(response, j, lane, like), load_as(response, j, lanes(response) + lane, like)


@subroutine
def _add_moments(work: Work, user: User, row: int, products: Array, outer: Array) -> complex:
    """Add to the sums of v with this row. Returns the sum of the user's own response."""
    vectors, weight, own = work.vectors, load(work.lanes, _WEIGHT, 0), 0j
    for m in user.aps:
        for a in range(vectors.shape[2]):
            weighted = scaled(get(vectors, (m, _V, a)), weight)
            for b in range(vectors.shape[2]):
                product = add_overlap(zero(vectors), get(vectors, (m, row, b)), weighted)
                outer[m, user.k, a, b] += summed(product)
    for lane in range(0, lanes(vectors), LANES):
        precise_weight = load_as(work.lanes, _WEIGHT, lane, products)
        for j in range(len(products)):
            left, right = (
                _precise(work.response[row], j, lane, products),
                scaled(_precise(work.response[_V], j, lane, products), precise_weight),
            )
            products[user.k, j] += total(left[0] * right[0] + left[1] * right[1])
            own += summed(right) if j == user.k else 0
    return own


@subroutine
def _add_user(work: Work, user: User, factor: Array, noise_root: Array, sums: Any, at: Any) -> None:
    products, outer = sums.products[at], sums.outer[at]
    kept_share = _combine(work, user, factor, work.estimate if noise_root.size else work.mean)
    sums.kept_share[at] = min(sums.kept_share[at], kept_share)
    store(work.lanes, _WEIGHT, 0, load(work.lanes, _WANTED, 0))
    if noise_root.size:
        rate, elasticity = _rate(work, user, noise_root)
        sums.rate[at][user.k] += rate
        sums.elasticity[at][user.k] += elasticity
    if len(products) > _V:
        sums.response[at][user.k] += _add_moments(work, user, _V, products[_V], outer[_V])
    if len(products) > _Y:
        _find_y(work, user, factor, noise_root)
        _add_moments(work, user, _Y, products[_Y], outer[_Y])


@kernel
def add_up(
    first: int,
    stop: int,
    drops: Array,
    source: Any,
    amplitude: Array,
    counted: Array,
    weight: Array,
    whitening: Array,
    noise_root: Array,
    is_common: bool,
    sums: Any,
) -> None:
    """Add to the `Sums` of the listed drops. An item is one part of one drop's batches."""
    scratch, work = make_scratch(source, weight), make_work(source, weight)
    is_shared = not is_common and sharing_pays(whitening, weight.shape[2])
    grams = make_grams(work.estimate, is_shared)
    parts, batches = sums.rate.shape[1], count_batches(source, weight)
    for item in range(first, stop):
        at = divmod(item, parts)
        drop, part = drops[at[0]], at[1]
        lists, own = make_lists(counted[drop], weight[drop]), (whitening[drop], weight[drop])
        roots = noise_root[drop if noise_root.size else 0]
        for batch in range(part * batches // parts, (part + 1) * batches // parts):
            highest_snr = _draw_batch(source, scratch, work, drop, batch, amplitude[drop])
            sums.highest_snr[at] = max(sums.highest_snr[at], highest_snr)
            if is_shared:
                fill_shared(grams, work.estimate, lists, *own)
            is_factored = False
            for k in range(len(lists.aps)):
                if not counted[drop, k, k]:
                    continue
                size = lists.near_counts[k]
                aps, near = lists.aps[k, : lists.ap_counts[k]], lists.near[k, : even(size)]
                if is_shared:
                    pick_shared(grams, lists, k)
                elif not is_factored:
                    fill_own(grams, work.estimate, lists, k, *own)
                if not is_factored:
                    sums.kept_share[at] = min(sums.kept_share[at], factorise(grams.matrix, size))
                    is_factored = is_common
                user = User(k, aps, near, size, counted[drop, k], own[0], own[1])
                _add_user(work, user, grams.matrix, roots, sums, at)

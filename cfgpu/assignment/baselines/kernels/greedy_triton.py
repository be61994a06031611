"""Triton kernels for `greedy`, one program to a drop.

A move changes the SINRs of two groups and no others. Those are computed a few users at a time.
"""

import triton
import triton.language as tl

from cfgpu.backends.kernels.common_triton import (
    INFINITY,
    count_of,
    first_of,
    inverse_where,
    kernel,
    picked,
    places_of,
    product,
    program,
    users_at,
    with_entries,
)
from cfgpu.link.receivers.kernels.mr_triton import APS_AT_ONCE, Links, snr_at

_USERS_AT_ONCE = tl.constexpr(16)


@triton.jit
def _sinrs(links: Links, label: tl.tensor, user: tl.tensor) -> tl.tuple:
    """These users' SINRs at full power, and their sums of gains."""
    k = tl.arange(0, label.shape[0])
    co_pilot = (picked(label, user)[None, :] == label[:, None]) & (user[None, :] != k[:, None])
    coherent = tl.zeros(co_pilot.shape, tl.float32)
    gains = tl.zeros((APS_AT_ONCE, _USERS_AT_ONCE), tl.float32)
    variances, noncoherent = gains, gains
    first = 0
    while first < links.aps:
        snr, own = snr_at(links, first, k), snr_at(links, first, user)
        quality = own / product(snr, co_pilot.to(tl.float32), own + 1 / links.pilot_boost)
        gains += own
        variances += quality * own
        noncoherent += quality * own * (tl.sum(snr, 1)[:, None] + 1)
        coherent = product(tl.trans(snr), quality, coherent)
        first += APS_AT_ONCE
    total = tl.sum(variances, 0)
    per_total = inverse_where(total, total > links.audible_floor)
    coherent = tl.where(co_pilot, coherent * per_total[None, :], 0.0)
    cost = tl.sum(noncoherent, 0) * per_total * per_total / links.antennas
    cost += tl.sum(coherent * coherent, 0)
    return inverse_where(cost, per_total > 0), tl.sum(gains, 0)


@triton.jit
def _least_contaminated(label: tl.tensor, total_gain: tl.tensor, pilots: tl.tensor) -> tl.tensor:
    best, least, pilot = 0, INFINITY, 0
    while pilot < pilots:
        contamination = tl.sum(tl.where(label == pilot, total_gain, 0.0))
        best, least = tl.where(contamination < least, pilot, best), tl.minimum(contamination, least)
        pilot += 1
    return best


@kernel
def improve(
    gain: tl.tensor,
    start: tl.tensor,
    pinned: tl.tensor,
    labels: tl.tensor,
    aps: tl.int32,
    users: tl.int32,
    pilots: tl.int32,
    rounds: tl.int64,
    data_snr: tl.float32,
    pilot_boost: tl.float32,
    antennas: tl.float32,
    audible_floor: tl.float32,
    USERS: tl.constexpr,
) -> None:
    """Fill in a drop's labels after the greedy moves."""
    drop, k = program(), tl.arange(0, USERS)
    drop_gain = gain + drop * aps * users
    links = Links(drop_gain, aps, users, data_snr, pilot_boost, antennas, audible_floor)
    label = tl.load(start + drop * users + k, k < users, -1).to(tl.int32)
    is_pinned = tl.load(pinned + drop * users + k, k < users, 1)
    sinr, total_gain = tl.zeros((USERS,), tl.float32), tl.zeros((USERS,), tl.float32)
    changed, done = k < users, 0
    while (done < rounds) & (first_of(changed, users) < users):
        place_of = places_of(changed)
        first = 0
        while first < count_of(changed):
            places = first + tl.arange(0, _USERS_AT_ONCE)
            new_sinr, new_total_gain = _sinrs(links, label, users_at(place_of, places, users))
            sinr = with_entries(sinr, place_of, places, new_sinr)
            total_gain = with_entries(total_gain, place_of, places, new_total_gain)
            first += _USERS_AT_ONCE
        movable = (sinr > 0) & ~is_pinned
        is_lowest = movable & (sinr == tl.min(tl.where(movable, sinr, INFINITY)))
        is_worst = is_lowest & (k == first_of(is_lowest, users))
        source = tl.max(tl.where(is_worst, label, -1))
        target = _least_contaminated(label, tl.where(is_worst, 0.0, total_gain), pilots)
        label = tl.where(is_worst, target, label)
        changed = ((label == source) | (label == target)) & (source >= 0) & (source != target)
        done += 1
    tl.store(labels + drop * users + k, label.to(tl.int64), k < users)

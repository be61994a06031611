"""Triton kernels for `exchange`, one program to a drop. Groups are masks over the users.

Candidate changes are scored together. Each has two lanes, one for each of its two groups. SINRs are
float32, and scores float64.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from cfgpu.assignment.search.kernels import exchange_numba
from cfgpu.assignment.surrogate.kernels.mr_groups_triton import Powers, sent_by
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
from cfgpu.link.fading.rayleigh import LEAST_SINR
from cfgpu.link.receivers.kernels.mr_triton import APS_AT_ONCE, Links, snr_at

LANES = tl.constexpr(32)
_USERS_AT_ONCE, _OTHERS_AT_ONCE = tl.constexpr(16), tl.constexpr(8)
_LEAST_SINR = tl.constexpr(LEAST_SINR)

_SHORTLIST = tl.constexpr(exchange_numba.SHORTLIST)
_LISTED = tl.constexpr(triton.next_power_of_2(exchange_numba.SHORTLIST))
_SWAPS = tl.constexpr(triton.next_power_of_2(exchange_numba.SHORTLIST**2))


class Model(NamedTuple):
    """One drop's `MrGroups`. `weights` points to its weights, which the sum rate ignores."""

    links: Links
    powers: Powers
    weights: tl.tensor
    is_sum_rate: tl.tensor


class Pair(NamedTuple):
    """Two groups as one list of `size` users, of whom the first `count_here` are on one side."""

    place_of: tl.tensor
    count_here: tl.tensor
    size: tl.tensor


class Changes(NamedTuple):
    """For each lane, the places of two users who change sides. A place past the end is nobody."""

    pair: Pair
    goes: tl.tensor
    comes: tl.tensor


@triton.jit
def _some_users(
    changes: Changes, first: tl.tensor, nobody: tl.tensor, COUNT: tl.constexpr
) -> tl.tuple:
    """The next few users of the pair, and whether each is in each lane's group."""
    pair, places = changes.pair, first + tl.arange(0, COUNT)
    place = places[None, :]
    moves = (place == changes.goes[:, None]) | (place == changes.comes[:, None])
    is_here, is_lane_here = (place < pair.count_here) ^ moves, tl.arange(0, LANES) % 2 == 0
    is_member = (place < pair.size) & (is_here == is_lane_here[:, None])
    return users_at(pair.place_of, places, nobody), is_member


@triton.jit
def _on_pilot(
    model: Model, user: tl.tensor, is_member: tl.tensor, first_ap: tl.tensor, plus: tl.tensor
) -> tl.tensor:
    """Add what the next few APs receive from these users on each lane's pilot."""
    power = tl.load(model.powers.pilot + user, user < model.links.users, 0.0)
    snr = snr_at(model.links, first_ap, user)
    return product(tl.where(is_member, power[None, :], 0.0), tl.trans(snr), plus)


@triton.jit
def _sums_over_aps(model: Model, changes: Changes, own: tl.tensor, other: tl.tensor) -> tl.tuple:
    """Σ q[k] β[k], Σ q[k] β[k] load and Σ q[k] β[j] in each lane, for k in `own` and j in `other`.

    Lanes differ only in what an AP receives on their pilot, so these are matrix products.
    """
    links = model.links
    first_users, are_members = _some_users(changes, 0, links.users, _USERS_AT_ONCE)
    total = tl.zeros((LANES, _USERS_AT_ONCE), tl.float32)
    noncoherent = total
    coherent = tl.zeros((LANES, _USERS_AT_ONCE * _OTHERS_AT_ONCE), tl.float32)
    first_ap = 0
    while first_ap < links.aps:
        noise = tl.full((LANES, APS_AT_ONCE), 1.0, tl.float32) / links.pilot_boost
        received = _on_pilot(model, first_users, are_members, first_ap, noise)
        first = first_ap * 0 + _USERS_AT_ONCE
        while first < changes.pair.size:
            user, is_member = _some_users(changes, first, links.users, _USERS_AT_ONCE)
            received = _on_pilot(model, user, is_member, first_ap, received)
            first += _USERS_AT_ONCE
        per_received, m = 1 / received, first_ap + tl.arange(0, APS_AT_ONCE)[:, None]
        snr, load = snr_at(links, first_ap, own), tl.load(model.powers.load + m, m < links.aps, 0.0)
        total = product(per_received, snr * snr, total)
        noncoherent = product(per_received * tl.trans(load), snr * snr, noncoherent)
        pairs = snr[:, :, None] * snr_at(links, first_ap, other)[:, None, :]
        flat_pairs = tl.reshape(pairs, (APS_AT_ONCE, coherent.shape[1]))
        coherent = product(per_received, flat_pairs, coherent)
        first_ap += APS_AT_ONCE
    return total, noncoherent, tl.reshape(coherent, (LANES, _USERS_AT_ONCE, _OTHERS_AT_ONCE))


@triton.jit
def _sinrs(model: Model, changes: Changes, own: tl.tensor) -> tl.tensor:
    """The SINRs that these users would have in each lane's group."""
    links, powers, nobody = model.links, model.powers, model.links.users
    pilot_power = tl.load(powers.pilot + own, own < nobody, 0.0)[None, :]
    contamination = tl.zeros((LANES, _USERS_AT_ONCE), tl.float32)
    per_total, noncoherent = contamination, contamination
    first = 0
    while first < changes.pair.size:
        other, is_member = _some_users(changes, first, nobody, _OTHERS_AT_ONCE)
        total, noncoherent, coherent = _sums_over_aps(model, changes, own, other)
        per_total = inverse_where(total, total * pilot_power > links.audible_floor)
        shares = is_member[:, None, :] & (own[:, None] != other[None, :])[None, :, :]
        coherent = tl.where(shares, coherent * per_total[:, :, None], 0.0)
        contamination += tl.sum(sent_by(powers, other, other < nobody) * coherent * coherent, 2)
        first += _OTHERS_AT_ONCE
    cost = noncoherent * per_total * per_total / links.antennas + contamination
    return sent_by(powers, own, own < nobody)[None, :] * inverse_where(cost, per_total > 0)


@triton.jit
def _scores_after(model: Model, changes: Changes) -> tl.tensor:
    """The score of each lane's group after its change."""
    nobody = model.links.users
    score = tl.zeros((LANES,), tl.float64)
    first = 0
    while first < changes.pair.size:
        own, is_member = _some_users(changes, first, nobody, _USERS_AT_ONCE)
        sinr = _sinrs(model, changes, own).to(tl.float64)
        if model.is_sum_rate:
            utility = tl.where(sinr < 1e-6, sinr - sinr * sinr / 2, tl.log(1 + sinr))
        else:
            weight = tl.load(model.weights + own, own < nobody, 0.0).to(tl.float64)
            utility = -weight[None, :] / tl.maximum(sinr, _LEAST_SINR)
        score += tl.sum(tl.where(is_member, utility, 0.0), 1)
        first += _USERS_AT_ONCE
    return score


@triton.jit
def _move_gains(model: Model, pair: Pair) -> tl.tuple:
    """What each user gains by changing sides; the pair's present score; and that score's size."""
    change = tl.arange(0, LANES) // 2
    after = tl.full(pair.place_of.shape, -INFINITY, tl.float64)
    scores = tl.zeros((LANES,), tl.float64)
    first = 0
    while first <= pair.size:  # so that the last change moves nobody
        scores = _scores_after(model, Changes(pair, first + change, first + change))
        after = with_entries(after, pair.place_of, first + change, scores)
        first += LANES // 2
    present = tl.where(change == LANES // 2 - 1, scores, 0.0)
    return after - tl.sum(present), tl.sum(present), tl.sum(tl.abs(present))


@triton.jit
def _shortlist(pair: Pair, free: tl.tensor, move_gain: tl.tensor) -> tl.tuple:
    """The places of a group's free users who gain most by a move, and their number."""
    k = tl.arange(0, free.shape[0])
    while count_of(free) > _SHORTLIST:
        is_lowest = move_gain == tl.min(tl.where(free, move_gain, INFINITY))
        # The last of the lowest goes. Among NaNs none is lowest, and the last user goes.
        free &= k != tl.max(tl.where(free, k + free.shape[0] * is_lowest, -1)) % free.shape[0]
    is_there = places_of(free)[None, :] == tl.arange(0, _LISTED)[:, None]
    return tl.max(tl.where(is_there, pair.place_of[None, :], -1), 1), count_of(free)


@triton.jit
def _who_changes(
    model: Model,
    here: tl.tensor,
    there: tl.tensor,
    free: tl.tensor,
    limit: tl.tensor,
    tolerance: tl.tensor,
) -> tl.tensor:
    """The users who change sides in a pair's best change. Groups grow up to `limit`."""
    count_here, count_there = count_of(here), count_of(there)
    place_of = tl.where(there, count_here + places_of(there), places_of(here))
    pair = Pair(place_of, count_here, count_here + count_there)
    move_gain, now, magnitude = _move_gains(model, pair)

    one, rows = _shortlist(pair, here & free, move_gain)
    other, columns = _shortlist(pair, there & free, move_gain)
    swap_gain, swaps = tl.full((_SWAPS,), -INFINITY, tl.float64), rows * columns
    columns = tl.maximum(columns, 1)
    first = 0
    while first < swaps:
        swap = first + tl.arange(0, LANES) // 2
        changes = Changes(pair, picked(one, swap // columns), picked(other, swap % columns))
        gain = tl.where(swap < swaps, _scores_after(model, changes) - now / 2, -INFINITY)
        swap_gain = with_entries(swap_gain, tl.arange(0, _SWAPS), swap, gain)
        first += LANES // 2

    has_room = tl.where(here, count_there, count_here) < limit
    move_gain = tl.where(free & has_room, move_gain, -INFINITY)
    best, least = tl.maximum(tl.max(move_gain), tl.max(swap_gain)), tolerance * magnitude
    # Near-ties go to the first of: moves one way, moves back, swaps.
    mover = tl.min(tl.where(move_gain >= best - least / 2, place_of, pair.size))
    first_swap, row = first_of(swap_gain >= best - least / 2, _SWAPS), tl.arange(0, _LISTED)
    goes = tl.where(mover < pair.size, mover, tl.sum(one * (row == first_swap // columns)))
    comes = tl.where(mover < pair.size, mover, tl.sum(other * (row == first_swap % columns)))
    return tl.where(best > least, (place_of == goes) | (place_of == comes), False)


@triton.jit
def _largest_group(label: tl.tensor, groups: tl.tensor) -> tl.tensor:
    largest, group = 0, 0
    while group < groups:
        largest = tl.maximum(largest, count_of(label == group))
        group += 1
    return largest


@kernel
def improve(
    gain: tl.tensor,
    power: tl.tensor,
    pilot_power: tl.tensor,
    load: tl.tensor,
    weights: tl.tensor,
    start: tl.tensor,
    pinned: tl.tensor,
    pairs: tl.tensor,
    labels: tl.tensor,
    aps: tl.int32,
    users: tl.int32,
    groups: tl.int32,
    cycles: tl.int32,
    moves: tl.int32,
    is_sum_rate: tl.int32,
    tolerance: tl.float32,
    data_snr: tl.float32,
    pilot_boost: tl.float32,
    antennas: tl.float32,
    audible_floor: tl.float32,
    USERS: tl.constexpr,
) -> None:
    """Fill in a drop's labels after the search."""
    drop, k = program(), tl.arange(0, USERS)
    drop_gain = gain + drop * aps * users
    links = Links(drop_gain, aps, users, data_snr, pilot_boost, antennas, audible_floor)
    powers = Powers(power + drop * users, pilot_power + drop * users, load + drop * aps)
    model = Model(links, powers, weights + drop * users, is_sum_rate != 0)
    label = tl.load(start + drop * users + k, k < users, -1).to(tl.int32)
    free = ~tl.load(pinned + drop * users + k, k < users, 1)

    changed_at = tl.zeros((USERS,), tl.int32)  # the visit at which each user's group last changed
    pair_count = groups * (groups - 1) // 2
    cycle, limit = 0, 0
    while (cycle < cycles) & (tl.max(changed_at) > (cycle - 1) * pair_count):
        last_limit, limit = limit, _largest_group(label, groups) + 1
        row = 0
        while row < pair_count:
            visit = cycle * pair_count + row + 1
            one = tl.load(pairs + 2 * row).to(tl.int32)
            other = tl.load(pairs + 2 * row + 1).to(tl.int32)
            here, there = label == one, label == other
            # Changes are recorded by user, so an empty group has no record.
            is_either_empty = tl.maximum(first_of(here, users), first_of(there, users)) == users
            has_changed = tl.max(tl.where(here | there, changed_at, 0)) >= visit - pair_count
            if has_changed | is_either_empty | (limit > last_limit):
                changes = _who_changes(model, here, there, free, limit * moves, tolerance)
                label = tl.where(changes, one + other - label, label)
                is_made = first_of(changes, users) < users
                changed_at = tl.where((here | there) & is_made, visit, changed_at)
            row += 1
        cycle += 1
    tl.store(labels + drop * users + k, label.to(tl.int64), k < users)

"""Triton kernels for `mr` and `mr_downlink`, in the notation of `mr_numba`, for equal weights.

One program takes a drop, a few APs at a time, and its sums never leave the registers.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from cfgpu.backends.kernels.common_triton import inverse_where, kernel, product, program

APS_AT_ONCE = tl.constexpr(16)
# The right side of a product goes through shared memory, of which a T4 has 64 KB.
_USERS_AT_ONCE = tl.constexpr(16)


class Links(NamedTuple):
    """The address of one drop's gains, its sizes, and the system's constants."""

    gain: tl.tensor
    aps: tl.tensor
    users: tl.tensor
    data_snr: tl.tensor
    pilot_boost: tl.tensor
    antennas: tl.tensor
    audible_floor: tl.tensor


@triton.jit
def snr_at(links: Links, first_ap: tl.tensor, user: tl.tensor) -> tl.tensor:
    """ρu β of the next few APs and these users. Beyond the last of either it is zero."""
    m = first_ap + tl.arange(0, APS_AT_ONCE)[:, None]
    real = (m < links.aps) & (user[None, :] < links.users)
    return links.data_snr * tl.load(links.gain + m * links.users + user[None, :], real, 0.0)


class Shared(NamedTuple):
    """The addresses of a drop's labels, pilot powers and mask, and whether the last two exist."""

    labels: tl.tensor
    pilot_power: tl.tensor
    serving: tl.tensor
    has_pilot_power: tl.tensor
    has_mask: tl.tensor


@triton.jit
def _of_drop(shared: Shared, links: Links, drop: tl.tensor) -> Shared:
    first = drop * links.users
    labels, pilot_power = shared.labels + first, shared.pilot_power + first
    serving = shared.serving + first * links.aps
    return Shared(labels, pilot_power, serving, shared.has_pilot_power, shared.has_mask)


@triton.jit
def _users(shared: Shared, links: Links, k: tl.tensor) -> tl.tuple:
    """These users' labels and pilot powers."""
    label = tl.load(shared.labels + k, k < links.users, -1).to(tl.int32)
    return label, tl.load(shared.pilot_power + k, k < links.users * shared.has_pilot_power, 1.0)


@triton.jit
def _place(links: Links, first: tl.tensor, k: tl.tensor) -> tl.tuple:
    """The next few APs' places in a drop's (aps, users) array, and which of them exist."""
    m = first + tl.arange(0, APS_AT_ONCE)[:, None]
    return m * links.users + k[None, :], (m < links.aps) & (k[None, :] < links.users)


@triton.jit
def _estimates(shared: Shared, links: Links, first: tl.tensor, k: tl.tensor) -> tl.tuple:
    """b, s and t of the next few APs, and the noise and other users on each user's pilot."""
    label, pilot_power = _users(shared, links, k)
    snr = snr_at(links, first, k)
    others = tl.zeros_like(snr) + 1 / links.pilot_boost
    start = 0
    while start < links.users:
        j = start + tl.arange(0, _USERS_AT_ONCE)
        their_label, their_power = _users(shared, links, j)
        co_pilot = (their_label[:, None] == label[None, :]) & (j[:, None] != k[None, :])
        others = product(
            snr_at(links, first, j), tl.where(co_pilot, their_power[:, None], 0.0), others
        )
        start += _USERS_AT_ONCE
    place, real = _place(links, first, k)
    served = tl.load(
        shared.serving + place, real & (place < shared.has_mask * links.aps * links.users), 1.0
    )
    return snr, served, 1 / (pilot_power[None, :] * snr + others), others


@kernel
def coupling(
    gain: tl.tensor,
    labels: tl.tensor,
    pilot_power: tl.tensor,
    serving: tl.tensor,
    has_pilot_power: tl.int32,
    has_mask: tl.int32,
    aps: tl.int32,
    users: tl.int32,
    data_snr: tl.float32,
    pilot_boost: tl.float32,
    antennas: tl.float32,
    audible_floor: tl.float32,
    matrix: tl.tensor,
    noise: tl.tensor,
    variance: tl.tensor,
    strength: tl.tensor,
    nmse: tl.tensor,
    USERS: tl.constexpr,
) -> None:
    """Fill in a drop's F, u and `Totals`."""
    drop, k = program(), tl.arange(0, USERS)
    links = Links(
        gain + drop * aps * users, aps, users, data_snr, pilot_boost, antennas, audible_floor
    )
    shared = _of_drop(Shared(labels, pilot_power, serving, has_pilot_power, has_mask), links, drop)
    non_coherent = tl.zeros((USERS, USERS), tl.float32)  # Σ_m c b[k] b[j]
    overlap = tl.zeros((USERS, USERS), tl.float32)  # Σ_m c b[j]
    # These are added up over their rows at the end, which takes the threads one exchange.
    amplitudes = tl.zeros((APS_AT_ONCE, USERS), tl.float32)
    errors, gains, first = tl.zeros_like(amplitudes), tl.zeros_like(amplitudes), 0
    while first < aps:
        snr, served, t, others = _estimates(shared, links, first, k)
        combiner = served * t * snr
        amplitudes += combiner * snr
        errors += combiner * others
        gains += served * snr
        non_coherent = product(tl.trans(combiner * snr), snr, non_coherent)
        overlap = product(tl.trans(combiner), snr, overlap)
        first += APS_AT_ONCE

    label, sent = _users(shared, links, k)
    amplitude, whole = tl.sum(amplitudes, 0), tl.sum(gains, 0)
    real, heard = k < users, sent * amplitude > audible_floor
    scale, per_pilot = inverse_where(amplitude, heard), inverse_where(sent, heard)
    per_signal = scale * per_pilot / antennas
    co_pilot = (label[:, None] == label[None, :]) & (k[:, None] != k[None, :])
    overlap *= scale[:, None]
    coherent = tl.where(co_pilot, sent[None, :] * per_pilot[:, None] * overlap * overlap, 0.0)
    entries = tl.where(
        heard[None, :], non_coherent * scale[:, None] * per_signal[:, None] + coherent, 0.0
    )
    user = drop * users + k
    tl.store(matrix + user[:, None] * users + k[None, :], entries, real[:, None] & real[None, :])
    tl.store(noise + user, per_signal, real)
    tl.store(variance + user, sent * amplitude, real)
    tl.store(strength + user, whole, real)
    share = tl.sum(errors, 0) * inverse_where(whole, whole > audible_floor)
    tl.store(nmse + user, tl.where(whole > audible_floor, share, 1.0), real)


@kernel
def backwards(
    gain: tl.tensor,
    labels: tl.tensor,
    pilot_power: tl.tensor,
    serving: tl.tensor,
    has_pilot_power: tl.int32,
    has_mask: tl.int32,
    aps: tl.int32,
    users: tl.int32,
    data_snr: tl.float32,
    pilot_boost: tl.float32,
    antennas: tl.float32,
    audible_floor: tl.float32,
    powers: tl.tensor,
    slopes: tl.tensor,
    d_gain: tl.tensor,
    d_pilot_power: tl.tensor,
    d_serving: tl.tensor,
    d_powers: tl.tensor,
    wants_gain: tl.int32,
    wants_mask: tl.int32,
    USERS: tl.constexpr,
) -> None:
    """Fill in the gradients of Σ slope · SINR. The powers of users whom no AP hears are zero."""
    drop, k = program(), tl.arange(0, USERS)
    links = Links(
        gain + drop * aps * users, aps, users, data_snr, pilot_boost, antennas, audible_floor
    )
    shared = _of_drop(Shared(labels, pilot_power, serving, has_pilot_power, has_mask), links, drop)
    user, real = drop * users + k, k < users
    power, slope = tl.load(powers + user, real, 0.0), tl.load(slopes + user, real, 0.0)
    overlap = tl.zeros((USERS, USERS), tl.float32)  # its diagonal is A
    disturbances, first = tl.zeros((APS_AT_ONCE, USERS), tl.float32), 0
    while first < aps:
        snr, served, t, _ = _estimates(shared, links, first, k)
        load = tl.sum(snr * power[None, :], 1)[:, None] + 1
        disturbances += served * t * snr * snr * load
        overlap = product(tl.trans(served * t * snr), snr, overlap)
        first += APS_AT_ONCE

    label, sent = _users(shared, links, k)
    is_own = k[:, None] == k[None, :]
    amplitude, same_pilot = (
        tl.sum(tl.where(is_own, overlap, 0.0), 1),
        label[:, None] == label[None, :],
    )
    heard = sent * amplitude > audible_floor
    scale, heard_power = inverse_where(amplitude, heard), (power * sent)[None, :]
    overlap = tl.where(same_pilot & ~is_own, overlap * scale[:, None], 0.0)
    cost = tl.sum(disturbances, 0) * scale * scale / antennas + tl.sum(
        heard_power * overlap * overlap, 1
    )
    per_cost = inverse_where(cost, heard)
    d_log = slope * power * sent * per_cost  # the slope in log SINR
    d_both = slope * per_cost - tl.sum((d_log * per_cost)[:, None] * overlap * overlap, 0)  # in η p
    d_overlap = tl.where(is_own, 1.0, -heard_power * overlap * per_cost[:, None])
    d_overlap *= (2 * d_log * scale)[:, None]
    d_energy = (-d_log * (scale * per_cost) * (scale / antennas))[None, :]

    by_load, by_pilot, first = tl.zeros_like(disturbances), tl.zeros_like(disturbances), 0
    while first < aps:
        snr, served, t, _ = _estimates(shared, links, first, k)
        combiner, nothing = served * t * snr, tl.zeros_like(snr)
        coherent = product(snr, tl.trans(d_overlap), nothing)
        non_coherent = d_energy * snr * (tl.sum(snr * power[None, :], 1)[:, None] + 1)
        d_own = served * (coherent + 2 * non_coherent) * t
        d_received = (non_coherent * combiner - d_own * snr) * t
        d_received = product(d_received, same_pilot.to(tl.float32), nothing)
        d_load = tl.sum(d_energy * combiner * snr, 1)[:, None]
        d_snr = product(
            combiner, d_overlap, d_own + sent[None, :] * d_received + power[None, :] * d_load
        )
        by_load, by_pilot = by_load + snr * d_load, by_pilot + snr * d_received
        place, exists = _place(links, first, k)
        link = drop * aps * users + place
        tl.store(d_gain + link, data_snr * d_snr, exists & (place < wants_gain * aps * users))
        d_mask = t * snr * (coherent + non_coherent)
        tl.store(d_serving + link, d_mask, exists & (place < wants_mask * aps * users))
        first += APS_AT_ONCE
    tl.store(d_powers + user, tl.where(heard, d_both * sent + tl.sum(by_load, 0), 0.0), real)
    tl.store(d_pilot_power + user, d_both * power + tl.sum(by_pilot, 0), real)


@kernel
def downlink(
    gain: tl.tensor,
    labels: tl.tensor,
    pilot_power: tl.tensor,
    serving: tl.tensor,
    has_pilot_power: tl.int32,
    has_mask: tl.int32,
    aps: tl.int32,
    users: tl.int32,
    data_snr: tl.float32,
    pilot_boost: tl.float32,
    antennas: tl.float32,
    audible_floor: tl.float32,
    variance: tl.tensor,
    given: tl.tensor,
    is_given: tl.int32,
    ratio: tl.float32,
    spent: tl.tensor,
    sinr: tl.tensor,
    USERS: tl.constexpr,
) -> None:
    """Fill in a drop's shares and SINRs, for given shares or those of `proportional`."""
    drop, k = program(), tl.arange(0, USERS)
    links = Links(
        gain + drop * aps * users, aps, users, data_snr, pilot_boost, antennas, audible_floor
    )
    shared = _of_drop(Shared(labels, pilot_power, serving, has_pilot_power, has_mask), links, drop)
    heard = tl.load(variance + drop * users + k, k < users, 0.0) > audible_floor
    beams = tl.zeros((USERS, USERS), tl.float32)  # [k, j]: Σ_m sqrt(t share[j]) b[k]
    non_coherent, first = tl.zeros((APS_AT_ONCE, USERS), tl.float32), 0
    while first < aps:
        snr, served, t, _ = _estimates(shared, links, first, k)
        place, exists = _place(links, first, k)
        usable, link = tl.where(heard[None, :], served, 0.0), drop * aps * users + place
        if is_given > 0:
            share = usable * tl.load(given + link, exists, 0.0)
        else:
            share = usable * tl.sqrt(snr)
            share *= inverse_where(tl.sum(share, 1), tl.sum(share, 1) > 0)[:, None]
        tl.store(spent + link, share, exists)
        non_coherent += tl.sum(share, 1)[:, None] * snr
        beams = product(tl.trans(snr * tl.sqrt(t)), tl.sqrt(share), beams)
        first += APS_AT_ONCE
    label, sent = _users(shared, links, k)
    is_own = k[:, None] == k[None, :]
    received = (ratio * antennas * sent)[:, None] * beams * beams
    coherent = tl.sum(tl.where((label[:, None] == label[None, :]) & ~is_own, received, 0.0), 1)
    interference = coherent + ratio * tl.sum(non_coherent, 0) + 1
    tl.store(
        sinr + drop * users + k,
        tl.sum(tl.where(is_own, received, 0.0), 1) / interference,
        k < users,
    )

"""Numba kernels for `mr_groups`."""

from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, inlined, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import dot, padded, transpose
from cfgpu.backends.kernels.simd_numba import lanes, load, splat, store, total, zeros
from cfgpu.link.receivers.kernels.mr_numba import add_up_load

_LOAD, _SCALE, _QUALITY = range(3)
_SENT, _PILOT_POWER, _PER_TOTAL, _COST, SINR = range(5)


class Work(NamedTuple):
    """Scratch for one drop."""

    snr: Array  # (users, aps): ρu β
    per_ap: Array  # rows _LOAD to _QUALITY
    per_user: Array  # rows _SENT and _PILOT_POWER by user, and the rest by slot
    group: Array  # the users of the current group


@allocator
def make_work(gain: Array) -> Work:
    aps, users = padded(gain.shape[1], gain), gain.shape[2]
    return Work(
        zeros((users, aps), gain),
        zeros((3, aps), gain),
        zeros((5, users + 1), gain),
        np.zeros(users + 1, np.uint32),
    )


@subroutine
def prepare(
    work: Work,
    gain: Array,
    power: Array,
    pilot_power: Array,
    ap_load: Array,
    constants: Any,
    drop: int,
) -> None:
    transpose(gain[drop], constants.data_snr, work.snr)
    if ap_load.shape[1] == 0:
        add_up_load(work.snr, power[drop], work.per_ap, _LOAD)
    for m in range(ap_load.shape[1]):
        work.per_ap[_LOAD, m] = ap_load[drop, m]
    for m in range(work.per_ap.shape[1]):
        work.per_ap[_LOAD, m] /= constants.antennas
    for k in range(gain.shape[2]):
        work.per_user[_SENT, k] = power[drop, k] * pilot_power[drop, k]
        work.per_user[_PILOT_POWER, k] = pilot_power[drop, k]


@inlined
def group_sinrs(work: Work, size: int, constants: Any) -> None:
    """Fill row SINR for the first `size` users of `work.group`."""
    snr, per_ap, per_user, group = work
    boost, real = splat(constants.pilot_boost, snr), snr.dtype.type
    for m in range(0, snr.shape[1], lanes(snr)):
        sent = splat(0, snr)
        for i in range(size):
            sent += splat(per_user[_PILOT_POWER, group[i]], snr) * load(snr, group[i], m)
        store(per_ap, _SCALE, m, boost / (boost * sent + splat(1, snr)))
    for i in range(size):
        k = group[i]
        variance = noncoherent = splat(0, snr)
        for m in range(0, snr.shape[1], lanes(snr)):
            own = load(snr, k, m)
            quality = load(per_ap, _SCALE, m) * own
            store(per_ap, _QUALITY, m, quality)
            variance += quality * own
            noncoherent += quality * own * load(per_ap, _LOAD, m)
        heard = total(variance) * per_user[_PILOT_POWER, k] > constants.audible_floor
        per_total = per_user[_PER_TOTAL, i] = real(1) / total(variance) if heard else real(0)
        cost = total(noncoherent) * per_total * per_total
        for earlier in range(i):
            j = group[earlier]
            overlap = dot(per_ap, _QUALITY, snr, j)
            mine, theirs = overlap * per_total, overlap * per_user[_PER_TOTAL, earlier]
            cost += per_user[_SENT, j] * mine * mine
            per_user[_COST, earlier] += per_user[_SENT, k] * theirs * theirs
        per_user[_COST, i] = cost
    for i in range(size):
        heard = per_user[_PER_TOTAL, i] > 0
        per_user[SINR, i] = per_user[_SENT, group[i]] / per_user[_COST, i] if heard else 0


@kernel
def sinrs(
    first: int,
    stop: int,
    gain: Array,
    power: Array,
    pilot_power: Array,
    ap_load: Array,
    constants: Any,
    members: Array,
    out: Array,
) -> None:
    """out[drop, candidate, slot] = that member's SINR."""
    work, users = make_work(gain), gain.shape[2]
    for drop in range(first, stop):
        prepare(work, gain, power, pilot_power, ap_load, constants, drop)
        listed = members[drop % len(members)]
        for candidate in range(len(listed)):
            size = 0
            for slot in range(listed.shape[1]):
                work.group[size] = listed[candidate, slot]
                size += listed[candidate, slot] < users
            group_sinrs(work, size, constants)
            size = 0
            for slot in range(listed.shape[1]):
                present = listed[candidate, slot] < users
                out[drop, candidate, slot] = work.per_user[SINR, size] if present else 0
                size += present


@kernel
def pair_sinrs(
    first: int,
    stop: int,
    gain: Array,
    power: Array,
    pilot_power: Array,
    ap_load: Array,
    constants: Any,
    out: Array,
) -> None:
    """out[drop, k, j] = k's SINR on a pilot with j, or alone on the diagonal."""
    work = make_work(gain)
    for drop in range(first, stop):
        prepare(work, gain, power, pilot_power, ap_load, constants, drop)
        for k in range(gain.shape[2]):
            for j in range(k + 1):
                work.group[0], work.group[1] = k, j
                group_sinrs(work, 1 if j == k else 2, constants)
                out[drop, j, k] = work.per_user[SINR, 1]
                out[drop, k, j] = work.per_user[SINR, 0]

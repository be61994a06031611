"""The Numba kernel for `mr_downlink`, in the notation of `rayleigh_numba`, where γ = p t b²."""

from typing import Any

from cfgpu.backends.cpu import Array, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import dot, transpose
from cfgpu.backends.kernels.simd_numba import lanes, load, splat, square_root, store, where_less
from cfgpu.link.fading.kernels.rayleigh_numba import (
    FREE_ROW,
    PER_AMPLITUDE,
    PER_RECEIVED,
    PILOT_POWER,
    Work,
    estimate,
    make_work,
    receive,
    served,
    write_totals,
)

_RADIATED = FREE_ROW


@subroutine
def _spend(work: Work, users: int, is_given: bool, share: Array) -> None:
    """Keep the shares of the links in use, or else split each AP's power in proportion to √β."""
    nothing, one = splat(0, share), splat(1, share)
    for m in range(0, share.shape[1], lanes(share)):
        radiated = nothing
        for k in range(users):
            weight = load(share, k, m) if is_given else square_root(load(work.snr, k, m))
            weight = served(work, k, m, weight) if work.per_user[PER_AMPLITUDE, k] > 0 else nothing
            store(share, k, m, weight)
            radiated += weight
        if not is_given:
            scale = where_less(nothing, radiated, one / radiated, nothing)
            for k in range(users):
                store(share, k, m, load(share, k, m) * scale)
            radiated = radiated * scale
        store(work.per_ap, _RADIATED, m, radiated)


@subroutine
def _group_sinr(
    work: Work, group: int, share: Array, ratio: float, antennas: float, sinr: Array
) -> None:
    """Fill in the SINRs of one group's users. `ratio` is an AP's power over a user's."""
    snr, beam, members = work.snr, work.combiner, work.members[group, : work.sizes[group]]
    for j in members:
        for m in range(0, snr.shape[1], lanes(snr)):
            amplitude = square_root(load(share, j, m) * load(work.per_ap, PER_RECEIVED, m))
            store(beam, j, m, amplitude)
    for k in members:
        signal, interference = 0.0, 1 + ratio * dot(snr, k, work.per_ap, _RADIATED)
        for j in members:
            received = ratio * antennas * work.per_user[PILOT_POWER, k] * dot(beam, j, snr, k) ** 2
            signal += received * (j == k)
            interference += received * (j != k)
        sinr[k] = signal / interference


@kernel
def at_power(
    first: int,
    stop: int,
    links: Any,
    ratio: float,
    given: Array,
    spent: Array,
    sinr: Array,
    totals: Array,
) -> None:
    """Fill in each drop's shares, SINRs and `Totals`. Under `proportional`, `given` is empty."""
    work = make_work(links)
    share = work.energy  # which only the uplink reads
    for drop in range(first, stop):
        estimate(work, links, drop)
        write_totals(work, totals, drop)
        if given.size:
            transpose(given[drop], 1.0, share)
        _spend(work, sinr.shape[1], given.size > 0, share)
        transpose(share, 1.0, spent[drop])
        for group in range(links.label_count):
            receive(work, group, links.constants)
            _group_sinr(work, group, share, ratio, links.constants.antennas, sinr[drop])

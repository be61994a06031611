"""Numba kernels for `rayleigh`, for hard labels. Those of maximum ratio start from these.

Each user's values over the APs are one padded row. With b = ρu β, the serving mask s, and
t = q / b, which is the same for all users on a pilot, a combiner is s t y. For equal weights y = b.
"""

from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, inlined, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import in_blocks, padded, prefetch, transpose
from cfgpu.backends.kernels.simd_numba import (
    lanes,
    load,
    maximum,
    minimum,
    number_at,
    splat,
    store,
    total,
    zeros,
)
from cfgpu.numerics.kernels.groups_numba import collect_groups

# The rows of `Work.per_ap` and of `Work.per_user`. Other kernels use the rows after these.
PER_RECEIVED, _STRONGEST, _REST, FREE_ROW = range(4)
_VARIANCE, _GAIN, _NMSE, PILOT_POWER, PER_AMPLITUDE = range(5)


class Constants(NamedTuple):
    data_snr: float
    pilot_boost: float
    antennas: float
    audible_floor: float
    least_sinr: float


class Links(NamedTuple):
    """The fields of a channel. Full pilot power, and all APs serving, are empty arrays."""

    gain: Array
    labels: Array
    label_count: int
    pilot_power: Array
    serving: Array
    constants: Constants


class Work(NamedTuple):
    """Scratch for one drop."""

    snr: Array  # (users, aps): b
    served: Array  # s. It has no rows if all APs serve.
    combiner: Array  # s t y
    energy: Array  # s t y²
    per_ap: Array
    per_user: Array  # the `Totals`, p, and 1 / Σ_m combiner · b, or 0 for a user whom no AP hears
    members: Array  # (labels, users)
    sizes: Array  # (labels,)


@allocator
def make_work(links: Any) -> Work:
    gain = links.gain
    aps, users = padded(gain.shape[1], gain), in_blocks(gain.shape[2])
    return Work(
        zeros((users, aps), gain),
        zeros((users if links.serving.size else 0, aps), gain),
        zeros((users, aps), gain),
        zeros((users, aps), gain),
        zeros((FREE_ROW + 6, aps), gain),
        zeros((PER_AMPLITUDE + 1, users), gain),
        np.zeros((links.label_count, users), np.int64),
        np.zeros(links.label_count, np.int64),
    )


@inlined
def served(work: Work, k: int, m: int, values: Any) -> Any:
    """Multiply a vector of k's links by the serving mask."""
    return values * load(work.served, k, m) if len(work.served) else values


@subroutine
def receive(work: Work, group: int, constants: Any) -> None:
    """Fill in t of one pilot.

    Its strongest user is kept out of the sum over the rest. Taking it out afterwards would lose the
    others, which are all of its estimation error.
    """
    snr, per_ap = work.snr, work.per_ap
    for m in range(0, snr.shape[1], lanes(snr)):
        strongest, rest = splat(0, snr), splat(1 / constants.pilot_boost, snr)
        for i in range(work.sizes[group]):
            k = work.members[group, i]
            sent = number_at(work.per_user, PILOT_POWER, k) * load(snr, k, m)
            strongest, rest = maximum(strongest, sent), rest + minimum(strongest, sent)
        store(per_ap, _STRONGEST, m, strongest)
        store(per_ap, _REST, m, rest)
        store(per_ap, PER_RECEIVED, m, splat(1, snr) / (strongest + rest))


@subroutine
def estimate_group(work: Work, group: int, constants: Any) -> None:
    """Fill in one group's combiners for equal weights, and its users' totals."""
    snr, per_ap, per_user, floor = work.snr, work.per_ap, work.per_user, constants.audible_floor
    receive(work, group, constants)
    for i in range(work.sizes[group]):
        k = work.members[group, i]
        amplitudes = errors = gains = splat(0, snr)
        pilot_power = number_at(per_user, PILOT_POWER, k)
        for m in range(0, snr.shape[1], lanes(snr)):
            own, strongest = load(snr, k, m), load(per_ap, _STRONGEST, m)
            gain = served(work, k, m, own)
            combiner = gain * load(per_ap, PER_RECEIVED, m)
            store(work.combiner, k, m, combiner)
            store(work.energy, k, m, combiner * own)
            # The minimum rounds the product as `receive` did. A fused difference would not be 0.
            others = (strongest - minimum(strongest, pilot_power * own)) + load(per_ap, _REST, m)
            amplitudes += combiner * own
            errors += combiner * others
            gains += gain
        amplitude, whole = total(amplitudes), total(gains)
        variance = per_user[PILOT_POWER, k] * amplitude
        per_user[_VARIANCE, k], per_user[_GAIN, k] = variance, whole
        per_user[_NMSE, k] = total(errors) / whole if whole > floor else 1
        per_user[PER_AMPLITUDE, k] = snr.dtype.type(1) / amplitude if variance > floor else 0


@subroutine
def estimate(work: Work, links: Any, drop: int) -> None:
    transpose(links.gain[drop], links.constants.data_snr, work.snr)
    if links.serving.size:
        transpose(links.serving[drop], 1.0, work.served)
    for k in range(links.gain.shape[2]):
        work.per_user[PILOT_POWER, k] = links.pilot_power[drop, k] if links.pilot_power.size else 1
    collect_groups(links.labels[drop], work.members, work.sizes)
    for group in range(links.label_count):
        prefetch(links.gain, drop + 1, group, links.label_count)
        estimate_group(work, group, links.constants)


@subroutine
def write_totals(work: Work, out: Array, drop: int) -> None:
    for row in range(len(out)):
        for k in range(out.shape[2]):
            out[row, drop, k] = work.per_user[row, k]


@kernel
def totals(first: int, stop: int, links: Any, out: Array) -> None:
    """out[:, drop] = the `Totals`."""
    work = make_work(links)
    for drop in range(first, stop):
        estimate(work, links, drop)
        write_totals(work, out, drop)

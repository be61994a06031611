"""Numba kernels for `greedy`. A move changes the SINRs of two groups and no others."""

from typing import Any

import numpy as np

from cfgpu.backends.cpu import Array, kernel
from cfgpu.backends.kernels.rows_numba import row_sum
from cfgpu.backends.kernels.simd_numba import zeros
from cfgpu.link.fading.kernels.rayleigh_numba import estimate, estimate_group, make_work
from cfgpu.link.receivers.kernels.mr_numba import LOAD, add_up_load, group_sinr
from cfgpu.numerics.kernels.groups_numba import collect_groups


@kernel
def improve(first: int, stop: int, links: Any, rounds: int, pinned: Array) -> None:
    """Make the greedy moves in the links' labels."""
    gain, labels, pilots, _, _, constants = links
    work, users, per_user = make_work(links), gain.shape[2], zeros((3, gain.shape[2]), gain)
    power, sinr, total_gain = per_user[0], per_user[1], per_user[2]
    for drop in range(first, stop):
        estimate(work, links, drop)
        for k in range(users):
            power[k], total_gain[k] = 1, row_sum(work.snr, k)
        add_up_load(work.snr, power, work.per_ap, LOAD)
        for group in range(pilots):
            group_sinr(work, group, power, constants.antennas, sinr)
        for _ in range(rounds):
            worst, lowest = -1, np.inf
            for k in range(users):
                if 0 < sinr[k] < lowest and not pinned[drop, k]:
                    worst, lowest = k, sinr[k]
            target, least = 0, np.inf
            for group in range(pilots):
                contamination = 0.0
                for i in range(work.sizes[group]):
                    other = work.members[group, i]
                    contamination += total_gain[other] if other != worst else 0.0
                if contamination < least:
                    target, least = group, contamination
            if worst < 0 or target == labels[drop, worst]:
                break
            source, labels[drop, worst] = labels[drop, worst], target
            collect_groups(labels[drop], work.members, work.sizes)
            for group in (source, target):
                estimate_group(work, group, constants)
                group_sinr(work, group, power, constants.antennas, sinr)

"""The Numba kernel for LSFD in `distributed`. It reads the served links alone."""

import numpy as np

from cfgpu.backends.cpu import Array, inlined, kernel, subroutine
from cfgpu.backends.kernels.math_numba import TINY
from cfgpu.backends.kernels.simd_numba import LANES, load, splat, store, total
from cfgpu.numerics.kernels.real_numba import eliminate


@inlined
def _dot(left: Array, left_row: int, right: Array, right_row: int) -> float:
    sums, whole = splat(0, left), left.shape[1] - left.shape[1] % LANES
    for j in range(0, whole, LANES):
        sums += load(left, left_row, j) * load(right, right_row, j)
    rest = 0.0
    for j in range(whole, left.shape[1]):
        rest += left[left_row, j] * right[right_row, j]
    return total(sums) + rest


@subroutine
def _solve(system: Array, contaminating: Array) -> None:
    """Turn the lower triangle of μᴴ diag(reliability) μ into the mix, in the last column."""
    size = len(contaminating)
    for a in range(size):
        for b in range(a):
            system[b, a] = system[a, b].conjugate()
    for a in range(size):
        for b in range(size):
            system[a, b] = contaminating[a] * system[a, b] + (a == b)
        system[a, size] = a == 0
    eliminate(system, size)


@subroutine
def _decode(
    k: int,
    mean: Array,
    variance: Array,
    noise: Array,
    serving: Array,
    counted: Array,
    contaminating: Array,
    scratch: tuple[Array, Array],
    out: tuple[Array, Array, Array],
) -> None:
    """Add up one user's moments with its best weights. `variance` has a row for each link."""
    (aps, users, slots), (reliability, system) = mean.shape, scratch
    amplitude, non_coherent, output_noise = out
    system.fill(0)
    for m in range(aps):
        fluctuation = 0.0
        if serving[m, k]:
            fluctuation = _dot(variance, m * users + k, counted, k) + noise[m, k]
        reliability[m] = 1 / fluctuation if fluctuation > TINY else 0.0
        for a in range(slots if reliability[m] else 0):
            weighted = (reliability[m] * mean[m, k, a]).conjugate()
            for b in range(a + 1):
                system[a, b] += weighted * mean[m, k, b]
    _solve(system, contaminating)
    for m in range(aps):
        if reliability[m]:
            weight = 0j
            for a in range(slots):
                weight += reliability[m] * mean[m, k, a] * system[a, slots]
            for a in range(slots):
                amplitude[k, a] += weight.conjugate() * mean[m, k, a]
            share, row = weight.real**2 + weight.imag**2, m * users + k
            output_noise[k] += share * noise[m, k]
            for j in range(0, users - LANES + 1, LANES):
                added = splat(share, variance) * load(variance, row, j)
                store(non_coherent, k, j, load(non_coherent, k, j) + added)
            for j in range(users - users % LANES, users):
                non_coherent[k, j] += share * variance[row, j]


@kernel
def add_up(
    first: int,
    stop: int,
    mean: Array,
    variance: Array,
    noise: Array,
    serving: Array,
    counted: Array,
    contaminating: Array,
    amplitude: Array,
    non_coherent: Array,
    output_noise: Array,
) -> None:
    """Add to each drop's `Output`, which starts at zero."""
    _, aps, users, slots = mean.shape
    scratch = np.zeros(aps), np.zeros((slots, slots + 1), np.complex128)
    for drop in range(first, stop):
        moments = mean[drop], variance[drop], noise[drop], serving[drop], counted[drop]
        out = amplitude[drop], non_coherent[drop], output_noise[drop]
        for k in range(users):
            _decode(k, *moments, contaminating[drop, k], scratch, out)

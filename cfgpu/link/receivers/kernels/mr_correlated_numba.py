"""Numba kernels for `mr_correlated`, with APs in the lanes. An item is a drop.

The estimator never leaves the cache. With F its factor, μ[j] = tr(F[k]ᴴ F[j]) on k's pilot.
"""

from typing import Any, NamedTuple

from cfgpu.backends.cpu import Array, for_usual_sizes, inlined, kernel, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add,
    add_overlap,
    add_product,
    complex_zeros,
    energy,
    get,
    put,
    scaled,
    zero,
)
from cfgpu.backends.kernels.rows_numba import transpose
from cfgpu.backends.kernels.simd_numba import LANES, load, splat, store, total, zeros
from cfgpu.link.fading.kernels.estimation_numba import Block, fill_block, make_block
from cfgpu.numerics.kernels.linalg_numba import as_rows, even, pack, tile, unpack


class Work(NamedTuple):
    """Scratch for LANES APs. Real quantities have one vector in each row."""

    los: Array  # (users, N) values
    triangles: Array  # (2 · users, entries) values: each user's B, and then each user's R
    weight: Array  # (users): what each link counts for in `sums`
    mean: Array  # (users, slots) values
    variance: Array  # (users · users)
    energies: Array  # (2 · users): tr B, and then tr C
    sums: Array  # the rows of the last three, weighted and added up over the APs so far


@for_usual_sizes
def _fill_triangles(antennas: int, work: Work, block: Block, knows_phase: bool) -> None:
    """The lower triangles, with B's doubled off the diagonal, so that tr(B R) is their overlap."""
    users, los, triangles = len(work.los), work.los, work.triangles
    for k in range(users):
        place, known, error = 0, splat(0, los), splat(0, los)
        for a in range(antennas):
            error += get(block.covariance, (k, a, a))[0] - get(block.estimated, (k, a, a))[0]
            for b in range(a + 1):
                estimated, whole = get(block.estimated, (k, a, b)), get(block.covariance, (k, a, b))
                if knows_phase:
                    direct = add_overlap(zero(los), get(los, (k, b)), get(los, (k, a)))
                    estimated, whole = add(estimated, direct), add(whole, direct)
                put(triangles, (k, place), scaled(estimated, splat(1 if a == b else 2, los)))
                put(triangles, (even(users) + k, place), whole)
                place += 1
            known += get(triangles, (k, place - 1))[0]
        store(work.energies, k, 0, known)
        store(work.energies, users + k, 0, error)


@for_usual_sizes
def _fill_variances(antennas: int, triangles: Array, users: int, variance: Array) -> None:
    for k in range(0, users, 2):
        for j in range(0, users, 2):
            corners = tile(triangles, k, even(users) + j, 0, antennas * (antennas + 1) // 2)
            for i in range(4):
                if k + (i >> 1) < users and j + (i & 1) < users:
                    store(variance, (k + (i >> 1)) * users + j + (i & 1), 0, corners[i][0])


@inlined
def _through_filter(work: Work, block: Block, k: int, j: int, pilot: int) -> Any:
    """(W ℓ[j])ᴴ F[k]ᴴ ℓ[j]: what k's filter makes of j's line of sight, if no phase is known."""
    los, response = work.los, zero(work.los)
    for a in range(los.shape[1]):
        white = matched = zero(los)
        for b in range(los.shape[1]):
            white = add_product(white, get(block.whitening, (pilot, a, b)), get(los, (j, b)))
            matched = add_overlap(matched, get(block.factor, (k, b, a)), get(los, (j, b)))
        response = add_overlap(response, white, matched)
    return response


@subroutine
def _fill_means(
    work: Work, block: Block, labels: Array, partners: Array, amplitude: Array, phase: Any
) -> None:
    """Fill in μ, and take from V the part of it that a line of sight gives."""
    (users, antennas, _), factor, (has_los, knows_phase) = work.los.shape, block.factor, phase
    for k in range(users):
        for slot in range(partners.shape[1]):
            j, mean, by_los = partners[k, slot], zero(factor), zero(factor)
            for a in range(antennas if labels[j] == labels[k] else 0):
                for b in range(antennas):
                    mean = add_overlap(mean, get(factor, (k, a, b)), get(factor, (j, a, b)))
                if knows_phase and j == k:
                    by_los = add_overlap(by_los, get(work.los, (k, a)), get(work.los, (k, a)))
            put(work.mean, (k, slot), add(mean, by_los))
            if has_los and not knows_phase and labels[j] == labels[k]:
                by_los = _through_filter(work, block, k, j, labels[k])
                by_los = scaled(by_los, splat(amplitude[j], factor))
            place = k * users + j
            store(work.variance, place, 0, load(work.variance, place, 0) - energy(by_los))


@subroutine
def _add_up(rows: Array, weight: Array, sums: Array, first: int) -> int:
    """Add the rows, which each user has as many of, to the sums from `first` on."""
    each = len(rows) // len(weight)
    for k in range(len(weight)):
        share = load(weight, k, 0)
        for row in range(k * each, (k + 1) * each):
            store(sums, first + row, 0, load(sums, first + row, 0) + share * load(rows, row, 0))
    return first + len(rows)


@subroutine
def _weigh(work: Work, serving: Array, first: int, is_summed: bool) -> None:
    weight, users = work.weight, len(work.weight)
    for k in range(users):
        store(weight, k, 0, splat(0, weight))  # for the lanes beyond the last AP
    transpose(serving[first : first + LANES], 1.0, weight)
    place = _add_up(work.energies[:users], weight, work.sums, 0)
    place = _add_up(work.energies[users:], weight, work.sums, place)
    if is_summed:
        place = _add_up(as_rows(work.mean), weight, work.sums, place)
        _add_up(work.variance, weight, work.sums, place)


@subroutine
def _empty_lanes(sums: Array, out: Array) -> None:
    for row in range(len(out)):
        out[row] = total(load(sums, row, 0))
        store(sums, row, 0, splat(0, sums))


@kernel
def moments(
    first: int,
    stop: int,
    covariance: Array,
    los: Array,
    knows_phase: bool,
    labels: Array,
    label_count: int,
    amplitude: Array,
    partners: Array,
    serving: Array,
    mean: Array,
    variance: Array,
    noise: Array,
    sums: Array,
) -> None:
    """Fill in the `Moments`, unless they are empty, and the sums over the serving APs.

    A drop's sums are those of tr B and tr C. If the moments are empty, those of μ and V follow.
    """
    (_, aps, users, antennas, _), block = covariance.shape, make_block(covariance, label_count)
    work = Work(
        complex_zeros((users, antennas), sums),
        complex_zeros((2 * even(users), antennas * (antennas + 1) // 2), sums),
        zeros((users, LANES), sums),
        complex_zeros((users, partners.shape[2]), sums),
        zeros((users * users, LANES), sums),
        zeros((2 * users, LANES), sums),
        zeros((sums.shape[1], LANES), sums),
    )
    phase = los.size > 0, knows_phase
    for drop in range(first, stop):
        for m in range(0, aps, LANES):
            fill_block(block, covariance[drop], m, labels[drop], amplitude[drop])
            if los.size:
                pack(los[drop], m, work.los)
            _fill_triangles(antennas, work, block, knows_phase)
            _fill_variances(antennas, work.triangles, users, work.variance)
            _fill_means(work, block, labels[drop], partners[drop], amplitude[drop], phase)
            _weigh(work, serving[drop], m, mean.size == 0)
            if mean.size:
                unpack(work.mean, mean[drop], m)
                transpose(work.variance, 1.0, variance[drop, m : m + LANES])
                transpose(work.energies, 1.0, noise[drop, m : m + LANES])
        _empty_lanes(work.sums, sums[drop])

"""Numba kernels for `mr`, in the notation of `rayleigh_numba`. With c = s t y and A = Σ_m c b[k],

    η[k] p[k] / SINR[k] = Σ_{j≠k} η[j] p[j] (Σ_m c b[j] / A)² + Σ_m c y load / (N A²)

The first sum is over k's pilot alone. `counted` is None for equal weights, which keeps LSFD out of
the code that a first run compiles.
"""

from typing import Any

from cfgpu.backends.cpu import Array, inlined, kernel, subroutine
from cfgpu.backends.kernels.rows_numba import (
    add_row,
    copy,
    dot,
    fill_row,
    padded,
    row_sum,
    transpose,
)
from cfgpu.backends.kernels.simd_numba import lanes, load, number_at, splat, store, total, zeros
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
from cfgpu.link.power.kernels.max_min_numba import make_solver, solve_drop
from cfgpu.numerics.kernels.real_numba import eliminate, multiply

# More rows of `Work.per_ap`. A name with `_D` holds the slopes of a loss in that quantity.
LOAD, _COUNTED_LOAD, _WEIGHT, _SCRATCH, _D_LOAD, _D_RECEIVED = range(FREE_ROW, FREE_ROW + 6)


@subroutine
def add_up_load(snr: Array, power: Array, out: Array, row: int) -> None:
    """out[row, m] = ρu Σ_j η[j] β[m, j] + 1."""
    for m in range(0, snr.shape[1], lanes(snr)):
        received = splat(1, snr)
        for j in range(len(power)):
            received += splat(power[j], snr) * load(snr, j, m)
        store(out, row, m, received)


@inlined
def _overlap(work: Work, k: int, j: int) -> float:
    return dot(work.combiner, k, work.snr, j) * work.per_user[PER_AMPLITUDE, k]


@subroutine
def _cost(work: Work, k: int, group: int, power: Array, antennas: float) -> float:
    """The right side of the equation above."""
    scale = work.per_user[PER_AMPLITUDE, k]
    cost = dot(work.energy, k, work.per_ap, LOAD) * scale * scale / antennas
    for i in range(work.sizes[group]):
        j = work.members[group, i]
        if j != k:
            overlap = _overlap(work, k, j)
            cost += power[j] * work.per_user[PILOT_POWER, j] * overlap * overlap
    return cost


@subroutine
def group_sinr(work: Work, group: int, power: Array, antennas: float, sinr: Array) -> None:
    """Fill in the SINRs of one group's users."""
    for i in range(work.sizes[group]):
        k, heard = work.members[group, i], work.per_user[PER_AMPLITUDE, work.members[group, i]] > 0
        sent = power[k] * work.per_user[PILOT_POWER, k]
        sinr[k] = sent / _cost(work, k, group, power, antennas) if heard else 0


@subroutine
def _transmit(work: Work, power: Array, used: Array) -> None:
    """Silence the users whom no AP hears, and add up the load."""
    for k in range(len(power)):
        used[k] = power[k] if work.per_user[PER_AMPLITUDE, k] > 0 else 0
    add_up_load(work.snr, used, work.per_ap, LOAD)


@subroutine
def _cancel(
    work: Work, k: int, others: Array, counted: Array, antennas: float, system: Array
) -> None:
    """Solve Woodbury's system of `mr_lsfd`, into the last of its columns."""
    snr, per_ap, size = work.snr, work.per_ap, len(others)
    for a in range(size):
        i = others[a]
        sent = splat(antennas * counted[i] * work.per_user[PILOT_POWER, i], snr)
        for m in range(0, snr.shape[1], lanes(snr)):
            share = sent * load(snr, i, m) / load(per_ap, _COUNTED_LOAD, m)
            store(per_ap, _SCRATCH, m, served(work, k, m, share * load(per_ap, PER_RECEIVED, m)))
        for b in range(size + 1):
            system[a, b] = dot(per_ap, _SCRATCH, snr, others[b] if b < size else k) + (a == b)
    eliminate(system, size)


@subroutine
def _decode(work: Work, k: int, group: int, counted: Array, antennas: float, system: Array) -> None:
    """Give k the y of LSFD, scaled so that A stays. `receive` has run for its group."""
    snr, per_ap, size = work.snr, work.per_ap, work.sizes[group] - 1
    if len(counted) > 1:
        add_up_load(snr, counted[k], per_ap, _COUNTED_LOAD)
    members, place = work.members[group], 0
    while members[place] != k:
        place += 1
    members[place], members[size] = members[size], k  # for now, the others come first
    _cancel(work, k, members[:size], counted[min(k, len(counted) - 1)], antennas, system)
    amplitude = splat(0, snr)
    for m in range(0, snr.shape[1], lanes(snr)):
        rest = own = load(snr, k, m)
        for a in range(size):
            rest = rest - number_at(system, a, size) * load(snr, members[a], m)
        weight = rest / load(per_ap, _COUNTED_LOAD, m)
        store(per_ap, _WEIGHT, m, weight)
        amplitude += served(work, k, m, own * load(per_ap, PER_RECEIVED, m)) * weight
    members[size], members[place] = members[place], k
    ratio = total(amplitude) * work.per_user[PER_AMPLITUDE, k]
    scale = splat(1 / ratio if ratio > 0 else 0, snr)
    for m in range(0, snr.shape[1], lanes(snr)):
        weight = scale * load(per_ap, _WEIGHT, m)
        combiner = served(work, k, m, weight * load(per_ap, PER_RECEIVED, m))
        store(per_ap, _WEIGHT, m, weight)
        store(work.combiner, k, m, combiner)
        store(work.energy, k, m, combiner * weight)


@subroutine
def _decode_all(work: Work, counted: Array, constants: Any, system: Array) -> None:
    add_up_load(work.snr, counted[0], work.per_ap, _COUNTED_LOAD)
    for group in range(len(work.sizes)):
        receive(work, group, constants)
        for i in range(work.sizes[group]):
            _decode(work, work.members[group, i], group, counted, constants.antennas, system)


@subroutine
def _couple(work: Work, links: Any, drop: int, by_ap: Array, products: Array, noise: Array) -> None:
    """Fill in F, padded, and u. `by_ap` is scratch."""
    labels, per_user = links.labels[drop], work.per_user
    per_antenna = noise.dtype.type(1 / links.constants.antennas)
    transpose(work.snr, 1.0, by_ap)
    multiply(work.energy, by_ap, links.gain.shape[1], products)
    for k in range(len(labels)):
        scale, group = per_user[PER_AMPLITUDE, k], labels[k]
        per_pilot = noise.dtype.type(1) / per_user[PILOT_POWER, k] if scale > 0 else scale
        per_energy = scale * per_pilot * per_antenna
        noise[k] = row_sum(work.energy, k) * scale * per_energy
        for j in range(0, products.shape[1], lanes(noise)):
            store(
                products,
                k,
                j,
                load(products, k, j) * splat(scale, noise) * splat(per_energy, noise),
            )
        for i in range(work.sizes[group]):
            j = work.members[group, i]
            if j != k:
                overlap = _overlap(work, k, j)
                products[k, j] += per_user[PILOT_POWER, j] * per_pilot * overlap * overlap
    for j in range(len(labels)):
        for k in range(len(labels) if per_user[PER_AMPLITUDE, j] == 0 else 0):
            products[k, j] = 0


@kernel
def coupling(
    first: int, stop: int, links: Any, counted: Any, matrix: Array, noise: Array, totals: Array
) -> None:
    """Fill in each drop's F, u and `Totals`."""
    work = make_work(links)
    by_ap = zeros((work.snr.shape[1], padded(noise.shape[1], noise)), noise)
    products = zeros((len(work.snr), by_ap.shape[1]), noise)
    for drop in range(first, stop):
        estimate(work, links, drop)
        write_totals(work, totals, drop)
        if counted is not None:  # `products` is free until the next step
            _decode_all(work, counted[drop], links.constants, products)
        _couple(work, links, drop, by_ap, products, noise[drop])
        copy(products, matrix[drop])


@kernel
def at_max_min(
    first: int, stop: int, links: Any, tolerance: float, power: Array, sinr: Array, totals: Array
) -> None:
    """Fill in each drop's max-min powers, SINRs and `Totals`. F never leaves the cache."""
    work, solver, noise = make_work(links), make_solver(power), zeros(power.shape[1:], power)
    by_ap = zeros((work.snr.shape[1], solver.matrix.shape[1]), power)
    products = zeros(solver.matrix.shape, power)
    for drop in range(first, stop):
        estimate(work, links, drop)
        write_totals(work, totals, drop)
        _couple(work, links, drop, by_ap, products, noise)
        solve_drop(solver, products, noise, tolerance, power[drop], sinr[drop])


@kernel
def at_power(
    first: int,
    stop: int,
    links: Any,
    counted: Any,
    power: Array,
    used: Array,
    sinr: Array,
    totals: Array,
) -> None:
    """Fill in each drop's SINRs and `Totals`, and the powers with unheard users' set to zero."""
    work, system = make_work(links), zeros((power.shape[1], power.shape[1]), power)
    for drop in range(first, stop):
        estimate(work, links, drop)
        write_totals(work, totals, drop)
        if counted is not None:
            _decode_all(work, counted[drop], links.constants, system)
        _transmit(work, power[drop], used[drop])
        for group in range(links.label_count):
            group_sinr(work, group, used[drop], links.constants.antennas, sinr[drop])


@subroutine
def _user_backwards(
    work: Work,
    k: int,
    group: int,
    power: Array,
    slope: float,
    antennas: float,
    has_lsfd: bool,
    out: Any,
) -> None:
    """Add what k's SINR gives to the slopes. The best weights are flat, so theirs is zero."""
    (d_snr, d_served, d_power, d_pilot_power), snr, per_ap = out, work.snr, work.per_ap
    scale, pilot_power = work.per_user[PER_AMPLITUDE, k], work.per_user[PILOT_POWER]
    cost = _cost(work, k, group, power, antennas)
    d_power[k] += slope * pilot_power[k] / cost
    d_pilot_power[k] += slope * power[k] / cost
    d_log = slope * power[k] * pilot_power[k] / cost  # the slope in log SINR
    # The scratch row adds up the slope in c, through A and the overlaps.
    fill_row(per_ap, _SCRATCH, 0)
    for i in range(work.sizes[group]):
        j, d_overlap = work.members[group, i], 2 * d_log * scale
        if j != k:
            overlap = _overlap(work, k, j)
            d_power[j] -= d_log * overlap * overlap / cost * pilot_power[j]
            d_pilot_power[j] -= d_log * overlap * overlap / cost * power[j]
            d_overlap *= -power[j] * pilot_power[j] * overlap / cost
        add_row(per_ap, _SCRATCH, d_overlap, snr, j)
        add_row(d_snr, j, d_overlap, work.combiner, k)
    d_energy = splat(-d_log * (scale / cost) * (scale / antennas), snr)
    for m in range(0, snr.shape[1], lanes(snr)):
        own, t, combiner = load(snr, k, m), load(per_ap, PER_RECEIVED, m), load(work.combiner, k, m)
        weight = load(per_ap, _WEIGHT, m) if has_lsfd else own
        coherent, non_coherent = (
            load(per_ap, _SCRATCH, m),
            d_energy * weight * load(per_ap, LOAD, m),
        )
        d_own = served(work, k, m, coherent + non_coherent + non_coherent) * t
        d_own = splat(0, snr) if has_lsfd else d_own  # through t y
        d_received = (non_coherent * combiner - d_own * own) * t
        store(d_served, k, m, t * weight * (coherent + non_coherent))
        store(d_snr, k, m, load(d_snr, k, m) + d_own)
        store(per_ap, _D_LOAD, m, load(per_ap, _D_LOAD, m) + d_energy * load(work.energy, k, m))
        store(per_ap, _D_RECEIVED, m, load(per_ap, _D_RECEIVED, m) + d_received)


@subroutine
def _drop_backwards(
    work: Work, constants: Any, power: Array, slope: Array, has_lsfd: bool, system: Array, out: Any
) -> None:
    """`power` has one row."""
    (d_snr, d_served, d_power, d_pilot_power), per_ap, users = out, work.per_ap, len(slope)
    add_up_load(work.snr, power[0], per_ap, _COUNTED_LOAD)
    fill_row(per_ap, _D_LOAD, 0)
    for k in range(users):
        d_power[k] = d_pilot_power[k] = 0
        fill_row(d_snr, k, 0)
        fill_row(d_served, k, 0)
    for group in range(len(work.sizes)):
        receive(work, group, constants)
        fill_row(per_ap, _D_RECEIVED, 0)
        for k in work.members[group, : work.sizes[group]]:
            if work.per_user[PER_AMPLITUDE, k] > 0:
                if has_lsfd:
                    _decode(work, k, group, power, constants.antennas, system)
                _user_backwards(
                    work, k, group, power[0], slope[k], constants.antennas, has_lsfd, out
                )
        for j in work.members[group, : work.sizes[group]]:
            add_row(d_snr, j, work.per_user[PILOT_POWER, j], per_ap, _D_RECEIVED)
            d_pilot_power[j] += dot(work.snr, j, per_ap, _D_RECEIVED)
    for j in range(users):
        add_row(d_snr, j, power[0, j], per_ap, _D_LOAD)
        d_power[j] += dot(work.snr, j, per_ap, _D_LOAD)
        d_power[j] *= work.per_user[PER_AMPLITUDE, j] > 0


@kernel
def backwards(
    first: int,
    stop: int,
    links: Any,
    power: Array,
    has_lsfd: bool,
    slope: Array,
    d_gain: Array,
    d_pilot_power: Array,
    d_serving: Array,
    d_power: Array,
) -> None:
    """Fill in the gradients of Σ slope · SINR. Those in the gains and the mask may be empty."""
    work, constants, users = make_work(links), links.constants, power.shape[1]
    d_snr, d_served = zeros(work.snr.shape, power), zeros(work.snr.shape, power)
    used, system = zeros((1, users), power), zeros((users, users), power)
    for drop in range(first, stop):
        estimate(work, links, drop)
        _transmit(work, power[drop], used[0])
        out = d_snr, d_served, d_power[drop], d_pilot_power[drop]
        _drop_backwards(work, constants, used, slope[drop], has_lsfd, system, out)
        if d_gain.size:
            transpose(d_snr, constants.data_snr, d_gain[drop])
        if d_serving.size:
            transpose(d_served, 1.0, d_serving[drop])

"""Triton kernels for `duality`, in float64. A step is one launch of each.

A drop's state is too large for the registers, so it is in memory: one copy to read, one to write
for the next step. Its rows are `per_user` (the uplink powers, the downlink powers and the left
vector), `per_ap` (the price, its last step and its pace) and `bounds` (low and high).
"""

import triton
import triton.language as tl

from cfgpu.backends.kernels.common_triton import (
    INFINITY,
    inverse_where,
    kernel,
    program,
    tile_inverse,
)
from cfgpu.link.power.kernels import duality_numba

_INVERSE_STEPS = tl.constexpr(duality_numba.INVERSE_STEPS)
_SHIFT, _LEAST_PACE = tl.constexpr(duality_numba.SHIFT), tl.constexpr(duality_numba.LEAST_PACE)
_SLOWER, _FASTER = tl.constexpr(duality_numba.SLOWER), tl.constexpr(duality_numba.FASTER)
_MOST_FACTOR = tl.constexpr(duality_numba.MOST_FACTOR)
_LEAST_PRICE = tl.constexpr(duality_numba.LEAST_PRICE)
_USERS_AT_ONCE = tl.constexpr(8)


@triton.jit
def _exact(value: tl.constexpr) -> tl.tensor:
    """A constant in float64. Triton would round a literal to float32."""
    return tl.full((), value, tl.float64)


@triton.jit
def _is_open(bounds: tl.tensor, drop: tl.tensor, slack: tl.tensor) -> tl.tensor:
    return tl.load(bounds + 2 * drop + 1) > tl.load(bounds + 2 * drop) * slack


@kernel
def improve_beam(
    wanted: tl.tensor,
    leak: tl.tensor,
    victim: tl.tensor,
    variance: tl.tensor,
    per_user: tl.tensor,
    per_ap: tl.tensor,
    bounds: tl.tensor,
    beams: tl.tensor,
    new_beams: tl.tensor,
    inverses: tl.tensor,
    columns: tl.tensor,
    users: tl.int32,
    aps: tl.int32,
    leaks: tl.int32,
    variances: tl.int32,
    slack: tl.float64,
    APS: tl.constexpr,
    LEAKS: tl.constexpr,
) -> None:
    """One user's new beam, and a column of its interference at each user, signal and gain."""
    beam_number, m, a = program(), tl.arange(0, APS), tl.arange(0, LEAKS)
    drop, k, is_ap = beam_number // users, beam_number % users, m < aps
    if _is_open(bounds, drop, slack):
        uplink = per_user + 3 * drop * users
        spread = variance + ((drop * aps + m[None, :]) * variances + k % variances) * users
        received = tl.load(per_ap + 3 * drop * aps + m, is_ap, 1.0)
        first = 0
        while first < users:
            j = first + tl.arange(0, _USERS_AT_ONCE)[:, None]
            tile = tl.load(spread + j, (j < users) & is_ap[None, :], 0.0)
            received += tl.sum(tile * tl.load(uplink + j, j < users, 0.0), 0)
            first += _USERS_AT_ONCE
        inverse, row = 1 / received, beam_number * aps + m
        own, victims = (
            tl.load(wanted + row, is_ap, 0.0),
            tl.load(victim + beam_number * leaks + a, a < leaks, 0),
        )
        place = leak + (beam_number * leaks + a[:, None]) * aps + m[None, :]
        leaked = tl.load(place, (a[:, None] < leaks) & is_ap[None, :], 0.0)
        loud = leaked * tl.sqrt(tl.load(uplink + victims))[:, None]
        scaled = loud * tl.where(tl.load(beams + row, is_ap, 0.0) > 0, inverse, 0.0)[None, :]
        gram = (a[:, None] == a[None, :]).to(tl.float64)
        b = 0
        while b < leaks:
            other = tl.sum(tl.where(a[:, None] == b, loud, 0.0), 0)
            gram += tl.where(a[None, :] == b, tl.sum(scaled * other[None, :], 1)[:, None], 0.0)
            b += 1
        cancelled = tl.sum(tile_inverse(gram, leaks) * tl.sum(scaled * own[None, :], 1)[None, :], 1)
        rest = tl.maximum(own - tl.sum(cancelled[:, None] * loud, 0), 0.0)
        beam = rest * inverse
        gain, norm = (
            tl.sum(beam * rest) + tl.sum(cancelled * cancelled),
            tl.sqrt(tl.sum(beam * beam)),
        )
        beam *= inverse_where(norm, norm > 0)
        tl.store(new_beams + row, beam, is_ap)
        tl.store(inverses + row, inverse, is_ap)

        column, coherent = columns + beam_number * (users + 2), tl.sum(leaked * beam[None, :], 1)
        first = 0
        while first < users:
            j = first + tl.arange(0, _USERS_AT_ONCE)[:, None]
            tile = tl.load(spread + j, (j < users) & is_ap[None, :], 0.0)
            by_leaks = tl.where(j == victims[None, :], (coherent * coherent)[None, :], 0.0)
            entries = tl.sum(tile * (beam * beam)[None, :], 1) + tl.sum(by_leaks, 1)
            tl.store(column + j, entries[:, None], j < users)
            first += _USERS_AT_ONCE
        tl.store(column + users, tl.sum(beam * own))
        tl.store(column + users + 1, gain)


@triton.jit
def _normalised(values: tl.tensor, weights: tl.tensor) -> tl.tensor:
    return values / tl.sum(values * weights)


@triton.jit
def _balanced(
    matrix: tl.tensor, cost: tl.tensor, power: tl.tensor, left: tl.tensor, users: tl.tensor
) -> tl.tuple:
    k = tl.arange(0, power.shape[0])
    ratio = tl.sum(matrix * power[None, :], 1) * inverse_where(power, power > 0)
    shifted = tl.where(k[:, None] == k[None, :], _exact(_SHIFT) * tl.max(ratio), 0.0) - matrix
    inverse = tile_inverse(shifted, users)
    for _ in range(_INVERSE_STEPS):
        power = _normalised(tl.sum(inverse * power[None, :], 1), cost)
        left = _normalised(tl.sum(inverse * left[:, None], 0), power)
    return power, left


@triton.jit
def _new_prices(
    used: tl.tensor, slope: tl.tensor, state: tl.tensor, new_state: tl.tensor, aps: tl.tensor
) -> None:
    m = tl.arange(0, used.shape[0])
    price, last = tl.load(state + m, m < aps, 0.0), tl.load(state + aps + m, m < aps, 0.0)
    step = tl.where(slope > 0, (tl.sqrt(used) - 1) * used * inverse_where(slope, slope > 0), -price)
    pace = tl.load(state + 2 * aps + m, m < aps, 0.0)
    pace *= tl.where(step * last < 0, _exact(_SLOWER), _exact(_FASTER))
    pace = tl.minimum(tl.maximum(pace, _exact(_LEAST_PACE)), 1.0)
    moved = tl.minimum(tl.maximum(price + pace * step, price / _MOST_FACTOR), price * _MOST_FACTOR)
    price = tl.where(m < aps, tl.maximum(moved, _exact(_LEAST_PRICE)), 0.0)
    tl.store(new_state + m, price / tl.sum(price), m < aps)
    tl.store(new_state + aps + m, step, m < aps)
    tl.store(new_state + 2 * aps + m, pace, m < aps)


@kernel
def balance(
    beams: tl.tensor,
    inverses: tl.tensor,
    columns: tl.tensor,
    per_user: tl.tensor,
    per_ap: tl.tensor,
    bounds: tl.tensor,
    new_per_user: tl.tensor,
    new_per_ap: tl.tensor,
    new_bounds: tl.tensor,
    amplitude: tl.tensor,
    weights: tl.tensor,
    users: tl.int32,
    aps: tl.int32,
    slack: tl.float64,
    USERS: tl.constexpr,
    APS: tl.constexpr,
) -> None:
    """The rest of a drop's step. It writes the amplitudes and weights if they are its best yet."""
    drop, k, m = program(), tl.arange(0, USERS), tl.arange(0, APS)
    low, high, real = tl.load(bounds + 2 * drop), tl.load(bounds + 2 * drop + 1), k < users
    if _is_open(bounds, drop, slack):
        state, column = 3 * drop * users + k, columns + (drop * users + k) * (users + 2)
        power, left = (
            tl.load(per_user + users + state, real, 0.0),
            tl.load(per_user + 2 * users + state, real, 0.0),
        )
        heard, own = power > 0, tl.load(column + users, real, 0.0)
        ceiling = tl.load(per_user + state, real, 0.0) * tl.load(column + users + 1, real, 0.0)
        high = tl.minimum(high, tl.max(ceiling))
        price, cost = tl.load(per_ap + 3 * drop * aps + m, m < aps, 0.0), tl.zeros_like(power)
        row, j = drop * users * aps + m, 0
        while j < users:
            beam = tl.load(beams + row + j * aps, m < aps, 0.0)
            cost = tl.where(k == j, tl.sum(beam * beam * price), cost)
            j += 1
        per_signal = inverse_where(own * own, heard)
        coupling = tl.load(column[None, :] + k[:, None], real[:, None] & real[None, :], 0.0)
        power, left = _balanced(
            (coupling + cost[None, :]) * per_signal[:, None], cost, power, left, users
        )
        tl.store(new_per_user + state, _normalised(left * per_signal, heard.to(tl.float64)), real)
        tl.store(new_per_user + users + state, power, real)
        tl.store(new_per_user + 2 * users + state, left, real)

        used, slope, j = tl.zeros_like(price), tl.zeros_like(price), 0
        while j < users:
            beam = tl.load(beams + row + j * aps, m < aps, 0.0)
            spent = tl.sum(tl.where(k == j, power, 0.0)) * beam * beam
            used, slope = (
                used + spent,
                slope + spent * tl.load(inverses + row + j * aps, m < aps, 0.0),
            )
            j += 1
        busiest = tl.max(used)
        coupling = tl.load(column[None, :] + k[:, None], real[:, None] & real[None, :], 0.0)
        sinr = own * own * power / (tl.sum(coupling * power[None, :], 1) + busiest)
        least = tl.min(tl.where(heard, sinr, INFINITY))
        if least > low:
            low, j = least, 0
            tl.store(weights + drop * users + k, left * power, real)
            while j < users:
                scale = tl.sqrt(tl.sum(tl.where(k == j, power, 0.0)) / busiest)
                tl.store(
                    amplitude + row + j * aps,
                    scale * tl.load(beams + row + j * aps, m < aps),
                    m < aps,
                )
                j += 1
        _new_prices(used, slope, per_ap + 3 * drop * aps, new_per_ap + 3 * drop * aps, aps)
    tl.store(new_bounds + 2 * drop, low)
    tl.store(new_bounds + 2 * drop + 1, high)

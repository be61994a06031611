"""Triton kernels for `mr_groups`."""

from typing import NamedTuple

import triton
import triton.language as tl

from cfgpu.backends.kernels.common_triton import inverse_where, kernel, program


class Powers(NamedTuple):
    """The addresses of one drop's data powers, its pilot powers, and its APs' loads."""

    data: tl.tensor
    pilot: tl.tensor
    load: tl.tensor


@triton.jit
def sent_by(powers: Powers, user: tl.tensor, real: tl.tensor) -> tl.tensor:
    """The product of a user's data power η and its pilot power p."""
    return tl.load(powers.data + user, real, 0.0) * tl.load(powers.pilot + user, real, 0.0)


@kernel
def pair_sinrs(
    gain: tl.tensor,
    power: tl.tensor,
    pilot_power: tl.tensor,
    load: tl.tensor,
    out: tl.tensor,
    aps: tl.int32,
    users: tl.int32,
    data_snr: tl.float32,
    pilot_boost: tl.float32,
    antennas: tl.float32,
    audible_floor: tl.float32,
    TILE: tl.constexpr,
) -> None:
    """out[drop, k, j] = k's SINR on a pilot with j, or alone on the diagonal, for one tile."""
    side = tl.cdiv(users, TILE)
    drop, tile = program() // (side * side), tl.program_id(0) % (side * side)
    k = tile // side * TILE + tl.arange(0, TILE)[:, None]
    j = tile % side * TILE + tl.arange(0, TILE)[None, :]
    powers = Powers(power + drop * users, pilot_power + drop * users, load + drop * aps)
    own_pilot = tl.load(powers.pilot + k, k < users, 0.0)
    other_pilot = tl.where(k == j, 0.0, tl.load(powers.pilot + j, j < users, 0.0))
    total = tl.zeros((TILE, TILE), tl.float32)
    noncoherent, coherent = total, total
    gain += drop * aps * users
    m = 0
    while m < aps:
        own = data_snr * tl.load(gain + m * users + k, k < users, 0.0)
        other = data_snr * tl.load(gain + m * users + j, j < users, 0.0)
        quality = own / (own_pilot * own + 1 / pilot_boost + other_pilot * other)
        total += quality * own
        noncoherent += quality * (own * tl.load(powers.load + m))
        coherent += quality * other
        m += 1
    heard = total * own_pilot > audible_floor
    per_total = inverse_where(total, heard)
    coherent *= per_total
    cost = noncoherent * per_total * per_total / antennas
    cost += tl.where(k == j, 0.0, sent_by(powers, j, j < users)) * coherent * coherent
    sinr = sent_by(powers, k, k < users) * inverse_where(cost, heard)
    tl.store(out + drop * users * users + k * users + j, sinr, (k < users) & (j < users))

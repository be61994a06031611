"""The Numba kernel for `rates.uplink_power`, in float64."""

import math

from cfgpu.backends.cpu import Array, kernel, subroutine
from cfgpu.backends.kernels.math_numba import TINY
from cfgpu.backends.kernels.rows_numba import copy, in_blocks, padded, transpose
from cfgpu.backends.kernels.simd_numba import zeros
from cfgpu.numerics.kernels.real_numba import add_rows

STEPS_PER_CHECK, MOST_CHECKS, RELATIVE_TOLERANCE = 20, 50, 1e-7
_POWER, _RECEIVED, _SINR, _WORTH, _HARM, _COST = range(6)


@subroutine
def _find_slopes(transposed: Array, noise: Array, is_log: bool, table: Array) -> None:
    add_rows(transposed, table, _POWER, _RECEIVED)
    for k in range(len(noise)):
        interference = table[_RECEIVED, k] + noise[k] if noise[k] > 0 else 1.0
        table[_RECEIVED, k], table[_SINR, k] = interference, table[_POWER, k] / interference
        table[_WORTH, k] = table[_SINR, k] / (1 + table[_SINR, k])
    for k in range(len(noise) if is_log else 0):
        sinr = table[_SINR, k]
        table[_WORTH, k] = table[_WORTH, k] / math.log1p(sinr) if sinr > TINY else 0.0
    for k in range(len(noise)):
        table[_HARM, k] = table[_WORTH, k] / table[_RECEIVED, k]


@subroutine
def _value(noise: Array, is_log: bool, table: Array) -> float:
    value, heard = 0.0, 0
    for k in range(len(noise)):
        if noise[k] > 0:
            nats = math.log1p(table[_SINR, k])
            value, heard = value + (math.log(max(nats, TINY)) if is_log else nats), heard + 1
    return math.exp(value / max(heard, 1)) if is_log else value


@kernel
def ascend(
    first: int, stop: int, coupling: Array, noise: Array, is_log: bool, power: Array
) -> None:
    """Improve `power` in place."""
    users = noise.shape[1]
    shape = in_blocks(users), padded(users, noise)
    matrix, transposed, table = (
        zeros(shape, noise),
        zeros(shape, noise),
        zeros((6, shape[1]), noise),
    )
    for drop in range(first, stop):
        copy(coupling[drop], matrix)
        transpose(coupling[drop], 1.0, transposed)
        copy(power[drop : drop + 1], table)
        _find_slopes(transposed, noise[drop], is_log, table)
        value = _value(noise[drop], is_log, table)
        for _ in range(MOST_CHECKS):
            for _ in range(STEPS_PER_CHECK):
                add_rows(matrix, table, _HARM, _COST)
                for k in range(users):
                    worth = table[_WORTH, k]
                    table[_POWER, k] = worth / max(table[_COST, k], worth) if worth > TINY else 0.0
                _find_slopes(transposed, noise[drop], is_log, table)
            before, value = value, _value(noise[drop], is_log, table)
            if not abs(value - before) > RELATIVE_TOLERANCE * before:
                break
        copy(table, power[drop : drop + 1])

"""Triton kernels for `max_min`, one program to a drop.

A matrix is a tuple of TILES × TILES square tiles in registers, and is inverted by blocks, which
takes a fifth of the instructions of one large tile. A vector has a row for each tile.
"""

import triton
import triton.language as tl

from cfgpu.backends.kernels.common_triton import INFINITY, kernel, product, program, tile_inverse
from cfgpu.link.power.kernels import max_min_numba

_POWER_STEPS = tl.constexpr(max_min_numba.POWER_STEPS)
_INVERSE_STEPS = tl.constexpr(max_min_numba.INVERSE_STEPS)
_MOST_ROUNDS = tl.constexpr(max_min_numba.MOST_ROUNDS)
# Just above float32's least normal number. Triton would take one below it for a float64.
_TINY = tl.constexpr(1.2e-38)


@triton.jit
def _tiles(
    matrix: tl.tensor, scale: tl.tensor, shift: tl.tensor, TILE: tl.constexpr, TILES: tl.constexpr
) -> tl.tuple:
    """scale · F + shift · I. F is read again each time, to leave the registers to its inverse."""
    i, j = tl.arange(0, TILE)[:, None], tl.arange(0, TILE)[None, :]
    corner = matrix + i * (TILE * TILES) + j
    tiles: tl.tuple = ()
    for t in tl.static_range(TILES * TILES):
        tile = scale * tl.load(corner + (t // TILES * TILE * TILES + t % TILES) * TILE)
        tiles += (tl.where(i == j, tile + shift, tile) if t // TILES == t % TILES else tile,)
    return tiles


@triton.jit
def _times(tiles: tl.tuple, vector: tl.tensor, TILES: tl.constexpr) -> tl.tensor:
    row, result = tl.arange(0, vector.shape[0])[:, None], tl.zeros_like(vector)
    for i in tl.static_range(TILES):
        terms = tl.zeros_like(tiles[0])
        for j in tl.static_range(TILES):
            terms += tiles[i * TILES + j] * tl.sum(tl.where(row == j, vector, 0.0), 0)[None, :]
        result = tl.where(row == i, tl.sum(terms, 1)[None, :], result)
    return result


@triton.jit
def _inverse(
    tiles: tl.tuple, users: tl.tensor, TILE: tl.constexpr, TILES: tl.constexpr
) -> tl.tuple:
    """The same elimination, with tiles in the place of numbers."""
    for p in tl.static_range(TILES):
        pivot = tile_inverse(tiles[p * TILES + p], tl.minimum(TILE, users - p * TILE))
        row: tl.tuple = ()
        for j in tl.static_range(TILES):
            if j == p:
                row += (pivot,)
            else:
                row += (product(pivot, tiles[p * TILES + j], tl.zeros_like(pivot)),)
        eliminated: tl.tuple = ()
        for t in tl.static_range(TILES * TILES):
            if t // TILES == p:
                eliminated += (row[t % TILES],)
            else:
                factor = -tiles[t // TILES * TILES + p]
                rest = tl.zeros_like(pivot) if t % TILES == p else tiles[t]
                eliminated += (product(factor, row[t % TILES], rest),)
        tiles = eliminated
    return tiles


@triton.jit
def _bracket(
    tiles: tl.tuple, noise: tl.tensor, power: tl.tensor, real: tl.tensor, TILES: tl.constexpr
) -> tl.tuple:
    """The powers scaled to a maximum of 1, (Fη + u)/η, and its least and greatest."""
    power = tl.maximum(power / tl.max(tl.where(real, power, 0.0)), _TINY)
    ratio = (_times(tiles, power, TILES) + noise) / power
    low = tl.min(tl.where(real, ratio, INFINITY))
    return power, ratio, low, tl.max(tl.where(real, ratio, 0.0))


@kernel
def solve(
    matrices: tl.tensor,
    noises: tl.tensor,
    powers: tl.tensor,
    sinrs: tl.tensor,
    users: tl.int32,
    slack: tl.float32,
    TILE: tl.constexpr,
    TILES: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Fill in a drop's powers and SINRs. F is padded to whole tiles, and ROWS is TILES padded."""
    drop, k = program(), TILE * tl.arange(0, ROWS)[:, None] + tl.arange(0, TILE)[None, :]
    matrix, real = matrices + drop * (TILE * TILES * TILE * TILES), k < users
    noise = tl.load(noises + drop * users + k, real, 0.0)
    diagonal = tl.load(matrix + k * (TILE * TILES + 1), real, 0.0)
    # In units of a lower bound on λ, so that the pivots' products stay in range.
    heard, unit = noise > 0, tl.maximum(tl.max(noise + diagonal), 1e-6)
    least_noise = tl.min(tl.where(heard, noise, 1.0))
    noise = tl.where(heard, noise, least_noise / 2) / unit

    tiles = _tiles(matrix, 1 / unit, 0.0, TILE, TILES)
    power = tl.full((ROWS, TILE), 1.0, tl.float32)
    for _ in range(_POWER_STEPS):
        power = _times(tiles, power, TILES) + noise
        power = power / tl.max(power)
    power, ratio, low, high = _bracket(tiles, noise, power, real, TILES)
    rounds = 0
    while (high > low * slack) & (rounds < _MOST_ROUNDS):
        shifted = _tiles(matrix, -1 / unit, high * slack, TILE, TILES)
        inverse = _inverse(shifted, users, TILE, TILES)
        from_noise = _times(inverse, noise, TILES)
        for _ in range(_INVERSE_STEPS):
            direction = tl.maximum(_times(inverse, power, TILES), _TINY)
            reach = tl.min(tl.where(real, (1 - from_noise) / direction, INFINITY))
            power = tl.where(real, from_noise + tl.maximum(reach, 0.0) * direction, 1.0)
        again = _tiles(matrix, 1 / unit, 0.0, TILE, TILES)
        power, ratio, low, high = _bracket(again, noise, power, real, TILES)
        rounds += 1
    tl.store(powers + drop * users + k, tl.where(heard, power, 0.0), real)
    tl.store(sinrs + drop * users + k, tl.where(heard, 1 / (unit * ratio), 0.0), real)

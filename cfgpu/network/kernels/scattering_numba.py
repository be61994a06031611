"""Numba kernels for `scattering`. The inner loops run over LINKS links at once."""

from typing import Any

from cfgpu.backends.cpu import Array, inlined, kernel, subroutine
from cfgpu.backends.kernels.simd_numba import (
    LANES,
    load,
    splat,
    square_root,
    store,
    where_less,
    zeros,
)
from cfgpu.numerics.kernels.real_numba import multiply

LINKS = 24


@inlined
def _harmonics(cos: Any, sin: Any, odd_is_sine: bool, out: Array, i: int) -> None:
    """out[parity, half] = the wave of order 2 · half + parity, by the angle-addition formulas."""
    real, imaginary = splat(1, out), splat(0, out)
    for order in range(2 * out.shape[1]):
        store(out[order & 1], order >> 1, i, imaginary if odd_is_sine and order & 1 else real)
        real, imaginary = real * cos - imaginary * sin, imaginary * cos + real * sin


@subroutine
def _waves(offsets: Array, height: float, in_azimuth: Array, in_elevation: Array) -> None:
    nothing, one, up = splat(0, offsets), splat(1, offsets), splat(height, offsets)
    for i in range(0, LINKS, LANES):
        east, north = load(offsets, 0, i), load(offsets, 1, i)
        squared = east * east + north * north
        ground, direct = square_root(squared), square_root(squared + up * up)
        per_ground = where_less(nothing, ground, one / ground, nothing)
        cos = where_less(nothing, ground, east * per_ground, one)
        _harmonics(cos, north * per_ground, True, in_azimuth, i)
        _harmonics(ground / direct, up / direct, False, in_elevation, i)


@subroutine
def _sum_over_azimuth(by_order: Array, in_azimuth: Array, out: Array) -> None:
    """out[lag] = Σ_u by_order[lag, u] · in_azimuth[u], with `by_order`'s first two axes joined."""
    for lag in range(len(out)):
        for i in range(0, LINKS, LANES):
            sums = splat(0, out)
            for u in range(len(in_azimuth)):
                sums += load(by_order, lag * len(in_azimuth) + u, i) * load(in_azimuth, u, i)
            store(out, lag, i, sums)


@subroutine
def _write(parts: Array, scale: Array, out: Array) -> None:
    antennas = out.shape[1]
    for i in range(len(out)):
        for lag in range(antennas):
            real, imaginary = (parts[0, lag - 1, i], parts[1, lag - 1, i]) if lag else (1.0, 0.0)
            entry = complex(scale[i] * real, scale[i] * imaginary)
            for a in range(antennas - lag):
                out[i, a + lag, a], out[i, a, a + lag] = entry.conjugate(), entry


@kernel
def sum_series(
    first: int,
    stop: int,
    terms: Array,
    azimuth_orders: int,
    east: Array,
    north: Array,
    height: float,
    scale: Array,
    out: Array,
) -> None:
    """out[link] = scale · T. An item is LINKS links. `terms` is [parity, (lag, u), v]."""
    offsets, by_order = zeros((2, LINKS), east), zeros((terms.shape[1], LINKS), east)
    in_azimuth = zeros((2, azimuth_orders, LINKS), east)
    in_elevation = zeros((2, terms.shape[2], LINKS), east)
    parts = zeros((2, out.shape[1] - 1, LINKS), east)
    for start in range(first * LINKS, stop * LINKS, LINKS):
        for i in range(min(LINKS, len(out) - start)):
            offsets[0, i], offsets[1, i] = east[start + i], north[start + i]
        _waves(offsets, height, in_azimuth, in_elevation)
        for parity in range(2):
            multiply(terms[parity], in_elevation[parity], terms.shape[2], by_order)
            _sum_over_azimuth(by_order, in_azimuth[parity], parts[parity])
        _write(parts, scale[start : start + LINKS], out[start : start + LINKS])

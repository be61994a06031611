"""Numba kernels for `propagation` and `geometry`. A wrap period of 0 means no wrapping."""

from typing import Any

import numpy as np

from cfgpu.backends.cpu import Array, inlined, kernel, subroutine
from cfgpu.backends.kernels.math_numba import exp2, log2
from cfgpu.backends.kernels.rows_numba import copy, padded, transpose
from cfgpu.backends.kernels.simd_numba import (
    lanes,
    load,
    number_at,
    rounded,
    splat,
    store,
    use_whole_registers,
    zeros,
)
from cfgpu.numerics.kernels.rng_numba import fill_normals, fill_words


@subroutine
def _squared_distances(
    left: Array, right: Array, wrap_m: float, scratch: Array, out: Array
) -> None:
    """out[i, j] = the squared distance from left[i] to right[j]. `scratch` is padded."""
    period, rate = splat(wrap_m, out), splat(1 / wrap_m if wrap_m else 0, out)
    transpose(right, 1.0, scratch)
    for j in range(0, scratch.shape[1], lanes(out)):
        x, y = load(scratch, 0, j), load(scratch, 1, j)
        for i in range(len(left)):
            dx, dy = number_at(left, i, 0) - x, number_at(left, i, 1) - y
            dx, dy = dx - period * rounded(dx * rate), dy - period * rounded(dy * rate)
            store(scratch, i, j, dx * dx + dy * dy)
    copy(scratch, out)


@inlined
def _to_gain(values: Array, shadow: Array, model: Any) -> None:
    """Turn squared distances into gains, working in powers of two."""
    real = values.dtype.type
    height, floor, edge = real(model.height), real(model.floor), real(model.edge)
    far, far_slope, spread = real(model.far), real(model.far_slope), real(model.spread)
    near, near_slope = real(model.near), real(model.near_slope)
    for i in range(len(values)):
        squared = max(values[i] + height, floor)
        octaves = log2(squared)
        beyond = far - far_slope * octaves + spread * shadow[i]
        values[i] = beyond if squared > edge else near - near_slope * octaves
    for i in range(len(values)):
        values[i] = exp2(values[i])


@kernel
def gains(
    first: int,
    stop: int,
    aps: Array,
    users: Array,
    model: Any,
    wrap_m: float,
    seed: int,
    stream: int,
    index: Array,
    out: Array,
) -> None:
    """out[drop] = β with independent shadowing."""
    use_whole_registers()
    links = out.shape[1] * out.shape[2]
    words = np.empty((links + 3) // 4 * 4, np.uint32)
    shadow = np.empty(len(words), out.dtype)
    scratch = zeros((out.shape[1] + 1, padded(out.shape[2], out)), out)
    flat = out.reshape(len(out), links)
    for drop in range(first, stop):
        fill_words(seed, stream, index[drop], words)
        fill_normals(words, shadow)
        _squared_distances(aps[drop], users[drop], wrap_m, scratch, out[drop])
        _to_gain(flat[drop], shadow, model)


@kernel
def moving_gains(
    first: int,
    stop: int,
    aps: Array,
    users: Array,
    model: Any,
    wrap_m: float,
    seed: int,
    stream: int,
    index: Array,
    kept: Array,
    before: Array,
    after: Array,
    out: Array,
) -> None:
    """`gains`, with the shadowing after = kept · before + sqrt(1 − kept²) · the new numbers."""
    use_whole_registers()
    count, links = out.shape[2], out.shape[1] * out.shape[2]
    words = np.empty((links + 3) // 4 * 4, np.uint32)
    shadow, renewed = np.empty(len(words), out.dtype), np.empty(count, out.dtype)
    scratch = zeros((out.shape[1] + 1, padded(count, out)), out)
    flat, flat_after = out.reshape(len(out), links), after.reshape(len(out), links)
    for drop in range(first, stop):
        fill_words(seed, stream, index[drop], words)
        fill_normals(words, shadow)
        for k in range(count):
            renewed[k] = np.sqrt(1 - kept[drop, k] ** 2)
        for m in range(out.shape[1]):
            news, last, now = shadow[m * count :], before[drop, m], after[drop, m]
            for k in range(count):
                now[k] = kept[drop, k] * last[k] + renewed[k] * news[k]
        _squared_distances(aps[drop], users[drop], wrap_m, scratch, out[drop])
        _to_gain(flat[drop], flat_after[drop], model)


@kernel
def pairwise_distance(first: int, stop: int, points: Array, wrap_m: float, out: Array) -> None:
    """out[drop, i, j] = the distance between two points of the plane."""
    count = points.shape[1]
    scratch = zeros((count + 1, padded(count, out)), out)
    flat = out.reshape(len(out), count * count)
    for drop in range(first, stop):
        values = flat[drop]
        _squared_distances(points[drop], points[drop], wrap_m, scratch, out[drop])
        for i in range(len(values)):
            values[i] = np.sqrt(values[i])

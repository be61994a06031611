"""Numba kernels for `draws`: one AP at a time, with a batch of realisations in the lanes."""

import math
from typing import Any, NamedTuple

import numpy as np

from cfgpu.backends.cpu import Array, allocator, for_usual_sizes, inlined, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add_product,
    complex_zeros,
    energy,
    get,
    put,
    scaled,
    spread,
    zero,
)
from cfgpu.backends.kernels.math_numba import cos_sin, log2
from cfgpu.backends.kernels.simd_numba import (
    lanes,
    load_as,
    splat,
    square_root,
    use_whole_registers,
    zeros,
)
from cfgpu.numerics.kernels.rng_numba import philox, to_uniform

# The realisations of one stream. Changing it changes the draws. A vector holds one or two streams.
BATCH = 8


class Source(NamedTuple):
    """The fields of `Draws`. What a fading model lacks is an empty array."""

    seed: int
    drop_numbers: Array
    streams: Array  # (2, batches): of w, and of the phases
    realisations: int
    labels: Array
    label_count: int
    pilot_of_label: Array
    pilot_count: int
    precision: Array  # has the dtype in which to draw
    factor: Array
    los: Array
    lmmse_filter: Array
    lmmse_noise: Array
    lmmse_amplitude: Array


class Scratch(NamedTuple):
    words: Array  # (4, blocks · lanes): each of a block's words has its own row
    normals: Array  # the same
    white: Array  # (N · pilots) values
    turns: Array  # (users) values
    received: Array  # the same as `white`


@allocator
def make_scratch(source: Any, like: Array) -> Scratch:
    _, _, users, antennas, _ = source.factor.shape
    room = (max(users, antennas * source.label_count) + 1) * lanes(like)
    return Scratch(
        np.zeros((4, room), np.uint32),
        zeros((4, room), source.precision),
        complex_zeros((antennas * source.label_count,), like),
        complex_zeros((users,), like),
        complex_zeros((antennas * source.label_count,), like),
    )


@inlined
def count_batches(source: Any, like: Array) -> int:
    return -(-source.realisations // lanes(like))


@subroutine
def mark_wanted(source: Any, batch: int, wanted: Array) -> None:
    """1 in the lanes of wanted[0] that hold a realisation: the last batch may be short."""
    for lane in range(lanes(wanted)):
        wanted[0, lane] = batch * lanes(wanted) + lane < source.realisations


@subroutine
def draw(
    source: Any, scratch: Scratch, drop: int, batch: int, ap: int, estimate: Array, mean: Array
) -> None:
    """Fill in the AP's (users, N) values. Without an LMMSE filter, the two arrays may be one."""
    _, aps, users, antennas, _ = source.factor.shape
    labels, pilots, white = source.labels[drop], source.label_count, scratch.white
    key = source.seed, source.drop_numbers[drop]
    if source.pilot_of_label.size:
        _normals_of_some_pilots(source, scratch, drop, batch, ap)
    else:
        _normals(key, source.streams[0], batch, aps, ap, scratch, white)
    _mix(antennas, source.factor[drop, ap], labels, pilots, white, mean)
    if source.los.size:
        turns, los = scratch.turns, source.los[drop, ap]
        _normals(key, source.streams[1], batch, aps, ap, scratch, turns)
        for k in range(users):
            turn = get(turns, (k,))
            turn = scaled(turn, splat(1, mean) / square_root(energy(turn)))
            for a in range(antennas):
                put(mean, (k, a), add_product(get(mean, (k, a)), spread(los[k, a], mean), turn))
    if source.lmmse_filter.size:
        _estimate_by_lmmse(source, scratch, drop, ap, estimate, mean)


@for_usual_sizes
def _mix(
    antennas: int, factor: Array, labels: Array, pilots: int, white: Array, out: Array
) -> None:
    """out[k] = factor[k] · the w of k's pilot."""
    for k in range(len(labels)):
        pilot = labels[k]
        for a in range(antennas):
            value = zero(out)
            for b in range(antennas):
                entry = spread(factor[k, a, b], out)
                value = add_product(value, entry, get(white, (b * pilots + pilot,)))
            put(out, (k, a), value)


@subroutine
def _estimate_by_lmmse(
    source: Any, scratch: Scratch, drop: int, ap: int, estimate: Array, mean: Array
) -> None:
    _, _, users, antennas, _ = source.factor.shape
    labels, pilots, received = source.labels[drop], source.label_count, scratch.received
    noise, lmmse_filter = source.lmmse_noise[drop, ap], source.lmmse_filter[drop, ap]
    _mix(antennas, noise, labels, pilots, scratch.white, estimate)
    for k in range(users):  # a pilot's users all give it the same noise
        for a in range(antennas):
            put(received, (a * pilots + labels[k],), get(estimate, (k, a)))
    for k in range(users):
        amplitude = spread(source.lmmse_amplitude[drop, k], mean)
        for a in range(antennas):
            place = (a * pilots + labels[k],)
            put(received, place, add_product(get(received, place), amplitude, get(mean, (k, a))))
    _mix(antennas, lmmse_filter, labels, pilots, received, estimate)


@subroutine
def _normals(
    key: tuple[int, int],
    streams: Array,
    batch: int,
    aps: int,
    ap: int,
    scratch: Scratch,
    out: Array,
) -> None:
    """One AP's CN(0, 1) numbers, of streams that hold (BATCH, aps, len(out)) of them.

    A block of the generator gives two. A lane's first may be the second of its block.
    """
    use_whole_registers()
    count, start, stride, width = len(out), ap * len(out), aps * len(out), lanes(out)
    room, words, normals = (count + 1) // 2 * width, scratch.words, scratch.normals
    place = batch * width // BATCH
    lower, upper = streams[place], streams[min(place + 1, len(streams) - 1)]
    first, second, third, fourth = words[0], words[1], words[2], words[3]
    for i in range(room):
        block = ((start + (i & (BATCH - 1)) * stride) >> 1) + (i >> (3 if width == BATCH else 4))
        stream = upper if i & (width - BATCH) else lower
        first[i], second[i], third[i], fourth[i] = philox(key[0], stream, key[1], block)
    _box_muller(first, second, normals[0], normals[1], room)
    _box_muller(third, fourth, normals[2], normals[3], room)
    if count % 2 == 0:
        for i in range(count):
            row, column = 2 * (i & 1), (i >> 1) * width
            put(
                out,
                (i,),
                (load_as(normals, row, column, out), load_as(normals, row + 1, column, out)),
            )
        return
    for lane in range(width):
        skipped = (start + lane * stride) & 1
        for i in range(count):
            row, column = 2 * ((i + skipped) & 1), ((i + skipped) >> 1) * width + lane
            out[i, lane], out[i, width + lane] = normals[row, column], normals[row + 1, column]


@subroutine
def _normals_of_some_pilots(source: Any, scratch: Scratch, drop: int, batch: int, ap: int) -> None:
    """Those of `_normals` for all the pilots that `pilot_of_label` selects."""
    (_, aps, _, antennas, _), out, streams = source.factor.shape, scratch.white, source.streams[0]
    width, normals, sizes, turns = lanes(out), scratch.normals, scratch.words[0], scratch.words[1]
    for i in range(len(out)):
        antenna, label = divmod(i, source.label_count)
        for lane in range(width):
            stream = streams[min((batch * width + lane) // BATCH, len(streams) - 1)]
            row = (lane % BATCH * aps + ap) * antennas + antenna
            place = row * source.pilot_count + source.pilot_of_label[drop, label]
            a, b, c, d = philox(source.seed, stream, source.drop_numbers[drop], place >> 1)
            sizes[i * width + lane], turns[i * width + lane] = (c, d) if place & 1 else (a, b)
    _box_muller(sizes, turns, normals[0], normals[1], len(out) * width)
    for i in range(len(out)):
        put(out, (i,), (load_as(normals, 0, i * width, out), load_as(normals, 1, i * width, out)))


@inlined
def _box_muller(sizes: Array, turns: Array, real: Array, imaginary: Array, count: int) -> None:
    scale = real.dtype.type(-math.log(2))
    for i in range(count):
        radius = np.sqrt(scale * log2(to_uniform(sizes[i], real)))
        cos, sin = cos_sin(to_uniform(turns[i], real))
        real[i], imaginary[i] = radius * cos, radius * sin

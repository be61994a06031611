"""Numba kernels for `estimation`, with APs in the lanes."""

from typing import NamedTuple

from cfgpu.backends.cpu import Array, allocator, for_usual_sizes, kernel, subroutine
from cfgpu.backends.kernels.complex_numba import (
    add,
    add_overlap,
    complex_zeros,
    conj,
    get,
    put,
    scaled,
    subtract,
    zero,
)
from cfgpu.backends.kernels.simd_numba import LANES, splat
from cfgpu.numerics.kernels.linalg_numba import even, invert_root, pack, set_unit, unpack


class Block(NamedTuple):
    """The values of LANES APs of one drop."""

    covariance: Array  # (users, N, N): R
    whitening: Array  # (pilots, N, N): W
    factor: Array  # (users, N, N)
    estimated: Array  # (users, N, N): B, the covariance of the estimate
    received: Array  # Ψ of one pilot, with room to factorise it


@allocator
def make_block(covariance: Array, pilots: int) -> Block:
    users, antennas = covariance.shape[2:4]
    return Block(
        complex_zeros((users, antennas, antennas), covariance),
        complex_zeros((pilots, antennas, antennas), covariance),
        complex_zeros((users, antennas, antennas), covariance),
        complex_zeros((users, antennas, antennas), covariance),
        complex_zeros((even(antennas), even(antennas)), covariance),
    )


@subroutine
def _receive(covariance: Array, labels: Array, amplitude: Array, pilot: int, out: Array) -> None:
    antennas = covariance.shape[1]
    for a in range(antennas):
        set_unit(out, a, antennas, a)
    for k in range(len(labels)):
        if labels[k] == pilot:
            for a in range(antennas):
                for b in range(a + 1):
                    sent = scaled(get(covariance, (k, a, b)), splat(amplitude[k] ** 2, out))
                    put(out, (a, b), add(get(out, (a, b)), sent))


@for_usual_sizes
def _estimate(antennas: int, block: Block, labels: Array, amplitude: Array) -> None:
    covariance, whitening, factor, estimated, _ = block
    for k in range(len(labels)):
        for a in range(antennas):
            for b in range(antennas):
                value = zero(factor)
                for c in range(b + 1):
                    white = get(whitening, (labels[k], b, c))
                    value = add_overlap(value, white, get(covariance, (k, a, c)))
                put(factor, (k, a, b), scaled(value, splat(amplitude[k], factor)))
            for b in range(a + 1):
                value = zero(factor)
                for c in range(antennas):
                    value = add_overlap(value, get(factor, (k, b, c)), get(factor, (k, a, c)))
                put(estimated, (k, b, a), conj(value))
                put(estimated, (k, a, b), value)


@subroutine
def fill_block(
    block: Block, covariance: Array, first: int, labels: Array, amplitude: Array
) -> None:
    """Estimate at one drop's APs from `first` on."""
    pack(covariance, first, block.covariance)
    for pilot in range(len(block.whitening)):
        _receive(block.covariance, labels, amplitude, pilot, block.received)
        invert_root(block.received, block.whitening[pilot])
    _estimate(covariance.shape[2], block, labels, amplitude)


@subroutine
def _to_error(covariance: Array, estimated: Array) -> None:
    """Turn B into C = R − B."""
    for k in range(len(covariance)):
        for a in range(covariance.shape[1]):
            for b in range(covariance.shape[1]):
                place = k, a, b
                put(estimated, place, subtract(get(covariance, place), get(estimated, place)))


@kernel
def estimate(
    first: int,
    stop: int,
    covariance: Array,
    labels: Array,
    amplitude: Array,
    whitening: Array,
    factor: Array,
    error: Array,
) -> None:
    """Fill in the `Estimator`. An item is LANES APs of one drop."""
    block = make_block(covariance, whitening.shape[2])
    for item in range(first, stop):
        drop, place = divmod(item, -(-covariance.shape[1] // LANES))
        fill_block(block, covariance[drop], place * LANES, labels[drop], amplitude[drop])
        _to_error(block.covariance, block.estimated)
        unpack(block.whitening, whitening[drop], place * LANES)
        unpack(block.factor, factor[drop], place * LANES)
        unpack(block.estimated, error[drop], place * LANES)

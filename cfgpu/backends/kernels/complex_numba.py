"""SIMD on complex numbers, for kernels that do the same algebra on many small matrices.

A value is a pair of vectors: the real parts and the imaginary parts. An array of values has a last
axis of two vectors, which indices leave out. Code on these values reads like code on single
numbers, but each lane holds a different realisation, AP or matrix.
"""

from typing import Any

from numba import types

# Numba's manual writes intrinsics with `cgutils`, which has no other public name.
# tests/backends/test_vectors.py fails if it changes.
from numba.core import cgutils
from numba.extending import intrinsic

from cfgpu.backends.cpu import Array, allocator, inlined
from cfgpu.backends.kernels.simd_numba import Vector, lanes, splat, total, zeros

Lanes = tuple[Any, Any]


def _addresses(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    kind, index_kind = signature.args[:2]
    assert kind.layout == "C" and len(index_kind) == kind.ndim - 1
    array = context.make_array(kind)(context, builder, values[0])
    sizes, indices = (cgutils.unpack_tuple(builder, packed) for packed in (array.shape, values[1]))
    place = cgutils.intp_t(0)
    for size, index, index_type in zip(sizes, indices, index_kind, strict=False):
        place = builder.add(
            builder.mul(place, size), context.cast(builder, index, index_type, types.intp)
        )
    vectors = builder.bitcast(array.data, context.get_value_type(Vector(kind.dtype)).as_pointer())
    real = builder.gep(vectors, [builder.shl(place, cgutils.intp_t(1))])
    return [real, builder.gep(real, [cgutils.intp_t(1)])]


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """array[index], unchecked. The index is a tuple."""
    pair = types.UniTuple(Vector(array.dtype), 2)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature, values)
        return context.make_tuple(builder, pair, [builder.load(at, align=4) for at in addresses])

    return pair(array, index), build


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value, unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        parts = cgutils.unpack_tuple(builder, values[2])
        for part, at in zip(parts, _addresses(context, builder, signature, values), strict=True):
            builder.store(part, at, align=4)

    return types.void(array, index, types.UniTuple(Vector(array.dtype), 2)), build


@allocator
def complex_zeros(shape: tuple[int, ...], like: Array) -> Array:
    """An array of values, in the precision of `like`."""
    return zeros((*shape, 2 * lanes(like)), like)


@inlined
def zero(like: Array) -> Lanes:
    return splat(0, like), splat(0, like)


@inlined
def spread(number: complex, like: Array) -> Lanes:
    """Broadcast a number to every lane."""
    return splat(number.real, like), splat(number.imag, like)


@inlined
def add(a: Lanes, b: Lanes) -> Lanes:
    return a[0] + b[0], a[1] + b[1]


@inlined
def subtract(a: Lanes, b: Lanes) -> Lanes:
    return a[0] - b[0], a[1] - b[1]


@inlined
def conj(a: Lanes) -> Lanes:
    return a[0], -a[1]


@inlined
def scaled(a: Lanes, real: Any) -> Lanes:
    return a[0] * real, a[1] * real


@inlined
def add_product(start: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """start + a · b, in four FMA instructions."""
    return start[0] + a[0] * b[0] - a[1] * b[1], start[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def add_overlap(start: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """start + conj(a) · b."""
    return start[0] + a[0] * b[0] + a[1] * b[1], start[1] + a[0] * b[1] - a[1] * b[0]


@inlined
def energy(a: Lanes) -> Any:
    """|a|², as one real vector."""
    return a[0] * a[0] + a[1] * a[1]


@inlined
def summed(a: Lanes) -> complex:
    """The sum of the lanes."""
    return complex(total(a[0]), total(a[1]))

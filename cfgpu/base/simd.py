"""Eight-lane vectors for kernels, and the array helpers built on them.

Rows here are 40 to 100 numbers long, and at that length the checks and remainders of an
auto-vectorised loop cost more than its work. Kernels pad rows to whole vectors and say what
they mean. LLVM maps the vectors to whatever the CPU has.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from cfgpu.base.kernels import Array, inlined

LANES = 8
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for LANES floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, LANES))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, values[0])
    place = [context.cast(builder, values[i], signature.args[i], types.intp) for i in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, place)
    return builder.bitcast(pointer, context.get_value_type(Vector(kind.dtype)).as_pointer())


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT32, LANES), lanes))


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + LANES], unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return Vector(matrix.dtype)(matrix, row, column), build


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """matrix[row, column : column + LANES] = vector, unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=4)

    return types.void(matrix, row, column, Vector(matrix.dtype)), build


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, in the dtype of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = context.cast(builder, values[0], value, like.dtype)
        empty = ir.Constant(ir.VectorType(scalar.type, LANES), None)
        return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * LANES)

    return Vector(like.dtype)(value, like), build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        for shift in (4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, [i ^ shift for i in range(LANES)]))
        return builder.extract_element(sums, _INT32(0))

    return vector.dtype(vector), build


def _define(operations: tuple[Any, ...], instruction: str) -> None:
    def typer(_: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and left == right else None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=["contract"])

    for operation in operations:
        type_callable(operation)(typer)
        lower_builtin(operation, Vector, Vector)(build)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub,), "fsub")
_define((operator.mul,), "fmul")
_define((operator.truediv,), "fdiv")


@inlined
def padded(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return (size + LANES - 1) // LANES * LANES


@inlined
def dot(left: Array, left_row: int, right: Array, right_row: int) -> float:
    """The inner product of two padded rows."""
    sums = splat(0, left)
    for i in range(0, left.shape[1], LANES):
        sums += load(left, left_row, i) * load(right, right_row, i)
    return total(sums)


@inlined
def row_sum(matrix: Array, row: int) -> float:
    """The sum of a padded row."""
    sums = splat(0, matrix)
    for i in range(0, matrix.shape[1], LANES):
        sums += load(matrix, row, i)
    return total(sums)


@inlined
def transpose_drop(batch: Array, drop: int, scale: float, out: Array) -> None:
    """out[j, i] = scale · batch[drop, i, j]. Padding is left alone."""
    factor = out.dtype.type(scale)
    for j in range(batch.shape[2]):
        for i in range(batch.shape[1]):
            out[j, i] = factor * batch[drop, i, j]

"""SIMD vectors for Numba kernels.

Rows here are 40 to 100 numbers long. At that length, the checks and remainders of an
auto-vectorised loop cost more than its work. So kernels pad rows to whole vectors and use them
explicitly. LLVM maps the vectors to whatever the CPU has. Use them only where they measure faster
than a plain loop.
"""

import operator
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types

# Numba's manual writes intrinsics with `cgutils`, which has no other public name.
# tests/backends/test_vectors.py fails if it changes.
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# The lanes of float64. Float32 has twice as many where a register holds them, as `lanes` tells.
LANES = 8
# Matrices are worked on in blocks of this many rows.
BLOCK = 8
_FEATURES = numba.config.CPU_FEATURES
_IS_WIDE = "+avx512f" in (
    binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES
)
CACHE_LINE = 64
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """Numba's type for a vector of floats."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = getattr(dtype, "underlying_float", dtype)
        self.lanes = lanes_of(self.dtype.bitwidth // 8)
        super().__init__(name=f"Vector({self.dtype})")


def lanes_of(itemsize: int) -> int:
    return 2 * LANES if _IS_WIDE and itemsize == 4 else LANES


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _address(context: Any, builder: Any, kind: Any, matrix: Any, place: Any, count: int) -> Any:
    """A pointer to `count` numbers of a matrix, from this row and column on."""
    array = context.make_array(kind)(context, builder, matrix)
    place = [builder.zext(index, cgutils.intp_t) for index in place]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, place)
    numbers = ir.VectorType(context.get_value_type(kind.dtype), count)
    return builder.bitcast(pointer, numbers.as_pointer())


def _load(context: Any, builder: Any, kind: Any, matrix: Any, place: Any, count: int) -> Any:
    return builder.load(_address(context, builder, kind, matrix, place, count), align=4)


def _rows(builder: Any, row: Any, column: Any) -> list[tuple[Any, Any]]:
    return [(builder.add(row, row.type(i)), column) for i in range(BLOCK)]


def _shuffle(builder: Any, left: Any, right: Any, picks: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_INT32, len(picks)), picks)
    return builder.shuffle_vector(left, right, order)


def _spread(builder: Any, number: Any, count: int) -> Any:
    one = builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INT32(0))
    return _shuffle(builder, one, one, [0] * count)


@intrinsic
def lanes(_: Any, like: Any) -> Any:
    """The lanes of a vector in the precision of this array. It is a constant."""
    return types.intp(like), lambda *_: cgutils.intp_t(Vector(like.dtype).lanes)


@intrinsic
def zeros(_: Any, shape: Any, like: Any) -> Any:
    """Real zeros in the precision of `like`. Unlike `np.zeros`, they start on a cache line."""
    kind = types.Array(Vector(like.dtype).dtype, len(shape), "C")

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = [builder.zext(n, cgutils.intp_t) for n in cgutils.unpack_tuple(builder, values[0])]
        strides = [cgutils.intp_t(kind.dtype.bitwidth // 8)]
        for size in reversed(sizes):
            strides.insert(0, builder.mul(strides[0], size))
        memory = context.nrt.meminfo_alloc_aligned(builder, strides[0], CACHE_LINE)
        data = context.nrt.meminfo_data(builder, memory)
        cgutils.memset(builder, data, strides[0], 0)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(data, array.data.type)
        context.populate_array(
            array, data=data, shape=sizes, strides=strides[1:], itemsize=strides[-1], meminfo=memory
        )
        return array._getvalue()

    return kind(shape, like), build


@intrinsic
def use_whole_registers(_: Any) -> Any:
    """Let the calling function's plain loops use 512 bits. By default LLVM stops at 256."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        # llvmlite's own `add` knows no attributes with values.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), build


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """The vector from matrix[row, column] on, unchecked."""
    vector = Vector(matrix.dtype)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _load(context, builder, matrix, values[0], values[1:], vector.lanes)

    return vector(matrix, row, column), build


@intrinsic
def rows_at(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`load` of BLOCK rows from this one on, as a tuple."""
    vector = Vector(matrix.dtype)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _rows(builder, *values[1:])
        rows = [_load(context, builder, matrix, values[0], at, vector.lanes) for at in places]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(vector, BLOCK)(matrix, row, column), build


@intrinsic
def number_at(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column] in every lane. Unlike an index, it spends nothing on negative ones."""
    vector = Vector(matrix.dtype)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        one = _load(context, builder, matrix, values[0], values[1:], 1)
        return _shuffle(builder, one, one, [0] * vector.lanes)

    return vector(matrix, row, column), build


@intrinsic
def load_as(_: Any, matrix: Any, row: Any, column: Any, like: Any) -> Any:
    """Load as many numbers as fill a vector in the precision of `like`, and widen them."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = _load(context, builder, matrix, values[0], values[1:3], vector.lanes)
        return builder.fpext(loaded, context.get_value_type(vector))

    return vector(matrix, row, column, like), build


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    """Write the vector from matrix[row, column] on, unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, matrix, values[0], values[1:3], vector.lanes)
        builder.store(values[3], address, align=4)

    return types.void(matrix, row, column, Vector(matrix.dtype)), build


@intrinsic
def prefetch_line(_: Any, address: Any) -> Any:
    """Ask for the cache line at this address, which need not exist."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second-level cache, as data.
        builder.call(function, [builder.inttoptr(values[0], kind.args[0]), *map(_INT32, (0, 2, 1))])

    return types.void(types.intp), build


@intrinsic
def splat(_: Any, value: Any, like: Any) -> Any:
    """`value` in every lane, in the precision of the array `like`."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(builder, context.cast(builder, values[0], value, vector.dtype), vector.lanes)

    return vector(value, like), build


def _lesser(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", right, left), right, left)


def _greater(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", right, left), right, left)


def _fold(combine: Any) -> Any:
    """Return a code generator that reduces the lanes of a vector to one number."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        folded = values[0]
        while half := folded.type.count // 2:
            halves = (_shuffle(builder, folded, folded, [*range(i, i + half)]) for i in (0, half))
            folded = combine(builder, *halves)
        return builder.extract_element(folded, _INT32(0))

    return build


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return vector.dtype(vector), _fold(ir.IRBuilder.fadd)


@intrinsic
def least(_: Any, vector: Any) -> Any:
    """The minimum over the lanes."""
    return vector.dtype(vector), _fold(_lesser)


@intrinsic
def greatest(_: Any, vector: Any) -> Any:
    """The maximum over the lanes."""
    return vector.dtype(vector), _fold(_greater)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """The maximum of two vectors, lane by lane."""
    return left(left, right), lambda context, builder, signature, values: _greater(builder, *values)


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    """The minimum of two vectors, lane by lane."""
    return left(left, right), lambda context, builder, signature, values: _lesser(builder, *values)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left < right, and `otherwise` in the others."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return then(left, right, then, otherwise), build


@intrinsic
def with_lane(_: Any, vector: Any, lane: Any, value: Any) -> Any:
    """The vector with `value` in one lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number = context.cast(builder, values[2], value, vector.dtype)
        return builder.insert_element(values[0], number, values[1])

    return vector(vector, lane, value), build


def _each_lane(name: str) -> Any:
    """Return a code generator that applies one of LLVM's functions to each lane."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, kind = signature.return_type, ir.FunctionType(values[0].type, [values[0].type])
        full_name = f"llvm.{name}.v{vector.lanes}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), values)

    return build


@intrinsic
def square_root(_: Any, vector: Any) -> Any:
    return vector(vector), _each_lane("sqrt")


@intrinsic
def rounded(_: Any, vector: Any) -> Any:
    """The nearest whole numbers."""
    return vector(vector), _each_lane("rint")


@intrinsic
def move_negated(_: Any, matrix: Any, row: Any, column: Any, out: Any) -> Any:
    """out[row, :BLOCK] = −matrix[row, column : column + BLOCK], which is left at zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source = _address(context, builder, matrix, values[0], values[1:3], BLOCK)
        target = _address(context, builder, out, values[3], (values[1], values[2].type(0)), BLOCK)
        numbers = builder.load(source, align=4)
        builder.store(builder.fneg(numbers), target, align=4)
        builder.store(numbers.type(None), source, align=4)

    return types.void(matrix, row, column, out), build


@intrinsic
def transpose_block(_: Any, matrix: Any, row: Any, column: Any, scale: Any, out: Any) -> Any:
    """Write scale times the transpose of the BLOCK × BLOCK square at this row and column."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        source, i, j, factor, target = values
        factor = _spread(builder, context.cast(builder, factor, scale, out.dtype), BLOCK)
        rows = [_load(context, builder, matrix, source, at, BLOCK) for at in _rows(builder, i, j)]
        for bit in (1, 2, 4):  # exchange this bit of the row number with that of the lane number
            low = [BLOCK + (n ^ bit) if n & bit else n for n in range(BLOCK)]
            high = [BLOCK + n if n & bit else n ^ bit for n in range(BLOCK)]
            rows = [
                _shuffle(builder, rows[n & ~bit], rows[n | bit], high if n & bit else low)
                for n in range(BLOCK)
            ]
        for vector, at in zip(rows, _rows(builder, j, i), strict=True):
            address = _address(context, builder, out, target, at, BLOCK)
            builder.store(builder.fmul(factor, vector), address, align=4)

    return types.void(matrix, row, column, scale, out), build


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
type_callable(operator.neg)(lambda _: lambda vector: vector if isinstance(vector, Vector) else None)
lower_builtin(operator.neg, Vector)(lambda context, builder, _, values: builder.fneg(*values))

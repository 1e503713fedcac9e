"""Reading and writing blocks: eight neighbouring numbers of a C-ordered float32 array.

An index is a tuple with one integer for each axis, and the block runs from there along the last
axis. Nothing is checked, so an array is either padded, or is read and written by the functions that
take a count. For arithmetic on blocks, see :mod:`kalmotion.core.interpolation.simd`.
"""

from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from kalmotion.core.arrays import Image
from kalmotion.core.interpolation.simd import (
    BLOCK,
    FLAGS,
    INDEX,
    OFFSETS,
    QUAD,
    WIDTH,
    call,
    intrinsic,
    is_plain,
    repeated,
    shuffled,
)

_BYTES = ir.VectorType(ir.IntType(8), WIDTH)


def padded(length: int) -> int:
    """The least whole number of blocks' lanes that holds `length` numbers."""
    return -(-length // WIDTH) * WIDTH


def aligned_zeros(*shape: int) -> Image:
    """Zeros whose last axis is :func:`padded`, and in which no block straddles two cache lines."""
    shape = (*shape[:-1], padded(shape[-1]))
    spare = np.zeros(prod(shape) + WIDTH, np.float32)
    start = -spare.ctypes.data // spare.itemsize % WIDTH
    return spare[start : start + prod(shape)].reshape(shape)


def _index_type(array: Any, index: Any) -> Any:
    if array.layout != "C" or len(index) != array.ndim:
        raise TypeError(f"blocks need a C-ordered array and an index for each axis, not {index}")
    return types.UniTuple(types.intp, array.ndim)


def _address(context: Any, builder: Any, array: Any, args: Any, vector: Any) -> Any:
    """Where a `vector` starts, from the arguments (array, index)."""
    parts = context.make_array(array)(context, builder, args[0])
    offset, *others = cgutils.unpack_tuple(builder, args[1])
    for size, position in zip(cgutils.unpack_tuple(builder, parts.shape)[1:], others, strict=True):
        offset = builder.add(builder.mul(offset, size), position)
    return builder.bitcast(builder.gep(parts.data, [offset]), vector.as_pointer())


def _first(builder: Any, count: Any) -> Any:
    counts = repeated(builder, builder.trunc(count, INDEX), WIDTH)
    return builder.icmp_signed("<", OFFSETS.vector(list(range(WIDTH))), counts)


def _bits(context: Any, builder: Any, flags: Any) -> Any:
    """An integer with a bit for each of the `flags`, the first lane's lowest."""
    word = context.get_value_type(types.intp)
    return builder.zext(builder.bitcast(flags, ir.IntType(WIDTH)), word)


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """``filled(value)``: a block with one number in every lane."""
    return BLOCK(types.float32), lambda _, builder, __, args: repeated(builder, args[0], WIDTH)


@intrinsic
def ramp(_: Any) -> Any:
    """``ramp()``: the block 0, 1, …, 7."""
    return BLOCK(), lambda *_: BLOCK.vector([float(lane) for lane in range(WIDTH)])


@intrinsic
def leading(_: Any, flags: Any) -> Any:
    """``leading(flags)``: how many lanes are flagged before the first that is not, at least 1."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = _bits(context, builder, args[0])
        return builder.cttz(builder.not_(builder.or_(bits, bits.type(1))), cgutils.true_bit)

    return types.intp(FLAGS), build


@intrinsic
def first_flagged(_: Any, flags: Any) -> Any:
    """``first_flagged(flags)``: the first lane that is flagged, or 8 if none is."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = _bits(context, builder, args[0])
        return builder.cttz(builder.or_(bits, bits.type(1 << WIDTH)), cgutils.true_bit)

    return types.intp(FLAGS), build


@intrinsic
def totals(_: Any, blocks: Any) -> Any:
    """``totals(blocks)``: a block whose lanes are the sums of each of a tuple of eight blocks."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def folded(first: Any, second: Any, these: list[int], offset: int) -> Any:
            those = [lane + offset for lane in these]
            return builder.fadd(
                *(shuffled(builder, first, second, part) for part in (these, those))
            )

        parts = cgutils.unpack_tuple(builder, args[0])
        for _ in range(2):  # within each half of a block, which is the cheap kind of shuffle
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [folded(a, b, [0, 2, 8, 10, 4, 6, 12, 14], 1) for a, b in pairs]
        return folded(parts[0], parts[1], [0, 1, 2, 3, 8, 9, 10, 11], 4)

    return BLOCK(types.UniTuple(BLOCK, WIDTH)), build


@intrinsic
def read(_: Any, array: Any, index: Any) -> Any:
    """``read(array, index)``: the block that starts there."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args, BLOCK.vector), align=4)

    return (BLOCK(array, _index_type(array, index)), build) if is_plain(array) else None


@intrinsic
def read_first(_: Any, array: Any, index: Any, count: Any) -> Any:
    """``read_first(array, index, count)``: at most `count` numbers, and NaN in the other lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args, BLOCK.vector)
        missing = BLOCK.vector([float("nan")] * WIDTH)
        wanted = _first(builder, args[2])
        name = f"llvm.masked.load.v{WIDTH}f32.p0"
        return call(builder, name, BLOCK.vector, address, INDEX(4), wanted, missing)

    return (BLOCK(array, _index_type(array, index), types.intp), build) if is_plain(array) else None


@intrinsic
def write(_: Any, array: Any, index: Any, block: Any) -> Any:
    """``write(array, index, block)``: store all its lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args, BLOCK.vector), align=4)

    return (types.void(array, _index_type(array, index), BLOCK), build) if is_plain(array) else None


@intrinsic
def add_to(_: Any, array: Any, index: Any, block: Any) -> Any:
    """``add_to(array, index, block)``: add its lanes to the numbers there."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args, BLOCK.vector)
        sums = builder.fadd(builder.load(address, align=4), args[2], flags=["contract"])
        builder.store(sums, address, align=4)

    return (types.void(array, _index_type(array, index), BLOCK), build) if is_plain(array) else None


@intrinsic
def write_first(_: Any, array: Any, index: Any, block: Any, count: Any) -> Any:
    """``write_first(array, index, block, count)``: store at most `count` numbers, or flags."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        value = builder.zext(args[2], _BYTES) if block == FLAGS else args[2]
        address = _address(context, builder, array, args, value.type)
        fits = builder.icmp_signed(">=", args[3], args[3].type(WIDTH))
        with builder.if_else(fits, likely=True) as (whole, partial):
            with whole:
                builder.store(value, address, align=1)
            with partial:
                name = f"llvm.masked.store.v{WIDTH}{'i8' if block == FLAGS else 'f32'}.p0"
                wanted = _first(builder, args[3])
                call(builder, name, ir.VoidType(), value, address, INDEX(1), wanted)

    if array.dtype != {BLOCK: types.float32, FLAGS: types.boolean}[block]:
        return None
    return types.void(array, _index_type(array, index), block, types.intp), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """``prefetch(array, index)``: start bringing that place into the cache. Any index is safe."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args, ir.IntType(8))
        for_reading, second_level, data = INDEX(0), INDEX(2), INDEX(1)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, second_level, data)

    return types.void(array, _index_type(array, index)), build


@intrinsic
def offsets(_: Any, rows: Any, length: Any, columns: Any) -> Any:
    """``offsets(rows, length, columns)``: ``rows · length + columns``, from whole-valued blocks."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row, column = (builder.fptosi(args[k], OFFSETS.vector) for k in (0, 2))
        return builder.add(builder.mul(row, repeated(builder, args[1], WIDTH)), column)

    return OFFSETS(BLOCK, types.int32, BLOCK), build


def _scattered(context: Any, builder: Any, array: Any, args: Any) -> list[Any]:
    """The address of each lane's number, from the arguments (array, offsets, start)."""
    start = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[2]])
    each = (builder.extract_element(args[1], INDEX(lane)) for lane in range(WIDTH))
    return [builder.gep(start, [builder.zext(offset, args[2].type)]) for offset in each]


@intrinsic
def gather(_: Any, array: Any, at: Any, start: Any) -> Any:
    """``gather(array, at, start)``: the block ``array.flat[start + at]``, for offsets `at` ≥ 0."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        block = BLOCK.vector(ir.Undefined)
        for lane, address in enumerate(_scattered(context, builder, array, args)):
            block = builder.insert_element(block, builder.load(address), INDEX(lane))
        return block

    return (BLOCK(array, OFFSETS, types.intp), build) if is_plain(array) else None


@intrinsic
def gather_four(_: Any, array: Any, at: Any, start: Any) -> Any:
    """As :func:`gather` at `start` and the three places after it, giving four blocks.

    Each lane's four numbers are read at once, and then transposed.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        quads = [
            builder.load(builder.bitcast(address, QUAD.vector.as_pointer()), align=4)
            for address in _scattered(context, builder, array, args)
        ]
        a, b, c, d = (
            shuffled(builder, quads[k], quads[k + 4], list(range(WIDTH))) for k in range(4)
        )
        blocks = []
        for mix in ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]):
            pairs = shuffled(builder, a, b, mix), shuffled(builder, c, d, mix)
            for join in ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]):
                blocks.append(shuffled(builder, *pairs, join))
        return context.make_tuple(builder, signature.return_type, blocks)

    signature = types.UniTuple(BLOCK, 4)(array, OFFSETS, types.intp)
    return (signature, build) if is_plain(array) else None

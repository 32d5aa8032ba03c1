"""Array operations that Numba lacks without its allocator."""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kfstream.native.lanes import WIDTH
from kfstream.native.structs import array_at

Array = TypeVar("Array")
LARGEST_LOCAL = 6
_CACHE_LINE = 64  # bytes


def _copy(typing_context: Any, source: Any, target: Any) -> Any:
    """Fill `target` from the start of `source`, which is the same array or apart from it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = context.make_array(source)(context, builder, args[0])
        filled = context.make_array(target)(context, builder, args[1])
        count, word = filled.nitems, filled.nitems.type

        def move(start: Any, words: int) -> None:
            pointer = ir.VectorType(word, words).as_pointer()
            read, written = (
                builder.bitcast(builder.gep(each.data, [start]), pointer) for each in (given, filled)
            )
            builder.store(builder.load(read, align=8), written, align=8)

        # Our arrays are so short that calling memmove would take longer than moving them.
        with builder.if_else(builder.icmp_signed(">=", count, word(WIDTH))) as (long, short):
            with long:
                last = builder.sub(count, word(WIDTH))
                with cgutils.for_range_slice(builder, word(0), last, word(WIDTH)) as (start, _):
                    move(start, WIDTH)
                move(last, WIDTH)
            with short, cgutils.for_range(builder, count) as loop:
                move(loop.index, 1)
        return context.get_dummy_value()

    return types.void(source, target), generate


def _of_size(typing_context: Any, n: Any, array: Any) -> Any:
    """A vector or square matrix, with its size restated as `n`, which the optimiser may know."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[1]).data
        return array_at(context, builder, array, data, [args[0]] * array.ndim)

    return array(types.int64, array), generate


def _local(typing_context: Any, scratch: Any) -> Any:
    """Scratch of the same shape: on the stack if it is small, where the optimiser can keep it in registers."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = context.make_array(scratch)(context, builder, args[0])
        room = LARGEST_LOCAL**scratch.ndim
        stack = cgutils.alloca_once(builder, given.data.type.pointee, room)
        data = builder.select(
            builder.icmp_signed("<=", given.nitems, given.nitems.type(room)), stack, given.data
        )
        return array_at(context, builder, scratch, data, cgutils.unpack_tuple(builder, given.shape))

    return scratch(scratch), generate


def _prefetch(typing_context: Any, address: Any, words: Any) -> Any:
    """Start bringing memory into the cache. It cannot fault."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word, option = args[0].type, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, option, option, option])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        end = builder.add(args[0], builder.mul(args[1], word(8)))
        with cgutils.for_range_slice(builder, args[0], end, word(_CACHE_LINE)) as (line, _):
            builder.call(fetch, [builder.inttoptr(line, cgutils.voidptr_t), option(0), option(3), option(1)])

    return types.void(types.int64, types.int64), generate


def _as_float(typing_context: Any, word: Any) -> Any:
    """The float whose bits are this word of a record's image."""
    return types.float64(types.int64), lambda context, builder, signature, args: builder.bitcast(
        args[0], ir.DoubleType()
    )


as_float: Callable[[int], float] = intrinsic(_as_float)
prefetch: Callable[[int, int], None] = intrinsic(_prefetch)
local: Callable[[Array], Array] = intrinsic(_local)
copy: Callable[[Any, Any], None] = intrinsic(_copy)
of_size: Callable[[int, Array], Array] = intrinsic(_of_size)

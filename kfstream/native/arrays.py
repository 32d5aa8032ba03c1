"""Array operations that Numba lacks without its allocator."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from kfstream.native.structs import array_at

Array = TypeVar("Array")


def _copy(typing_context: Any, source: Any, target: Any) -> Any:
    """Fill `target` from the start of `source`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = context.make_array(source)(context, builder, args[0])
        filled = context.make_array(target)(context, builder, args[1])
        cgutils.raw_memmove(builder, filled.data, given.data, filled.nitems, 8)
        return context.get_dummy_value()

    return types.void(source, target), generate


def _of_size(typing_context: Any, n: Any, array: Any) -> Any:
    """A vector or square matrix, with its size restated as `n`, which the optimiser may know."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[1]).data
        return array_at(context, builder, array, data, [args[0]] * array.ndim)

    return array(types.int64, array), generate


copy: Callable[[Any, Any], None] = intrinsic(_copy)
of_size: Callable[[int, Array], Array] = intrinsic(_of_size)

"""Four numbers that one instruction works on together.

LLVM cannot vectorise our loops by itself: they are a few turns long, and it does not know that the arrays
are apart. Each lane is rounded as a lone number would be, so results do not depend on the processor's width.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
_DOUBLE, _WORD, _INDEX = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_VECTOR, _MASK = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_ZEROS = ir.Constant(_VECTOR, None)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(builder: Any, number: Any) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(number.type, WIDTH), None), number, _INDEX(0))
    return builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))


def _place(context: Any, builder: Any, kind: Any, value: Any, start: Any) -> tuple[Any, Any, Any]:
    """Where the lanes lie in an array, whether all lie within it, and which do."""
    array = context.make_array(kind)(context, builder, value)
    left = builder.sub(array.nitems, start)
    counting = ir.Constant(ir.VectorType(_WORD, WIDTH), list(range(WIDTH)))
    return (
        builder.bitcast(builder.gep(array.data, [start]), _VECTOR.as_pointer()),
        builder.icmp_signed(">=", left, _WORD(WIDTH)),
        builder.icmp_signed("<", counting, _spread(builder, left)),
    )


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [each.type for each in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _lanes(typing_context: Any, array: Any, start: Any) -> Any:
    """An array's numbers from a flat index on, with zeros past its end."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, is_whole, mask = _place(context, builder, array, *args)
        result = cgutils.alloca_once(builder, _VECTOR)
        with builder.if_else(is_whole) as (whole, part):
            with whole:
                builder.store(builder.load(pointer, align=8), result)
            with part:
                name = f"llvm.masked.load.v{WIDTH}f64.p0"
                builder.store(_call(builder, name, _VECTOR, pointer, _INDEX(8), mask, _ZEROS), result)
        return builder.load(result)

    return _LANES(array, types.int64), generate


def _put(typing_context: Any, array: Any, start: Any, values: Any) -> Any:
    """Store lanes, or one number in each, from a flat index on, as far as the array goes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, is_whole, mask = _place(context, builder, array, *args[:2])
        vector = args[2] if values == _LANES else _spread(builder, args[2])
        with builder.if_else(is_whole) as (whole, part):
            with whole:
                builder.store(vector, pointer, align=8)
            with part:
                _call(
                    builder,
                    f"llvm.masked.store.v{WIDTH}f64.p0",
                    ir.VoidType(),
                    vector,
                    pointer,
                    _INDEX(8),
                    mask,
                )

    return types.void(array, types.int64, values), generate


def _any_nan(typing_context: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("uno", args[0], _ZEROS), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(values), generate


def _define(instruction: str, *operators: Any) -> None:
    """Arithmetic lane by lane, where a float stands for itself in each."""
    pairs = [(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = [each if each.type == _VECTOR else _spread(builder, each) for each in args]
        return getattr(builder, instruction)(*vectors)

    for each in operators:
        type_callable(each)(lambda context: lambda a, b: _LANES if (a, b) in pairs else None)
        for pair in pairs:
            lower_builtin(each, *pair)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv)
lanes: Callable[[Any, int], Any] = intrinsic(_lanes)
put: Callable[[Any, int, Any], None] = intrinsic(_put)
any_nan: Callable[[Any], bool] = intrinsic(_any_nan)

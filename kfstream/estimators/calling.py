"""Calling a model's machine code from a kernel, by address. `model.codegen` gives the signature."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from kfstream.model.codegen import SIGNATURE

# How many of a function's outputs to fill.
VALUE, JACOBIAN, NOISE = 1, 2, 3


def _call_model(
    typing_context: Any,
    address: Any,
    x: Any,
    u: Any,
    params: Any,
    dt: Any,
    parts: Any,
    value: Any,
    jacobian: Any,
    noise: Any,
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        passed = [
            context.make_array(kind)(context, builder, argument).data
            if isinstance(kind, types.Array)
            else argument
            for kind, argument in zip(signature.args[1:], args[1:], strict=True)
        ]
        builder.call(builder.inttoptr(args[0], SIGNATURE.as_pointer()), passed)
        return context.get_dummy_value()

    return types.void(types.int64, x, u, params, types.float64, types.int64, value, jacobian, noise), generate


call_model = intrinsic(_call_model)

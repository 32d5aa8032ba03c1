"""Graph nodes to machine code, through LLVM. Only numbers and indices reach it, never a model's text.

Every function has one signature, so kernels that were compiled once can call any model:

    void f(double *x, double *u, double *params, double dt,
           int64 parts, double *value, double *jacobian, double *noise)

`parts` says how many of the three outputs to fill.
"""

import ctypes
import ctypes.util
import struct
import sys
import weakref
from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numpy.typing import ArrayLike, NDArray

from kfstream.model.equations import Function
from kfstream.model.graph import Graph, Node

_DOUBLE = ir.DoubleType()
_INT = ir.IntType(64)
_ARRAY = _DOUBLE.as_pointer()
SIGNATURE = ir.FunctionType(ir.VoidType(), [_ARRAY, _ARRAY, _ARRAY, _DOUBLE, _INT, _ARRAY, _ARRAY, _ARRAY])
_CALLABLE = ctypes.CFUNCTYPE(
    None, *[ctypes.c_void_p] * 3, ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 3
)

# The prior has no inputs, so its first() values come in their place.
_ARGUMENT_OF = {"state": 0, "input": 1, "first": 1, "param": 2}
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_COMPARISONS = {"less": "<", "at_most": "<=", "equal": "=="}
_INSTRUCTIONS = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64"}
# LLVM's optimising code generator takes more than linear time.
_OPTIMISE_UP_TO = 3000
_STORE_ONE_BY_ONE_UP_TO = 36


@cache
def _start_llvm() -> None:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()


@cache
def _math_symbol(name: str) -> str:
    """Make a function of the C maths library known to LLVM."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(library, name):
        library = ctypes.CDLL(ctypes.util.find_library("m"))
    llvm.add_symbol(f"kfstream_{name}", ctypes.cast(getattr(library, name), ctypes.c_void_p).value)
    return f"kfstream_{name}"


def _release(engine: Any, context: Any) -> None:
    """In this order, as the engine's module lives in the context."""
    engine.close()
    context.close()


class MachineCode:
    """Compiled functions. Their addresses are valid while this object lives."""

    def __init__(self, graph: Graph, functions: Sequence[Function]) -> None:
        _start_llvm()
        module = ir.Module()
        for index, function in enumerate(functions):
            _Emitter(graph, ir.Function(module, SIGNATURE, f"f{index}")).emit(function)
        machine = llvm.Target.from_default_triple().create_target_machine(
            opt=2 if len(graph.operations) <= _OPTIMISE_UP_TO else 0, jit=True
        )
        context = llvm.create_context()
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(str(module), context), machine)
        engine.finalize_object()
        weakref.finalize(self, _release, engine, context).atexit = False
        self._shapes = [(len(f.value), len(f.jacobian), len(f.noise)) for f in functions]
        self.addresses: list[int] = [engine.get_function_address(f"f{i}") for i in range(len(functions))]

    def evaluate(
        self, index: int, x: ArrayLike, u: ArrayLike, params: ArrayLike, dt: float = 0.0
    ) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]:
        """The value, Jacobian and noise of one function."""
        given = [np.array(argument, np.float64) for argument in (x, u, params)]
        values, rows, sources = self._shapes[index]
        outputs = np.zeros(values), np.zeros((rows, len(given[0]))), np.zeros((sources, sources))
        _CALLABLE(self.addresses[index])(
            *(array.ctypes.data for array in given), dt, 3, *(array.ctypes.data for array in outputs)
        )
        return outputs


class _Emitter:
    def __init__(self, graph: Graph, function: ir.Function) -> None:
        self._graph = graph
        self._function = function
        self._builder = ir.IRBuilder(function.append_basic_block())
        self._values: dict[Node, Any] = {}

    def emit(self, function: Function) -> None:
        parts, *targets = self._function.args[4:]
        outputs = [function.value, list(chain(*function.jacobian)), list(chain(*function.noise))]
        for part, (nodes, target) in enumerate(zip(outputs, targets, strict=True)):
            with self._builder.if_then(self._builder.icmp_signed("<=", parts, _INT(part))):
                self._builder.ret_void()
            for node in self._graph.reachable(nodes, self._values):
                self._values[node] = self._compute(node)
            self._store(nodes, target)
        self._builder.ret_void()

    def _store(self, nodes: list[Node], target: Any) -> None:
        in_bulk = len(nodes) > _STORE_ONE_BY_ONE_UP_TO
        constants = [self._graph.value(node) for node in nodes]
        if in_bulk:
            self._copy_bytes(struct.pack(f"{len(nodes)}d", *(value or 0.0 for value in constants)), target)
        for offset, (node, constant) in enumerate(zip(nodes, constants, strict=True)):
            if constant is None or not in_bulk:
                self._builder.store(self._values[node], self._builder.gep(target, [_INT(offset)]))

    def _constant_bytes(self, data: bytes) -> Any:
        module = self._function.module
        table = ir.GlobalVariable(
            module, ir.ArrayType(ir.IntType(8), len(data)), module.get_unique_name("table")
        )
        table.initializer = ir.Constant(table.value_type, bytearray(data))
        table.global_constant, table.linkage, table.align = True, "internal", 8
        return table

    def _copy_bytes(self, data: bytes, target: Any) -> None:
        module, byte = self._function.module, ir.IntType(8)
        pointers = [
            self._builder.bitcast(each, byte.as_pointer()) for each in (target, self._constant_bytes(data))
        ]
        memcpy = module.declare_intrinsic("llvm.memcpy", [byte.as_pointer(), byte.as_pointer(), _INT])
        self._builder.call(memcpy, [*pointers, _INT(len(data)), ir.IntType(1)(0)])

    def _array(self, nodes: Sequence[Node]) -> Any:
        constants = [self._graph.value(node) for node in nodes]
        if None not in constants:
            return self._builder.bitcast(
                self._constant_bytes(struct.pack(f"{len(nodes)}d", *constants)), _ARRAY
            )
        self._store(list(nodes), array := self._builder.alloca(_DOUBLE, len(nodes)))
        return array

    def _segment(self, array: Any, number: Any, points: int) -> Any:
        """By bisection. It is from 0 to points - 2 for any number, NaN too, so no item is out of bounds."""
        builder, index, left = self._builder, _INT(0), points - 1
        while left > 1:
            probe = builder.add(index, _INT(left // 2))
            index = builder.select(
                builder.fcmp_ordered(">=", number, builder.load(builder.gep(array, [probe]))), probe, index
            )
            left -= left // 2
        return builder.sitofp(index, _DOUBLE)

    def _compute(self, node: Node) -> Any:
        name, nodes, value = self._graph.operations[node]
        builder, zero = self._builder, _DOUBLE(0)
        operands = [self._values[operand] for operand in nodes]

        def less(a: Any, b: Any) -> Any:
            return builder.uitofp(builder.fcmp_ordered("<", a, b), _DOUBLE)

        match name:
            case "constant":
                return _DOUBLE(value)
            case _ if name in _ARGUMENT_OF:
                array = self._function.args[_ARGUMENT_OF[name]]
                return builder.load(builder.gep(array, [_INT(int(value))]))
            case "dt":
                return self._function.args[3]
            case "time":
                return builder.load(builder.gep(self._function.args[1], [_INT(self._graph.time_slot)]))
            case "less" | "at_most" | "equal":
                return builder.uitofp(builder.fcmp_ordered(_COMPARISONS[name], *operands), _DOUBLE)
            case "select":
                return builder.select(builder.fcmp_unordered("!=", operands[0], zero), *operands[1:])
            case "fixed":
                return operands[0]
            case "array":
                return self._array(nodes)
            case "item":
                return builder.load(builder.gep(operands[0], [builder.fptosi(operands[1], _INT)]))
            case "segment":
                return self._segment(operands[0], operands[1], len(self._graph.operations[nodes[0]].operands))
            case "sign":
                return builder.fsub(less(zero, operands[0]), less(operands[0], zero))
            case "scale":
                vanishes = builder.fcmp_ordered("==", operands[0], zero)
                return builder.select(vanishes, zero, builder.fmul(*operands))
            case "min" | "max":
                # A NaN in either operand comes through, so that the step is refused.
                a, b = operands
                wins = builder.fcmp_ordered("<" if name == "min" else ">", a, b)
                return builder.select(builder.or_(wins, builder.fcmp_unordered("uno", a, a)), a, b)
            case _ if name in _ARITHMETIC:
                return getattr(builder, _ARITHMETIC[name])(*operands)
        symbol = _INSTRUCTIONS.get(name) or _math_symbol("pow" if name == "**" else name)
        module = self._function.module
        if symbol not in module.globals:
            ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands)), symbol)
        return builder.call(module.globals[symbol], operands)

"""Decorators that compile functions with Numba."""

import inspect
import logging
from collections.abc import Callable
from functools import cache
from typing import Any, Generic, TypeVar, cast

import numba
from numba import types
from numba.core import event

from kfstream.native.linking import NOINLINE, UNROLLED, PartCompiler, WholeCompiler, load_cached
from kfstream.native.structs import numba_type

Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels never allocate, so they need no reference counts. Division by zero gives inf or NaN,
# which the timeline turns into an `invalid` outcome.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def _compile_lazily(function: Function, **options: bool | str) -> Function:
    dispatcher = numba.njit(
        function, pipeline_class=PartCompiler, no_cpython_wrapper=True, **_OPTIONS, **options
    )
    # Numba would compile a function again for each constant that is passed to it.
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template_for(tuple(map(types.unliteral, args)), kws)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile a function that only other compiled functions call."""
    return _compile_lazily(function, forceinline=False)  # else it is inherited from the first caller


def inlined(function: Function) -> Function:
    """A kernel so small that a call would cost more than its work."""
    return _compile_lazily(function, forceinline=True)


def noinline(function: Function) -> Function:
    """A kernel that stays out of its caller, whose usual path it would slow down."""
    function.__qualname__ += NOINLINE
    return kernel(function)


def sized(function: Function) -> Function:
    """A kernel whose first argument is the number of states, with a copy for each common number.

    Over arrays that have been through `arrays.of_size`, a copy's loops unroll. Its results are the same.
    """
    body = inlined(function)

    def choose(n: int, *args: Any) -> Any:
        if n == 1:
            return body(1, *args)
        if n == 2:
            return body(2, *args)
        if n == 3:
            return body(3, *args)
        if n == 4:
            return body(4, *args)
        if n == 6:
            return body(6, *args)
        return body(n, *args)

    choose.__qualname__ = f"{function.__qualname__}{UNROLLED}"
    return cast(Function, kernel(choose))


def view(function: Function) -> Function:
    """A kernel that returns part of an array, which Numba allows only once it is pasted into its caller."""
    return _compile_lazily(function, inline="always")


@cache
def _say_compiling() -> None:
    logging.getLogger(__name__).info("compiling the filter kernels (first run only) ...")


class _CompileNotice(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        _say_compiling()

    def on_end(self, _: object) -> None:
        pass


class entry(Generic[Result]):
    """A kernel that Python calls. It is compiled for its annotations on first use, and cached on disk.

    It must take a struct: see `structs.SOURCE_DIGEST`.
    """

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._compiled: Callable[..., Result] | None = None

    def load(self) -> Callable[..., Result]:
        """The machine code itself, which skips Numba's dispatch on argument types. It takes structs by address."""
        if self._compiled is None:
            parameters = inspect.signature(self._function).parameters.values()
            try:
                self._dispatcher = numba.njit(
                    self._function, pipeline_class=WholeCompiler, cache=True, **_OPTIONS
                )
            except RuntimeError:  # no folder to cache in
                self._dispatcher = numba.njit(self._function, pipeline_class=WholeCompiler, **_OPTIONS)
            signature = tuple(numba_type(p.annotation) for p in parameters)
            self._cached = load_cached(self._dispatcher, signature)
            with event.install_listener("numba:compile", _CompileNotice()):
                self._compiled = (
                    self._cached.entry_point if self._cached else self._dispatcher.compile(signature)
                )
        return self._compiled

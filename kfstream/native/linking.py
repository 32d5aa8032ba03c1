"""Compiler pipelines that optimise a kernel and all that it calls once, together.

Left alone, Numba optimises each function and generates its machine code again inside every caller, all
the way up the call graph. For our kernels that was most of the first run's wait. These classes override
internals of Numba's code library, so pyproject.toml names the Numba releases that they were tested with.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

# In the name of a function whose loops are worth unrolling.
UNROLLED = "_by_size"
NOINLINE = "_noinline"


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        # Without machine code there is no place for Numba to store the function's Python environment.
        return SimpleNamespace(set_env=lambda name, environment: None)


class _WholeLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        # With every caller in sight, LLVM can drop the many unused words of an array argument.
        for function in self._final_module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
                # Unrolling loops of unknown length gains nothing here, and doubles the time to compile.
                if UNROLLED in function.name:
                    function.add_function_attribute("noinline")  # or it would take its caller's `optsize`
                elif b"alwaysinline" not in b" ".join(function.attributes):
                    function.add_function_attribute("optsize")
                    if NOINLINE in function.name:
                        function.add_function_attribute("noinline")
        # Our loops are a few turns long: vector preambles would cost more than they save.
        manager, builder = self._codegen._module_pass_manager(loop_vectorize=False, slp_vectorize=True)
        manager.run(self._final_module, builder)


class PartCompiler(Compiler):  # type: ignore[misc]
    """For a function that is only ever linked into another."""

    library: Any = _PartLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class WholeCompiler(PartCompiler):
    """For a function that Python calls."""

    library = _WholeLibrary


def load_cached(dispatcher: Any, signature: Any) -> Any:
    """The compile result, or None. Numba's own way first imports all that compiling needs: a third of a start."""
    if not isinstance(dispatcher._cache, FunctionCache):
        return None
    with global_compiler_lock:
        rtsys.initialize(dispatcher.targetctx)
        return dispatcher._cache._load_overload(signature, dispatcher.targetctx)

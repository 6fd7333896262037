"""How numba compiles a kernel: a callee only as far as its caller needs it.

numba would optimise every function, make machine code and a Python wrapper for it, and then do all
that again inside each caller. Leaving those steps to the outermost one saves a third of the time.
"""

import functools
from typing import Any, ClassVar

from numba.core import codegen, compiler, registry, types

# numba describes a whole struct for each candidate that it turns down, which takes a seventh of
# the time for a struct as large as the engine's.
types.Record.__repr__ = functools.cache(types.Record.__repr__)  # type: ignore[method-assign]


class KernelCompiler(compiler.Compiler):
    """numba's compiler, with separate helpers for the kernels that use fast maths.

    numba compiles a helper, such as complex multiplication, once for all callers, with the flags of
    the first. A kernel's rounding would then depend on what was compiled before it, and a replay
    could differ from the live run.
    """

    _helpers: ClassVar[dict[bool, dict[Any, Any]]] = {False: {}, True: {}}

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.state.targetctx.cached_internal_func = self._helpers[bool(self.state.flags.fastmath)]


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """A callee's code, which is linked with its own callees but not optimised or made runnable."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


class _CalleeCompiler(KernelCompiler):
    """numba's usual steps, up to LLVM's intermediate code."""

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.flags.no_compile = state.flags.no_cpython_wrapper = True
        state.library = _UnoptimisedLibrary(state.targetctx.codegen(), func.__qualname__)
        result = super().compile_extra(func)
        # numba knows a compiled function by its entry point, which must be a built-in function.
        # This one has none, so a method of a new object stands in. It is never called.
        token = object().__sizeof__
        result.target_context.insert_user_function(token, result.fndesc, [result.library])
        return result._replace(entry_point=token)


class KernelDispatcher(registry.CPUDispatcher):
    """A kernel that Python can call as usual, while other kernels call a lighter twin."""

    @functools.cached_property
    def callee(self) -> Any:
        options = dict(self.targetoptions)
        return registry.CPUDispatcher(self.py_func, {}, options, pipeline_class=_CalleeCompiler)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)


def compile_as_callee(function: Any, *arguments: Any) -> None:
    """Compile a kernel ahead for the kernels that will call it with arguments like these."""
    function.callee.compile(tuple(map(function.typeof_pyval, arguments)))

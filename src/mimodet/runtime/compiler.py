"""Numba's compiler, without the work that kernels do not need.

Helpers stay LLVM code until a kernel links them in. Numba would optimise each one and make machine
code of it, and then do both again in every caller.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.types.misc import unliteral

from mimodet.runtime.cache import KernelCache

# Passes for what no kernel has: with blocks, closures, literal loops and array expressions.
_UNUSED = {
    *("WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "NopythonRewrites"),
    *("FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass"),
    *("RewriteDynamicRaises", "InlineInlinables"),
}


class _NoEngine:
    def set_env(self, *_: Any) -> None:
        """Only code that Python calls has a use for its environment."""


class _Unfinished(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        """Numba asks this once the code is complete, and then only sets its environment."""
        self._ensure_finalized()
        self._codegen = _NoEngine()
        return 0


class KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [own for own in pipeline.passes if own[0].__name__ not in _UNUSED]
        return [pipeline]


class HelperCompiler(KernelCompiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Unfinished(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


class Helper(CPUDispatcher):
    def get_call_template(self, args: Any, keywords: Any) -> Any:
        """Numba would compile anew for each constant argument, which LLVM folds in anyway."""
        return super().get_call_template(tuple(map(unliteral, args)), keywords)


class Kernel(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        with global_compiler_lock:
            try:
                return super().compile(signature)
            finally:
                if isinstance(self._cache, KernelCache):
                    self._cache.end_turn()

"""A short way through numba's compiler, so that the first run is quick.

Left to itself, numba optimises and assembles every function together with all that it calls, so a deep
kernel is compiled many times over. Here a called kernel only becomes LLVM IR, and the machine code is made
once, for the kernel that Python calls.
"""

import functools
import typing
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core import compiler, typed_passes, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

from twinpath_controller.compiled.lowering import numba_type

# No runtime means no allocation and no reference counting; numpy's error model means no division checks.
OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class Pipeline(compiler.CompilerBase):  # type: ignore[misc]
    """Kernels use no closures, arrays or containers, so the passes for those are left out."""

    def define_pipelines(self) -> list[Any]:
        if self.state.library is None:
            self.state.library = _FinalLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
            self.state.library.enable_object_caching()
        manager = PassManager("kernel")
        for each in PASSES:
            manager.add_pass(each)
        manager.finalize()
        return [manager]


class _FinalLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """Most loops run over a route or a node's links. That is too few turns to gain from unrolling or vectors."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self.codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _IntermediateLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@functools.cache
def signature_of(function: Callable[..., Any]) -> Any:
    hints = typing.get_type_hints(function)
    result = numba_type(hints.pop("return"))
    return result(*map(numba_type, hints.values()))


def make_callable(function: Callable[..., Any]) -> None:
    """Let compiled code call `function`, with the types that its annotations give."""

    class Template(templates.AbstractTemplate):  # type: ignore[misc]
        def generic(self, args: Any, keywords: Any) -> Any:
            signature = signature_of(function)
            fits = len(args) == len(signature.args) and all(map(self.context.can_convert, args, signature.args))
            return signature if fits and not keywords else None

    def emit_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = _translate(function)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, args)

    Template.key = function
    templates.infer_global(function, types.Function(Template))
    lower_builtin(function, types.VarArg(types.Any))(emit_call)


@functools.cache
def _translate(function: Callable[..., Any]) -> Any:
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), {"nopython": True, **OPTIONS})
    flags.no_compile = flags.no_cpython_wrapper = True
    context, signature = cpu_target.target_context, signature_of(function)
    library = _IntermediateLibrary(context.codegen(), function.__name__)
    pipeline = Pipeline(cpu_target.typing_context, context, library, signature.args, signature.return_type, flags, {})
    return pipeline.compile_extra(function)

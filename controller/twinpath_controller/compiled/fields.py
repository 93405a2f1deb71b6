"""A compiler pass that turns each read or write of a struct's field into a call of an intrinsic.

`overload_attribute` would compile, optimise and link a function of its own for each field. An intrinsic only adds its
few instructions to the kernel. The pass runs before types are known, so it takes every attribute for a field: kernels
use no other attributes. numba's manual describes such passes under "Customizing the Compiler".
"""

from typing import Any

from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import InlineInlinables

from twinpath_controller.compiled.lowering import get_field, set_field


@register_pass(mutates_CFG=False, analysis_only=False)
class CallFieldIntrinsics(FunctionPass):  # type: ignore[misc]
    _name = "twinpath_call_field_intrinsics"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            block.body = [new for statement in block.body for new in _rewrite(statement, block.scope)]
        return True


def _rewrite(statement: Any, scope: Any) -> list[Any]:
    if isinstance(statement, ir.SetAttr):
        unused = scope.make_temp(statement.loc)
        return _call(scope, unused, set_field, statement.target, statement.attr, statement.value)
    if isinstance(statement, ir.Assign) and isinstance(read := statement.value, ir.Expr) and read.op == "getattr":
        return _call(scope, statement.target, get_field, read.value, read.attr)
    return [statement]


def _call(scope: Any, result: Any, function: Any, struct: Any, name: str, *values: Any) -> list[Any]:
    """Return the statements for `result = function(struct, name, *values)`."""
    place = result.loc
    callee, constant = scope.make_temp(place), scope.make_temp(place)
    return [
        ir.Assign(ir.Global(function.__name__, function, place), callee, place),
        ir.Assign(ir.Const(name, place), constant, place),
        ir.Assign(ir.Expr.call(callee, [struct, constant, *values], (), place), result, place),
    ]


class KernelCompiler(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.add_pass_after(CallFieldIntrinsics, InlineInlinables)
        passes.finalize()
        return [passes]

"""Machine operations that kernels need and that Python has no syntax for."""

from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, type_callable

from twinpath_controller.compiled.kernels import kernel
from twinpath_controller.compiled.lowering import CELL
from twinpath_controller.compiled.memory import Struct

Number = TypeVar("Number", int, float)


def choose(condition: bool, if_true: Number, if_false: Number) -> Number:
    """A conditional expression that compiles to no branch, for a condition that the processor cannot predict."""
    return if_true if condition else if_false


def lowest_bit(mask: int) -> int:
    """Return the position of the lowest set bit of a mask that is not 0."""
    return (mask & -mask).bit_length() - 1


@kernel
def call(address: int, argument: Struct) -> int:
    """Run the kernel at `address_of(...)`. It is compiled separately from its caller, and only if it is needed."""
    result: int = _call_c(address, argument)
    if not result:
        raise IndexError("a kernel that was called by address failed a bounds check")
    return result - 1


def _choose(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    chosen = builder.select(args[0], args[1], args[2])
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen


def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    function = builder.inttoptr(args[0], ir.FunctionType(CELL, [CELL]).as_pointer())
    return builder.call(function, [builder.ptrtoint(args[1], CELL)])


_call_c = intrinsic(lambda context, address, argument: (types.int64(types.int64, argument), _call))
type_callable(choose)(lambda context: lambda condition, one, other: context.unify_types(one, other))
type_callable(lowest_bit)(lambda context: lambda mask: types.int64)
lower_builtin(choose, types.boolean, types.Number, types.Number)(_choose)
lower_builtin(lowest_bit, types.int64)(lambda context, builder, _, args: builder.cttz(args[0], ir.IntType(1)(0)))

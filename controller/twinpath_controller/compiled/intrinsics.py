"""What kernels need and Python has no word for."""

from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from twinpath_controller.compiled.lowering import StructType
from twinpath_controller.compiled.memory import Struct

Number = TypeVar("Number", int, float)


def choose(condition: bool, if_true: Number, if_false: Number) -> Number:
    """A conditional expression for a condition that the processor cannot guess: it compiles to no branch."""
    return if_true if condition else if_false


def lowest_bit(mask: int) -> int:
    """The position of the lowest set bit of a mask that is not 0."""
    return (mask & -mask).bit_length() - 1


def call(address: int, argument: Struct) -> int:
    """Run the kernel at `address_of(...)`. It is compiled apart from its caller, and only if it is wanted."""
    raise TypeError("only a kernel can call by address")


def _choose(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    chosen = builder.select(args[0], args[1], args[2])
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen


def _lowest_bit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.cttz(args[0], cgutils.false_bit)


def _call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    convention, parameters = context.call_conv, signature.args[1:]
    function = builder.inttoptr(args[0], convention.get_function_type(types.int64, parameters).as_pointer())
    status, result = convention.call_function(builder, function, types.int64, parameters, args[1:])
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


type_callable(choose)(lambda context: lambda condition, one, other: context.unify_types(one, other))
type_callable(lowest_bit)(lambda context: lambda mask: types.int64)
type_callable(call)(lambda context: lambda address, argument: types.int64)
lower_builtin(choose, types.boolean, types.Number, types.Number)(_choose)
lower_builtin(lowest_bit, types.int64)(_lowest_bit)
lower_builtin(call, types.int64, StructType)(_call)

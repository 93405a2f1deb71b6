"""Describes the layout in `memory` to numba: a struct, a record and an array are each one pointer to cells."""

import functools
import operator
import typing
from typing import Any

from llvmlite import ir
from numba import TypingError, config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from twinpath_controller.compiled.memory import Field, Grid, Record, layout

CELL = ir.IntType(64)
POINTER = CELL.as_pointer()
SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}
GRID_INDEX = types.UniTuple(types.int64, 2)
ADDRESS, LENGTH, WIDTH = range(3)
"""The three cells of an array."""


class StructType(types.Type):  # type: ignore[misc]
    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__name__}")


class ArrayType(types.Type):  # type: ignore[misc]
    def __init__(self, element: type, dimensions: int) -> None:
        self.element, self.dimensions = element, dimensions
        super().__init__(f"{element.__name__}[{dimensions}]")


@functools.cache
def numba_type(annotation: Any) -> Any:
    """Return the numba type of a field or a parameter."""
    if annotation in SCALARS:
        return SCALARS[annotation]
    if origin := typing.get_origin(annotation):
        return ArrayType(typing.get_args(annotation)[0], 2 if origin is Grid else 1)
    return StructType(annotation)


def _load_constant(builder: Any, cells: Any, cell: int) -> Any:
    """Load a cell that no kernel changes (an address or a size), so that LLVM may keep it in a register."""
    value = builder.load(builder.gep(cells, [CELL(cell)], inbounds=True))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _load(builder: Any, cell: Any, annotation: type) -> Any:
    if annotation is float:
        return builder.load(builder.bitcast(cell, ir.DoubleType().as_pointer()))
    value = builder.load(cell)
    return builder.icmp_signed("!=", value, CELL(0)) if annotation is bool else value


def _store(builder: Any, cell: Any, annotation: type, value: Any) -> None:
    if annotation is float:
        cell = builder.bitcast(cell, ir.DoubleType().as_pointer())
    builder.store(builder.zext(value, CELL) if annotation is bool else value, cell)


def _field(struct_type: Any, name: Any) -> Field:
    if not isinstance(name, types.StringLiteral):  # After a refusal, numba tries again with the name as any string.
        raise TypingError("a field's name must be a constant")
    if isinstance(struct_type, StructType) and (field := layout(struct_type.cls)[0].get(name.literal_value)):
        return field
    raise TypingError(f"{struct_type} has no field {name.literal_value!r}")


def _get_field(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    cell, annotation = _field(*signature.args)
    pointer = builder.gep(args[0], [CELL(cell)], inbounds=True)
    if annotation in SCALARS:
        return _load(builder, pointer, annotation)
    is_array = typing.get_origin(annotation)
    return pointer if is_array else builder.inttoptr(_load_constant(builder, args[0], cell), POINTER)


def _set_field(context: Any, builder: Any, signature: Any, args: Any) -> None:
    cell, annotation = _field(*signature.args[:2])
    _store(builder, builder.gep(args[0], [CELL(cell)], inbounds=True), annotation, args[2])


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def get_field(context: Any, struct: Any, name: Any) -> Any:
    return numba_type(_field(struct, name).annotation)(struct, name), _get_field


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def set_field(context: Any, struct: Any, name: Any, value: Any) -> Any:
    return types.none(struct, name, SCALARS[_field(struct, name).annotation]), _set_field


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Return a pointer to the element that a subscript names."""
    (array_type, index_type), (array, index) = signature.args[:2], args[:2]
    if array_type.dimensions == 1:
        indices = [context.cast(builder, index, index_type, types.int64)]
    else:
        indices = cgutils.unpack_tuple(builder, context.cast(builder, index, index_type, GRID_INDEX))
    if config.BOUNDSCHECK:
        for each, size in zip(indices, (LENGTH, WIDTH), strict=False):
            cgutils.do_boundscheck(context, builder, each, _load_constant(builder, array, size))
    offset = indices[0]
    if array_type.dimensions == 2:
        offset = builder.add(builder.mul(offset, _load_constant(builder, array, WIDTH)), indices[1])
    elif issubclass(array_type.element, Record):
        offset = builder.mul(offset, CELL(layout(array_type.element)[1]))
    return builder.gep(builder.inttoptr(_load_constant(builder, array, ADDRESS), POINTER), [offset], inbounds=True)


def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    element, cell = signature.args[0].element, _element(context, builder, signature, args)
    return _load(builder, cell, element) if element in SCALARS else cell


def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> None:
    element = signature.args[0].element
    value = context.cast(builder, args[2], signature.args[2], SCALARS[element])
    _store(builder, _element(context, builder, signature, args), element, value)


def _element_type(array: Any, index: Any) -> Any:
    return numba_type(array.element) if isinstance(array, ArrayType) else None


def from_addresses(parameters: list[Any]) -> tuple[Any, Any]:
    """Return the type of an argument tuple in which structs are addresses, and a function that restores them."""
    raw = types.Tuple([types.int64 if isinstance(each, StructType) else each for each in parameters])

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), parameters, strict=True)
        values = [builder.inttoptr(value, POINTER) if isinstance(each, StructType) else value for value, each in pairs]
        return context.make_tuple(builder, signature.return_type, values)

    return raw, intrinsic(lambda context, values: (types.Tuple(parameters)(raw), generate))


for cls in (StructType, ArrayType):
    register_model(cls)(lambda manager, each: models.PrimitiveModel(manager, each, POINTER))
type_callable(operator.getitem)(lambda context: _element_type)
type_callable(operator.setitem)(lambda context: lambda array, index, value: _element_type(array, index) and types.none)
type_callable(len)(lambda context: lambda array: types.int64 if isinstance(array, ArrayType) else None)
lower_builtin(operator.getitem, ArrayType, types.Any)(_get_item)
lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)(_set_item)
lower_builtin(len, ArrayType)(lambda context, builder, signature, args: _load_constant(builder, args[0], LENGTH))

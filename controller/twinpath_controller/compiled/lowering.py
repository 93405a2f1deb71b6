"""Teaches numba the layout in `memory`: a struct, a record and an array are each one pointer to cells."""

import operator
import typing
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)

from twinpath_controller.compiled.memory import Grid, Record, layout

CELL = ir.IntType(64)
POINTER = CELL.as_pointer()
SCALARS = {int: types.int64, float: types.float64, bool: types.boolean, type(None): types.none}


class StructType(types.Type):  # type: ignore[misc]
    def __init__(self, cls: type) -> None:
        self.cls = cls
        super().__init__(f"{cls.__module__}.{cls.__name__}")


class ArrayType(types.Type):  # type: ignore[misc]
    def __init__(self, element: type, dimensions: int) -> None:
        self.element, self.dimensions = element, dimensions
        super().__init__(f"{element.__name__}[{dimensions}]")


def numba_type(annotation: Any) -> Any:
    """The numba type of a field or a parameter."""
    if annotation in SCALARS:
        return SCALARS[annotation]
    if origin := typing.get_origin(annotation):
        return ArrayType(typing.get_args(annotation)[0], 2 if origin is Grid else 1)
    return StructType(annotation)


def _pointer_model(manager: Any, numba_type: Any) -> Any:
    return models.PrimitiveModel(manager, numba_type, POINTER)


register_model(StructType)(_pointer_model)
register_model(ArrayType)(_pointer_model)


def _unbox_struct(struct_type: Any, struct: Any, call: Any) -> Any:
    address = call.pyapi.object_getattr_string(struct, "address")
    pointer = call.pyapi.long_as_voidptr(address)
    call.pyapi.decref(address)
    return NativeValue(call.builder.bitcast(pointer, POINTER), is_error=call.pyapi.c_api_error())


unbox(StructType)(_unbox_struct)


class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        field = layout(struct.cls)[0].get(name)
        return field and numba_type(field.annotation)


class _Subscript(templates.AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        if not isinstance(args[0], ArrayType):
            return None
        index = types.int64 if args[0].dimensions == 1 else types.UniTuple(types.int64, 2)
        element = numba_type(args[0].element)
        return element(args[0], index) if len(args) == 2 else types.none(args[0], index, element)


class _Length(templates.AbstractTemplate):  # type: ignore[misc]
    def generic(self, args: Any, keywords: Any) -> Any:
        return types.int64(args[0]) if isinstance(args[0], ArrayType) else None


templates.infer_getattr(_Fields)
templates.infer_global(operator.getitem)(_Subscript)
templates.infer_global(operator.setitem)(_Subscript)
templates.infer_global(len)(_Length)


def _fixed(builder: Any, cells: Any, cell: int) -> Any:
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


def _get_field(context: Any, builder: Any, struct: StructType, cells: Any, name: str) -> Any:
    cell, annotation = layout(struct.cls)[0][name]
    pointer = builder.gep(cells, [CELL(cell)], inbounds=True)
    if annotation in SCALARS:
        return _load(builder, pointer, annotation)
    return pointer if typing.get_origin(annotation) else builder.inttoptr(_fixed(builder, cells, cell), POINTER)


def _set_field(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    cell, annotation = layout(signature.args[0].cls)[0][name]
    value = context.cast(builder, args[1], signature.args[1], SCALARS[annotation])
    _store(builder, builder.gep(args[0], [CELL(cell)], inbounds=True), annotation, value)


def _element(context: Any, builder: Any, array_type: ArrayType, array: Any, index: Any) -> Any:
    indices = [index] if array_type.dimensions == 1 else cgutils.unpack_tuple(builder, index, 2)
    if config.BOUNDSCHECK:
        for axis, each in enumerate(indices):
            with cgutils.if_unlikely(builder, builder.icmp_unsigned(">=", each, _fixed(builder, array, 1 + axis))):
                context.call_conv.return_user_exc(builder, IndexError, (f"index out of {array_type}",))
    if array_type.dimensions == 2:
        index = builder.add(builder.mul(indices[0], _fixed(builder, array, 2)), indices[1])
    elif issubclass(array_type.element, Record):
        index = builder.mul(index, CELL(layout(array_type.element)[1]))
    return builder.gep(builder.inttoptr(_fixed(builder, array, 0), POINTER), [index], inbounds=True)


def _get_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type = signature.args[0]
    cell = _element(context, builder, array_type, args[0], args[1])
    return _load(builder, cell, array_type.element) if array_type.element in SCALARS else cell


def _set_item(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type = signature.args[0]
    _store(builder, _element(context, builder, array_type, args[0], args[1]), array_type.element, args[2])
    return context.get_dummy_value()


lower_getattr_generic(StructType)(_get_field)
lower_setattr_generic(StructType)(_set_field)
lower_builtin(operator.getitem, ArrayType, types.Any)(_get_item)
lower_builtin(operator.setitem, ArrayType, types.Any, types.Any)(_set_item)
lower_builtin(len, ArrayType)(lambda context, builder, signature, args: _fixed(builder, args[0], 1))

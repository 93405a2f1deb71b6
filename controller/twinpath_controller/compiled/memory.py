"""The Python side of the data that Python and kernels share.

Everything is made of 8-byte cells. A scalar takes one, a nested struct one (its address), and an array
three: its address, its length and its width. `lowering` describes the same layout to numba.
"""

import contextlib
import functools
import mmap
import typing
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, overload

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")
ARRAY_CELLS = 3

if TYPE_CHECKING:

    class Vector(np.ndarray[Any, Any], Generic[T]):
        @overload  # type: ignore[override]
        def __getitem__(self, index: int) -> T: ...
        @overload
        def __getitem__(self, index: slice | str) -> NDArray[Any]: ...
        def __getitem__(self, index: Any) -> Any: ...

    class Grid(np.ndarray[Any, Any], Generic[T]):
        @overload  # type: ignore[override]
        def __getitem__(self, index: tuple[int, int]) -> T: ...
        @overload
        def __getitem__(self, index: int | slice) -> NDArray[Any]: ...
        def __getitem__(self, index: Any) -> Any: ...
else:

    class Vector(Generic[T]):
        """Annotates a one-dimensional array of ints, floats or records. Negative indices don't wrap."""

    class Grid(Generic[T]):
        """Annotates a two-dimensional array of ints or floats."""


class Field(NamedTuple):
    cell: int
    annotation: Any


def _per_class(function: Callable[[type], T]) -> Callable[[type], T]:
    return functools.cache(function)


@_per_class
def layout(cls: type) -> tuple[dict[str, Field], int]:
    """Return the position of each annotated field of `cls`, and the total number of cells."""
    fields, cell = {}, 0
    for name, annotation in typing.get_type_hints(cls).items():
        fields[name] = Field(cell, annotation)
        cell += ARRAY_CELLS if typing.get_origin(annotation) else 1
    return fields, cell


class Record:
    """Base of a row of scalars in a `Vector`. Python reads a column as `rows["field"]`."""


class Struct:
    """Base of a group of scalars, arrays and other structs that a kernel takes as one argument.

    Scalars start at 0. Assigning another array to a field, as when one grows, is seen by the next call.
    """

    def __init_subclass__(cls) -> None:
        for name, (cell, annotation) in layout(cls)[0].items():
            setattr(cls, name, _SCALARS.get(annotation, _Reference)(name, cell))

    def __init__(self, **values: Any) -> None:
        self._cells = np.zeros(layout(type(self))[1], np.int64)
        self._integers = self._cells.data
        self._floats = self._cells.view(np.float64).data
        self.address: int = self._cells.ctypes.data
        for name, value in values.items():
            setattr(self, name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in layout(type(self))[0]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Struct.__init__(self, **state)


class _Cell:
    def __init__(self, name: str, cell: int) -> None:
        self.name, self.cell = name, cell


class _Integer(_Cell):
    def __get__(self, struct: Struct, owner: type) -> int:
        return struct._integers[self.cell]

    def __set__(self, struct: Struct, value: int) -> None:
        struct._integers[self.cell] = value


class _Flag(_Integer):
    def __get__(self, struct: Struct, owner: type) -> bool:
        return struct._integers[self.cell] != 0


class _Float(_Cell):
    def __get__(self, struct: Struct, owner: type) -> float:
        return struct._floats[self.cell]

    def __set__(self, struct: Struct, value: Any) -> None:
        struct._floats[self.cell] = value


class _Reference(_Cell):
    """Has no `__get__`, so reading finds the object itself, which the instance keeps alive."""

    def __set__(self, struct: Struct, value: Struct | NDArray[Any]) -> None:
        struct.__dict__[self.name] = value
        if isinstance(value, Struct):
            struct._integers[self.cell] = value.address
            return
        element = typing.get_args(layout(type(struct))[0][self.name].annotation)[0]
        if value.dtype != _dtype(element) or not value.flags.c_contiguous:
            raise TypeError(f"{self.name} must be a contiguous array of {element.__name__}")
        struct._cells[self.cell : self.cell + ARRAY_CELLS] = value.ctypes.data, len(value), value.shape[-1]


_SCALARS = {int: _Integer, bool: _Flag, float: _Float}


@_per_class
def _dtype(element: type) -> np.dtype[Any]:
    if issubclass(element, Record):
        return np.dtype([(name, _dtype(field.annotation)) for name, field in layout(element)[0].items()])
    return np.dtype(np.float64 if element is float else np.int64)


def _zeros(length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Allocate without the huge pages that numpy asks for, where the first write to a page costs 2 MB."""
    if length * dtype.itemsize < 2**20:
        return np.zeros(length, dtype)
    pages = mmap.mmap(-1, length * dtype.itemsize, mmap.MAP_PRIVATE)
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype)


def vector(element: type[T], length: int) -> "Vector[T]":
    """Return an array of zeros. Its pages take no memory until they are written."""
    return typing.cast("Vector[T]", _zeros(length, _dtype(element)))


def grid(element: type[T], rows: int, columns: int) -> "Grid[T]":
    """Return a table of zeros. Its pages take no memory until they are written."""
    return typing.cast("Grid[T]", _zeros(rows * columns, _dtype(element)).reshape(rows, columns))


def grown(array: "Vector[T]", length: int) -> "Vector[T]":
    """Return a copy of `array` with zeros added to reach `length`."""
    larger = _zeros(length, array.dtype)
    larger[: len(array)] = array
    return typing.cast("Vector[T]", larger)

"""The decorators and the shared data types that the compiled kernels are written with.

A kernel is plain Python that numba compiles. It reads and writes `Struct`s, which Python code sees as
ordinary objects holding numpy arrays, and which a kernel sees as one pointer. That is why kernels allocate
nothing and count no references, and why a call costs the same however many arrays a struct holds.
"""

from twinpath_controller.compiled.intrinsics import call, choose, lowest_bit
from twinpath_controller.compiled.kernels import address_of, compiled, inlined, kernel
from twinpath_controller.compiled.memory import Grid, Record, Struct, Vector, grid, grown, vector
from twinpath_controller.compiled.side_by_side import prepare

__all__ = [
    "Grid",
    "Record",
    "Struct",
    "Vector",
    "address_of",
    "call",
    "choose",
    "compiled",
    "grid",
    "grown",
    "inlined",
    "kernel",
    "lowest_bit",
    "prepare",
    "vector",
]

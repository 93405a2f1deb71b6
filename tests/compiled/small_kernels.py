"""Kernels that compile in a moment, for the tests of the cache."""

from twinpath_controller.compiled import kernel


@kernel
def double(value: int) -> int:
    return 2 * value


@kernel
def triple(value: int) -> int:
    return 3 * value

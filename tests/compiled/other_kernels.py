"""A second module of small kernels, which is therefore a second job."""

from twinpath_controller.compiled import kernel


@kernel
def negate(value: int) -> int:
    return -value

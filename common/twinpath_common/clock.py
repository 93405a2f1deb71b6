"""The clock that the controller and the plant give times on."""

import time

_WALL_AT_ZERO = time.time() - time.monotonic()


def clock() -> float:
    """Seconds since 1970, on a clock that never steps."""
    return _WALL_AT_ZERO + time.monotonic()

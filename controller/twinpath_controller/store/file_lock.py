"""A lock on a file, which the kernel gives up when the process ends."""

import fcntl
import os
from pathlib import Path

from twinpath.sdk.errors import UnavailableError


class FileLock:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor: int | None = None

    @property
    def is_held(self) -> bool:
        return self._descriptor is not None

    def take(self, shared: bool = False) -> bool:
        """Try once to take the lock. The file is opened anew each time, since its folder may have been replaced."""
        self.release()
        try:
            self._descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o600)
            fcntl.flock(self._descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
        except OSError as error:
            self.release()
            if not isinstance(error, BlockingIOError):
                raise UnavailableError(f"cannot lock {self.path}: {error.strerror}") from None
        return self.is_held

    def release(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

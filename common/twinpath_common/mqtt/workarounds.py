"""Every workaround for aiomqtt, each with its reason. tests/common/mqtt has a test that fails without each.

aiomqtt registers its socket's callbacks with `loop.call_soon_threadsafe(loop.add_writer, ...)`, and likewise
`add_reader`. It has no hook for either, so `install_hooks` wraps that method of the event loop:

- If the broker hangs up before the scheduled `add_writer` runs, the descriptor is closed, which logs a traceback. Or it
  belongs to another socket by then, which gets a writer that spins. So the writer is run at once instead. The login is
  sent from a thread, so its writer is still scheduled, but checks its socket first.
- The reader takes one packet in each pass of the loop. A busy controller's pass lasts milliseconds, so fifty reports
  would outlast a recovery. So the reader is called again while the socket has data.
"""

import asyncio
import logging
import os
import select
import threading
from collections.abc import Callable
from typing import Any

MAX_READS = 256
"""The packets read from one socket before other work gets its turn."""


def socket_error_logger(on_error: Callable[[OSError], None]) -> logging.Logger:
    """Return a logger for aiomqtt that prints nothing. Its log is the only place that names a reset or a TLS alert."""

    def look(record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            if isinstance(argument, OSError):
                on_error(argument)
        return False

    logger = logging.Logger("aiomqtt", logging.ERROR)
    logger.addFilter(look)
    return logger


def install_hooks(loop: asyncio.AbstractEventLoop) -> None:
    """Wrap two methods of the running loop, once. Calls that schedule no reader or writer are unaffected."""
    if "call_soon_threadsafe" in vars(loop):
        return
    schedule, remove, loop_thread = loop.call_soon_threadsafe, loop.remove_writer, threading.get_ident()
    unfinished: set[int] = set()

    def write_now(descriptor: int, write: Callable[..., object], *args: Any) -> None:
        """A writer removes itself once it has sent everything, and then there is no need to add it."""
        unfinished.add(descriptor)
        write(*args)
        if descriptor in unfinished:
            loop.add_writer(descriptor, write, *args)

    def remove_writer(descriptor: int) -> bool:
        unfinished.discard(descriptor)
        return remove(descriptor)

    def add_writer_if_open(inode: int | None, descriptor: int, *writer: Any) -> None:
        if inode is not None and inode == _inode(descriptor):
            loop.add_writer(descriptor, *writer)

    def call_soon_threadsafe(callback: Callable[..., object], *args: Any, **options: Any) -> asyncio.Handle:
        if callback == loop.add_reader:
            return schedule(callback, args[0], _read_waiting, *args, **options)
        if callback != loop.add_writer:
            return schedule(callback, *args, **options)
        if threading.get_ident() != loop_thread:
            return schedule(add_writer_if_open, _inode(args[0]), *args, **options)
        write_now(*args)
        return asyncio.Handle(callback, args, loop)

    vars(loop).update(call_soon_threadsafe=call_soon_threadsafe, remove_writer=remove_writer)


def _read_waiting(descriptor: int, read: Callable[..., object], *args: Any) -> None:
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    for _ in range(MAX_READS):
        read(*args)
        if poller.poll(0) != [(descriptor, select.POLLIN)]:
            return


def _inode(descriptor: int) -> int | None:
    """Identify the socket behind a descriptor, whose number may be reused. None if it is closed."""
    try:
        return os.fstat(descriptor).st_ino
    except OSError:
        return None

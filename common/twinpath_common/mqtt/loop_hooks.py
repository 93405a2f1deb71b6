"""Corrects two things in how aiomqtt watches its socket, in the event loop, since aiomqtt has no hook for either.

aiomqtt registers its callbacks with `loop.call_soon_threadsafe(loop.add_writer, ...)`, and likewise `add_reader`.

- If the broker hangs up before the scheduled `add_writer` runs, the descriptor is closed, which logs a traceback, or
  belongs to another socket, which gets a writer that spins. So a writer is added only to the socket it was meant for.
- The reader takes one packet in each pass of the loop, and a busy controller's pass lasts milliseconds, so fifty
  reports would outlast a recovery. So the reader is called again while the socket has data.
"""

import asyncio
import os
import select
import threading
from collections.abc import Callable
from typing import Any

MAX_READS = 256
"""The packets read from one socket before other work gets its turn."""


def install_hooks(loop: asyncio.AbstractEventLoop) -> None:
    """Wrap `call_soon_threadsafe` of the running loop, once. Other callbacks pass through unchanged."""
    if "call_soon_threadsafe" in vars(loop):
        return
    schedule, loop_thread = loop.call_soon_threadsafe, threading.get_ident()

    def add_writer_if_open(inode: int | None, descriptor: int, *writer: Any) -> None:
        if inode is not None and inode == _inode(descriptor):
            loop.add_writer(descriptor, *writer)

    def call_soon_threadsafe(callback: Callable[..., object], *args: Any, **options: Any) -> asyncio.Handle:
        if callback == loop.add_reader:
            return schedule(callback, args[0], _read_waiting, *args, **options)
        if callback != loop.add_writer:
            return schedule(callback, *args, **options)
        if threading.get_ident() != loop_thread:  # The login is sent from a thread.
            return schedule(add_writer_if_open, _inode(args[0]), *args, **options)
        loop.add_writer(*args)
        return asyncio.Handle(callback, args, loop)

    vars(loop)["call_soon_threadsafe"] = call_soon_threadsafe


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

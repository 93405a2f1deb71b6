"""Where the controller keeps its state. Whoever holds the store's lock leads.

A new database is a file in this package that implements `Store`, and a line in `location.py`.
"""

from collections.abc import Callable
from typing import Protocol

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath_controller.control.stored import StoredState, Transaction

STORE_NAME = "twinpath.db"
"""The SQLite store's file, in the state folder."""


class DeposedError(TwinpathError):
    """Another controller leads now."""


class InDoubtError(UnavailableError):
    """The database went away before it answered a commit, so it may hold the transaction or not."""


class Store(Protocol):
    """A database for the controller's state. It writes nothing until `open`, so a refused start changes nothing."""

    location: str
    """Where the store is, for messages."""
    other_place: str
    """How to choose another store, for messages."""
    error: str
    """Why the store cannot be written. It is empty while the store works."""

    async def lock(self) -> bool:
        """Try once to take the lock. Raises `UnavailableError` if the database does not answer, or `InputError`."""

    async def read(self) -> StoredState:
        """Return everything. It needs no lock. Raises `InputError` if the store is corrupt, or from a newer release."""

    async def open(self) -> None:
        """With the lock, prepare for writing, and make the tables if there are none. Raises `TwinpathError`."""

    async def keep_lock(self, on_change: Callable[[bool], None]) -> None:
        """Run until cancelled, and report each time that the lock is lost or regained. Raises `DeposedError`."""

    async def confirm_lock(self) -> bool:
        """Return whether the lock is certainly held at this moment."""

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        """Commit durably. If `urgent`, a switchover waits for it.

        Raises `InDoubtError`, or another `UnavailableError` if nothing was changed.
        """

    async def close(self) -> None:
        """Give up the lock. It may be called twice."""


def cannot_write(cause: str) -> UnavailableError:
    return UnavailableError(f"the controller cannot write its store ({cause}); nothing was changed")

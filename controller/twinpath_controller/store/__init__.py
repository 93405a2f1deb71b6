"""Where the controller keeps its state.

A new database is a file in this package that implements `Store`, and `server/controller.py` chooses which is opened.
"""

from typing import Protocol

from twinpath_controller.control.stored import StoredState, Transaction

STORE_NAME = "twinpath.db"
"""The SQLite store's file, in the state folder."""


class Store(Protocol):
    """A store is locked from the moment it is made. It writes nothing until `open`, so a refusal leaves no mark."""

    location: str
    """Where it is, for messages."""
    error: str
    """Why the last commit failed, until one succeeds."""

    def read(self) -> StoredState:
        """Return everything. Raises `InputError` if the store is corrupt, or from a newer release."""

    def open(self) -> None:
        """Prepare for writing, and make the tables if there are none. Raises `TwinpathError`."""

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        """Commit durably, or raise `UnavailableError` and change nothing. If `urgent`, a switchover waits for it."""

    def close(self) -> None:
        """Give up the lock."""

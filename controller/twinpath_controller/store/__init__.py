"""Where the controller keeps its state. Whoever holds the store's lock leads.

A new database is a file in this package that implements `Store`, and a line in `location.py`.
"""

from collections.abc import Callable
from typing import Protocol

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath_controller.control.stored import Lineage, Position, StoredState, Transaction

STORE_NAME = "twinpath.db"
"""The SQLite store's file, in the state folder."""
NOT_AS_LEFT = "the store has changed since this controller's last commit"


class DeposedError(TwinpathError):
    """Another controller leads now."""


class InDoubtError(UnavailableError):
    """The database went away before it answered a commit, so the transaction may or may not have been committed."""


class Store(Protocol):
    """A database for the controller's state. It writes nothing until `open`, so a refused start changes nothing.

    It decides nothing: `twinpath_controller.leadership` says when to take the lock, and when to give it up.
    """

    location: str
    """Where the store is, for messages."""
    other_place: str
    """How to choose another store, for messages."""
    error: str
    """Why the store cannot be written. It is empty while the store works."""
    lease: float
    """The seconds after which a silent controller loses the lock. It is 0 if the lock lasts until its process ends."""
    on_lost: Callable[[], None]
    """Called as soon as the lock is found to be lost. By then `error` says why."""

    async def lock(self) -> bool:
        """Try once to take the lock. Raises `UnavailableError` if the database does not answer, or `InputError`."""

    async def confirm_lock(self) -> bool:
        """Return whether the lock is certainly held at this moment."""

    async def unlock(self) -> None:
        """Give up the lock, and withdraw any offer to take over.

        If the store has several servers, try the next server first from now on.
        """

    async def offer(self, ready: bool) -> None:
        """As a standby, show the leader whether this controller could serve in its place. Raises `TwinpathError`."""

    async def has_offer(self) -> bool:
        """Return whether a standby offers to serve. Raises `TwinpathError`."""

    async def read(self) -> StoredState:
        """Return everything. With the lock, it is read from the server that has granted the lock.

        Raises `InputError` if the store is corrupt, or from a newer release.
        """

    async def lineage(self) -> Lineage:
        """Return which commits the store holds now. Raises `TwinpathError`."""

    async def open(self, loaded: Position) -> None:
        """Begin a term of writing, and create any missing tables. The caller must hold the lock.

        Raises `TwinpathError`, also if `loaded` is no longer the store's last commit.
        """

    async def reopen(self) -> None:
        """Go on with the term, after regaining the lock.

        Raises `DeposedError` if another controller has led meanwhile.
        """

    async def write(self, transaction: Transaction, *, urgent: bool) -> None:
        """Commit durably. `urgent` means that a switchover waits for the commit.

        Raises `InDoubtError`, or another `UnavailableError` if nothing was changed. If the store has gone back to an
        earlier state, the lock is lost too.
        """

    async def close(self) -> None:
        """Give up the lock for good. It may be called twice."""


def cannot_write(cause: str) -> UnavailableError:
    return UnavailableError(f"the controller cannot write its store ({cause}); nothing was changed")

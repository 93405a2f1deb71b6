"""The errors that Twinpath raises on purpose. Each message names the cause."""

from collections.abc import Iterable
from contextvars import ContextVar

SUGGESTING = ContextVar("suggesting", default=True)
"""Finding the nearest name is slow, so a server turns it off when many requests have unknown names."""


class TwinpathError(Exception):
    """The base class of Twinpath's errors. Commands exit with status 1."""


class InputError(TwinpathError):
    """A file, an option or a request is wrong. Commands exit with status 2."""

    _field = ""
    """The field of a gRPC request that is at fault, for the controller to put in its status."""


class NotFoundError(InputError):
    """A node, link or connection of that name does not exist."""

    def __init__(self, message: str = "", _kind: str = "", _name: str = "") -> None:
        super().__init__(message)
        self._kind, self._name = _kind, _name


class ConflictError(InputError):
    """A connection id or request id was already used for a different request."""


class UnavailableError(TwinpathError):
    """The controller is unreachable, stopping or overloaded; the same request may succeed later."""


class StandbyError(UnavailableError):
    """The controller stands by, and could take over."""

    MESSAGE = "this controller stands by; use the leader, or name both addresses with a comma between them"


class OverloadError(UnavailableError):
    """The controller's request queue is full."""


class AccessError(TwinpathError):
    """The credentials are missing or wrong, or do not permit the call."""


class ReadOnlyError(AccessError):
    """The token may only read."""


class NotAllowedError(TwinpathError):
    """A precondition of the call is not met: for example, it needs --allow-faults, or a connection with a backup."""


class EventsMissedError(TwinpathError):
    """A watcher's next event is no longer kept: it fell behind, or the controller restarted."""


class BlockedError(TwinpathError):
    """The demand given to `hold` was blocked. `reason` is the `BlockReason`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" with the known name nearest to `name`, or "" if none is near."""
    if not SUGGESTING.get():
        return ""
    import difflib
    import unicodedata

    def plain(text: str) -> str:
        return "".join(c for c in unicodedata.normalize("NFKD", text[:200]).casefold() if c.isalnum())

    by_plain = {plain(candidate): str(candidate) for candidate in known}
    wanted = plain(name)
    near = difflib.get_close_matches(wanted, by_plain, n=1, cutoff=0.7)
    near = near or [key for key in by_plain if len(wanted) > 2 and wanted in key]
    return f"; did you mean {by_plain[near[0]]!r}?" if near else ""


def unknown(kind: str, name: str, known: Iterable[str]) -> NotFoundError:
    """Build the error for a mistyped name."""
    return NotFoundError(f"unknown {kind} {name[:200]!r}{suggestion(name, known)}", kind, name[:200])


def no_connection(name: str) -> NotFoundError:
    return NotFoundError(f"there is no connection {name[:200]!r}", "connection", name[:200])

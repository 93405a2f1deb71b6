"""The Python SDK for a Twinpath controller.

The public surface is what `__all__` names here, and the generated stubs in `twinpath.v1`. Every other module
is internal.
"""

from typing import TYPE_CHECKING

from twinpath.errors import (
    AccessError,
    BlockedError,
    ConflictError,
    EventsMissedError,
    InputError,
    NotFoundError,
    TwinpathError,
    UnavailableError,
)
from twinpath.lazy import lazy_attributes
from twinpath.model import (
    Admission,
    BlockReason,
    Connection,
    Demand,
    Event,
    EventKind,
    HistoryEntry,
    Lightpath,
    Protection,
    Route,
    State,
)

if TYPE_CHECKING:
    from twinpath.blocking_client import Client
    from twinpath.channel import Tls
    from twinpath.client import AsyncClient
else:  # A node agent imports this package too, and has no use for gRPC.
    __getattr__ = lazy_attributes(
        __name__,
        {"twinpath.blocking_client": ("Client",), "twinpath.channel": ("Tls",), "twinpath.client": ("AsyncClient",)},
    )

__all__ = [
    "AccessError",
    "Admission",
    "AsyncClient",
    "BlockReason",
    "BlockedError",
    "Client",
    "ConflictError",
    "Connection",
    "Demand",
    "Event",
    "EventKind",
    "EventsMissedError",
    "HistoryEntry",
    "InputError",
    "Lightpath",
    "NotFoundError",
    "Protection",
    "Route",
    "State",
    "Tls",
    "TwinpathError",
    "UnavailableError",
]

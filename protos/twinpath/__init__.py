"""The Python SDK for a Twinpath controller.

The public surface is what `__all__` names here, and the generated stubs in `twinpath.v1`. Every other module
is internal.
"""

from typing import TYPE_CHECKING

from twinpath.sdk.errors import (
    AccessError,
    BlockedError,
    ConflictError,
    EventsMissedError,
    InputError,
    NotFoundError,
    TwinpathError,
    UnavailableError,
)
from twinpath.sdk.lazy import lazy_attributes
from twinpath.sdk.model import (
    Admission,
    BlockReason,
    Connection,
    Demand,
    Event,
    EventKind,
    HistoryEntry,
    Lightpath,
    LinkStatus,
    Outages,
    Protection,
    Route,
    State,
)

if TYPE_CHECKING:
    from twinpath.sdk.blocking_client import Client
    from twinpath.sdk.channel import Tls
    from twinpath.sdk.client import AsyncClient
else:  # A node agent imports this package too, and has no use for gRPC.
    __getattr__ = lazy_attributes(
        __name__,
        {
            "twinpath.sdk.blocking_client": ("Client",),
            "twinpath.sdk.channel": ("Tls",),
            "twinpath.sdk.client": ("AsyncClient",),
        },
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
    "LinkStatus",
    "NotFoundError",
    "Outages",
    "Protection",
    "Route",
    "State",
    "Tls",
    "TwinpathError",
    "UnavailableError",
]

"""Checks a request's message and turns it into a request for the control core, and its answer back into a message."""

import functools
import time
from dataclasses import dataclass

from twinpath.sdk import wire
from twinpath.sdk.errors import SUGGESTING, InputError, NotFoundError, TwinpathError
from twinpath.sdk.limits import MAX_NAME_LENGTH
from twinpath.sdk.model import Admission, Demand, Protection
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_controller.control.core import Answer, Create, Release
from twinpath_controller.network.topology import Topology, failed_links

SUGGESTIONS_SHARE = 0.03
"""The part of the event loop's time that may go to suggesting names for mistyped ones."""
MAX_HOLDING_SECONDS = 100 * 365 * 86400


@dataclass
class Validator:
    topology: Topology
    protection: Protection
    node_disjoint: bool

    def __post_init__(self) -> None:
        # Demands recur, and to look one up is quicker than to read and check it again.
        self._known_demand = functools.lru_cache(4_096)(self._read_demand)
        self._no_suggestions_until = 0.0

    def demand(self, message: resources_pb2.Demand) -> Demand:
        encoded = message.SerializeToString()
        return (self._known_demand if len(encoded) < 1_000 else self._read_demand)(encoded)

    def _read_demand(self, encoded: bytes) -> Demand:
        demand = wire.get_demand(resources_pb2.Demand.FromString(encoded), self.protection, self.node_disjoint)
        if not (demand.source and demand.destination):
            raise InputError("a demand needs a source and a destination")
        started = time.monotonic()
        allowed = SUGGESTING.set(started >= self._no_suggestions_until)
        try:
            self.topology.check_demand(demand)
        except NotFoundError:
            spent = (time.monotonic() - started) * SUGGESTING.get()
            self._no_suggestions_until = max(self._no_suggestions_until, started - 1) + spent / SUGGESTIONS_SHARE
            raise
        finally:
            SUGGESTING.reset(allowed)
        return demand

    def create(self, message: controller_pb2.CreateConnectionRequest, stream: int | None = None) -> Create:
        holding = wire.get_time(message.holding_duration) if message.HasField("holding_duration") else None
        if holding is not None and not 0 < holding <= MAX_HOLDING_SECONDS:
            raise InputError(f"the holding time must be more than 0 and at most 100 years, not {holding:g} s")
        scoped = message.stream_scoped
        if scoped and stream is None:
            raise InputError("only a connection made in StreamOperations can be scoped to its stream")
        connection_id, request_id = (check_id("connection", message.connection_id), check_id("request", message.request_id))
        return Create(self.demand(message.demand), connection_id, request_id, holding, stream if scoped else None)

    def release(self, message: controller_pb2.ReleaseConnectionRequest) -> Release:
        connection_id = check_id("connection", message.connection_id)
        if not connection_id:
            raise InputError("a release needs a connection id")
        return Release(connection_id, message.allow_missing, check_id("request", message.request_id))

    def operation(self, message: controller_pb2.Operation, stream: int) -> Create | Release:
        kind = message.WhichOneof("kind")
        if kind is None:
            raise InputError("the operation is neither a create nor a release")
        return self.create(message.create, stream) if kind == "create" else self.release(message.release)

    def failure(self, message: resources_pb2.Failure) -> list[str]:
        """The links that a failure takes down."""
        return failed_links(self.topology, message.links, message.nodes, message.risks)


def check_id(kind: str, text: str) -> str:
    if len(text) > MAX_NAME_LENGTH:
        raise InputError(f"a {kind} id has at most {MAX_NAME_LENGTH} characters, and this has {len(text):,}")
    if not text.isprintable():
        raise InputError(f"the {kind} id {text!r} has a character that cannot be printed")
    return text


def put_result(answer: Answer | None, into: controller_pb2.OperationResult) -> None:
    if isinstance(answer, Admission):
        wire.put_admission(answer, into.create)
    elif isinstance(answer, TwinpathError):
        into.error.code, into.error.message = wire.status_of(answer).value[0], str(answer)
    else:
        into.release.released = bool(answer)

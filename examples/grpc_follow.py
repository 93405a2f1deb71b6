"""Keeps a whole picture of the connections with plain gRPC, through gaps, restarts and takeovers.

    python examples/grpc_follow.py 127.0.0.1:50051 [STANDBY ...]

It prints a line of JSON for each change. The SDK's `Client.follow` does the same.
"""

import itertools
import json
import sys
import time
from collections.abc import Iterator

import grpc

from twinpath.v1 import controller_pb2 as pb
from twinpath.v1.controller_pb2_grpc import ControllerServiceStub
from twinpath.v1.resources_pb2 import EVENT_KIND_TOPOLOGY_RELOADED, STATE_RELEASED, Connection, State

TRY_AGAIN = grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.OUT_OF_RANGE, grpc.StatusCode.DEADLINE_EXCEEDED
OPTIONS = [("grpc.keepalive_time_ms", 10_000), ("grpc.keepalive_timeout_ms", 5_000)]
"""A leader that is frozen, or whose host has gone, never ends its streams."""


def changes(stub: ControllerServiceStub, picture: dict[str, Connection]) -> Iterator[Connection]:
    """Yield the connections that may differ from the picture, until events are missed."""
    before = stub.GetStatus(pb.GetStatusRequest(), timeout=10).last_sequence
    listed, request = dict[str, Connection](), pb.ListConnectionsRequest()
    while True:
        page = stub.ListConnections(request, timeout=10)
        listed |= {each.id: each for each in page.connections}
        if not page.next_page_token:
            break
        request.page_token = page.next_page_token
    after = stub.GetStatus(pb.GetStatusRequest(), timeout=10).last_sequence
    responses = stub.WatchEvents(pb.WatchEventsRequest(after_sequence=before))
    events = (event for response in responses for event in response.events)
    while before < after:  # The connections changed while they were listed.
        before = (event := next(events)).sequence
        listed |= {event.subject: event.connection} if event.HasField("connection") else {}
    yield from [Connection(id=name, state=STATE_RELEASED) for name in picture if name not in listed]
    yield from listed.values()
    for event in events:
        if event.kind == EVENT_KIND_TOPOLOGY_RELOADED:
            return
        if event.HasField("connection"):
            yield event.connection


def main(addresses: list[str]) -> None:
    picture: dict[str, Connection] = {}
    for address in itertools.cycle(addresses):
        try:
            with grpc.insecure_channel(address, OPTIONS) as channel:
                for each in changes(ControllerServiceStub(channel), picture):
                    known = picture.pop(each.id, None)
                    picture |= {} if each.state == STATE_RELEASED else {each.id: each}
                    if picture.get(each.id) != known:
                        state = State.Name(each.state).removeprefix("STATE_").lower()
                        print(json.dumps({"id": each.id, "state": state}), flush=True)
        except grpc.RpcError as error:
            if error.code() not in TRY_AGAIN:
                raise
            time.sleep(0.1)


if __name__ == "__main__":
    main(sys.argv[1:] or ["127.0.0.1:50051"])

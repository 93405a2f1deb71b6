"""Builds the responses of the calls that only read."""

import numpy as np

from twinpath.sdk import wire
from twinpath.sdk.errors import InputError, NotFoundError
from twinpath.sdk.model import Connection, Protection, State
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_controller.control.core import Control
from twinpath_controller.network.topology import Topology

DEFAULT_PAGE, LARGEST_PAGE = 500, 1_000
CHANNEL_USES = {
    "free": resources_pb2.CHANNEL_USE_FREE,
    "working": resources_pb2.CHANNEL_USE_WORKING,
    "dedicated": resources_pb2.CHANNEL_USE_DEDICATED,
    "shared": resources_pb2.CHANNEL_USE_SHARED,
}


def _page(kind: str, size: int, token: str) -> tuple[int, int]:
    """Return where a page starts, and how many items it may have. A token is KIND-POSITION."""
    if size < 0:
        raise InputError(f"the page size cannot be negative, and it is {size}")
    position = token.removeprefix(f"{kind}-") if token else "0"
    if position == token or not (position.isascii() and position.isdigit() and len(position) < 20):
        raise InputError(f"the page token {token[:40]!r} did not come from this list")
    return int(position), min(size or DEFAULT_PAGE, LARGEST_PAGE)


def find_connection(control: Control, connection_id: str) -> Connection:
    if not (connection := control.queries.connection(connection_id)):
        raise NotFoundError(f"there is no connection {connection_id[:200]!r}")
    return connection


def list_connections(
    control: Control, request: controller_pb2.ListConnectionsRequest
) -> controller_pb2.ListConnectionsResponse:
    after, size = _page("connections", request.page_size, request.page_token)
    page, response = control.queries.connections_after(after, size + 1), controller_pb2.ListConnectionsResponse()
    for _, connection in page[:size]:
        wire.put_connection(connection, response.connections.add())
    if len(page) > size:
        response.next_page_token = f"connections-{page[size - 1][0]}"
    return response


def describe_topology(topology: Topology) -> resources_pb2.Topology:
    message = resources_pb2.Topology(name=topology.name, wavelengths=topology.wavelengths)
    for node in topology.nodes:
        message.nodes.add(id=node.id, lon=node.lon, lat=node.lat)
    for link in topology.links:
        entry = message.links.add(id=link.id, a=link.a, b=link.b, cost=link.cost, km=link.km, risks=link.risks)
        entry.all_wavelengths = link.wavelengths is None
        entry.wavelengths.extend(link.wavelengths or ())
    return message


def list_link_channels(
    control: Control, request: controller_pb2.ListLinkChannelsRequest
) -> controller_pb2.ListLinkChannelsResponse:
    start, size = _page("links", request.page_size, request.page_token)
    page = slice(start, start + size)
    uses, service = control.queries.channel_uses(page), control.queries.service()
    rows = np.select([uses[use] for use in CHANNEL_USES], list(CHANNEL_USES.values())).tolist()
    response = controller_pb2.ListLinkChannelsResponse()
    for link, row in zip(control.topology.links[page], rows, strict=True):
        entry = response.links.add(link=link.id, drained=link.id in service.drained_links, channels=row)
        entry.state = resources_pb2.LINK_STATE_DAMPED if link.id in service.down_links else resources_pb2.LINK_STATE_UP
        if link.id in service.dark_links:
            entry.state = resources_pb2.LINK_STATE_DOWN
    if page.stop < len(control.topology.links):
        response.next_page_token = f"links-{page.stop}"
    return response


def network_status(control: Control) -> controller_pb2.GetStatusResponse:
    counts, service = control.queries.counts(), control.queries.service()
    states = {state: sum(counts.connections[kind, state] for kind in Protection) for state in State}
    return controller_pb2.GetStatusResponse(
        topology=control.topology.name,
        algorithm=control.routing.algorithm,
        epoch=control.queries.epoch(),
        node_count=len(control.topology.nodes),
        link_count=len(control.topology.links),
        offline_nodes=sorted(service.offline_nodes),
        down_links=sorted(service.down_links),
        drained_links=sorted(service.drained_links),
        up_count=states[State.UP],
        degraded_count=states[State.DEGRADED],
        down_count=states[State.DOWN],
        displaced_count=counts.displaced,
        channels_in_use=counts.channels_in_use,
        last_sequence=control.queries.last_sequence(),
        oldest_sequence=control.queries.oldest_sequence(),
    )

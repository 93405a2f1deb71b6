"""Answers to the calls that only read."""

import heapq
from collections import Counter

import numpy as np

from twinpath.sdk import wire
from twinpath.sdk.errors import NotFoundError
from twinpath.sdk.model import State
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_controller.control.core import Control
from twinpath_controller.network.topology import Topology
from twinpath_controller.server.paging import page_size, page_start, page_token

CHANNEL_USES = {
    "free": resources_pb2.CHANNEL_USE_FREE,
    "working": resources_pb2.CHANNEL_USE_WORKING,
    "dedicated": resources_pb2.CHANNEL_USE_DEDICATED,
    "shared": resources_pb2.CHANNEL_USE_SHARED,
}


def get_connection(control: Control, connection_id: str) -> controller_pb2.GetConnectionResponse:
    circuit = control.ledger.circuits.get(connection_id)
    if not circuit or circuit.ticket:
        raise NotFoundError(f"there is no connection {connection_id[:200]!r}")
    response = controller_pb2.GetConnectionResponse()
    wire.put_connection(circuit.view()._replace(history=tuple(circuit.history)), response.connection)
    return response


def list_connections(
    control: Control, request: controller_pb2.ListConnectionsRequest
) -> controller_pb2.ListConnectionsResponse:
    size, after = page_size(request.page_size), page_start("connections", request.page_token)
    later = (each for each in control.ledger.circuits.values() if each.number > after and not each.ticket)
    page = heapq.nsmallest(size + 1, later, key=lambda circuit: circuit.number)
    response = controller_pb2.ListConnectionsResponse()
    for circuit in page[:size]:
        wire.put_connection(circuit.view(), response.connections.add())
    if len(page) > size:
        response.next_page_token = page_token("connections", page[size - 1].number)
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
    start = page_start("links", request.page_token)
    page = slice(start, start + page_size(request.page_size))
    uses = control.router.map.uses(page)
    rows = np.select([uses[use] for use in CHANNEL_USES], list(CHANNEL_USES.values())).tolist()
    response, links = controller_pb2.ListLinkChannelsResponse(), control.links
    for link, row in zip(control.topology.links[page], rows, strict=True):
        entry = response.links.add(link=link.id, drained=link.id in links.drained, channels=row)
        entry.state = resources_pb2.LINK_STATE_UP
        if link.id in links.down:
            entry.state = resources_pb2.LINK_STATE_DOWN if link.id in links.dark_at else resources_pb2.LINK_STATE_DAMPED
    if page.stop < len(control.topology.links):
        response.next_page_token = page_token("links", page.stop)
    return response


def network_status(control: Control) -> controller_pb2.GetStatusResponse:
    circuits = [circuit for circuit in control.ledger.circuits.values() if not circuit.ticket]
    states = Counter(circuit.state for circuit in circuits)
    return controller_pb2.GetStatusResponse(
        topology=control.topology.name,
        algorithm=control.router.routing.algorithm,
        epoch=control.fabric.epoch,
        node_count=len(control.topology.nodes),
        link_count=len(control.topology.links),
        offline_nodes=sorted(control.fabric.offline),
        down_links=sorted(control.links.down),
        drained_links=sorted(control.links.drained),
        up_count=states[State.UP],
        degraded_count=states[State.DEGRADED],
        down_count=states[State.DOWN],
        displaced_count=sum(bool(circuit.layout.home or circuit.layout.bridge) for circuit in circuits),
        channels_in_use=control.router.map.channels_in_use,
        last_sequence=control.events.last_sequence,
    )

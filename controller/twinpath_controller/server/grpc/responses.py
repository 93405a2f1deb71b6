"""Builds the responses of the calls that only read."""

import functools

import numpy as np

from twinpath.sdk import wire
from twinpath.sdk.model import Connection, Protection, State
from twinpath.v1 import controller_pb2, resources_pb2
from twinpath_controller.control.core import Control
from twinpath_controller.control.queries import Filter
from twinpath_controller.network.optics import grid_of
from twinpath_controller.routing.options import name_of
from twinpath_controller.server.loop import ControlLoop
from twinpath_controller.server.validation import invalid

DEFAULT_PAGE, LARGEST_PAGE = 500, 1_000


def _page(kind: str, size: int, token: str) -> tuple[int, int]:
    """Return where a page starts, and how many items it may have. A token is KIND-POSITION."""
    if size < 0:
        raise invalid("page_size", f"the page size cannot be negative, and it is {size}")
    position = token.removeprefix(f"{kind}-") if token else "0"
    if position == token or not (position.isascii() and position.isdigit() and len(position) < 20):
        raise invalid("page_token", f"the page token {token[:40]!r} did not come from this list")
    return int(position), min(size or DEFAULT_PAGE, LARGEST_PAGE)


async def list_connections(
    loop: ControlLoop, request: controller_pb2.ListConnectionsRequest, wanted: Filter
) -> controller_pb2.ListConnectionsResponse:
    after, size = _page("connections", request.page_size, request.page_token)
    page: list[Connection] = []
    while True:
        found, after = await loop.ask(functools.partial(loop.control.queries.connections_after, after, wanted))
        page += found
        if not after or len(page) > size:
            break
    response = controller_pb2.ListConnectionsResponse()
    async for connection in loop.paced(page[:size]):
        wire.put_connection(connection, response.connections.add(), loop.put_path)
    if len(page) > size:
        response.next_page_token = f"connections-{page[size - 1].number}"
    return response


async def describe_topology(loop: ControlLoop) -> resources_pb2.Topology:
    topology = loop.control.topology
    message = resources_pb2.Topology(name=topology.name, wavelengths=topology.wavelengths, grid_ghz=topology.grid_ghz)
    if grid := grid_of(topology):
        message.first_thz = grid.first_thz
    async for node in loop.paced(topology.nodes):
        message.nodes.add(id=node.id, lon=node.lon, lat=node.lat)
    async for link in loop.paced(topology.links):
        entry = message.links.add(
            id=link.id, a=link.a, b=link.b, cost=link.cost, km=link.km, risks=link.risks, gsnr_db=link.gsnr_db
        )
        entry.all_wavelengths = link.wavelengths is None
        entry.wavelengths.extend(link.wavelengths or ())
    return message


async def list_link_channels(
    loop: ControlLoop, request: controller_pb2.ListLinkChannelsRequest
) -> controller_pb2.ListLinkChannelsResponse:
    start, size = _page("links", request.page_size, request.page_token)
    page, queries, links = slice(start, start + size), loop.control.queries, loop.control.topology.links
    uses, service = await loop.ask(lambda: (queries.channel_uses(page), queries.service()))
    numbers = wire.CHANNEL_USES | {"foreign": resources_pb2.CHANNEL_USE_FOREIGN}
    rows = sum(uses[use] * np.uint8(number) for use, number in numbers.items())
    response = controller_pb2.ListLinkChannelsResponse()
    async for link, row in loop.paced(zip(links[page], np.asarray(rows), strict=True)):
        entry = response.links.add(link=link.id, a=link.a, b=link.b, km=link.km, channels=row.tolist())
        entry.drained = link.id in service.drained_links
        entry.state = resources_pb2.LINK_STATE_DAMPED if link.id in service.down_links else resources_pb2.LINK_STATE_UP
        if link.id in service.dark_links:
            entry.state = resources_pb2.LINK_STATE_DOWN
    if page.stop < len(links):
        response.next_page_token = f"links-{page.stop}"
    return response


def network_status(control: Control) -> controller_pb2.GetStatusResponse:
    counts, service = control.queries.counts(), control.queries.service()
    states = {state: sum(counts.connections[kind, state] for kind in Protection) for state in State}
    return controller_pb2.GetStatusResponse(
        topology=control.topology.name,
        algorithm=name_of(control.routing),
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
        last_sequence=control.queries.events.last_sequence,
        oldest_sequence=control.queries.events.oldest_sequence,
    )

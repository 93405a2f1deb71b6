"""`twinpath-agent plant`."""

import functools
import gc
import logging
from pathlib import Path

import uvloop
from websockets.asyncio.server import serve

from twinpath.sdk.addresses import join_address, split_address
from twinpath.sdk.errors import InputError
from twinpath.sdk.limits import MAX_MESSAGE_BYTES
from twinpath_agents.plant.optics import Optics
from twinpath_agents.plant.server import PlantServer
from twinpath_common.access import Access, bind
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event
from twinpath_common.grid import SECONDS_PER_KM
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_controller.network.links import fibres_of, find_links
from twinpath_controller.network.loading import load_topology
from twinpath_controller.network.topology import Topology

log = logging.getLogger(__name__)


def run(arguments: Arguments) -> None:
    access = flags.access_from(arguments)
    access.check_address(arguments.listen)
    topology = load_topology(arguments.topology, encoding=arguments.encoding, directed=flags.directed_from(arguments))
    for warning in topology.warnings:
        output.warn(f"{arguments.topology}: {warning}")
    if topology.unmeasured and (arguments.fibre_delay or arguments.controller_site):
        flag = "--fibre-delay" if arguments.fibre_delay else "--controller-site"
        raise InputError(f"{flag} needs the length of every link, and {topology.unmeasured[0]!r} has none")
    per_km = SECONDS_PER_KM if arguments.fibre_delay else 0.0
    links = [(link.id, link.a, link.b, per_km * (link.km or 0)) for link in topology.links]
    optics = Optics(links, arguments.select_time or 0.0, arguments.switch_time or 0.0)
    for node in topology.node_index:
        optics.node(node)
    delays = _control_delays(topology, arguments.controller_site) if arguments.controller_site else {}
    folder = Path(arguments.state_dir) if arguments.state_dir else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    cuts = CutsFile(folder, fibres_of(topology))
    output.log_with_times()
    gc.freeze()
    uvloop.run(
        _serve(PlantServer(optics, cuts, access, functools.partial(find_links, topology), delays), access, arguments)
    )


def _control_delays(topology: Topology, site: str) -> dict[str, float]:
    """The control network follows the shortest routes of the whole topology, and cuts do not touch it."""
    import networkx as nx

    km = nx.single_source_dijkstra_path_length(topology.to_networkx(), topology.node(site).id, weight="km")
    if unreachable := [node for node in topology.node_index if node not in km]:
        raise InputError(f"--controller-site needs a route to every node, and {site!r} has none to {unreachable[0]!r}")
    return {node: SECONDS_PER_KM * length for node, length in km.items()}


async def _serve(server: PlantServer, access: Access, arguments: Arguments) -> None:
    stop, listener = stop_event(), bind(arguments.listen, "--listen", any_port=False)
    address = join_address(split_address(arguments.listen)[0], listener.getsockname()[1])
    async with serve(
        server.handle,
        sock=listener,
        ssl=access.tls_context(),
        process_request=server.check_token,
        origins=[None],  # A browser always names its page's origin, so no web page can reach the plant.
        compression=None,
        close_timeout=0.2,
        max_size=4 * MAX_MESSAGE_BYTES,
        backlog=1_024,
        logger=logging.Logger("websockets", logging.CRITICAL),  # It logs a traceback for each failed handshake.
    ):
        log.info("the plant listens on %s", address)
        if arguments.json:
            output.print_json({"plant": address})
        await stop.wait()

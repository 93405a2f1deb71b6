"""`twinpath-agent plant`."""

import logging
from pathlib import Path

import uvloop
from websockets.asyncio.server import serve

from twinpath.sdk.addresses import join_address, split_address
from twinpath.sdk.limits import MAX_MESSAGE_BYTES
from twinpath_agents.plant.plant import Plant
from twinpath_agents.plant.server import PlantServer
from twinpath_common import garbage
from twinpath_common.access import Access, bind
from twinpath_common.clock import clock
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.plant.layout import PlantLayout, Timing, layout_of
from twinpath_common.topology.links import fibres_of
from twinpath_common.topology.loading import load_topology
from twinpath_common.topology.model import Topology

log = logging.getLogger(__name__)


def run(arguments: Arguments) -> None:
    access = flags.access_from(arguments)
    access.check_address(arguments.listen)
    topology, layout = _read(arguments)
    folder = Path(arguments.state_dir) if arguments.state_dir else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    cuts = CutsFile(folder, fibres_of(topology))

    def read_layout() -> PlantLayout:
        topology, layout = _read(arguments)
        cuts.follow(fibres_of(topology))
        log.info("read %s again", arguments.topology)
        return layout

    output.log_with_times()
    garbage.keep_all()
    uvloop.run(_serve(PlantServer(Plant(layout, cuts, clock(), read_layout), access), access, arguments))


def _read(arguments: Arguments) -> tuple[Topology, PlantLayout]:
    topology = load_topology(arguments.topology, encoding=arguments.encoding, directed=flags.directed_from(arguments))
    for warning in topology.warnings:
        output.warn(f"{arguments.topology}: {warning}")
    return topology, layout_of(topology, Timing.from_flags(arguments), arguments.add_drop_ports)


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

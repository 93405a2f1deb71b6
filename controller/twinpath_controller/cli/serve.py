"""`twinpath serve`, and `twinpath credentials`, which makes its secrets."""

import hashlib
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from twinpath.sdk.errors import InputError
from twinpath.sdk.model import Protection
from twinpath_common import garbage
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event
from twinpath_common.mqtt.topics import Topics, escape
from twinpath_common.plant.layout import Timing, layout_of
from twinpath_common.topology.formats.native import write_topology
from twinpath_common.topology.loading import load_topology
from twinpath_common.topology.model import Topology
from twinpath_controller.cli.options import database_from, policy_from, reading_from, routing_from, topology_from
from twinpath_controller.control.policy import Policy
from twinpath_controller.lab.credentials import write_credentials
from twinpath_controller.server.settings import Settings, TopologyFile

if TYPE_CHECKING:
    from twinpath_controller.server.controller import Addresses


def run(arguments: Arguments) -> None:
    settings = _settings(arguments)
    output.log_with_times()

    garbage.pause()
    import uvloop

    from twinpath_controller.server.controller import serve  # Only now, so that a bad flag is reported at once.

    def announce(addresses: "Addresses") -> None:
        if arguments.json:
            output.print_json(addresses._asdict())

    async def main() -> None:
        await serve(settings, stop_event(), announce)

    uvloop.run(main())


def _settings(arguments: Arguments) -> Settings:
    access = flags.access_from(arguments)
    routing, topology, broker = (routing_from(arguments), topology_from(arguments), flags.broker_from(arguments))
    wait = Policy.wait_to_restore if arguments.wait_to_restore is None else arguments.wait_to_restore
    database = arguments.store and database_from(arguments, arguments.store, arguments.lease)
    state_dir = Path(arguments.state_dir) if arguments.state_dir else None
    keeps_cuts = arguments.allow_faults and not arguments.plant  # A plant keeps them itself.
    if not state_dir and (keeps_cuts or not database):
        state_dir = _default_state_dir(topology.name, f"{broker} {arguments.prefix}")
    store = database or state_dir
    assert store
    return Settings(
        topology=topology,
        file=_topology_file(arguments),
        routing=routing,
        broker=broker,
        topics=Topics(arguments.prefix),
        store=store,
        cuts_dir=state_dir if keeps_cuts else None,
        standby=arguments.standby,
        listen=arguments.listen,
        http=arguments.http,
        protection=Protection(arguments.protection or Protection.SHARED),
        node_disjoint=arguments.disjoint == "node",
        policy=policy_from(arguments, wait),
        access=access,
        plant=flags.plant_from(arguments),
        allow_faults=arguments.allow_faults,
        any_port=arguments.any_port,
        http_hosts=tuple(arguments.http_host or ()),
    )


def _topology_file(arguments: Arguments) -> TopologyFile:
    """A lab's controller starts on a copy of the topology. It reloads the user's own file, and renews the copy."""
    source, keywords, timing = arguments.topology, reading_from(arguments), {}
    if arguments.lab_source:
        source, keywords, timing = json.loads(arguments.lab_source)

    def read() -> Topology:
        if os.path.exists(source) and not os.path.isfile(source):  # noqa: PTH110, PTH113 (Path raises on a long name)
            raise InputError(f"{source} is not a regular file, so it cannot be read again")
        layout_of(topology := load_topology(source, **keywords), Timing(**timing))
        return topology

    if arguments.lab_source:
        return TopologyFile(read, lambda topology: write_topology(topology, Path(arguments.topology)))
    return TopologyFile(read)


def _default_state_dir(name: str, place: str) -> Path:
    """Name the folder for the network, broker and prefix, so that a restart finds its connections again."""
    try:
        home = Path(os.environ.get("XDG_STATE_HOME") or Path("~/.local/state").expanduser())
    except RuntimeError:
        raise InputError("this user has no home folder to keep the store in; give --state-dir") from None
    return home / "twinpath" / f"{escape(name)[:80]}-{hashlib.sha256(place.encode()).hexdigest()[:8]}"


def credentials(arguments: Arguments) -> None:
    nodes = topology_from(arguments).node_index
    write_credentials(Path(arguments.folder), nodes)
    if arguments.json:
        output.print_json({"folder": arguments.folder, "nodes": len(nodes)})
    else:
        print(f"{arguments.folder} has the secrets of {output.count(len(nodes), 'node')} and of each service")

"""Everything that a controller is started with."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from twinpath.sdk.model import Protection
from twinpath_common.access import Access
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.topics import Topics
from twinpath_common.plant.client import PlantAddress
from twinpath_common.topology.model import Topology
from twinpath_controller.control.policy import Policy
from twinpath_controller.routing.options import Routing
from twinpath_controller.store.database_url import Database


class TopologyFile(NamedTuple):
    read: Callable[[], Topology]
    """Raises `InputError`."""
    on_reloaded: Callable[[Topology], None] = lambda topology: None
    """Called once a reload has been stored. Raises `OSError`."""


@dataclass(frozen=True)
class Settings:
    topology: Topology
    file: TopologyFile
    routing: Routing
    broker: Broker
    topics: Topics
    store: Path | Database
    cuts_dir: Path | None
    """Where simulated cuts are kept, if there is no plant to keep them."""
    standby: bool
    listen: str
    http: str
    protection: Protection
    node_disjoint: bool
    policy: Policy
    access: Access
    plant: PlantAddress | None = None
    allow_faults: bool = False
    any_port: bool = False
    """If a port is in use, take any free port instead."""
    http_hosts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for address in (self.listen, self.http):
            self.access.check_address(address)

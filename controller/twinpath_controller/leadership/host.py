"""What the leadership code needs from the process that runs it."""

from dataclasses import dataclass
from typing import Literal, Protocol

from twinpath_common.mqtt.session import Message
from twinpath_common.mqtt.topics import Topics
from twinpath_common.topology.model import Topology
from twinpath_controller.control.core import Control
from twinpath_controller.control.stored import StoredState

Level = Literal["info", "warning", "error"]


@dataclass
class Place:
    """The network that a controller is for, and whether it was started with --standby."""

    topology: Topology
    topics: Topics
    broker: str
    """The broker's address, for messages."""
    standby: bool

    def __post_init__(self) -> None:
        self.use(self.topology)

    def use(self, topology: Topology) -> None:
        self.topology = topology
        self.command_topics = {node: self.topics.command(node) for node in topology.ports}
        self.reporters = {self.topics.report(node): node for node in topology.ports}
        """The node of each report topic."""


class Host(Protocol):
    def now(self) -> float:
        """Return the seconds since 1970, on a clock that never steps."""

    async def sleep(self, seconds: float) -> None: ...

    def log(self, level: Level, text: str) -> None: ...

    def join_broker(self) -> None:
        """Start an MQTT session that reconnects by itself. End any earlier session without telling the `Candidate`."""

    def publish(self, *messages: Message) -> None:
        """Send messages in order, or drop them if the broker is not connected."""

    def publish_apart(self, message: Message) -> None:
        """Send one message on a connection of its own, so that the main session survives if the broker hangs up."""

    async def build(self, topology: Topology, stored: StoredState, epoch: int) -> Control:
        """Return a control core with this state. Raises `InputError` if the state does not fit the topology."""

    def wake(self) -> None:
        """The control core has been given an input."""

    def standing_by(self, store_error: str, broker_error: str) -> None:
        """Called repeatedly while the controller stands by. It is ready to take over if both errors are empty."""

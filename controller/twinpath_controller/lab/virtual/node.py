"""A node agent's process in virtual time."""

import logging

from twinpath_agents.node.device import Changes, DeviceTable, Light, RefusedError
from twinpath_agents.node.loop import FIRST_PAUSE, LONGEST_PAUSE, NodeLoop
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.node.sync import Call
from twinpath_common.mqtt.session import Message
from twinpath_controller.lab.virtual.broker import Client, VirtualBroker
from twinpath_controller.lab.virtual.clock import Clock
from twinpath_controller.lab.virtual.plant import DeviceLink, VirtualPlant

log = logging.getLogger(__name__)


class VirtualNode(Client):
    poll_seconds: float | None = None

    def __init__(self, clock: Clock, broker: VirtualBroker, plant: VirtualPlant, node: str, agent: NodeAgent) -> None:
        super().__init__(clock, broker)
        self.node, self.peer, self.agent, self._plant = node, self, agent, plant
        self.loop, self._report_topic = NodeLoop(agent, self), broker.topics.report(node)
        self.switch_seconds = plant.layout.switch_time + plant.layout.select_time
        self.control_delay = plant.layout.control_delays[node]
        agent.sync.may_overlap, agent.light_is_instant = self.switch_seconds > 0, plant.layout.light_is_instant
        self.link: DeviceLink | None = None
        self._pause = FIRST_PAUSE

    # The device.

    def open_device(self) -> None:
        if self.agent.knows_network and not self.link:
            self.link = DeviceLink(self.node, self, self._on_light, self._on_result, self._on_fault)
            self.loop.await_light()
            self._plant.attach(self.link, self.agent.sync.table())

    def start_call(self, call: Call, changes: Changes | None) -> None:
        assert self.link
        self._plant.request(self.link, call, changes)

    def warn(self, text: str) -> None:
        log.debug("%s: %s", self.node, text)

    def fail(self, cause: str) -> None:
        self.link = None
        self.loop.failed(cause)
        self.later(self._pause, self.open_device)
        self._pause = min(2 * self._pause, LONGEST_PAUSE)

    def _on_light(self, link: DeviceLink, light: Light) -> None:
        if link is self.link:
            self._pause = FIRST_PAUSE
            self.loop.light(light)

    def _on_result(self, link: DeviceLink, call: Call, result: DeviceTable | RefusedError | None) -> None:
        if link is self.link:
            self.loop.refused(call, str(result)) if isinstance(result, RefusedError) else self.loop.returned(
                call, result
            )

    def _on_fault(self, link: DeviceLink, cause: str) -> None:
        if link is self.link:
            self.fail(cause)

    # The broker.

    def publish(self, report: bytes) -> None:
        self._broker.publish(self, Message(self._report_topic, report))

    def will(self) -> Message:
        return Message(self._report_topic, self.agent.begin_session().SerializeToString())

    def connected(self) -> None:
        self.loop.send_report()

    def disconnected(self) -> None:
        """The table stays as it is, and protection switching goes on."""

    def received(self, message: Message) -> None:
        is_presence = message.topic == self._broker.topics.presence
        self.loop.received(self.agent.on_presence if is_presence else self.agent.on_command, message.payload)

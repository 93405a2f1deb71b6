"""The plant's process in virtual time, and its links to the nodes' agents."""

from collections.abc import Callable
from typing import NamedTuple

from twinpath_agents.node.device import Changes, DeviceTable, Light, RefusedError
from twinpath_agents.node.sync import Call
from twinpath_agents.node.table import ClashError
from twinpath_agents.plant.plant import Plant
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.plant.layout import PlantLayout
from twinpath_controller.lab.virtual.clock import LATENCY, Action, Clock, Process


class DeviceLink(NamedTuple):
    """One connection from an agent to the plant."""

    node: str
    process: Process
    on_light: Callable[["DeviceLink", Light], None]
    on_result: Callable[["DeviceLink", Call, DeviceTable | RefusedError | None], None]
    on_fault: Callable[["DeviceLink", str], None]


class VirtualPlant(Process):
    latency = LATENCY

    def __init__(self, clock: Clock, layout: PlantLayout, cuts: CutsFile) -> None:
        super().__init__(clock)
        self.layout, self.cuts_file = layout, cuts
        self._links: dict[str, DeviceLink] = {}
        self.start()

    def start(self) -> None:
        """Start a new process. It reads the cuts, and gets the tables back from the agents."""
        self.is_alive, self.core = True, Plant(self.layout, self.cuts_file, self.now())
        self.optics = self.core.optics

    def kill(self) -> None:
        super().kill()
        links, self._links = self._links, {}
        for link in links.values():
            link.process.do(link.on_fault, link, "the plant hung up")

    def thaw(self) -> None:
        if self.is_alive:
            self.optics.advance(self.now())
            self.send_notices()
        super().thaw()

    def attach(self, link: DeviceLink, last_table: DeviceTable) -> None:
        def accept() -> None:
            self._links[link.node] = link
            self.optics.attach(link.node, last_table)
            self.send_notices()

        self.do(accept) if self.is_alive else link.on_fault(link, "cannot reach the plant")

    def request(self, link: DeviceLink, call: Call, changes: Changes | None) -> None:
        self.later(self.latency, self._carry_out, link, call, changes)

    def _carry_out(self, link: DeviceLink, call: Call, changes: Changes | None) -> None:
        def done(result: DeviceTable | Exception | None) -> None:
            self.send_notices()
            if isinstance(result, ClashError):
                self._send(link, link.on_fault, str(result))
            else:
                self._send(link, link.on_result, call, result)

        if link is not self._links.get(link.node):
            return
        if changes:
            self.optics.apply(link.node, changes, done)
        else:
            self.optics.read(link.node, done)
        self.send_notices()

    def send_notices(self) -> None:
        for node in list(self.optics.unreported):
            light = self._light_at(node)
            if link := self._links.get(node):
                self._send(link, link.on_light, light)

    def _light_at(self, node: str) -> Light:
        return self.optics.take_light(node)

    def _send(self, link: DeviceLink, handler: Action, *arguments: object) -> None:
        link.process.later(self.latency, handler, link, *arguments)

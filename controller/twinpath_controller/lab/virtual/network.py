"""The controllers, the agents, the plant and the broker of one network, on one clock."""

import itertools
import random
from collections.abc import Callable

from twinpath_agents.node.protocol import NodeAgent
from twinpath_common.plant.cuts_file import CutsFile
from twinpath_common.plant.layout import PlantLayout
from twinpath_common.topology.links import fibres_of
from twinpath_controller.control.policy import heartbeat_for
from twinpath_controller.control.steps import Deliver
from twinpath_controller.lab.virtual.broker import VirtualBroker
from twinpath_controller.lab.virtual.clock import Clock
from twinpath_controller.lab.virtual.controller import ControllerSettings, VirtualController
from twinpath_controller.lab.virtual.node import VirtualNode
from twinpath_controller.lab.virtual.plant import VirtualPlant
from twinpath_controller.store.memory import MemoryDatabase, MemoryStore


class VirtualNetwork(Clock):
    def __init__(self, settings: ControllerSettings, layout: PlantLayout, lease: float, seed: int, now: float) -> None:
        """With a `lease` the store's lock behaves as PostgreSQL's, and with 0 as SQLite's.

        No process is started yet.
        """
        super().__init__(now)
        self.settings, self.topology, self.random = settings, settings.topology, random.Random(seed)
        self.database = MemoryDatabase(lease, settings.policy.kept_requests)
        self.broker = VirtualBroker(self, self.topology.ports, self.random)
        self.plant = VirtualPlant(self, layout, CutsFile(None, fibres_of(self.topology)))
        self.nodes: dict[str, VirtualNode] = {}
        self.controllers: list[VirtualController] = []
        self.leading: VirtualController | None = None
        """The controller that began a term last, while that term lasts. Real clients follow the highest epoch too."""
        self.on_leader: Callable[[], None] = lambda: None
        self.on_turn: Callable[[Deliver], None] = lambda step: None
        self._boots = itertools.count(1)

    def start_node(self, name: str, can_switch: bool = True, keeps_table: bool = True) -> VirtualNode:
        agent = NodeAgent(next(self._boots), can_switch, keeps_table)
        self.nodes[name] = node = VirtualNode(self, self.broker, self.plant, name, agent)
        # Nodes tick in groups, which saves turns. There are enough groups for some agent to report twice a second.
        groups = round(2 * heartbeat_for(len(self.topology.nodes)))
        node.loop.keep_ticking(self.topology.node_index[name] % groups / groups)
        self.broker.join(node)
        return node

    def start_controller(self) -> VirtualController:
        store = MemoryStore(self.database, lambda: self.now)
        return self._add(VirtualController(self, self.broker, store, self.settings, self))

    def _add(self, controller: VirtualController) -> VirtualController:
        self.controllers = [*(each for each in self.controllers if each.is_alive), controller]
        controller.start()
        return controller

    def term_began(self, controller: VirtualController) -> None:
        self.leading = controller
        self.on_leader()

    def term_ended(self, controller: VirtualController) -> None:
        if controller is self.leading:
            self.leading = None
            self.on_leader()

    def turn_ended(self, controller: VirtualController, step: Deliver) -> None:
        if not self.leading and controller.store.locked and controller.store.database.holder is controller.store:
            self.leading = controller  # A later term has ended without a commit, and this one goes on.
            self.on_leader()
        if controller is self.leading:
            self.on_turn(step)

    def work(self) -> None:
        """Let the controllers act on their inputs. No time passes."""
        for controller in self.controllers:
            if controller.is_woken:
                controller.work()

    def advance(self, limit: float) -> None:
        """Go on to the next event, or to `limit` if that comes first."""
        plant, queue = self.plant, self.queue
        until = queue[0][0] if queue and queue[0][0] < limit else limit
        if plant.is_alive and not plant.is_frozen:
            optics = plant.optics
            while optics.events and optics.events[0][0] <= until:  # Light passes many places between two messages.
                self.now = optics.events[0][0]
                optics.advance(self.now)
                if optics.unreported:
                    plant.send_notices()
                until = queue[0][0] if queue and queue[0][0] < limit else limit
            optics.now = until
        self.now = until
        self.run_due()
        self.work()

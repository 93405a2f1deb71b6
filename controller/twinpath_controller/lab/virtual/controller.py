"""A controller's process in virtual time: the real `Candidate` and control core, driven as the server drives them."""

import logging
import math
import pickle
import types
from collections.abc import Coroutine, Generator
from dataclasses import dataclass
from typing import Any, Protocol

from twinpath.sdk.errors import TwinpathError
from twinpath_common.mqtt.session import Message
from twinpath_common.topology.model import Topology
from twinpath_controller.control.core import Control
from twinpath_controller.control.policy import TICK, Policy
from twinpath_controller.control.steps import Commit, Deliver, Progress, Send, Solve, Step
from twinpath_controller.control.stored import StoredState
from twinpath_controller.lab.virtual.broker import Client, VirtualBroker
from twinpath_controller.lab.virtual.clock import Clock
from twinpath_controller.leadership.candidate import Candidate
from twinpath_controller.leadership.host import Level, Place
from twinpath_controller.leadership.leader import Leader
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.needed_kernels import prepare_control
from twinpath_controller.routing.options import Routing
from twinpath_controller.routing.router import Decision, Router
from twinpath_controller.store.memory import MemoryStore

log = logging.getLogger(__name__)
IDLE, BUSY, DECIDED = Progress.IDLE, Progress.BUSY, Progress.DECIDED


@dataclass(frozen=True)
class ControllerSettings:
    topology: Topology
    routing: Routing
    policy: Policy
    standby: bool = False
    control_time: float = 0.0
    """What each turn of the control core is assumed to take."""


class Observer(Protocol):
    def term_began(self, controller: "VirtualController") -> None: ...
    def term_ended(self, controller: "VirtualController") -> None: ...
    def turn_ended(self, controller: "VirtualController", step: Deliver) -> None: ...


def run_now(coroutine: Coroutine[Any, Any, None]) -> None:
    """Run a coroutine that never sleeps."""
    try:
        coroutine.send(None)
    except StopIteration:
        return
    raise AssertionError("it slept")


class VirtualController(Client):
    def __init__(
        self, clock: Clock, broker: VirtualBroker, store: MemoryStore, settings: ControllerSettings, observer: Observer
    ) -> None:
        super().__init__(clock, broker)
        self.store, self.settings, self._observer = store, settings, observer
        place = Place(settings.topology, broker.topics, "the virtual broker", settings.standby)
        self.peer = self._candidate = Candidate(self, place, store, self._serve)
        self.leader: Leader | None = None
        self.error: TwinpathError | None = None
        """Why the controller has exited, if it has."""
        self.is_ready = self.is_woken = False
        self._solver: Router | None = None
        self._turn_ends, self._held_step, self._timer_for = -math.inf, list[Step](), math.inf
        self._life = self._live()

    def start(self) -> None:
        self._proceed()
        self.later(TICK, self._keep_ticking)

    def kill(self) -> None:
        self.is_ready = False
        self._life.close()
        super().kill()
        run_now(self.store.close())

    def thaw(self) -> None:
        super().thaw()
        self.wake()

    async def _live(self) -> None:
        await self._candidate.start()
        await self._candidate.run()

    def _proceed(self) -> None:
        """Run the candidate until it sleeps, or exits."""
        try:
            self.later(self._life.send(None), self._proceed)
        except TwinpathError as error:
            self.error = error
            self.kill()

    async def _serve(self, leader: Leader) -> None:
        self.leader, self.is_ready, self._turn_ends, self._held_step = leader, False, -math.inf, []
        self._observer.term_began(self)
        try:
            await leader.run()
        finally:
            self.leader = None
            self._observer.term_ended(self)

    # The candidate's host.

    @types.coroutine
    def _pause(self, seconds: float) -> Generator[float, None, None]:
        yield seconds

    async def sleep(self, seconds: float) -> None:
        await self._pause(seconds)

    def log(self, level: Level, text: str) -> None:
        log.debug("a controller: %s", text)

    def join_broker(self) -> None:
        self._broker.join(self)

    def publish(self, *messages: Message) -> None:
        for message in messages:
            self._broker.publish(self, message)

    def publish_apart(self, message: Message) -> None:
        self._broker.publish(self, message, apart=True)

    async def build(self, topology: Topology, stored: StoredState, epoch: int) -> Control:
        return Control(self.new_router(topology), self.settings.policy, stored, epoch, self.now())

    def new_router(self, topology: Topology) -> Router:
        prepare_control(self.settings.routing)
        return Router(WavelengthMap(topology), self.settings.routing)

    def wake(self) -> None:
        self.is_woken = True

    def standing_by(self, store_error: str, broker_error: str) -> None:
        self.is_ready = not (store_error or broker_error)

    # The control loop.

    def _keep_ticking(self) -> None:
        self.store.renew()
        self._tick()
        self.later(TICK, self._keep_ticking)

    def _tick(self) -> None:
        if self.leader:
            self.leader.control.tick()
            self.is_woken = True

    def work(self) -> None:
        """Drive the control core until it is idle, or until a turn must wait for its assumed `control_time`."""
        self.is_woken, now, control_time = False, self._clock.now, self.settings.control_time
        while (leader := self.leader) and not self.is_frozen and now >= self._turn_ends:
            step = self._held_step.pop() if self._held_step else leader.control.step(now)
            if step is IDLE:
                if (due := leader.control.next_timer()) != self._timer_for and due < now + TICK:
                    self._timer_for = due
                    self.later(max(due - now, 0) + 1e-9, self._tick)
                return
            if control_time and self._turn_ends == -math.inf and isinstance(step, Commit | Send | Deliver):
                self._turn_ends, self._held_step = now + control_time, [step]
                self.later(control_time, self.wake)
            else:
                self._carry_out(leader, step)

    def _carry_out(self, leader: Leader, step: Step) -> None:
        if isinstance(step, Deliver):
            self._turn_ends = -math.inf
            self._observer.turn_ended(self, step)
        elif isinstance(step, Commit):
            run_now(leader.commit(step))
        elif isinstance(step, Send):
            run_now(leader.send(step.commands))
        elif isinstance(step, Solve):
            self.later(*self._solve(step))

    def _solve(self, solve: Solve) -> tuple[float, Any]:
        """Run a slow algorithm on a copy of the map.

        Return how long it takes, and a function that delivers its result.
        """

        def finish() -> None:
            solve.result = result
            self.wake()

        result: Decision | TwinpathError
        assert self.leader
        if not self._solver or self._solver.map.topology is not self.leader.control.topology:
            self._solver = self.new_router(self.leader.control.topology)
        self._solver.adopt(pickle.loads(pickle.dumps(solve.channels)))
        try:
            result = self._solver.serve(solve.demand, solve.time, solve.connections, solve.released)
        except TwinpathError as error:
            result = error
            if not solve.demand:
                log.error("after a release, %s", error)
        return 0.0, finish

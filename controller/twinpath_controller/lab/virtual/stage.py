"""The `Stage` on which a scenario is played in virtual time."""

import asyncio
import dataclasses
import functools
import logging
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.model import Demand
from twinpath_agents.traffic.player import Plan, Traffic
from twinpath_common import garbage
from twinpath_common.plant.client import PlantClient
from twinpath_common.plant.layout import PlantLayout
from twinpath_common.workload import Workload
from twinpath_controller.lab.children import RESTART_PAUSES
from twinpath_controller.lab.stage import CLIENT_SECONDS, StopTraffic
from twinpath_controller.lab.virtual.clients import LeaderChannel, VirtualClient, VirtualPlantClient
from twinpath_controller.lab.virtual.clock import Process
from twinpath_controller.lab.virtual.controller import ControllerSettings
from twinpath_controller.lab.virtual.event_loop import VirtualEventLoop
from twinpath_controller.lab.virtual.network import VirtualNetwork
from twinpath_controller.server.validation import Validator

T = TypeVar("T")
log = logging.getLogger(__name__)
ZERO, WARM_UP = 86_400.0, 10.0
"""A run starts at midnight UTC, so a time of day is the time since its start. The network starts a little earlier."""
KEPT_REQUESTS = 5_000
"""Fewer than a real controller keeps, so that memory soon stops growing."""
START_SECONDS = {"controller": 1.5, "other": 0.3}
"""What a process that has been killed is assumed to take to start again."""


def _interrupt() -> None:
    raise KeyboardInterrupt


class _Supervised:
    """One of the lab's processes, which is started again when it has been killed."""

    def __init__(
        self, network: VirtualNetwork, kind: str, process: Process, start: Callable[[], Process | None]
    ) -> None:
        self._network, self._seconds, self.process, self._start = network, START_SECONDS[kind], process, start
        self._is_starting = self._stays_dead = False

    @property
    def is_running(self) -> bool:
        return self.process.is_alive

    def kill(self, until_resumed: bool) -> None:
        self._stays_dead = until_resumed
        self.process.kill()
        self._restart_if_dead(RESTART_PAUSES[0])

    def pause(self) -> None:
        self.process.freeze()

    def resume(self) -> None:
        self._stays_dead = False
        self.process.thaw()
        self._restart_if_dead(0)

    def _restart_if_dead(self, pause: float) -> None:
        def start() -> None:
            self._is_starting, self.process = False, self._start() or self.process

        if not (self.is_running or self._is_starting or self._stays_dead):
            self._is_starting = True
            self._network.later(pause + self._seconds, start)


class VirtualStage:
    poll_seconds = 0.5

    def __init__(
        self, settings: ControllerSettings, validator: Validator, layout: PlantLayout, lease: float, seed: int
    ) -> None:
        policy = dataclasses.replace(settings.policy, kept_events=1, kept_requests=KEPT_REQUESTS)
        settings = dataclasses.replace(settings, policy=policy)
        self._network = VirtualNetwork(settings, layout, lease, seed, ZERO - WARM_UP)
        self.topology, self._channel = settings.topology, LeaderChannel(self._network, validator)
        self._processes: dict[tuple[str, ...], _Supervised] = {}
        self._controllers: list[_Supervised] = []

    def run(self, play: Callable[[], Awaitable[T]]) -> T:
        """Start the network, and play something on it."""

        async def main() -> T:
            self._start()
            await asyncio.sleep(WARM_UP)
            if error := next(filter(None, (each.error for each in self._network.controllers)), None):
                raise error
            try:
                return await play()
            finally:
                self._network.on_leader = lambda: None

        def run() -> T:
            with (
                garbage.collecting_seldom(),
                asyncio.Runner(loop_factory=lambda: VirtualEventLoop(self._network)) as runner,
            ):
                return runner.run(main())

        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:  # A notebook already runs an event loop, and a thread can run only one at a time.
            with ThreadPoolExecutor(1) as pool:
                try:
                    return pool.submit(run).result()
                except KeyboardInterrupt:
                    self._network.later(0, _interrupt)
                    raise
        return run()

    def _start(self) -> None:
        network, processes = self._network, self._processes
        network.on_leader = self._note_leader
        processes["broker",] = _Supervised(network, "other", network.broker, network.broker.start)
        processes["plant",] = _Supervised(network, "other", network.plant, network.plant.start)
        for name in self.topology.node_index:
            start = functools.partial(network.start_node, name)
            processes["node", name] = _Supervised(network, "other", start(), start)
        for _ in range(1 + network.settings.standby):
            first = network.start_controller()
            self._controllers.append(_Supervised(network, "controller", first, network.start_controller))

    def _note_leader(self) -> None:
        self._channel.follow_leader()
        if self._controllers[1:] and self._controllers[1].process is self._network.leading:
            log.info("the standby has taken over")
            self._controllers.reverse()

    def now(self) -> float:
        return self._network.now

    def client(self) -> AsyncClient:
        return VirtualClient(self._channel, CLIENT_SECONDS)

    def plant_client(self) -> PlantClient:
        return VirtualPlantClient(self._network.plant)

    def process(self, target: tuple[str, ...]) -> _Supervised:
        return self._processes.get(target) or self._controllers[target == ("standby",)]

    async def start_traffic(self, workload: Workload, template: Demand, holding: float, until: float) -> StopTraffic:
        async def stop() -> dict[str, Any]:
            playing.cancel()
            (outcome,) = await asyncio.gather(playing, return_exceptions=True)
            if isinstance(outcome, Exception):
                log.error("the traffic stopped: %s", outcome)
            else:
                await traffic.release_rest()
            await client.close()
            return traffic.tally.summary()

        paced = workload, list(self.topology.node_index), template, None, holding
        plan = Plan(*paced, stream_scoped=False, prefix="traffic-", stop_after=until)
        traffic = Traffic((client := self.client())._pipeline, plan)
        playing = asyncio.create_task(traffic.play(lambda: asyncio.sleep(0)))
        return stop

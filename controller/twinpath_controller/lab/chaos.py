"""A chaos run: random faults in a real lab under load.

A client makes and releases connections without a pause, and keeps its own record of the answers. Meanwhile fibres are
cut, and the lab's processes are killed and frozen. When the lab is quiet again, the controller's connections are
compared with the client's record and with the light in the plant.
"""

import asyncio
import contextlib
import logging
import math
import random
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import UnavailableError
from twinpath.sdk.model import Demand, Protection, State
from twinpath_common.clock import clock
from twinpath_common.plant.client import PlantClient
from twinpath_common.topology.formats.json_values import some
from twinpath_controller.lab.children import Child
from twinpath_controller.lab.load_client import LoadClient
from twinpath_controller.lab.recording import Recording
from twinpath_controller.lab.testbed import Testbed

log = logging.getLogger(__name__)
PROBLEMS = (
    "lost_connections",
    "leaked_connections",
    "leaked_channels",
    "darkened_connections",
    "late_returns",
    "audit_faults",
)
"""A run fails unless each of these counts in its summary is 0."""

KINDS = {"cut": 8, "agent": 5, "controller": 2, "broker": 2, "plant": 1, "freeze": 1}
"""Each kind of fault, and how often it comes relative to the others."""
STANDBY_KINDS = {"controller": 4, "standby": 2, "hang": 4}
DATABASE_WEIGHT = 3
STEP_NAMES = {
    "cut": "cut a fibre",
    "freeze": "cut a fibre, with the controllers and the broker paused",
    "hang": "pause a controller",
}
LONGEST_ABSENCE = 4.0
"""The longest that a controller is frozen or the database is away. It is more than the lease."""
CHECK_EVERY = 10
SETTLE_SECONDS = 60
FROZEN_SECONDS = 2.0
ONLINE_SECONDS = 20
"""Every node must be online this soon after each fault. That includes the start of any process that was killed."""
OVERLAP_SHARE, LONG_KINDS = 0.4, ("freeze", "hang", "database")
"""The share of faults after which the next fault starts with no pause. Faults of the slow kinds always get a pause."""


DatabaseOutage = Callable[[], AbstractAsyncContextManager[object]]
"""A context manager that stops the store's database. A lab runs no database, so the caller must supply this."""


class Chaos:
    def __init__(
        self,
        testbed: Testbed,
        client: AsyncClient,
        plant: PlantClient,
        load_client: LoadClient,
        recording: Recording,
        seed: int,
    ) -> None:
        self._plant, self._recording = plant, recording
        self._testbed, self._client, self._load_client = testbed, client, load_client
        self._random = random.Random(seed)
        self.stop_database: DatabaseOutage | None = None
        self._cut: list[str] = []
        self._others: set[str] = set()
        self.faults: Counter[str] = Counter()
        self.leaked_channels = 0
        self.problems: dict[str, set[str]] = defaultdict(set)
        self.longest_offline = 0.0

    async def run(self, count: int, on_progress: Callable[[int, int, str], None]) -> None:
        load_client = self._load_client
        kinds = {kind: weight for kind, weight in KINDS.items() if kind != "broker" or self._testbed.broker}
        kinds |= STANDBY_KINDS if self._testbed.standby else {}
        kinds |= {"database": DATABASE_WEIGHT} if self.stop_database else {}
        self._others = {connection.id for connection in await self._client.connections()}
        # Begin with one fault of each kind, so that even a short run has them all.
        schedule = [*kinds, *self._random.choices(list(kinds), list(kinds.values()), k=count)][:count]
        self._random.shuffle(schedule)
        load_client.learn = self._recording.log.learn
        try:
            load_client.start()
            since = math.inf
            for number, kind in enumerate(schedule, 1):
                await asyncio.sleep(self._random.uniform(0.05, 0.5))
                await self._inject(kind)
                since, is_due = min(since, clock()), number % CHECK_EVERY == 0 or number == count
                if is_due or schedule[number] in LONG_KINDS or self._random.random() > OVERLAP_SHARE:
                    await self._await_nodes(since, f"fault {number} ({kind})")
                    since = math.inf
                on_progress(number, count, f"{load_client.outcomes.total():,} requests answered")
                if is_due:
                    await load_client.stop()
                    await self._check(all_lit=False)
                    if number < count:
                        load_client.start()
        finally:
            load_client.abandon()
        if self._cut:
            await self._client.repair(*self._cut)
        await self._check(all_lit=True)
        while load_client.held:
            await load_client.release(load_client.held.pop())
        self.problems["lost"].update(load_client.vanished)
        in_use = await self._check(all_lit=True)
        await self._recording.stop()
        for outage in self._recording.log.outages:
            # A selector passes no light while it moves, so with timing a reversion causes an outage too.
            is_answered = outage.start > load_client.answered_at.get(outage.number, math.inf)
            if is_answered and outage.kind in ("disconnection", "misconnection"):
                how = f"for {outage.seconds:.3f} s, by a {outage.cause}"
                self.problems["darkened"].add(f"{outage.connection} lost its light {how}")
        # If the store has other clients' connections, only the audit can find a leak.
        self.leaked_channels = 0 if self._others else in_use

    async def _await_nodes(self, since: float, fault: str) -> None:
        """Require every node to come online. An offline node only blocks requests, which looks like a full network."""
        offline = "no controller answered"
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(since + ONLINE_SECONDS - clock()):
                while offline:
                    await asyncio.sleep(0.05)
                    if self._testbed.children.all_steady():
                        status = await self._client.status()
                        offline = (
                            f"{some(status.offline_nodes)} offline" if status.offline_nodes else status.store_error
                        )
        self.longest_offline = max(self.longest_offline, clock() - since)
        if offline:
            self.problems["offline"].add(f"{ONLINE_SECONDS} s after {fault}: {offline}")

    async def _inject(self, kind: str) -> None:
        testbed = self._testbed
        self.faults[kind] += 1
        self._recording.mark(STEP_NAMES.get(kind, f"kill {kind}"))
        if kind == "cut":
            await self._client.cut(await self._next_cut())
        elif kind == "freeze":
            await self._cut_while_frozen()
        elif kind == "agent":
            await self._kill(self._random.choice(list(testbed.agents.values())))
        elif kind == "hang":
            hung = self._random.choice([testbed.controller, *testbed.controllers])
            await self._cut_during(_frozen([hung]))
        elif kind == "database" and self.stop_database:
            await self._cut_during(self.stop_database())
        else:
            await self._kill(getattr(testbed, kind))

    async def _cut_during(self, absence: AbstractAsyncContextManager[object]) -> None:
        """In half of the cases, cut a fibre just as the process is stopped."""
        link = await self._next_cut() if self._random.random() < 0.5 else None
        async with absence:
            if link:
                await self._cut_at_the_plant(link)
            await asyncio.sleep(self._random.uniform(0, LONGEST_ABSENCE))

    async def _cut_at_the_plant(self, link: str) -> None:
        while True:  # The plant may be starting again.
            with contextlib.suppress(UnavailableError):
                await self._plant.set_cut(True, [link])
                return
            await asyncio.sleep(0.1)

    async def _next_cut(self) -> str:
        if len(self._cut) >= 2:
            await self._client.repair(self._cut.pop(0))
        whole = [link for link in self._testbed.topology.link_index if link not in self._cut]
        self._cut.append(self._random.choice(whole or self._cut))
        return self._cut[-1]

    async def _cut_while_frozen(self) -> None:
        """With the controller and the broker frozen, every dedicated connection that was up must come back lit."""
        await self._load_client.stop()
        link = await self._next_cut()
        self._cut.pop()
        await self._check(all_lit=False)
        while True:  # The list counts only if nothing changed while it was taken.
            before = (await self._client.status()).last_sequence
            listed = await self._client.connections()
            if (await self._client.status()).last_sequence == before:
                break
        promised = [c.number for c in listed if c.state is State.UP and c.demand.protection is Protection.DEDICATED]
        async with _frozen(list(filter(None, (*self._testbed.controllers, self._testbed.broker)))):
            self._cut.append(link)
            deadline, dark = (await self._plant.set_cut(True, [link])).time + FROZEN_SECONDS, promised
            while dark and clock() < deadline:
                await asyncio.sleep(0.1)
                dark = [each.number for each in (await self._plant.light(promised)).ongoing]
        self.problems["darkened"].update(
            f"{c.id} needed the controller after a cut" for c in listed if c.number in dark
        )
        self._load_client.start()

    async def _kill(self, child: Child | None) -> None:
        """Kill a process, once it is running. An earlier fault may have left it dead for a moment."""
        assert child
        while not child.pid or child.expected_to_die:
            await asyncio.sleep(0.02)
        if child is self._testbed.controller:
            await self._client.status()
        child.kill()

    async def _check(self, all_lit: bool) -> int:
        """When the lab is quiet, compare the controller with the client's record.

        Return the number of channels in use.
        """
        client, held = self._client, set(self._load_client.held)
        try:
            async with asyncio.timeout(SETTLE_SECONDS):
                await self._quiet(all_lit)
        except TimeoutError:
            self.problems["audit"].add(f"the network did not settle within {SETTLE_SECONDS} s")
        connections = {each.id: each for each in await client.connections() if each.id not in self._others}
        audit = await client.audit()
        self.problems["lost"].update(held - connections.keys())
        self.problems["leaked"].update(connections.keys() - held)
        self.problems["audit"].update(fault.description for fault in audit.faults)
        if all_lit:
            self.problems["lost"].update(each.id for each in connections.values() if each.state is State.DOWN)
        return audit.channels_in_use

    async def _quiet(self, all_lit: bool) -> None:
        """Return whether every process is back, every agent has its table, and the controller knows of every cut."""
        cut, calm = set() if all_lit else set(self._cut), 0
        while calm < 5:
            await asyncio.sleep(0.1)
            status = await self._client.status()
            unsettled = (
                status.offline_nodes
                or status.store_error
                or not status.plant_connected
                or set(status.down_links) != cut
                or (all_lit and status.down_count)
            )
            calm = 0 if unsettled or not self._testbed.children.all_steady() else calm + 1


@contextlib.asynccontextmanager
async def _frozen(children: list[Child]) -> AsyncIterator[None]:
    try:
        for child in children:
            child.pause()
        yield
    finally:
        for child in children:
            child.resume()


async def chaos_run(
    testbed: Testbed,
    template: Demand,
    load: float,
    seed: int,
    count: int,
    on_progress: Callable[[int, int, str], None],
    stop_database: DatabaseOutage | None = None,
    recording: Recording | None = None,
) -> dict[str, Any]:
    recording = recording or Recording(testbed)
    async with (
        AsyncClient(testbed.grpc_addresses, timeout=2 * SETTLE_SECONDS) as client,
        testbed.plant_client() as plant,
        recording.following(client, needs_events=False),
    ):
        nodes = [node for node in testbed.topology.node_index if node not in template.avoid_nodes]
        load_client = LoadClient(client, nodes, template, max(round(load), 1), seed)
        chaos = Chaos(testbed, client, plant, load_client, recording, seed)
        chaos.stop_database = stop_database
        await chaos.run(count, on_progress)
    for kind, problems in chaos.problems.items():
        for problem in sorted(problems):
            log.error("%s: %s", kind, problem)
    return {
        "faults": chaos.faults.total(),
        "faults_by": dict(chaos.faults),
        "offered": load_client.outcomes.total(),
        "blocked": load_client.outcomes["blocked"],
        "refused": load_client.refused,
        "lost_connections": len(chaos.problems["lost"]),
        "leaked_connections": len(chaos.problems["leaked"]),
        "leaked_channels": chaos.leaked_channels,
        "darkened_connections": len(chaos.problems["darkened"]),
        "late_returns": len(chaos.problems["offline"]),
        "longest_offline_seconds": round(chaos.longest_offline, 1),
        **recording.summary(),
        "audit_faults": len(chaos.problems["audit"]),
    }

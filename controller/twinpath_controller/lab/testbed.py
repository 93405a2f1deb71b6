"""A real lab: a plant, a broker, the controllers and the node agents, each a child process.

The broker and the plant start first, and then the controllers and the agents. Any process that exits is started again
on the same address. lab.json, in the state folder, lists the addresses and the process ids.
"""

import asyncio
import contextlib
import fcntl
import functools
import itertools
import json
import logging
import os
import signal
import tempfile
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from twinpath.sdk.channel import open_channel
from twinpath.sdk.client import AsyncClient
from twinpath.sdk.controllers import Controllers
from twinpath.sdk.errors import InputError, TwinpathError
from twinpath_common.clock import clock
from twinpath_common.mqtt.broker import PASSWORD_VARIABLE
from twinpath_common.plant.client import PlantAddress, PlantClient
from twinpath_common.topology.formats import native
from twinpath_common.topology.formats.json_values import some
from twinpath_common.topology.loading import load_topology
from twinpath_common.topology.model import Topology
from twinpath_controller.lab.children import Child, Children
from twinpath_controller.lab.embedded_broker import HOST, OWN_BROKERS, claim_port
from twinpath_controller.lab.stage import CLIENT_SECONDS, StopTraffic
from twinpath_controller.processes import python

log = logging.getLogger(__name__)
INHERITED = (PASSWORD_VARIABLE, "TWINPATH_CACHE_DIR")
"""Of the TWINPATH_* variables, children get only these. Every other setting reaches them as a flag."""
BROKER_TIMEOUT, AGENT_TIMEOUT = 15, 60


@dataclass(frozen=True)
class LabSettings:
    topology: Topology
    serve_flags: Sequence[str] = ()
    broker_flags: Sequence[str] = ()
    broker: str | None = None
    """A URL, or one of `OWN_BROKERS`."""
    state_dir: Path | None = None
    """None means a temporary folder."""
    nodes_per_process: int = 1
    plant_flags: Sequence[str] = ()
    standby: bool = False


class Testbed:
    poll_seconds = 0.1

    def __init__(self, settings: LabSettings, state_dir: Path, children: Children) -> None:
        self.topology, self.state_dir, self.children = settings.topology, state_dir, children
        self._settings = settings
        self.broker: Child | None = None
        self.agents: dict[str, Child] = {}
        self.addresses: dict[str, str] = {}
        """The addresses of the plant and of the leading controller."""
        self.controllers: list[Child] = []
        self._controller_addresses: list[dict[str, str]] = []
        self._leader, self._epoch, self._numbers = 0, 0, itertools.count(1)
        self._tasks: list[asyncio.Task[None]] = []
        self._roles: Controllers | None = None
        self._shared_flags = list(settings.broker_flags)
        self._broker_entries = {"broker": settings.broker}

    async def start(self) -> None:
        children = self.children
        native.write_topology(self.topology, self.state_dir / "topology.json")
        # The other processes get a lower priority, because time that the plant waits for a core counts as outage.
        self.plant = await children.start("plant", self._plant_command, piped=True, niceness=0)
        if self._settings.broker in OWN_BROKERS:
            embedded = OWN_BROKERS[self._settings.broker](self.state_dir)
            self.broker = await embedded.start(children)
            self._broker_entries = {"broker": embedded.url, "broker_password_file": str(embedded.password_file)}
            self._shared_flags.append(f"--broker-password-file={embedded.password_file}")
        self.addresses = await self._await_listening(self.plant)
        children.keep_alive(self.plant)
        self._shared_flags += [f"--broker={self._broker_entries['broker']}", "--log-format=json"]
        self._shared_flags.append(f"--plant={self.addresses['plant']}")
        await self._start_controller()
        await self._match_agents()
        if self.broker:
            children.keep_alive(self.broker)
        self._controller_addresses.append(await self._await_listening(self.controller))
        if self._settings.standby:
            self._controller_addresses.append(await self._await_listening(await self._start_controller()))
            await self._follow_roles()
        self.addresses = self._controller_addresses[self._leader] | self.addresses
        await self._await_agents()
        for controller in self.controllers:
            children.keep_alive(controller)
        children.on_change = self._write_lab_json
        self._tasks.append(asyncio.create_task(self._follow_reloads()))

    async def _match_agents(self) -> None:
        """Start an agent for each node that has none, and end the processes whose nodes have all gone."""
        nodes, share = [n for n in self.topology.node_index if n not in self.agents], self._settings.nodes_per_process
        for first in range(0, len(nodes), share):
            names = nodes[first : first + share]
            command = python("twinpath_agents", "node", *self._shared_flags, "--", *names)
            agent = await self.children.start(
                f"agent of {some(names, 2)}", command.copy, f"agent-{next(self._numbers)}"
            )
            self.agents.update(dict.fromkeys(names, agent))
            self.children.keep_alive(agent)
        for agent in set(self.agents.values()).difference(map(self.agents.get, self.topology.node_index)):
            self.agents = {node: each for node, each in self.agents.items() if each is not agent}
            await self.children.end(agent)
        self.children.on_change()

    def start_reload(self) -> None:
        async def reload() -> None:
            try:
                async with self.client() as client:
                    done = await client.reload()
            except TwinpathError as error:
                log.error("the topology was not reloaded: %s", error)
                return
            log.info("reloaded the topology" if done.differs else "the topology file has not changed")
            for warning in done.warnings:
                log.warning("%s", warning)

        self._tasks.append(asyncio.create_task(reload()))

    async def _follow_reloads(self) -> None:
        """At a reload, the controller rewrites the lab's copy of the topology."""
        path, seen = self.state_dir / "topology.json", None
        while True:
            with contextlib.suppress(OSError, InputError):
                if seen != (seen := path.stat().st_mtime_ns) and (found := load_topology(path)) != self.topology:
                    self.topology = found
                    await self._match_agents()
            await asyncio.sleep(self.poll_seconds)

    async def _start_controller(self) -> Child:
        place = len(self.controllers)
        command, log_name = functools.partial(self._serve_command, place), "controller-2" if place else ""
        self.controllers.append(await self.children.start("controller", command, log_name, piped=True))
        return self.controllers[place]

    async def _follow_roles(self) -> None:
        self._roles = roles = Controllers(self.grpc_addresses, lambda each: open_channel(each, None, False, False), ())

        def note_leader() -> None:
            # A controller that wakes from a freeze says for a moment that it still leads, under its old epoch.
            if not ((role := roles.current.role) and role.leads and role.epoch > self._epoch):
                return
            self._epoch = role.epoch
            if (place := roles.all.index(roles.current)) != self._leader:
                self._leader = place
                self.addresses |= self._controller_addresses[place]
                where = self.addresses["controller"], self.addresses["console"]
                log.info("the standby at %s has taken over; its console is at %s", *where)
                self.children.on_change()

        roles.on_change = note_leader
        await roles.find_leader(BROKER_TIMEOUT)

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        if self._roles:
            await self._roles.close()

    @property
    def controller(self) -> Child:
        """The controller that leads, or that led last."""
        return self.controllers[self._leader]

    @property
    def standby(self) -> Child | None:
        return next((each for each in self.controllers if each is not self.controller), None)

    @property
    def has_ready_standby(self) -> bool:
        return bool(self._roles and any(each.could_take_over for each in self._roles.all))

    @property
    def standby_addresses(self) -> dict[str, str]:
        return next((each for place, each in enumerate(self._controller_addresses) if place != self._leader), {})

    @property
    def grpc_addresses(self) -> str:
        return ",".join(each["controller"] for each in self._controller_addresses)

    def _plant_command(self) -> list[str]:
        # Don't use the plant's default port, because a controller may have been given that port.
        where = f"--listen={self.addresses.get('plant') or _spare_address()}"
        flags = [*self._settings.plant_flags, where, f"--state-dir={self.state_dir}", "--json", "--log-format=json"]
        return python("twinpath_agents", "plant", str(self.state_dir / "topology.json"), *flags)

    def _serve_command(self, place: int) -> list[str]:
        """Return a controller's command line. After a restart it must listen on the same addresses as before."""
        where = [f"--listen={_spare_address()}", f"--http={_spare_address()}"] if place else ["--any-port"]
        if place < len(self._controller_addresses):
            own = self._controller_addresses[place]
            where = [f"--listen={own['controller']}", f"--http={own['console'].partition('//')[2]}"]
        where += ["--standby"] if self._settings.standby else []
        flags = [*self._settings.serve_flags, *self._shared_flags, *where, f"--state-dir={self.state_dir}"]
        return python(
            "twinpath_controller", "serve", str(self.state_dir / "topology.json"), "--allow-faults", "--json", *flags
        )

    async def _await_listening(self, child: Child) -> dict[str, str]:
        process, relayed = child.process, 0
        assert process and process.stdout
        while True:
            with contextlib.suppress(TimeoutError):
                if line := await asyncio.wait_for(process.stdout.readline(), 0.2):
                    return dict(json.loads(line))
                await process.wait()
                raise child.failure()
            for text in [each for each in child.log_lines() if each.startswith("compiling")][relayed:]:
                relayed += 1
                log.info("%s", text)

    async def _await_agents(self) -> None:
        started = time.monotonic()
        async with self.client(retry=False) as client:
            while True:
                try:
                    status = await client.status()
                except TwinpathError:
                    await asyncio.sleep(1)  # The controller is stopping. Give it time to log why.
                    raise self.controller.failure() from None
                if not status.offline_nodes:
                    return
                waited = time.monotonic() - started
                if not status.broker_connected and waited > BROKER_TIMEOUT:
                    warnings = [line for line in self.controller.log_lines() if "the broker" in line]
                    raise TwinpathError((warnings or ["the broker does not answer"])[-1].removesuffix("; retrying"))
                if waited > AGENT_TIMEOUT + len(set(self.agents.values())):
                    raise TwinpathError(f"the agents of {some(status.offline_nodes)} did not come online")
                await asyncio.sleep(0.05)

    def client(self, *, retry: bool = True) -> AsyncClient:
        return AsyncClient(self.grpc_addresses, retry=retry, timeout=CLIENT_SECONDS)

    def plant_client(self) -> PlantClient:
        return PlantClient(PlantAddress(self.addresses["plant"]))

    async def start_traffic(self, flags: Sequence[str], piped: bool = False) -> Child:
        where = f"--controller={self.grpc_addresses}"
        command = python("twinpath_agents", "traffic", where, "--json", "--log-format=json", *flags)
        return await self.children.start("traffic", command.copy, piped=piped)

    async def start_paced_traffic(self, flags: Sequence[str]) -> StopTraffic:
        """Return as the traffic client sends its first request, so that the steps keep time with the traffic."""

        async def stop() -> dict[str, Any]:
            traffic.send_signal(signal.SIGTERM)
            return dict(json.loads(await lines.readline() or "{}"))

        traffic = await self.start_traffic([*flags, "--durable"], piped=True)
        assert traffic.process and traffic.process.stdout
        await (lines := traffic.process.stdout).readline()
        return stop

    def now(self) -> float:
        return clock()

    def process(self, target: tuple[str, ...]) -> Child:
        return self.agents[target[1]] if target[0] == "node" else cast(Child, getattr(self, target[0]))

    def _write_lab_json(self) -> None:
        pids = {
            "lab": os.getpid(),
            "broker": self.broker and self.broker.last_pid,
            "controller": self.controller.last_pid,
            "standby": self.standby and self.standby.last_pid,
            "plant": self.plant.last_pid,
            "nodes": {name: agent.last_pid for name, agent in self.agents.items()},
        }
        facts = {**self.addresses, "controllers": self.grpc_addresses.split(","), **self._broker_entries, "pids": pids}
        draft = self.state_dir / "lab.json.new"
        try:
            draft.write_text(json.dumps(facts, indent=2), encoding="utf-8")
            draft.replace(self.state_dir / "lab.json")
        except OSError as error:
            log.warning("cannot write lab.json: %s", error.strerror)


@contextlib.asynccontextmanager
async def running(settings: LabSettings) -> AsyncIterator[Testbed]:
    """Start a testbed, and yield it when every agent has its table and lab.json has been written."""
    state_dir = (settings.state_dir or Path(tempfile.mkdtemp(prefix="twinpath-lab-"))).resolve()
    with contextlib.ExitStack() as stack:
        try:
            state_dir.mkdir(parents=True, exist_ok=True, mode=0o700)
            lock = stack.enter_context((state_dir / "lab.lock").open("w"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            (state_dir / "logs").mkdir(exist_ok=True)
        except BlockingIOError:
            raise TwinpathError(f"another lab is using {state_dir}; stop it, or choose another --state-dir") from None
        except OSError as error:
            raise InputError(f"cannot use {state_dir} as the state folder: {error.strerror}") from None
        (state_dir / "lab.json").unlink(missing_ok=True)
        own = ["lab.json"] if settings.broker not in OWN_BROKERS else ["lab.json", "embedded-broker", "broker-password"]
        leftovers = [state_dir / name for name in own] if settings.state_dir else [state_dir]
        environment = {k: v for k, v in os.environ.items() if not k.startswith("TWINPATH_") or k in INHERITED}
        children = Children(state_dir / "logs", leftovers, environment, lock.fileno())
        testbed = Testbed(settings, state_dir, children)
        try:
            await testbed.start()
            children.on_change()
            yield testbed
        finally:
            children.on_change = lambda: None
            await testbed.stop()
            (state_dir / "lab.json").unlink(missing_ok=True)
            await children.stop()


def _spare_address() -> str:
    return f"{HOST}:{claim_port()}"

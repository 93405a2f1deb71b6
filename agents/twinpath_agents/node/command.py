"""`twinpath-agent node` and `twinpath-agent check-device`."""

import asyncio
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import uvloop

from twinpath.sdk.errors import InputError
from twinpath_agents.node.conformance import check_conformance
from twinpath_agents.node.device import Device
from twinpath_agents.node.memory_device import MemoryDevice
from twinpath_agents.node.plant_device import PlantDevice
from twinpath_agents.node.runner import NodeRunner
from twinpath_common import garbage, plug_ins
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event, unless_stopped
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.topics import Topics, escape
from twinpath_common.secret_files import read_secret


def run(arguments: Arguments) -> None:
    if not all(arguments.names):
        raise InputError("a node's name cannot be empty")
    if arguments.device and arguments.plant:
        raise InputError("an agent has one device: give --device or --plant, not both")
    output.log_with_times()
    broker, folder = flags.broker_from(arguments), arguments.broker_password_dir
    by_name = folder or arguments.broker_user_is_node
    logins = {name: _own_login(broker, name, folder) if by_name else broker for name in arguments.names}
    topics, new_device = Topics(arguments.prefix), _driver(arguments)

    async def run_all() -> None:
        runners = [_runner(new_device(name), login, topics, arguments.device_timeout) for name, login in logins.items()]
        garbage.keep_all()  # Keep imported objects out of collections, which would delay a switchover.
        async with asyncio.TaskGroup() as tasks:
            for runner in runners:
                tasks.create_task(runner.run())

    async def main() -> None:
        await unless_stopped(run_all(), stop_event())

    uvloop.run(main())


def check_device(arguments: Arguments) -> int:
    links = list(dict.fromkeys(arguments.links))
    if len(links) < 2:
        raise InputError("the checks need two different links of the node")

    async def main() -> int:
        failed = 0
        device = _driver(arguments)(arguments.name)
        async for check, problem in check_conformance(device, links, arguments.wavelength, arguments.device_timeout):
            failed += bool(problem)
            if arguments.json:
                output.print_json({"check": check, "passed": not problem, "problem": problem or None})
            else:
                print(f"FAILED  {check}: {problem}" if problem else f"passed  {check}", flush=True)
        return int(failed > 0)

    return uvloop.run(main())


def _runner(device: Device, broker: Broker, topics: Topics, timeout: float | None) -> NodeRunner:
    """Give each simulated device what stands in for hardware: its fibres' state, or a table that outlasts the plant."""
    inputs = {topics.plant(device.node): device.take_fibres} if isinstance(device, MemoryDevice) else {}
    runner = NodeRunner(device, broker, topics, timeout, inputs)
    if isinstance(device, PlantDevice):
        device.last_table = runner.agent.sync.table
    return runner


def _driver(arguments: Arguments) -> Callable[[str], Device]:
    if not arguments.device:
        plant = flags.plant_from(arguments)
        return functools.partial(PlantDevice, plant=plant) if plant else MemoryDevice
    driver = plug_ins.load(arguments.device, "device driver", "Class")
    if not (isinstance(driver, type) and issubclass(driver, Device)):
        raise InputError(f"the device driver {arguments.device} is not a subclass of twinpath_agents.Device")

    def new_device(node: str) -> Device:
        try:
            device: Device = driver(node)
        except Exception as error:
            raise InputError(f"the device driver cannot be started for {node}: {plug_ins.describe(error)}") from None
        device.node = node
        return device

    return new_device


def _own_login(broker: Broker, node: str, folder: str | None) -> Broker:
    """Log in under the node's name as it appears in its topics, so that a broker's ACL can match the two."""
    password = broker.password
    if folder:
        plain, from_systemd = Path(folder, escape(node)), Path(folder, f"node_{escape(node)}")
        password = read_secret(
            from_systemd if not plain.exists() and from_systemd.exists() else plain, "", "node's password"
        )
    return dataclasses.replace(broker, user=escape(node), password=password)

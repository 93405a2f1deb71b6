"""`twinpath-agent node` and `twinpath-agent check-device`."""

import asyncio
import dataclasses
import functools
import os
from collections.abc import Callable
from pathlib import Path

import uvloop

from twinpath.sdk.errors import InputError
from twinpath_agents.node import channel_device, driver
from twinpath_agents.node.conformance import Result, check_conformance
from twinpath_agents.node.device import Device
from twinpath_agents.node.memory_device import MemoryDevice
from twinpath_agents.node.plant_device import PlantDevice
from twinpath_agents.node.runner import NodeRunner
from twinpath_common import garbage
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
        runners = [_runner(new_device(name), login, topics, arguments) for name, login in logins.items()]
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

    def show(result: Result) -> None:
        results.append(result)
        check, problem, skipped = result
        if arguments.json:
            output.print_json(
                {"check": check, "passed": not problem, "problem": problem or None, "skipped": skipped or None}
            )
        else:
            verdict = "FAILED " if problem else "skipped" if skipped else "passed "
            print(f"{verdict} {check}{': ' if problem or skipped else ''}{problem or skipped}", flush=True)

    async def main() -> bool:
        device, stop = _driver(arguments)(arguments.name), stop_event()
        place = links, arguments.wavelength, arguments.port
        await unless_stopped(check_conformance(device, *place, arguments.device_timeout, show), stop)
        return stop.is_set()

    results: list[Result] = []
    return 130 if uvloop.run(main()) else int(any(result.problem for result in results))


def _runner(device: Device, broker: Broker, topics: Topics, arguments: Arguments) -> NodeRunner:
    """Give Twinpath's own classes of device what they need besides the interface."""
    inputs = {topics.plant(device.node): device.take_fibres} if isinstance(device, MemoryDevice) else {}
    runner = NodeRunner(device, broker, topics, arguments.device_timeout, inputs)
    if isinstance(device, PlantDevice):
        device.last_table = runner.agent.sync.table
    if isinstance(device, channel_device.ChannelDevice):
        journal = _journal_folder(arguments, broker) / f"{escape(device.node)}.json"
        channel_device.resume(device, journal, lambda: runner.agent.table.by_channel.values())
    return runner


def _journal_folder(arguments: Arguments, broker: Broker) -> Path:
    try:
        network = escape(f"{broker.host}-{broker.port}-{arguments.prefix}")
        usual = Path(os.environ.get("XDG_STATE_HOME") or "~/.local/state", "twinpath", "journals", network)
        folder = Path(arguments.journal_dir or usual).expanduser()
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot make a folder for the device's journal ({error}); give --journal-dir") from None
    return folder


def _driver(arguments: Arguments) -> Callable[[str], Device]:
    if arguments.device:
        options = driver.read_options(arguments.device_config) if arguments.device_config else {}
        return driver.load(arguments.device, options | dict(arguments.device_option or ()))
    if arguments.device_option or arguments.device_config:
        raise InputError("--device-option and --device-config are for a driver; name it with --device")
    plant = flags.plant_from(arguments)
    return functools.partial(PlantDevice, plant=plant) if plant else MemoryDevice


def _own_login(broker: Broker, node: str, folder: str | None) -> Broker:
    """Log in under the node's name as it appears in its topics, so that a broker's ACL can match the two."""
    password = broker.password
    if folder:
        plain, from_systemd = Path(folder, escape(node)), Path(folder, f"node_{escape(node)}")
        password = read_secret(
            from_systemd if not plain.exists() and from_systemd.exists() else plain, "", "node's password"
        )
    return dataclasses.replace(broker, user=escape(node), password=password)

"""`twinpath-agent node`."""

import asyncio
import dataclasses
from pathlib import Path

import uvloop

from twinpath.sdk.errors import InputError
from twinpath_agents.node.runner import NodeRunner
from twinpath_common.commands import flags, output
from twinpath_common.commands.program import Arguments
from twinpath_common.commands.signals import stop_event, unless_stopped
from twinpath_common.mqtt.broker import Broker
from twinpath_common.mqtt.topics import Topics, escape
from twinpath_common.secret_files import read_secret


def run(arguments: Arguments) -> None:
    if not all(arguments.names):
        raise InputError("a node's name cannot be empty")
    output.log_with_times()
    broker, folder = flags.broker_from(arguments), arguments.broker_password_dir
    by_name = folder or arguments.broker_user_is_node
    logins = {name: _own_login(broker, name, folder) if by_name else broker for name in arguments.names}
    uvloop.run(_serve(logins, Topics(arguments.prefix)))


def _own_login(broker: Broker, node: str, folder: str | None) -> Broker:
    """The user is the node's name as it stands in its topics, so that a broker's ACL can tie the two together."""
    password = read_secret(Path(folder, escape(node)), "", "node's password") if folder else broker.password
    return dataclasses.replace(broker, user=escape(node), password=password)


async def _serve(logins: dict[str, Broker], topics: Topics) -> None:
    async def run_all() -> None:
        async with asyncio.TaskGroup() as tasks:
            for name, broker in logins.items():
                tasks.create_task(NodeRunner(name, broker, topics).run())

    await unless_stopped(run_all(), stop_event())

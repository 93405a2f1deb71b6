"""`twinpath-agent node`."""

import asyncio

import uvloop

from twinpath.broker import Broker
from twinpath.commands import flags, output
from twinpath.commands.program import Arguments
from twinpath.commands.signals import stop_event, unless_stopped
from twinpath.errors import InputError
from twinpath.topics import Topics
from twinpath_agents.node_runner import NodeRunner


def run(arguments: Arguments) -> None:
    if not all(arguments.names):
        raise InputError("a node's name cannot be empty")
    output.log_with_times()
    uvloop.run(_serve(list(dict.fromkeys(arguments.names)), flags.broker_from(arguments), Topics(arguments.prefix)))


async def _serve(names: list[str], broker: Broker, topics: Topics) -> None:
    async def run_all() -> None:
        async with asyncio.TaskGroup() as tasks:
            for name in names:
                tasks.create_task(NodeRunner(name, broker, topics).run())

    await unless_stopped(run_all(), stop_event())

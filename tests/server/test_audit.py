"""An audit believes the agents, not the controller. Here the agents run in this process, so a test can corrupt them."""

import asyncio

from tests.support.processes import Controller, run_json
from twinpath import AsyncClient, Demand
from twinpath_agents import CrossConnect
from twinpath_agents.node.memory_device import MemoryDevice
from twinpath_agents.node.runner import NodeRunner
from twinpath_common.mqtt.broker import parse_broker
from twinpath_common.mqtt.topics import Topics


def drop_a_join(tables):
    tables["B"].by_channel.clear()


def misdirect_a_join(tables):
    join = next(iter(tables["B"].by_channel.values()))
    tables["B"].disconnect(join)
    tables["B"].connect(join._replace(other_link=None))


def select_the_backup(tables):
    (chosen,) = tables["A"].selectors.values()
    tables["A"].select(next(join for join in tables["A"].by_channel.values() if join != chosen))


def add_a_join(tables):
    tables["D"].connect(CrossConnect(999, 3, "CD"))


async def test_an_audit_finds_each_kind_of_corruption_and_a_resync_mends_it(tmp_path, broker, square):
    runners = {node: NodeRunner(MemoryDevice(node), parse_broker(broker.url), Topics()) for node in square.node_index}
    tasks = [asyncio.create_task(runner.run()) for runner in runners.values()]
    with await asyncio.to_thread(Controller, tmp_path, square, broker.url) as controller:
        async with AsyncClient(controller.address) as client:
            await client.connect(Demand("A", "C", "dedicated", avoid_nodes=("D",)), id="x")
            clean = await client.audit()
            assert (list(clean.faults), clean.lit_count, clean.cross_connect_count, clean.channels_in_use) == (
                [],
                1,
                5,
                3,
            )
            for corrupt, kind, node in (
                (drop_a_join, "broken_path", "B"),
                (misdirect_a_join, "broken_path", "B"),
                (select_the_backup, "wrong_selector", "A"),
                (add_a_join, "stray_cross_connect", "D"),
            ):
                corrupt({name: runner.device.table for name, runner in runners.items()})
                (found,) = await asyncio.to_thread(run_json, "audit", "--controller", controller.address, status=1)
                assert (found["faults"][0]["kind"], found["faults"][0]["node"]) == (kind, node)
                assert (await client.audit(resync=True)).faults
                assert not (await client.audit()).faults
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)

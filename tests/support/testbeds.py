"""A plant, agents and controllers as separate processes, for tests that decide when each of them starts and stops."""

import asyncio
import contextlib

from tests.support.networks import network
from tests.support.processes import (
    AGENT,
    Controller,
    Process,
    agents,
    await_agents,
    eventually,
    free_port,
    run_json,
    scrape,
    write_topology,
)
from twinpath import Client, Demand
from twinpath_common.plant.client import PlantAddress, PlantClient

SQUARE = network("AB BC CD DA AC", 4)


class Bench(contextlib.ExitStack):
    def __init__(self, folder, broker, agents_env=None):
        super().__init__()
        self.folder, self.broker, self._count = folder, broker, 0
        source, port = write_topology(SQUARE, folder / "network.json"), free_port()
        plant = [*AGENT, "plant", source, f"--listen=127.0.0.1:{port}", f"--state-dir={folder / 'plant'}", "--json"]
        self.plant = self.enter_context(Process(plant, folder / "plant.log")).read_json()["plant"]
        self.agents = self.enter_context(agents(folder, "ABCD", broker.url, f"--plant={self.plant}", env=agents_env))

    def controller(self, *flags, broker=None, env=None):
        """Controllers share one state folder, and each has its own log."""
        self._count += 1
        flags = f"--plant={self.plant}", f"--state-dir={self.folder / 'state'}", *flags
        return self.enter_context(
            Controller(self.folder / f"controller-{self._count}", SQUARE, broker or self.broker.url, *flags, env=env)
        )

    def client(self, *controllers, **options):
        client = self.enter_context(Client(",".join(each.address for each in controllers), **options))
        await_agents(client)
        return client

    def cut(self, link):
        run_json("cut", link, f"--plant={self.plant}")

    def light(self, connection):
        """The plant's record of a connection's outages, or None if it has been taken down."""

        async def read():
            async with PlantClient(PlantAddress(self.plant)) as plant:
                return (await plant.light([connection.number])).connections.get(connection.number)

        return asyncio.run(read())

    def is_lit(self, connection):
        return bool((light := self.light(connection)) and not light.ongoing)

    def was_never_dark(self, *connections):
        return all((light := self.light(each)) and not light.count for each in connections)


def connect(client, name, ends="AB"):
    return client.connect(Demand(*ends), id=name).connection


def gauge(controller, name):
    return next(value for key, value in scrape(controller.metrics).items() if key[0] == f"twinpath_{name}")


def await_log(process, text, count=1):
    eventually(lambda: process.log.read_text().count(text) >= count, 60)

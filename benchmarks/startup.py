"""Filling a network with 10,000 connections, and a restart with those stored."""

import asyncio
import random
import signal
import statistics
import time
from collections.abc import AsyncIterator
from typing import Any

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from benchmarks.figures import Figure
from benchmarks.labs import collected, lab, megabytes
from twinpath import Demand
from twinpath_controller.lab.testbed import Testbed


@collected
async def measure() -> AsyncIterator[Figure]:
    async with lab("sndlib/germany50", wavelengths=1024, nodes_per_process=10) as testbed, testbed.client() as client:
        rng, nodes = random.Random(1), list(testbed.topology.node_index)
        for total in (1_000, 10_000):
            rates = []
            while (missing := total - (await client.status()).up_count) > 0:
                started, count = time.perf_counter(), min(missing, 1_000)
                await client.connect_many(Demand(a, b) for a, b in (rng.sample(nodes, 2) for _ in range(count)))
                rates += [count / (time.perf_counter() - started)] if count == 1_000 else []
            yield Figure(f"germany50, 1,024 wavelengths: set-ups on the way to {total:,} connections", rates[-1], "/s")
            yield Figure("the controller's memory then", megabytes(testbed.controller), "MB")
        seconds = statistics.median([await _restart(testbed) for _ in range(3)])
        if (await client.status()).up_count != 10_000:
            raise RuntimeError("the restart lost connections")
        yield Figure("From a restart to serving, with those 10,000 stored", seconds, "s", at_most=5, goal=2)


async def _restart(testbed: Testbed) -> float:
    """From the new process's start until its health check says SERVING, when every agent has its table."""
    old = testbed.controller.pid
    testbed.controller.expected_to_die = True
    testbed.controller.send_signal(signal.SIGKILL)
    while testbed.controller.pid in (old, None):
        await asyncio.sleep(0.001)
    started = time.perf_counter()
    while True:
        async with grpc.aio.insecure_channel(
            testbed.addresses["controller"], [("grpc.use_local_subchannel_pool", 1)]
        ) as channel:
            try:
                stub: Any = health_pb2_grpc.HealthStub(channel)
                answer = await stub.Check(health_pb2.HealthCheckRequest())
                if answer.status == health_pb2.HealthCheckResponse.SERVING:
                    return time.perf_counter() - started
            except grpc.aio.AioRpcError:
                pass
        await asyncio.sleep(0.03)

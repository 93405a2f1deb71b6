"""A bare grpc.aio stream that sends each message straight back: the most that one request a message could do."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator
from typing import Any

import grpc
import uvloop

from twinpath.v1.controller_pb2 import CreateConnectionRequest as Message

MESSAGES = 8_000


async def _serve() -> None:
    async def echo(requests: AsyncIterator[Message], context: Any) -> AsyncIterator[Message]:
        async for request in requests:
            yield request

    server = grpc.aio.server()
    method = grpc.stream_stream_rpc_method_handler(echo, Message.FromString, Message.SerializeToString)
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("bare", {"Echo": method})])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    print(port, flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await server.stop(0)


async def _send(port: str) -> None:
    message = Message(connection_id="x" * 14)
    message.demand.source, message.demand.destination = "Seattle", "Houston"
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:
        await channel.channel_ready()
        started = time.perf_counter()
        call = channel.stream_stream("/bare/Echo", Message.SerializeToString, Message.FromString)
        answers = [answer async for answer in call(iter([message] * MESSAGES))]
        print(len(answers) / (time.perf_counter() - started))


async def echo_rate() -> float:
    """Messages a second, between two processes, with the writer never waiting for an answer."""
    pipe, command = asyncio.subprocess.PIPE, (sys.executable, "-m", "benchmarks.echo")
    server = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe)
    assert server.stdout
    try:
        client = await asyncio.create_subprocess_exec(*command, (await server.stdout.readline()).strip(), stdout=pipe)
        return float((await client.communicate())[0])
    finally:
        await server.communicate(b"")


if __name__ == "__main__":
    uvloop.run(_send(sys.argv[1]) if sys.argv[1:] else _serve())

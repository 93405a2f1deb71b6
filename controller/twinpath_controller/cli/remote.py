"""Runs an operator's command against a controller."""

import asyncio
import functools
from collections.abc import Awaitable, Callable

from twinpath.sdk.client import AsyncClient
from twinpath_common.commands.flags import client_from
from twinpath_common.commands.program import Arguments


def remote(command: Callable[[AsyncClient, Arguments], Awaitable[int | None]]) -> Callable[[Arguments], int | None]:
    """Give a command a client. An unreachable controller is reported at once, since an operator is waiting."""

    @functools.wraps(command)
    def run(arguments: Arguments) -> int | None:
        async def main() -> int | None:
            async with client_from(arguments, retry=False) as client:
                return await command(client, arguments)

        return asyncio.run(main())

    return run

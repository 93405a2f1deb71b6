"""Runs an operator's command against a controller, or a plant."""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, cast

from twinpath.sdk.client import AsyncClient
from twinpath_common.commands.flags import client_from, plant_from
from twinpath_common.commands.program import Arguments

if TYPE_CHECKING:
    from twinpath_common.plant.client import PlantClient


def remote(command: Callable[[AsyncClient, Arguments], Awaitable[int | None]]) -> Callable[[Arguments], int | None]:
    """Give a command a client. An unreachable controller is reported at once, since an operator is waiting."""

    @functools.wraps(command)
    def run(arguments: Arguments) -> int | None:
        async def main() -> int | None:
            async with client_from(arguments, retry=False) as client:
                return await command(client, arguments)

        return asyncio.run(main())

    return run


def plant_client(arguments: Arguments) -> "PlantClient | None":
    if "open_plant" in arguments:  # The command is a step of a scenario.
        return cast("PlantClient", arguments.open_plant())
    if not (address := plant_from(arguments)):
        return None
    from twinpath_common.plant.client import PlantClient

    return PlantClient(address)

"""What watchers are told of a controller's role."""

import asyncio

from twinpath_controller.server.role import Role


async def test_a_watcher_that_joins_during_a_short_trouble_is_not_left_with_it():
    role, told = Role(None, None), []

    async def watch():
        async for each in role.watch():
            told.append(each.broker_error)

    await role.publish()
    role.broker_error = "it has no connection yet"
    watcher = asyncio.create_task(watch())
    await asyncio.sleep(0)
    role.broker_error = ""
    await role.publish()
    await asyncio.sleep(0)
    await role.close()
    await watcher
    assert told[-1] == ""

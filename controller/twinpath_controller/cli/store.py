"""`twinpath store copy` and `twinpath store backup`."""

import asyncio
import contextlib
from pathlib import Path

from twinpath.sdk.errors import InputError
from twinpath_common.commands import output
from twinpath_common.commands.program import Arguments
from twinpath_controller.cli.options import database_from
from twinpath_controller.control.policy import Policy
from twinpath_controller.store import STORE_NAME
from twinpath_controller.store.copying import copy_store
from twinpath_controller.store.database_url import Database
from twinpath_controller.store.location import store_at

LEASE_SECONDS = 60.0
"""No one waits to take over from a copy, and a large store keeps this process busy for seconds."""


def backup(arguments: Arguments) -> None:
    if not isinstance(_place(arguments, arguments.target), Path):
        raise InputError("a backup goes to a folder; twinpath store copy can then put it in PostgreSQL")
    copy(arguments, may_be_in_use=True)


def copy(arguments: Arguments, may_be_in_use: bool = False) -> None:
    source, target = _place(arguments, arguments.source), _place(arguments, arguments.target)
    if isinstance(source, Path) and not (source / STORE_NAME).is_file():
        raise InputError(f"there is no store at {source}: a state folder has a {STORE_NAME}")
    asyncio.run(_copy(source, target, may_be_in_use, arguments.json))


def _place(arguments: Arguments, text: str) -> Path | Database:
    if "://" in text or "password=" in text or text.startswith(("postgresql:", "postgres:")):
        return database_from(arguments, text, LEASE_SECONDS)
    return Path(text).parent if Path(text).name == STORE_NAME else Path(text)


async def _copy(source: Path | Database, target: Path | Database, may_be_in_use: bool, as_json: bool) -> None:
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback((old := store_at(source, Policy.kept_requests)).close)
        stack.push_async_callback((new := store_at(target, Policy.kept_requests)).close)
        state = await copy_store(old, new, may_be_in_use)
    connections, requests = len(state.connections), len(state.requests)
    if as_json:
        output.print_json({"from": old.location, "to": new.location, "connections": connections, "requests": requests})
    else:
        what = f"{output.count(connections, 'connection')} and {output.count(requests, 'request id')}"
        print(f"copied {what} to {new.location}, and read them back")

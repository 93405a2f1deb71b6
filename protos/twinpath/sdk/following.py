"""Keeps a picture of the connections whole, from a list and the events that follow it.

A list takes several calls, and the connections change meanwhile. So the events from just before the list to just after
it are applied to the list, and only then is the result compared with the picture. Whenever events have been missed,
that is done again.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncGenerator, Iterator, Mapping
from typing import TYPE_CHECKING

from twinpath.sdk.channel import LONGEST_PAUSE
from twinpath.sdk.errors import EventsMissedError, UnavailableError
from twinpath.sdk.model import Connection, EventKind, State

if TYPE_CHECKING:
    from twinpath.sdk.client import AsyncClient

log = logging.getLogger("twinpath")


class _Picture:
    def __init__(self, labels: Mapping[str, str]) -> None:
        self._labels = labels
        self._known: dict[str, Connection] = {}

    def update(self, now: Connection) -> Iterator[Connection]:
        """Yield what the reader must be told of one connection."""
        if (known := self._known.get(now.id)) and known.number != now.number:  # The id has been used again.
            yield self._forget(now.id)
        if now.state is State.RELEASED:
            yield from [now] if self._known.pop(now.id, None) else []
        elif not self._labels.items() <= now.labels.items():
            yield from [self._forget(now.id, "it no longer has the labels")] if now.id in self._known else []
        elif not known or known.to_dict() != now.to_dict():
            self._known[now.id] = now
            yield now

    def replace(self, connections: dict[str, Connection]) -> Iterator[Connection]:
        yield from map(self._forget, [name for name in self._known if name not in connections])
        for connection in connections.values():
            yield from self.update(connection)

    def _forget(self, name: str, reason: str = "") -> Connection:
        return self._known.pop(name)._replace(state=State.RELEASED, state_reason=reason, active=None)


async def follow(client: "AsyncClient", labels: Mapping[str, str]) -> AsyncGenerator[Connection, None]:
    picture, has_begun, is_away = _Picture(labels), False, False
    while True:
        try:
            before = (await client.status()).last_sequence
            listed = {each.id: each for each in await client.connections(labels=labels)}
            after, has_begun, is_away = (await client.status()).last_sequence, True, False
            async with contextlib.aclosing(client.watch(after=before)) as events:
                while before < after:
                    before, changed = (event := await anext(events)).sequence, event.connection
                    listed.update({changed.id: changed} if changed else {})
                for connection in picture.replace(listed):
                    yield connection
                async for event in events:
                    if event.kind is EventKind.TOPOLOGY_RELOADED:  # Any lightpath may have another length now.
                        break
                    for connection in picture.update(event.connection) if event.connection else ():
                        yield connection
        except EventsMissedError:
            continue
        except UnavailableError as error:
            if not has_begun:
                raise
            if not is_away:
                log.warning("the connections cannot be followed for now (%s); retrying", error)
            is_away = True
            await asyncio.sleep(LONGEST_PAUSE)

"""The client of a chaos run."""

import asyncio
import itertools
import random
from collections import Counter
from collections.abc import Callable

from twinpath.sdk.client import AsyncClient
from twinpath.sdk.errors import UnavailableError
from twinpath.sdk.model import Connection, Demand, Protection
from twinpath_common.clock import clock

CLIENTS = 4
REFUSED_PAUSE = 0.1


class LoadClient:
    """Makes and releases connections without a pause, and keeps its own record of the answers."""

    def __init__(self, client: AsyncClient, nodes: list[str], template: Demand, load: int, seed: int) -> None:
        self._client, self._nodes, self._template, self._load = client, nodes, template, load
        self._random = random.Random(seed)
        self._names = (f"chaos-{random.getrandbits(32):x}-{number}" for number in itertools.count())
        self.held: list[str] = []
        """The connections that were answered as routed, and that this client has not yet asked to release."""
        self.outcomes: Counter[str] = Counter()
        self.refused = 0
        self.vanished: list[str] = []
        self.answered_at: dict[int, float] = {}
        self.learn: Callable[[list[Connection], float], None] = lambda connections, answered: None
        self._working: list[asyncio.Task[None]] = []
        self._stop = False

    def start(self) -> None:
        self._stop = False
        self._working = [asyncio.create_task(self._work()) for _ in range(CLIENTS)]

    async def stop(self) -> None:
        """Return when every request has its answer."""
        self._stop = True
        await asyncio.gather(*self._working)

    def abandon(self) -> None:
        for task in self._working:
            task.cancel()

    async def _work(self) -> None:
        while not self._stop:
            try:
                await self._request()
            except UnavailableError as error:
                # The later comparison checks that such a request really changed nothing.
                if not str(error).endswith("nothing was changed"):
                    raise
                self.refused += 1
                await asyncio.sleep(REFUSED_PAUSE)

    async def _request(self) -> None:
        if len(self.held) >= self._load or (self.held and self._random.random() < 0.1):
            # Mostly release the newest, so that some connections live through many faults.
            await self.release(self.held.pop(-1 if self._random.random() < 0.97 else 0))
            return
        source, destination = self._random.sample(self._nodes, 2)
        protection = self._template.protection or self._random.choice(list(Protection))
        demand = self._template._replace(source=source, destination=destination, protection=protection)
        # Some requests have no connection id. If such a request were carried out twice, it would leave a second
        # connection.
        answer = await self._client.connect(demand, id=next(self._names) if self._random.random() < 0.5 else "")
        self.outcomes["routed" if answer.connection else "blocked"] += 1
        if answer.connection:
            self.held.append(answer.connection.id)
            self.answered_at[answer.connection.number] = clock()
            self.learn([answer.connection], clock())
        await asyncio.sleep(0.005)

    async def release(self, connection_id: str) -> None:
        try:
            if not await self._client.release(connection_id, missing_ok=True):
                self.vanished.append(connection_id)
        except UnavailableError:
            self.held.append(connection_id)
            raise

"""Ask for every pair of nodes at once; the client batches the requests. Start `twinpath lab --load 0` first."""

import asyncio
import itertools
from collections import Counter

from twinpath import AsyncClient, Demand


async def main() -> None:
    async with AsyncClient() as client:
        nodes = [node.id for node in (await client.topology()).nodes]
        # Scoped to this client's stream, they are released when it ends, even if it crashes.
        requests = (client.connect(Demand(a, b), stream_scoped=True) for a, b in itertools.combinations(nodes, 2))
        answers = await asyncio.gather(*requests)
        for outcome, count in Counter(answer.reason or "routed" for answer in answers).most_common():
            print(f"{count:4} {outcome}")
        print(f"{sum(len(answer.moved) for answer in answers):4} backups moved to make room")


asyncio.run(main())

"""A short device driver. Its "hardware" is a JSON file, and a link is dark while a file named for it exists.

twinpath-agent check-device examples/file_device.py:FileDevice Seattle Seattle-AB Palo-Alto-Seattle
twinpath-agent node Seattle --broker mqtt://127.0.0.1 --device examples/file_device.py:FileDevice
touch roadm-Seattle/dark/Seattle-AB
"""

import asyncio
import json
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import quote, unquote

from twinpath_agents import Changes, CrossConnect, Device, DeviceTable, Light


class FileDevice(Device):
    switch_seconds = 0.02

    def __init__(self, node: str) -> None:
        super().__init__(node)
        self.folder = Path(f"roadm-{quote(node, safe='')}")
        (self.folder / "dark").mkdir(parents=True, exist_ok=True)

    async def light(self) -> AsyncIterator[Light]:
        last = None
        while True:
            dark = sorted(unquote(path.name) for path in (self.folder / "dark").iterdir())
            if dark != last:
                yield Light(dark_links=(last := dark))
            await asyncio.sleep(0.05)

    async def read(self) -> DeviceTable:
        path = self.folder / "table.json"
        joins, selectors = json.loads(path.read_text()) if path.exists() else ([], [])
        return DeviceTable(
            [CrossConnect(*row) for row in joins], {n: row and CrossConnect(*row) for n, row in selectors}
        )

    async def apply(self, changes: Changes) -> None:
        if changes.connect or changes.disconnect:
            await asyncio.sleep(self.switch_seconds)  # A real driver would wait for its hardware here.
        table = await self.read()
        joins = [join for join in table.cross_connects if join not in changes.disconnect] + changes.connect
        selectors = {
            n: join if join in joins else None for n, join in table.selectors.items() if n not in changes.release
        }
        selectors |= {join.connection: join for join in changes.select}
        (self.folder / "table.json").write_text(json.dumps([joins, list(selectors.items())]))

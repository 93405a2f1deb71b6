"""A whole device driver. Its "hardware" is a JSON file of frequencies and ports, which is all that many ROADMs hold.

twinpath-agent check-device examples/file_device.py:FileDevice Seattle Seattle-AB Palo-Alto-Seattle
twinpath-agent node Seattle --broker mqtt://127.0.0.1 --device examples/file_device.py:FileDevice \\
    --device-config examples/file_device.toml
touch roadm-Seattle/dark/DEG1    # that line port loses its light
"""

import asyncio
import json
from collections.abc import AsyncIterator
from pathlib import Path
from urllib.parse import quote

from twinpath_agents import ChannelDevice, Light, MediaChannel


class FileDevice(ChannelDevice):
    switch_seconds = 0.02

    def __init__(self, node: str) -> None:
        add_drop_ports = self.options.get("add_drop_ports", [f"PP{number}" for number in range(1, 97)])
        super().__init__(node, self.options.get("line_ports", {}), add_drop_ports)
        self.folder = Path(f"roadm-{quote(node, safe='')}")
        (self.folder / "dark").mkdir(parents=True, exist_ok=True)

    async def light(self) -> AsyncIterator[Light]:
        last = None
        while True:
            markers = {path.name for path in (self.folder / "dark").iterdir()}
            dark = [link for link in self.links if quote(self.line_port(link), safe="") in markers]
            if dark != last:
                yield Light(dark_links=(last := dark))
            await asyncio.sleep(0.05)

    async def channels(self) -> list[MediaChannel]:
        path = self.folder / "table.json"
        return [MediaChannel(*row) for row in json.loads(path.read_text())] if path.exists() else []

    async def change(self, remove: list[MediaChannel], add: list[MediaChannel]) -> None:
        await asyncio.sleep(self.switch_seconds)  # A real driver would wait for its hardware here.
        kept = [each for each in await self.channels() if each not in remove]
        (self.folder / "table.json").write_text(json.dumps(kept + add))

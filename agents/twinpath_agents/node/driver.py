"""Loads a user's device driver and makes the calls to it. The agent and `check-device` both go through here.

A driver for an earlier release may have attributes of its own named `options`, `links` or `close`. They keep working.
"""

import asyncio
import contextlib
import inspect
import json
import tomllib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from twinpath.sdk.errors import InputError
from twinpath_agents.node.device import Changes, Device, DeviceTable, RefusedError
from twinpath_common import plug_ins
from twinpath_common.commands.output import warn
from twinpath_common.files.text import blame, read_text
from twinpath_common.grid import Grid


def read_options(path: str) -> dict[str, Any]:
    """Read a TOML or JSON file. It may hold secrets, so no error quotes it."""
    with blame(path):
        text = read_text(path, None, lambda why: warn(f"{path}: {why}"), empty_ok=True)
        kind, parse = ("JSON", json.loads) if text.lstrip().startswith("{") else ("TOML", tomllib.loads)
        try:
            return dict(parse(text))
        except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
            raise InputError(f"it is not valid {kind}: {error}") from None
        except (RecursionError, ValueError):
            raise InputError("it is nested too deeply, or has a number that is too long") from None


def load(name: str, options: Mapping[str, Any]) -> Callable[[str], Device]:
    """Return a function that makes the device of a node. It raises `InputError`, as this function does."""
    driver = plug_ins.load(name, "device driver", "Class")
    if not (isinstance(driver, type) and issubclass(driver, Device)):
        raise InputError(f"the device driver {name} is not a subclass of twinpath_agents.Device")

    def new_device(node: str) -> Device:
        try:
            device: Device = driver.__new__(driver, node)  # type: ignore[call-arg]
            if options or driver.options is Device.options:
                device.options = dict(options)
            type(device).__init__(device, node)
        except Exception as error:
            raise InputError(f"the device driver cannot be started for {node}: {plug_ins.describe(error)}") from None
        device.node = node
        return device

    return new_device


class Driver:
    def __init__(self, device: Device) -> None:
        self.device, self._links = device, Device.links

    def tell_network(self, grid: Grid | None, links: Sequence[str]) -> None:
        self.device.grid = grid
        if getattr(self.device, "links", None) is self._links:
            self.device.links = self._links = list(links)

    async def read(self) -> DeviceTable:
        if (table := await self.device.read()) is None:
            raise TypeError("read() returned no table")
        return table

    async def apply(self, changes: Changes) -> str:
        """Return the device's reason if it refuses, and otherwise ""."""
        try:
            await self.device.apply(changes)
        except RefusedError as refusal:
            words = "".join(each if each.isprintable() else " " for each in str(refusal)[:1_000])
            return " ".join(words.split()) or "it gave no reason"
        return ""

    async def close(self, seconds: float) -> str:
        """Return what went wrong, or ""."""
        try:
            with contextlib.suppress(TimeoutError):
                if inspect.isawaitable(closing := self.device.close()):
                    await asyncio.wait_for(closing, seconds)
                return ""
        except Exception as error:
            return plug_ins.describe(error)
        return f"close() did not return within {seconds:g} s"

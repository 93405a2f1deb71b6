"""Finds which of a call's changes a device refuses, and has it make all the others.

One call can hold the changes of many connections, and a device that refuses it changes nothing. The call is then split
in half, and each half is tried in turn, until each refusal belongs to a single change. Removals come first, since they
free ports and channels. Then come the cross-connects that carry traffic, the oldest connection first, and last the idle
inputs. So a device that is short of ports gives them to the traffic.
"""

from typing import Any, NamedTuple

from twinpath_agents.node.device import Changes, CrossConnect
from twinpath_agents.node.table import channels_of

LONGEST_CAUSE = 500
Step = tuple[str, CrossConnect | int]
"""A field of `Changes`, and one of its items."""


class Refusals(NamedTuple):
    """The changes that were not made, each with the reason. The fields are named as in `Changes`."""

    release: dict[int, str]
    disconnect: dict[CrossConnect, str]
    connect: dict[CrossConnect, str]
    select: dict[CrossConnect, str]


class SplitCall:
    def __init__(self, changes: Changes) -> None:
        self._ports, self.refusals = changes.ports, Refusals({}, {}, {}, {})
        connects = sorted(changes.connect, key=lambda each: (not (each.other_link or each in changes.select), each[0]))
        fields: list[list[Any]] = [changes.release, changes.disconnect, connects, changes.select]
        steps = [(kind, each) for kind, items in zip(Refusals._fields, fields, strict=True) for each in items]
        self._parts: list[list[Step]] = []
        self._under_way: list[Step] = steps

    def refused(self, cause: str) -> None:
        """The device has refused the last part or, at first, the whole call."""
        steps, half = self._under_way, len(self._under_way) // 2
        if half:
            self._parts += steps[half:], steps[:half]
        for kind, item in () if half else steps:
            getattr(self.refusals, kind)[item] = cause[:LONGEST_CAUSE]

    def next_part(self) -> Changes | None:
        """Return the next changes to try, or None when all have been made or refused."""
        while self._parts:
            self._under_way = [(kind, item) for kind, item in self._parts.pop() if self._is_possible(kind, item)]
            if self._under_way:
                changes = Changes()
                for kind, item in self._under_way:
                    getattr(changes, kind).append(item)
                return with_ports(changes, self._ports)
        return None

    def _is_possible(self, kind: str, item: CrossConnect | int) -> bool:
        """Leave out a change that depends on one which has been refused."""
        if isinstance(item, int) or kind == "disconnect":
            return True
        if kind == "connect":
            causes = (why for each, why in self.refusals.disconnect.items() if _overlap(each, item))
            if cause := next(causes, ""):
                self.refusals.connect[item] = cause
        return item not in self.refusals.connect


def _overlap(one: CrossConnect, other: CrossConnect) -> bool:
    return not set(channels_of(one)).isdisjoint(channels_of(other))


def with_ports(changes: Changes, ports: dict[int, str]) -> Changes:
    """Fill in the ports of the connections that are changed."""
    if ports:
        numbers = [*changes.release, *(each[0] for each in (*changes.disconnect, *changes.connect, *changes.select))]
        changes.ports = {number: ports[number] for number in numbers if number in ports}
    return changes

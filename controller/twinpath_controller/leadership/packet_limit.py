"""Keeps a table that is too large for the broker from taking every other node offline with it.

MQTT 3.1.1 has no way to ask for a broker's limit. A broker that gets a larger message either hangs up or drops the
message silently, and a hang-up looks just like a restart. So no command is ever withheld. When the broker has hung up
twice running on a command that was never acknowledged, each command of about that size is sent on a connection of its
own. If the size was not the cause, those commands arrive all the same, and their acknowledgements end the suspicion.
"""

import math
from collections import Counter

from twinpath.v1.agent_pb2 import Command

HANG_UPS = 2
UNANSWERED_TABLES = 6
REMEDY = "raise the broker's limit on a packet (Mosquitto's max_packet_size and message_size_limit, NATS's max_payload)"


class PacketLimit:
    def __init__(self) -> None:
        self._suspect_from, self._hang_ups = math.inf, 0
        self._passed = 0
        """The size of the largest command that is known to have passed since the last hang-up."""
        self._larger: dict[str, tuple[int, int]] = {}
        """For each node, the sequence and the size of its largest unacknowledged command above `_passed`."""
        self._tables: Counter[str] = Counter()

    def is_suspect(self, size: int) -> bool:
        return size >= self._suspect_from

    def sent(self, node: str, command: Command, size: int) -> str:
        """Note a command. Return a warning if the node has now left several tables unanswered, or ""."""
        if size > self._passed and (command.full or size >= self._larger.get(node, (0, 0))[1]):
            self._larger[node] = command.sequence, size
        if command.full:
            self._tables[node] += 1
            if self._tables[node] == UNANSWERED_TABLES:
                return f"{node} does not acknowledge its table of {size} bytes; if its agent runs, {REMEDY}"
        else:
            self._tables.pop(node, None)
        return ""

    def received(self, node: str, sequence: int) -> None:
        """The node has accepted the command with this sequence."""
        if (sent := self._larger.get(node)) and sequence >= sent[0]:
            del self._larger[node]
            # Only this exact command proves that its size passes. A later and smaller table may have replaced it.
            if sequence == sent[0]:
                self._passed = max(self._passed, sent[1])
                self._suspect_from = max(self._suspect_from, self._passed + 1)

    def hung_up(self) -> None:
        sizes = [size for _, size in self._larger.values() if self._passed < size < self._suspect_from]
        self._hang_ups = self._hang_ups + 1 if sizes else 0
        # Suspect half the size. That finds the limit in a few hang-ups, however many tables are too large.
        if self._hang_ups >= HANG_UPS:
            self._suspect_from = max(self._passed + 1, max(sizes) // 2)
        self._passed, self._larger = 0, {}
        self._tables.clear()

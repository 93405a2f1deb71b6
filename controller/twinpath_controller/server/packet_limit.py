"""Finds out that a broker refuses large commands, so that one node's table does not keep every node offline.

MQTT 3.1.1 has no way to ask for a broker's limit. Past it, a broker either hangs up or drops the message silently.
"""

import logging
import math
from collections import Counter

from twinpath.v1.agent_pb2 import Command

log = logging.getLogger(__name__)
HANG_UP_SECONDS, HANG_UPS = 1.0, 3
"""A command is blamed if the broker hangs up this soon after it, on this many connections in a row."""
WITHHELD_SECONDS = 300.0
UNANSWERED_TABLES = 6
REMEDY = "raise the broker's limit on a packet (Mosquitto's max_packet_size and message_size_limit, NATS's max_payload)"


class PacketLimit:
    def __init__(self) -> None:
        self._refused, self._refused_at, self._hang_ups = math.inf, 0.0, 0
        self._largest = 0, -math.inf
        """The size and the time of the largest recent command."""
        self._tables: Counter[str] = Counter()
        self._withheld: set[str] = set()

    def allows(self, node: str, command: Command, size: int, now: float) -> bool:
        """Whether to send a command. It must be told of every one."""
        if size >= self._refused and now - self._refused_at < WITHHELD_SECONDS:
            if node not in self._withheld:
                self._withheld.add(node)
                log.error("%s stays offline: the broker hangs up on its table of %d bytes; %s", node, size, REMEDY)
            return False
        if size >= self._largest[0] or now - self._largest[1] > HANG_UP_SECONDS:
            self._largest = size, now
        if command.full:
            self._tables[node] += 1
            if self._tables[node] == UNANSWERED_TABLES:
                log.warning("%s does not acknowledge its table of %d bytes; if its agent runs, %s", node, size, REMEDY)
        else:
            self._tables.pop(node, None)
        return True

    def hung_up(self, now: float) -> None:
        (size, sent_at), self._largest = self._largest, (0, -math.inf)
        self._hang_ups = self._hang_ups + 1 if now - sent_at < HANG_UP_SECONDS else 0
        self._tables.clear()
        if self._hang_ups >= HANG_UPS:
            self._refused, self._refused_at = size, now
        elif not self._hang_ups:  # The broker may have been restarted with a higher limit.
            self._refused, self._withheld = math.inf, set()

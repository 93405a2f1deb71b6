"""What a controller has heard on the broker, and which commits it has seen, whether it leads or stands by.

Controllers speak to each other on the probe topic. A controller that does not lead sends a probe when it connects. The
leader answers with its presence, which makes every agent report. A leader that may have a standby also sends a beat on
that topic several times a second, with its last commit. Each controller hears its own messages too, which shows that
the broker passes them on.
"""

import contextlib
import math
from typing import NamedTuple

from google.protobuf.message import DecodeError

from twinpath.v1.agent_pb2 import Presence, Report
from twinpath_common.mqtt.session import Message
from twinpath_controller.control.stored import Lineage, Position
from twinpath_controller.leadership.host import Host, Place
from twinpath_controller.leadership.seen import Seen
from twinpath_controller.store import DeposedError

HIGHEST_EPOCH = 2**62
"""No clock gives an epoch this high, so a message with a higher epoch is garbled."""
PROBE_INTERVAL, PROBE_SECONDS = 0.1, 1.5
"""A starting controller sends one probe. If the broker's retained presence says that a controller is online, it goes on
probing for `PROBE_SECONDS`."""
LEADER_SILENCE, AGENT_SILENCE, BROKER_SILENCE = 0.75, 1.5, 2.5
"""The seconds of silence after which the leader, the agents and the broker count as gone. Some agent reports at least
once a second."""
RECONNECT_SECONDS = 2.5
"""A process that can reach a broker has connected to it again within this time."""


class SecondControllerError(DeposedError):
    def __init__(self, place: Place) -> None:
        advice = "this one stands by" if place.standby else "stop it, or choose another --prefix"
        super().__init__(f"another controller is running under the topic prefix {place.topics.prefix!r}; {advice}")


class Beat(NamedTuple):
    epoch: int
    position: Position

    def encode(self) -> bytes:
        return b"leader %d %d %d" % (self.epoch, *self.position)


def parse_beat(payload: bytes) -> Beat | None:
    word, *numbers = payload[:100].split(b" ")
    with contextlib.suppress(ValueError):
        epoch, commit_epoch, commit = map(int, numbers)
        if word == b"leader" and 0 <= commit_epoch <= epoch < HIGHEST_EPOCH:
            return Beat(epoch, Position(commit_epoch, commit))
    return None


def parse_presence(payload: bytes) -> Presence | None:
    try:
        presence = Presence.FromString(payload)
    except DecodeError:
        return None
    return presence if 0 < presence.epoch < HIGHEST_EPOCH else None


def epoch_of(report: Report) -> int:
    epoch = max(report.epoch, report.received_epoch)
    return epoch if epoch < HIGHEST_EPOCH else 0


def position_of(report: Report) -> Position:
    """Return the last commit that an agent has seen. An agent of an earlier release gives only its epoch."""
    if report.HasField("commit") and report.commit.epoch <= epoch_of(report):
        return Position(report.commit.epoch, report.commit.number)
    return Position(epoch_of(report))


class Hearing:
    def __init__(self, host: Host, place: Place) -> None:
        self._host, self._place = host, place
        self.seen = Seen()
        self.highest_epoch = 0
        """The highest epoch heard from any agent or controller."""
        self.connected_at: float | None = None
        self._probe = b""
        self._probed_at = self._message_at = self._report_at = self._reports_since = self._leader_at = -math.inf
        self._leader_epoch, self._awake_at = 0, host.now()
        self._unheard: set[str] = set()
        self._is_echoed = self._has_company = False
        self._remembers_leader: bool | None = None
        """Whether the last presence on this connection said online, or None if there has been no presence."""

    def join_broker(self) -> None:
        """Start a new MQTT session. A controller does this at each change of role, as only a leader has a last will."""
        self.disconnected()
        self._host.join_broker()

    def connected(self) -> None:
        self.connected_at, self._unheard = self._host.now(), set(self._place.topology.ports)
        self._probe, self._probed_at, self._awake_at = b"? %a" % self.connected_at, -math.inf, self.connected_at
        self._is_echoed, self._has_company, self._remembers_leader = False, False, None

    def disconnected(self) -> None:
        self.connected_at, self._report_at = None, -math.inf

    def probe(self, interval: float) -> None:
        """Send a probe, unless a probe was sent within `interval`."""
        if self.connected_at is not None and self._host.now() - self._probed_at >= interval:
            self._probed_at = self._host.now()
            self._host.publish(Message(self._place.topics.probe, self._probe))

    def keep_in_touch(self) -> None:
        """Probe until the broker has passed a probe back, and again whenever nothing else is heard.

        A standby does this, and so does a leader that has lost the lock.
        """
        if not self._is_echoed or self._host.now() - self._message_at > BROKER_SILENCE / 2:
            self.probe(2 * PROBE_INTERVAL)

    def is_in_touch(self) -> bool:
        """Return whether the broker passes messages on. A connection can seem open long after it has failed."""
        return self._is_echoed and self._host.now() - self._message_at <= BROKER_SILENCE

    def is_own_probe(self, payload: bytes) -> bool:
        return payload == self._probe

    def note_probe(self, payload: bytes) -> None:
        self._message_at = self._host.now()
        self._is_echoed |= self.is_own_probe(payload)
        if beat := parse_beat(payload):
            self._note_leader(beat.epoch)
            self.seen.add(beat.position)

    def note_presence(self, presence: Presence, retained: bool) -> None:
        self.highest_epoch = max(self.highest_epoch, presence.epoch)
        self._remembers_leader = presence.online
        if presence.online and not retained:
            self._note_leader(presence.epoch)
        elif not presence.online and presence.epoch >= self._leader_epoch:
            self._leader_at = -math.inf

    def _note_leader(self, epoch: int) -> None:
        self._leader_at = self._message_at = self._host.now()
        self._leader_epoch, self._has_company, self.highest_epoch = epoch, True, max(self.highest_epoch, epoch)

    def note_report(self, node: str, report: Report) -> None:
        if report.offline:
            return
        now = self._host.now()
        if now - self._report_at > AGENT_SILENCE:
            self._reports_since = now
        self._report_at = self._message_at = now
        self._has_company, self.highest_epoch = True, max(self.highest_epoch, epoch_of(report))
        self._unheard.discard(node)
        self.seen.add_report(node, report, position_of(report))

    def note_awake(self, heard_node: str = "") -> None:
        """A leader calls this often. After a gap it has been frozen, so it must hear the agents anew."""
        now = self._host.now()
        if now - self._awake_at > AGENT_SILENCE and self.connected_at is not None:
            self.connected()
        self._awake_at = now
        self._unheard.discard(heard_node)

    def hears_leader(self) -> bool:
        return self._host.now() - self._leader_at < LEADER_SILENCE

    def finds_no_leader(self, lineage: Lineage) -> bool:
        """Probe for a leader during a fresh start. Return whether enough time has passed for a leader to answer.

        Raises `SecondControllerError` if a leader has answered. A broker that remembers no controller may just have
        restarted, so a leader is given time to reconnect.
        """
        if self.hears_leader():
            raise SecondControllerError(self._place)
        self.probe(PROBE_INTERVAL)
        waited = -math.inf if self.connected_at is None else self._host.now() - self.connected_at
        could_do_harm = (self._unheard and lineage.position.epoch) or not self.seen.is_within(lineage)
        if self._remembers_leader is None and could_do_harm:
            return waited >= RECONNECT_SECONDS
        return waited >= (PROBE_INTERVAL if self._is_echoed and not self._remembers_leader else PROBE_SECONDS)

    def has_heard_the_agents(self) -> bool:
        """Return whether every agent has said which commit it has seen, or has had the time to say so."""
        if self.connected_at is None:
            return False
        return not self._unheard or self._host.now() - self.connected_at > RECONNECT_SECONDS

    def hears_agents_steadily(self) -> bool:
        """Return whether agents have been heard for so long that a leader on this broker must hear them too."""
        now = self._host.now()
        return now - self._report_at < AGENT_SILENCE and now - self._reports_since > RECONNECT_SECONDS

    def trouble(self) -> str:
        """Return why a standby could not reach the agents through its broker, or ""."""
        broker = f"the broker at {self._place.broker}"
        if self.connected_at is None:
            return f"it has no connection to {broker}"
        if not self._is_echoed:
            return f"{broker} has passed none of its messages on; check that the ACL allows this user and --prefix"
        if self._host.now() - self._message_at > BROKER_SILENCE:
            return f"{broker} has fallen silent"
        if not self._has_company:
            return f"it hears no agent and no leader on {broker}; check --broker and --prefix"
        return ""

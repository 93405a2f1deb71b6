"""One term as the leader: every commit and command passes through here, and so does the decision to stop.

A leader commands only while it holds the store's lock, which `StoreLock` looks after. Its term ends when another
controller has led, or when it cannot reach the agents and a standby can.
"""

import contextlib
from collections.abc import Callable

from twinpath.sdk.errors import TwinpathError
from twinpath.v1.agent_pb2 import Command, Presence, Report
from twinpath_common.mqtt.session import Message
from twinpath_controller.control.core import Control, Reload
from twinpath_controller.control.steps import Commit
from twinpath_controller.leadership.going_back import AUDIT, GoingBack
from twinpath_controller.leadership.hearing import (
    BROKER_SILENCE,
    PROBE_INTERVAL,
    PROBE_SECONDS,
    RECONNECT_SECONDS,
    Beat,
    Hearing,
    epoch_of,
    parse_beat,
    position_of,
)
from twinpath_controller.leadership.host import Host, Place
from twinpath_controller.leadership.packet_limit import PacketLimit
from twinpath_controller.leadership.seen import Seen
from twinpath_controller.leadership.store_lock import StoreLock
from twinpath_controller.store import DeposedError, Store

PAUSE = 0.15
"""How often the store and the broker are looked at."""
STALL_SECONDS = 0.5
"""A longer gap between two checks means that the controller stalled. That time does not count as silence."""
UNECHOED_SECONDS = 5.0


class Leader:
    def __init__(
        self, host: Host, place: Place, store: Store, hearing: Hearing, control: Control, going_back: GoingBack
    ) -> None:
        """The store must be locked and open. After a fresh start it is used as it is, whatever the agents have seen."""
        self._host, self._place, self._topics, self._hearing = host, place, place.topics, hearing
        self.store, self.control = store, control
        self._going_back: GoingBack | None = going_back
        self._lock = StoreLock(host, store, control, self._seen)
        self.is_probing = True
        """The controller does not yet know that it is the only leader, so it publishes nothing but probes."""
        self.on_resumed: Callable[[], None] = lambda: None
        """Called when the leader can publish again, after the broker or the store was away."""
        self._limit, self._deposed = PacketLimit(), ""
        self._is_joined = self._is_echoed = self._has_early_agents = False
        self._beats = place.standby
        self._questions: list[Message] = []
        self._joined_at = self._beat_at = self._report_at = self._looked_at = self._announced_at = host.now()
        self.heard_at = host.now()
        """When the last message of any kind came from the broker."""
        self._higher_epoch, self._higher_since, self._rival = 0, 0.0, 0
        self._followed: dict[str, int] = {}
        """The epoch in each agent's latest report, while the lock is not held. A true report replaces a false one."""
        self._last_presence = 0
        """The epoch of the last presence that was heard, online or not."""

    @property
    def holds_lock(self) -> bool:
        return self._lock.is_held

    @property
    def is_connected(self) -> bool:
        """Whether the broker has echoed the controller's presence, and has not fallen silent since.

        An open connection is not enough. An ACL may allow a login and drop its messages, and a lost connection is
        noticed only after several seconds.
        """
        is_silent = self.holds_lock and self._host.now() - self.heard_at > BROKER_SILENCE
        return self._is_joined and self._is_echoed and not is_silent

    @property
    def _epoch(self) -> int:
        return self.control.queries.epoch()

    def reload(self, reload: Reload, on_done: Callable[[bool], None]) -> None:
        """As `Control.reload`. From then on, the new topology's nodes are heard and commanded."""

        def follow(is_done: bool) -> None:
            self._place.use(self.control.topology)
            on_done(is_done)

        self.control.reload(reload, follow)
        self._host.wake()

    # What the control core asks for.

    async def commit(self, commit: Commit) -> None:
        await self._lock.commit(commit)
        if not commit.error:
            self._hearing.seen.add(commit.transaction.lineage.position)

    async def send(self, commands: list[tuple[str, Command]]) -> None:
        if not (self.holds_lock and await self.store.confirm_lock() and self._is_joined):
            return
        if self._has_early_agents:  # Agents of earlier releases cannot tell a standby which commit they have seen.
            self._beat()
        self._ask_questions()
        for node, command in commands:
            message = Message(self._place.command_topics[node], command.SerializeToString())
            if warning := self._limit.sent(node, command, size := len(message.payload)):
                self._host.log("warning", warning)
            (self._host.publish_apart if self._limit.is_suspect(size) else self.publish)(message)

    def _ask_questions(self) -> None:
        """Ask for the tables that going back will change. The caller must just have confirmed the lock."""
        self.publish(*self._questions)
        self._questions.clear()

    def publish(self, *messages: Message) -> None:
        """Send messages, or drop them if the controller may not command."""
        if self.holds_lock and self._is_joined:
            self._host.publish(*messages)

    # The term.

    async def run(self) -> None:
        """Watch the store and the broker for as long as the term lasts. Raises `DeposedError`."""
        while True:
            if self.is_probing:
                self._probe_for_another()
            else:
                self._watch_broker()
            await self._host.sleep(min(PAUSE, self.store.lease / 10 or PAUSE))
            if self._deposed:
                raise DeposedError(self._deposed)
            await self._watch_store()
            if self.holds_lock and self._silence() > RECONNECT_SECONDS and await self._has_offer():
                raise DeposedError(
                    "this controller cannot reach the agents through its broker, so it gives way to a standby that can"
                )

    def _probe_for_another(self) -> None:
        if self._going_back and self._going_back.is_afresh:
            if not self._hearing.finds_no_leader(self.control.lineage()):
                return
            self._hearing.seen.keep_only(self.control.lineage().position)
            self._take_epoch_above(self._hearing.highest_epoch)
        self.is_probing = False
        self._hearing.join_broker()

    def _take_epoch_above(self, other_epoch: int) -> None:
        def job() -> None:
            self.control.set_epoch(max(self._epoch, other_epoch + 1))
            self._announce()

        self.control.between_turns(job)
        self._host.wake()

    def _silence(self) -> float:
        """Return how long the controller has heard no agent, or has not heard its own beats."""
        now = self._host.now()
        if (stalled := now - self._looked_at) > STALL_SECONDS:
            self._report_at, self._beat_at = min(self._report_at + stalled, now), min(self._beat_at + stalled, now)
        self._looked_at = now
        return now - min(self._report_at, self._beat_at if self._beats else now)

    async def _has_offer(self) -> bool:
        with contextlib.suppress(TwinpathError):
            return await self.store.has_offer()
        return False

    def _seen(self) -> Seen:
        if not self.is_probing:
            return self._hearing.seen
        # Leave out what the agents have seen: either those commits are about to be given up, or the term is about to
        # end.
        (seen := Seen()).add(self.control.lineage().position)
        return seen

    def _would_know_of_a_successor(self) -> bool:
        """A standby may have led while this controller was out of touch. If the store has gone back since, only the
        agents can tell. So they are heard before the lock is taken again, as they are before a takeover."""
        (hearing := self._hearing).note_awake()
        if self._place.standby:
            hearing.keep_in_touch()
        return not self._place.standby or (hearing.is_in_touch() and hearing.has_heard_the_agents())

    async def _watch_store(self) -> None:
        if self.holds_lock:
            self._hearing.note_awake()
            await self._lock.check()
            if self.holds_lock and await self.store.confirm_lock():
                self._ask_questions()
                self._beat()
        elif self._would_know_of_a_successor() and await self._lock.try_to_regain() and not self._deposed:
            if not self._would_know_of_a_successor():  # It has been frozen meanwhile.
                return
            # The store may have gone back to before another controller took it. That controller may have answered
            # requests that this one still has open, so load the store again.
            if self._place.standby and max(self._last_presence, 0, *self._followed.values()) > self._epoch:
                raise DeposedError("another controller has led while this one was without its store")
            self._followed.clear()
            self._higher_epoch, self._report_at, self._beat_at = 0, self._host.now(), self._host.now()
            self._questions.clear()
            self._lock.resume()
            self._resume()

    # The broker.

    def will(self) -> Message:
        return self._presence(online=False)

    def _presence(self, online: bool) -> Message:
        presence = Presence(epoch=self._epoch, online=online)
        return Message(self._topics.presence, presence.SerializeToString(), retain=True)

    def _announce(self) -> None:
        self._announced_at = self._host.now()
        self.publish(self._presence(online=True))

    def _beat(self) -> None:
        if self._beats:
            self.publish(Message(self._topics.probe, Beat(self._epoch, self.control.lineage().position).encode()))

    def _resume(self) -> None:
        self.on_resumed()
        self._announce()
        self._host.wake()

    def connected(self) -> None:
        self._host.log("info", f"connected to the broker at {self._place.broker}")
        self._is_joined, self._is_echoed, self._joined_at = True, False, self._host.now()
        self.control.broker_changed(True)
        self._resume()
        self._beat()

    def disconnected(self) -> None:
        self._is_joined = False
        self._limit.hung_up()
        self.control.broker_changed(False)

    def _watch_broker(self) -> None:
        now = self._host.now()
        is_in_doubt = not self._is_echoed or now - self.heard_at > BROKER_SILENCE / 2
        if self._is_joined and self.holds_lock and is_in_doubt and now - self._announced_at > 1:
            if not self._is_echoed and self._announced_at <= self._joined_at + UNECHOED_SECONDS < now:
                advice = "check that its ACL allows this user and this --prefix"
                self._host.log("warning", f"the broker drops what is sent to {self._topics.presence}; {advice}")
            self._announce()
        if self._higher_epoch > self._epoch:
            self._outbid_if_gone(now)
        self._list_losses()

    def _list_losses(self) -> None:
        if self._going_back:
            for line in self._going_back.take_list(self._host.now()):
                self._host.log("warning", line)
            if self._going_back.is_over:
                self._going_back = None

    def _outbid_if_gone(self, now: float) -> None:
        """Probe for the controller whose epoch the agents follow. If it does not answer, take a higher epoch."""
        if not self._is_joined:
            self._higher_since = now
        elif now - self._higher_since < PROBE_SECONDS or not self.holds_lock:
            self._hearing.probe(PROBE_INTERVAL if self.holds_lock else PROBE_SECONDS)
        else:
            self._host.log(
                "warning",
                "the agents follow a controller that has gone; taking a higher epoch, so that they follow this one",
            )
            self._take_epoch_above(self._higher_epoch)
            self._higher_epoch = 0

    def hear_probe(self, payload: bytes) -> None:
        if not (beat := parse_beat(payload)):
            if self._hearing.is_own_probe(payload):
                self._hearing.note_probe(payload)
            else:
                if not self._beats:
                    self._beats, self._beat_at = True, self._host.now()
                self._announce()
        elif beat.epoch == self._epoch:
            self._beat_at = self._host.now()
        elif beat.epoch > self._epoch:
            self._hear_rival(beat.epoch, is_live=True)

    def hear_presence(self, presence: Presence, retained: bool) -> None:
        self._last_presence = presence.epoch
        if presence.epoch > self._epoch and presence.online:
            self._hear_rival(presence.epoch, is_live=not retained)
        elif presence.epoch < self._epoch or not presence.online:
            self._announce()
        else:
            self._is_echoed = True

    def _hear_rival(self, epoch: int, is_live: bool) -> None:
        """Handle a message from another controller. It may be stale, so that controller must also answer a probe."""
        if is_live and (epoch == self._rival or not self.holds_lock):
            self._deposed = f"a newer controller has taken over the topic prefix {self._topics.prefix!r}"
            self._lock.give_up(self._deposed, quietly=True)
        elif not self._deposed:
            self._hearing.probe(0 if epoch != self._rival else PROBE_INTERVAL)
        self._rival = epoch

    def hear_report(self, node: str, report: Report | None) -> None:
        if node and report and not report.offline:
            self._report_at = self._host.now()
            self._hearing.note_awake(node)
            if is_following := epoch_of(report) == self._epoch:
                self._limit.received(node, report.received_sequence or report.sequence)
                self._has_early_agents |= not report.HasField("commit")
            if not is_following or self._going_back or not self._lock.is_held:
                self._compare_with_store(node, report)
        self.control.receive_report(node, report)
        self._host.wake()

    def _compare_with_store(self, node: str, report: Report) -> None:
        """Stop commanding if an agent has seen a commit that this controller lacks, unless it has started afresh."""
        position, going_back, now = position_of(report), self._going_back, self._host.now()
        self._followed[node] = epoch_of(report)
        if epoch_of(report) > max(self._epoch, self._higher_epoch):
            self._higher_epoch, self._higher_since = epoch_of(report), now
        if going_back:
            if going_back.is_afresh and going_back.is_first_report(node) and not self.control.includes(position):
                self.control.give_up(position.epoch)
            if question := going_back.question_for(node, report, now):
                self._questions.append(Message(self._place.command_topics[node], question.SerializeToString()))
            if report.audit == AUDIT:
                if highest := going_back.read_answer(node, report, now):
                    self.control.give_up(position.epoch)
                    self.control.between_turns(lambda: self.control.skip_numbers(highest))
                self._list_losses()
        if not (self.control.includes(position) or not position.epoch):
            self._hearing.seen.add_report(node, report, position)
            self._lock.give_up(f"{node} has seen a commit that this controller does not have")
        elif epoch_of(report) == self._epoch:
            self._hearing.seen.add_report(node, report, position)

"""One term as the leader: every commit and command passes through here, and so does the decision to stop.

A leader writes and commands only while it holds the store's lock. It gives the lock up as soon as the store is found to
be behind what it or an agent has seen, and takes it again if the store comes back whole. Its term ends when another
controller has led, or when it cannot reach the agents and a standby can.
"""

import contextlib
from collections.abc import Callable

from twinpath.sdk.errors import InputError, TwinpathError, UnavailableError
from twinpath.v1.agent_pb2 import Command, Presence, Report
from twinpath_common.mqtt.session import Message
from twinpath_controller.control.core import Control
from twinpath_controller.control.steps import Commit
from twinpath_controller.control.stored import Position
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
from twinpath_controller.leadership.seen import BehindError, Seen
from twinpath_controller.store import DeposedError, InDoubtError, Store, cannot_write

PAUSE, BEHIND_PAUSE = 0.15, 0.5
"""How often the store is looked at, and how often one that is behind."""
STALL_SECONDS = 0.5
"""A longer gap between two looks means that the controller stalled, and does not count as silence."""
UNECHOED_SECONDS = 5.0


class SecondControllerError(DeposedError):
    def __init__(self, place: Place) -> None:
        advice = "this one stands by" if place.standby else "stop it, or choose another --prefix"
        super().__init__(f"another controller is running under the topic prefix {place.topics.prefix!r}; {advice}")


class Leader:
    def __init__(
        self, host: Host, place: Place, store: Store, hearing: Hearing, control: Control, afresh: GoingBack | None
    ) -> None:
        """The store must be locked and open. With `afresh`, it is used as it is, whatever the agents have seen."""
        self._host, self._place, self._topics, self._hearing = host, place, place.topics, hearing
        self.store, self.control, self._going_back = store, control, afresh
        self.holds_lock, self.is_probing = True, True
        """While `is_probing`, the controller does not yet know that it is the only one, and stays off the topics."""
        self.on_resumed: Callable[[], None] = lambda: None
        """Called when it can publish again, after the broker or the store was away."""
        self._command_topics = {node: place.topics.command(node) for node in place.topology.ports}
        self._limit, self._deposed = PacketLimit(), ""
        self._is_joined = self._is_echoed = self._has_early_agents = False
        self._beats = place.standby
        self._joined_at = self._beat_at = self._report_at = self._looked_at = self._announced_at = host.now()
        self.heard_at = host.now()
        """When the last message of any kind came from the broker."""
        self._higher_epoch, self._higher_since, self._rival = 0, 0.0, 0
        self._logged_causes: set[str] = set()
        store.on_lost = lambda: self._stop_commanding(store.error)

    @property
    def is_connected(self) -> bool:
        """Whether the broker has echoed the controller's presence, and has not fallen silent since.

        An ACL may allow a login and drop its messages, and a lost connection is noticed only after several seconds.
        """
        is_silent = self.holds_lock and self._host.now() - self.heard_at > BROKER_SILENCE
        return self._is_joined and self._is_echoed and not is_silent

    @property
    def _epoch(self) -> int:
        return self.control.queries.epoch()

    # What the control core asks for.

    async def commit(self, commit: Commit) -> None:
        was_failing = self.store.error
        try:
            if not self.holds_lock:
                raise cannot_write(self.store.error)
            await self.store.write(commit.transaction, urgent=commit.urgent)
            self._hearing.seen.add(commit.transaction.lineage.position)
        except UnavailableError as error:
            commit.error, commit.in_doubt = error, isinstance(error, InDoubtError)
        if self.holds_lock and (error_now := self.store.error) != was_failing:
            if error_now:
                self._host.log("error", f"the store cannot be written: {error_now}")
            else:
                self._host.log("warning", "the store works again")

    async def send(self, commands: list[tuple[str, Command]]) -> None:
        if not (self.holds_lock and await self.store.confirm_lock() and self._is_joined):
            return
        if self._has_early_agents:  # They cannot tell a standby which commit they have seen.
            self._beat()
        for node, command in commands:
            message = Message(self._command_topics[node], command.SerializeToString())
            if warning := self._limit.sent(node, command, size := len(message.payload)):
                self._host.log("warning", warning)
            (self._host.publish_apart if self._limit.is_suspect(size) else self.publish)(message)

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
            await (self._check_store() if self.holds_lock else self._regain())
            if self.holds_lock and self._silence() > RECONNECT_SECONDS and await self._has_offer():
                raise DeposedError(
                    "this controller cannot reach the agents through its broker, so it gives way to a standby that can"
                )

    def _probe_for_another(self) -> None:
        if self._going_back:
            if self._hearing.hears_leader():
                raise SecondControllerError(self._place)
            self._hearing.probe(PROBE_INTERVAL)
            if not self._hearing.has_probed_long_enough(self.control.lineage()):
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
        """Return for how long the controller has not heard any agent, or has not had its own beats back."""
        now = self._host.now()
        if (stalled := now - self._looked_at) > STALL_SECONDS:
            self._report_at, self._beat_at = min(self._report_at + stalled, now), min(self._beat_at + stalled, now)
        self._looked_at = now
        return now - min(self._report_at, self._beat_at if self._beats else now)

    async def _has_offer(self) -> bool:
        with contextlib.suppress(TwinpathError):
            return await self.store.has_offer()
        return False

    # The store.

    async def _look_at_store(self) -> Position:
        if self.is_probing:  # What the agents have seen is about to be given up, or else the term is about to end.
            (seen := Seen()).add(self.control.lineage().position)
            return await seen.check_store(self.store)
        return await self._hearing.seen.check_store(self.store)

    async def _check_store(self) -> None:
        try:
            await self._expect_own_store()
        except (BehindError, DeposedError) as error:
            self._stop_commanding(str(error))
        except TwinpathError:
            pass  # If the lock has been lost too, the store has called `on_lost`.
        if self.holds_lock and await self.store.confirm_lock():
            self._beat()

    def _stop_commanding(self, cause: str, quietly: bool = False) -> None:
        if self.holds_lock:
            self.holds_lock, self.store.error, self._logged_causes = False, cause, {cause}
            if not quietly:
                self._host.log("error", f"{cause}. Nothing is commanded meanwhile, and the light stays on")
            self.control.store_went_away(cannot_write(cause))
            self._host.wake()

    async def _regain(self) -> None:
        """Go on as the leader only if the store has all that has been seen, and no other controller has led."""
        store = self.store
        try:
            if await store.confirm_lock():
                await store.unlock()
            await self._expect_own_store()  # First without the lock, which a controller that starts afresh needs.
            if not await store.lock():
                return
            await self._expect_own_store()
            await store.reopen()
        except DeposedError:
            raise
        except TwinpathError as error:
            await store.unlock()
            store.error = str(error)
            if store.error not in self._logged_causes:
                self._logged_causes.add(store.error)
                self._host.log("error", store.error)
            await self._host.sleep(BEHIND_PAUSE if isinstance(error, BehindError | InputError) else 0)
            return
        if self._deposed or not await store.confirm_lock():
            return
        self.holds_lock, self._higher_epoch = True, 0
        self._report_at = self._beat_at = self._host.now()
        self._host.log("warning", "the store is back, and this controller still leads")
        self.control.store_is_back()
        self._resume()

    async def _expect_own_store(self) -> None:
        if not self.control.includes(await self._look_at_store()):
            raise DeposedError(f"another controller has taken over {self.store.location}")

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
        if self._going_back:
            for line in self._going_back.take_list(now):
                self._host.log("warning", line)
            if self._going_back.is_over:
                self._going_back = None

    def _outbid_if_gone(self, now: float) -> None:
        """Probe for the controller whose epoch agents follow. If it does not answer, take an epoch above its own."""
        if not self._is_joined:
            self._higher_since = now
        elif now - self._higher_since < PROBE_SECONDS or not self.holds_lock:
            self._hearing.probe(PROBE_INTERVAL if self.holds_lock else PROBE_SECONDS)
        else:
            self._host.log("warning", "agents follow a controller that has gone; taking an epoch above its own")
            self._take_epoch_above(self._higher_epoch)
            self._higher_epoch = 0

    def hear_probe(self, payload: bytes) -> None:
        if not (beat := parse_beat(payload)):
            if not self._hearing.is_own_probe(payload):
                if not self._beats:
                    self._beats, self._beat_at = True, self._host.now()
                self._announce()
        elif beat.epoch == self._epoch:
            self._beat_at = self._host.now()
        elif beat.epoch > self._epoch:
            self._hear_rival(beat.epoch, is_live=True)

    def hear_presence(self, presence: Presence, retained: bool) -> None:
        if presence.epoch > self._epoch and presence.online:
            self._hear_rival(presence.epoch, is_live=not retained)
        elif presence.epoch < self._epoch or not presence.online:
            self._announce()
        else:
            self._is_echoed = True

    def _hear_rival(self, epoch: int, is_live: bool) -> None:
        """One message may be stale. The other controller is alive if it answers a probe too."""
        if is_live and (epoch == self._rival or not self.holds_lock):
            self._deposed = f"a newer controller has taken over the topic prefix {self._topics.prefix!r}"
            self._stop_commanding(self._deposed, quietly=True)
        elif not self._deposed:
            self._hearing.probe(0 if epoch != self._rival else PROBE_INTERVAL)
        self._rival = epoch

    def hear_report(self, node: str, report: Report | None) -> None:
        if node and report and not report.offline:
            self._report_at = self._host.now()
            if epoch_of(report) == self._epoch:
                self._limit.received(node, report.received_sequence or report.sequence)
                self._has_early_agents |= not report.HasField("commit")
            if epoch_of(report) != self._epoch or self._going_back or not self.holds_lock:
                self._compare_with_store(node, report)
        self.control.receive_report(node, report)
        self._host.wake()

    def _compare_with_store(self, node: str, report: Report) -> None:
        """Stop commanding if an agent has seen a commit that this controller lacks, unless it has started afresh."""
        position, going_back, now = position_of(report), self._going_back, self._host.now()
        if epoch_of(report) > max(self._epoch, self._higher_epoch):
            self._higher_epoch, self._higher_since = epoch_of(report), now
        if going_back:
            if going_back.is_first_report(node) and not self.control.includes(position):
                self.control.give_up(position.epoch)
            if question := going_back.question_for(node, report, now):
                self.publish(Message(self._command_topics[node], question.SerializeToString()))
            if report.audit == AUDIT and (highest := going_back.read_answer(node, report, now)):
                self.control.give_up(position.epoch)
                self.control.between_turns(lambda: self.control.skip_numbers(highest))
        if not (self.control.includes(position) or not position.epoch):
            self._hearing.seen.add_report(node, report, position)
            self._stop_commanding(f"{node} has seen a commit that this controller does not have")
        elif epoch_of(report) == self._epoch:
            self._hearing.seen.add_report(node, report, position)

"""A controller from its start to its end: it leads at once or stands by, and stands by again when a term ends.

A controller that gets the store's lock at its first try has been started afresh, and uses the store as it is. That is
how an operator goes back to a backup. Any other controller takes over only when all of this holds:

- it reaches the broker, and the agents have had the time to say which commits they have seen;
- the store holds those commits, and all that the controller itself has seen;
- no leader is being heard, and the lock is free.

Otherwise it stays up and says why. If it exited, a supervisor would start it afresh.
"""

import contextlib
import math
from collections.abc import Awaitable, Callable

from twinpath.sdk.errors import TwinpathError, UnavailableError
from twinpath_common.mqtt.session import Message
from twinpath_controller.control.core import Control, newest_topology, parse_report
from twinpath_controller.control.stored import Lineage, StoredState
from twinpath_controller.leadership.going_back import GoingBack
from twinpath_controller.leadership.hearing import Hearing, parse_presence
from twinpath_controller.leadership.host import Host, Place
from twinpath_controller.leadership.leader import Leader
from twinpath_controller.leadership.seen import BehindError
from twinpath_controller.leadership.store_lock import BEHIND_PAUSE
from twinpath_controller.store import DeposedError, Store

POLL_SECONDS, LOOK_SECONDS = 0.02, 0.2
"""How often a standby tries the lock, and how often it reads which commits the store holds."""
FIRST_CONNECTION_SECONDS = 0.5
"""A controller that starts afresh waits this long for its broker, and then leads without the broker."""
REGAIN_SECONDS = 1.0
"""When a store with no lease comes back, a standby waits this long for the leader to take the lock again."""
START_AGAIN_SECONDS = QUIET_SECONDS = 1.0
MAX_UNKNOWN_NODES = 100
"""Unknown nodes are logged once each, up to this many."""


class Candidate:
    def __init__(self, host: Host, place: Place, store: Store, serve: Callable[[Leader], Awaitable[None]]) -> None:
        """`serve` must drive a leader's control core while it awaits `Leader.run`, and pass on any error from that."""
        self._host, self._place, self._store, self._serve = host, place, store, serve
        self._hearing = Hearing(host, place)
        self._unknown_topics: set[str] = set()
        self.leader: Leader | None = None
        self._is_afresh = False
        self._store_error = self._broker_error = self._logged_broker_error = ""
        self._look_at = self._lock_after = self._broker_changed_at = -math.inf

    async def start(self) -> None:
        """Try to take the lock. A standby that fails loads the store once, to learn now whether it could take over."""
        store, standby = self._store, self._place.standby
        with contextlib.suppress(UnavailableError) if standby else contextlib.nullcontext():
            self._is_afresh = await store.lock()
            if not (self._is_afresh or standby):
                raise TwinpathError(
                    f"another controller is using {store.location}; stop it, wait for it with --standby, "
                    f"or {store.other_place}"
                )
            if not self._is_afresh:
                await self._build(stored := await store.read(), 1)
                self._hearing.seen.add(stored.lineage.position)

    async def run(self) -> None:
        """Run until cancelled. Raises `TwinpathError` if it cannot start, or if a term ends without --standby."""
        if not self._is_afresh:
            self._hearing.join_broker()
        while True:
            if not self._is_afresh:
                await self._stand_by()
            try:
                await self._lead()
            except TwinpathError as error:
                is_bad_start = self._is_afresh and not isinstance(error, DeposedError | UnavailableError)
                if is_bad_start or not self._place.standby:
                    raise
                await self._step_down(error)

    async def _lead(self) -> None:
        host, store, hearing = self._host, self._store, self._hearing
        stored = await store.read()
        # The time is part of the epoch, so that epochs keep growing even if a store is lost.
        epoch = max(stored.lineage.position.epoch + 1, hearing.highest_epoch + 1, int(1000 * host.now()))
        control = await self._build(stored, epoch)
        if self._is_afresh:
            await self._probe_for_another(stored.lineage)
        else:
            hearing.seen.check(store.location, stored.lineage)
            if stored.connection_count not in (None, len(stored.connections)):
                raise UnavailableError(
                    f"the store {store.location} has {len(stored.connections):,} connections, and its last commit "
                    f"left {stored.connection_count:,}; a restore may still be under way"
                )
        await store.open(stored.lineage.position)
        if not await store.confirm_lock():
            raise DeposedError(f"the store's lock was lost during the start ({store.error})")
        going_back = GoingBack(self._place.topology, stored, self._is_afresh)
        self.leader = Leader(host, self._place, store, hearing, control, going_back)
        self._is_afresh, self._store_error = False, ""
        del stored  # Free this now: it is large, and a term is long.
        await self._serve(self.leader)

    async def _build(self, stored: StoredState, epoch: int) -> Control:
        """A controller that is started afresh uses its own topology. Any other follows the last reload."""
        place = self._place
        if not self._is_afresh and (newest := newest_topology(place.topology, stored.reloaded)) is not place.topology:
            self._host.log("info", "the topology has been reloaded, so the one in the store is used")
            place.use(newest)
        return await self._host.build(place.topology, stored, epoch)

    async def _probe_for_another(self, lineage: Lineage) -> None:
        """Check that no other controller leads, before anything is written. Give up if the broker does not answer."""
        hearing, until = self._hearing, self._host.now() + FIRST_CONNECTION_SECONDS
        hearing.join_broker()
        while not hearing.finds_no_leader(lineage) and (hearing.connected_at is not None or self._host.now() < until):
            await self._host.sleep(POLL_SECONDS)

    async def _step_down(self, cause: TwinpathError) -> None:
        has_stood_by, self.leader, self._is_afresh = not (self.leader or self._is_afresh), None, False
        self._store.on_lost = lambda: None
        if not has_stood_by:
            self._hearing.join_broker()
        await self._store.unlock()
        if isinstance(cause, DeposedError):
            self._host.log("warning", str(cause))
        else:  # This controller could not begin to lead. Pause, so that another controller can try.
            self._show(str(cause))
            await self._host.sleep(START_AGAIN_SECONDS)

    # Standing by.

    async def _stand_by(self) -> None:
        """Wait until this controller holds the lock of a store that it may lead from."""
        host, store = self._host, self._store
        host.log("info", f"standing by for {store.location}")
        while True:
            self._hearing.keep_in_touch()
            try:
                if await self._try_to_take_over():
                    return
                self._show("")
                await host.sleep(POLL_SECONDS)
            except TwinpathError as error:
                await store.unlock()
                self._show(str(error))
                await host.sleep(BEHIND_PAUSE if isinstance(error, BehindError) else LOOK_SECONDS)
                # When the store comes back, give a leader that has been waiting for it the time to take the lock first.
                self._look_at, self._lock_after = -math.inf, math.inf

    async def _try_to_take_over(self) -> bool:
        host, store, hearing = self._host, self._store, self._hearing
        if host.now() >= self._look_at:
            self._look_at = host.now() + min(LOOK_SECONDS, store.lease / 4 or LOOK_SECONDS)
            await hearing.seen.check_store(store)
            await store.offer(hearing.hears_agents_steadily() and not hearing.trouble())
            self._lock_after = min(self._lock_after, host.now() + (store.lease or REGAIN_SECONDS))
        is_ready = not hearing.trouble() and hearing.has_heard_the_agents()
        if not is_ready or hearing.hears_leader() or host.now() < self._lock_after or not await store.lock():
            return False
        await store.offer(False)
        return True

    def _show(self, store_error: str) -> None:
        host, broker_error = self._host, self._hearing.trouble()
        if store_error != self._store_error:
            host.log("warning", f"{store_error}; retrying" if store_error else "the store can be used again")
        if broker_error != self._broker_error:
            self._broker_changed_at = host.now()
        # Don't log a fault just after connecting, when nothing can have been heard yet.
        if broker_error != self._logged_broker_error and host.now() - self._broker_changed_at > QUIET_SECONDS:
            self._logged_broker_error = broker_error
            host.log("warning", f"not ready to take over: {broker_error}" if broker_error else "the broker is back")
        self._store_error, self._broker_error = store_error, broker_error
        host.standing_by(store_error, broker_error)

    # The MQTT session calls these.

    @property
    def _speaker(self) -> Leader | None:
        """Return the leader, if the present MQTT session is the leader's."""
        return self.leader if self.leader and not self.leader.is_probing else None

    def will(self) -> Message | None:
        return self._speaker.will() if self._speaker else None

    def connected(self) -> None:
        self._hearing.connected()
        if self._speaker:
            self._speaker.connected()
        else:
            self._hearing.probe(0)

    def disconnected(self) -> None:
        self._hearing.disconnected()
        if self._speaker:
            self._speaker.disconnected()

    def received(self, message: Message) -> None:
        leader, topics = self._speaker, self._place.topics
        if leader:
            leader.heard_at = self._host.now()
        if message.topic == topics.presence:
            if presence := parse_presence(message.payload):
                (leader.hear_presence if leader else self._hearing.note_presence)(presence, message.retain)
            elif leader:
                leader.control.count_garbled()
        elif message.retain:  # Only the presence is ever retained, so any other retained message is stale.
            return
        elif message.topic == topics.probe:
            (leader.hear_probe if leader else self._hearing.note_probe)(message.payload)
        else:
            node, report = self._place.reporters.get(message.topic, ""), parse_report(message.payload)
            if leader:
                self._warn_if_unknown(node, message.topic)
                leader.hear_report(node, report)
            elif node and report:
                self._hearing.note_report(node, report)

    def _warn_if_unknown(self, node: str, topic: str) -> None:
        if not node and topic not in self._unknown_topics and len(self._unknown_topics) < MAX_UNKNOWN_NODES:
            self._unknown_topics.add(topic)
            self._host.log("warning", f"an agent reports on {topic[:300]!r}, and the topology has no such node")

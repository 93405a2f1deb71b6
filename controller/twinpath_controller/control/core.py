"""The control loop's state, and the steps that change it.

The shell drives it in turns. A turn is either news (reports, a tick, a drain, a round of mending) or a batch
of requests, never both. Then, unless `admissions.make_way` has undone the batch:

    control.unsaved(now)     # commit it, and call `saved` or `not_saved`
    control.commands(now)    # send them; or skip this, and they merge with those of the next turn
    control.review(now)      # deliver the answers and events
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from twinpath.sdk.errors import TwinpathError
from twinpath.sdk.model import BlockReason, Event, EventKind
from twinpath.v1.agent_pb2 import Command, Report
from twinpath_controller.control.admission import Admissions
from twinpath_controller.control.agent import Agent
from twinpath_controller.control.auditor import Auditor
from twinpath_controller.control.circuit import Circuit, Stored
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.expiries import Expiries
from twinpath_controller.control.fabric import Fabric
from twinpath_controller.control.health import Health
from twinpath_controller.control.instalments import Instalments
from twinpath_controller.control.ledger import Ledger
from twinpath_controller.control.links import Links
from twinpath_controller.control.memory import Memory
from twinpath_controller.control.policy import Policy
from twinpath_controller.control.requests import Ticket
from twinpath_controller.control.roll_call import RollCall
from twinpath_controller.control.saved import Saved, Unsaved, redo_evictions
from twinpath_controller.control.warden import Warden
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.router import Router

SAVE_RETRY = 1.0
SEQUENCE_GAP = 1_000_000
"""Events since the last commit are not in the store, so a restart skips far past their numbers."""
STALL = 0.15
"""A gap between turns beyond this is the controller's own doing, and is not held against the agents."""


class Output(NamedTuple):
    answered: list[Ticket]
    events: list[Event]


class Control:
    def __init__(self, router: Router, policy: Policy, saved: Saved, epoch: int, now: float) -> None:
        """Start from what was saved, on an empty map. Raises `RefusedError` if a connection does not fit."""
        self.router, self.policy, self.topology = router, policy, router.map.topology
        self.fabric = Fabric(self.topology, epoch, now + policy.ack_timeout)
        self.ledger = Ledger(router.map, self.fabric)
        self.links = Links(saved.links, now)
        self.events = EventLog(policy.kept_events, saved.last_sequence + (SEQUENCE_GAP if saved.epoch else 0))
        self.memory = Memory(policy.remembered_requests, saved.requests)
        self.health = Health(self.ledger, self.links, self.events)
        self.admissions = Admissions(router, self.ledger, self.health, self.events, self.memory)
        self.admissions.last_number = saved.last_number
        self.warden = Warden(router, self.ledger, self.links, policy)
        self.auditor = Auditor(self.ledger, self.links)
        self.roll_call = RollCall(self.fabric, policy, self)
        self.gathering = True
        """The agents are just (re)appearing, so requests would be blocked for no good reason."""
        self.hushed = False
        """Connections have just lost their light. Whatever does not help them waits, for `policy.hush` at most."""

        self._failed: list[str] = []
        self._expiries = Expiries()
        self._instalments = Instalments(now)
        self._woke_at = self._hushed_until = now
        self._retry_save_at, self._saved_sequence = 0.0, self.events.last_sequence
        self._store_failed = False
        self.take_epoch(epoch)
        self._set_service(self.topology.link_index)
        connections, evicted = redo_evictions(saved.connections)
        self.ledger.unsaved.update(dict.fromkeys(evicted))
        for stored in connections:
            self._reload(stored, now)
        self.admissions.undo.checkpoint()

    def _reload(self, stored: Stored, now: float) -> None:
        if stored.stream_scoped:  # Its stream ended with the last controller.
            self.ledger.unsaved[stored.id] = None
            return
        circuit = Circuit(stored.id, stored.number, stored.demand, stored.created, stored.expires)
        circuit.request_id, circuit.fingerprint = stored.request_id, stored.fingerprint
        circuit.layout, circuit.history = stored.layout, list(stored.history)
        try:
            self.ledger.hold(circuit, stored.layout)
        except RefusedError as refusal:
            raise RefusedError(f"connection {stored.id!r}: {refusal}") from None
        self.ledger.enter(circuit)
        if not stored.confirmed:
            self.ledger.doubt(circuit)
        circuit.state, circuit.reason = self.health.assess(circuit)
        self.ledger.touched[circuit] = None
        self._expiries.watch(circuit, len(self.ledger.circuits))

    # News.

    def would_fail(self, node: str, dark: Iterable[str]) -> bool:
        """Whether a report of these links, which has yet to be taken in, tells of a new failure."""
        return any(link not in self.links.down and link in self.topology.ports.get(node, ()) for link in dark)

    def wake(self, now: float) -> None:
        """Begin a turn of news."""
        if (stalled := now - self._woke_at - STALL) > 0:
            for agent in self.fabric.agents.values():
                agent.postpone(stalled)
        self._woke_at = now

    def tick(self, now: float) -> None:
        self.roll_call.tick(now)
        for circuit in self._expiries.due(now):
            self.admissions.release(circuit, now, "its holding time ended")

    def broker_changed(self, connected: bool, now: float) -> None:
        self.gathering = True
        self.roll_call.expect_all(f"the controller {'rejoined' if connected else 'lost'} the broker", now)

    def take_epoch(self, epoch: int) -> None:
        self.fabric.epoch = epoch
        self.links.note_change()

    def end_stream(self, stream: int, now: float) -> None:
        for circuit in [each for each in self.ledger.circuits.values() if each.stream == stream]:
            self.admissions.release(circuit, now, "its stream ended")
        self.admissions.drop_waiting(stream)

    def abandon(self, connection_id: str, now: float) -> None:
        """Release a connection whose caller left before learning its id."""
        if circuit := self.ledger.circuits.get(connection_id):
            self.admissions.release(circuit, now, "its caller did not wait for the answer")

    def set_drained(self, link: str, drained: bool, now: float) -> None:
        if drained != (link in self.links.drained):
            self.links.drained ^= {link}
            self.links.note_change()
            kind = EventKind.LINK_DRAINED if drained else EventKind.LINK_UNDRAINED
            self.events.add(now, kind, link, "closed for maintenance" if drained else "open again")
        self._links_changed([link], now)

    def resend_tables(self, nodes: Iterable[str]) -> None:
        for node in nodes:
            self.fabric.agents[node].wants_table = True
            self.fabric.attend(self.fabric.agents[node])

    @property
    def has_leftovers(self) -> bool:
        """The last review gave rise to more. A turn of news must come before any requests."""
        left = self.fabric.has_unsent or self.ledger.touched or self.admissions.ripe or self.auditor.waiting
        return bool(left or self.ledger.evicted_untold) and not self.hushed

    @property
    def may_take_requests(self) -> bool:
        """Connections that are dark get the free channels first."""
        return not (self.hushed or self.has_leftovers or self.gathering or self.warden.dark)

    @property
    def has_mending(self) -> bool:
        return not self.gathering and bool(self.warden.dark or (self.warden.due and not self.hushed))

    @property
    def is_calm(self) -> bool:
        """Recovery has done what it can for now, and the agents that are online have confirmed it."""
        if self._failed or self.warden.dark or self.warden.due or self.ledger.touched or self.ledger.evicted_untold:
            return False
        offline = self.fabric.offline
        return all(wait.nodes <= offline for circuit in self.warden.changing for wait in circuit.waits)

    def mend(self, now: float) -> Iterator[Circuit]:
        """Search for a few of the connections that need it, the dark ones first. The caller may stop after any."""
        self.react(now)
        return self.warden.make_round(now)

    # What the roll call hears.

    def agent_up(self, agent: Agent, now: float) -> None:
        self.events.add(now, EventKind.AGENT_UP, agent.name, "it has its table")
        self._links_changed(agent.ports, now)

    def agent_down(self, agent: Agent, why: str, now: float) -> None:
        self.events.add(now, EventKind.AGENT_DOWN, agent.name, why)
        self.admissions.roll_back_at(agent.name, now)
        self._links_changed(agent.ports, now)

    def agent_given_up(self, agent: Agent, now: float) -> None:
        self.admissions.roll_back_at(agent.name, now)
        self.ledger.touched.update(dict.fromkeys(self.ledger.at_node(agent.name)))

    def table_emptied(self, agent: Agent) -> None:
        for circuit in self.ledger.at_node(agent.name):
            self.ledger.doubt(circuit, agent.name)

    def light_reported(self, agent: Agent, dark: set[str], trust_light: bool, now: float) -> None:
        if not dark and not self.links.dark_at:
            return
        for link in agent.ports:
            known = agent.name in self.links.dark_at.get(link, ())
            if link in dark and not known and self.links.lose_light(link, agent.name, now):
                self.events.add(now, EventKind.LINK_DOWN, link, f"{agent.name} reports loss of light")
                self._set_service([link])
                self._failed.append(link)
            elif known and link not in dark and trust_light:
                self.links.see_light(link, agent.name, now)

    def table_reported(self, agent: Agent, report: Report) -> None:
        self.auditor.hear(agent.name, report)

    def _links_changed(self, links: Iterable[str], now: float) -> None:
        self._set_service(links)
        if not self.gathering:
            self.ledger.touched.update(dict.fromkeys(self.ledger.on_links(links)))
            self.warden.retry_all(now)

    def _set_service(self, links: Iterable[str]) -> None:
        for name in links:
            link, offline = self.topology.link(name), self.fabric.offline
            out = name in self.links.down or name in self.links.drained
            unmanned = link.a in offline or link.b in offline
            self.router.map.set_service(name, closed=out or unmanned, offline=unmanned and not out)

    # The end of a turn.

    def react(self, now: float) -> None:
        """Act on all the reports of a turn together, so that a duct's fibres fail as one where they can."""
        if self._failed:
            circuits, self._failed = self.ledger.on_links(self._failed), []
            for circuit in circuits:
                if circuit.ticket:
                    self.admissions.roll_back(circuit.ticket, now, BlockReason.SEARCH_FAILED)
            self.warden.switch_over([circuit for circuit in circuits if not circuit.released], now)
            self._hushed_until = now + self.policy.hush
            self._renew_hush(now)
        if back := self.links.return_to_service(now):
            for link in back:
                self.events.add(now, EventKind.LINK_UP, link, "both its ends report light")
            self._links_changed(back, now)

    def _renew_hush(self, now: float) -> None:
        self.hushed = now < self._hushed_until and bool(self.warden.dark or self.warden.switchovers())

    def unsaved(self, now: float) -> Unsaved | None:
        """What must be committed before `commands`."""
        if not self.admissions.undo.tickets:
            self.react(now)
        ledger, links = self.ledger, self.links
        if not self.hushed:
            ledger.save_evictions()
        if not self.admissions.undo.tickets and now < self._retry_save_at:
            return None
        instalment = [] if self.hushed and not self._instalments.all_at_once else self._instalments.due(now)
        unnumbered = self.events.last_sequence - self._saved_sequence > SEQUENCE_GAP // 2
        links_due = links.unsaved and not (self.hushed and links.may_wait)
        changed = ledger.unsaved or instalment or links_due or self.memory.unsaved or unnumbered
        if not (changed or self._store_failed):  # Only a write can show that the store works again.
            return None
        ids = ledger.unsaved | dict.fromkeys(instalment)
        return Unsaved(
            [ledger.circuits[each].stored() for each in ids if each in ledger.circuits],
            instalment,
            [each for each in ledger.unsaved if each not in ledger.circuits],
            links.stored() if links.unsaved else None,
            self.memory.unsaved,
            self.admissions.last_number,
            self.events.last_sequence + len(self.events.unpublished),
            self.fabric.epoch,
        )

    def save_everything(self) -> None:
        """Let the next commit include what would otherwise wait."""
        self._instalments.all_at_once, self._retry_save_at = True, 0.0

    def saved(self, unsaved: Unsaved, now: float) -> None:
        self._store_failed = False
        self._instalments.written(unsaved.with_history, now)
        self.ledger.unsaved, self.links.unsaved, self.memory.unsaved = {}, False, []
        self._retry_save_at, self._saved_sequence = 0.0, self.events.last_sequence

    def not_saved(self, error: TwinpathError, now: float) -> None:
        """Requests are taken back and fail. Recovery goes ahead, and is written when the store can be."""
        self._store_failed, self._retry_save_at = True, now + SAVE_RETRY
        if self.admissions.undo.tickets:
            self.admissions.take_back(error)

    def commands(self, now: float) -> list[tuple[str, Command]]:
        if self.hushed:
            return self.fabric.commands(now, self.ledger.on_links, only_for=self.warden.switchovers())
        self.auditor.ask()
        return self.fabric.commands(now, self.ledger.on_links)

    def review(self, now: float) -> Output:
        self._settle_waits()
        for circuit in self.admissions.made:
            self._expiries.watch(circuit, len(self.ledger.circuits))
        self.admissions.made.clear()
        self._stop_gathering()
        self._review_touched(now)
        self._renew_hush(now)
        self.admissions.undo.checkpoint()
        return Output(self.admissions.take_answered(), self.events.publish())

    def _stop_gathering(self) -> None:
        agents = self.fabric.agents
        if self.gathering and all(agents[node].lost_at is not None for node in self.fabric.offline):
            self.gathering = False
            self.ledger.touched.update(dict.fromkeys(self.ledger.circuits.values()))

    def _settle_waits(self) -> None:
        ripe = self.admissions.ripe
        for wait in self.fabric.settled:
            if wait.ticket:
                wait.ticket.owed -= 1
                ripe[wait.ticket] = None
            elif wait.circuit and wait in wait.circuit.waits:
                wait.circuit.waits.remove(wait)
                self.ledger.touched[wait.circuit] = None
        self.fabric.settled.clear()

    def _review_touched(self, now: float) -> None:
        touched, self.ledger.touched = self.ledger.touched, {}
        if not self.hushed:
            touched.update(self.ledger.evicted_untold)
            self.ledger.evicted_untold.clear()
        for circuit in touched:
            if circuit.ticket:
                self.admissions.ripe[circuit.ticket] = None
        if not self.hushed:
            touched.update(dict.fromkeys(self.admissions.conclude(now)))
        for circuit in touched:
            if not circuit.ticket and not circuit.released:
                self.health.update(circuit, now)
                self._instalments.waiting[circuit.id] = None
            elif circuit.released and circuit.id not in self.ledger.circuits:
                self._instalments.waiting.pop(circuit.id, None)
            self.warden.review(circuit)
        self.warden.look_around(now)

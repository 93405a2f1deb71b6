"""Hears of links and agents that fail or come back, closes or opens their channels, and starts recovery."""

from collections.abc import Iterable

from twinpath.sdk.model import BlockReason, EventKind
from twinpath_controller.control.connections.answers import Answers
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.events import EventLog
from twinpath_controller.control.nodes.agent import Agent
from twinpath_controller.control.recovery.scheduler import RecoveryScheduler


class Failures:
    def __init__(self, states: ConnectionStates, answers: Answers, scheduler: RecoveryScheduler, log: EventLog) -> None:
        self._states, self._connections, self._links = states, states.connections, states.links
        self._nodes = states.connections.nodes
        self._answers, self._scheduler, self._events = answers, scheduler, log
        self.failed_links: list[str] = []
        """The links that have been reported dark in this turn."""
        self.switched: dict[ConnectionRecord, None] = {}
        """The connections whose ends have reported a selector that is not as commanded, in this turn."""
        self.waiting_for_agents = True
        """The controller or the broker has just started. Requests and recovery wait until the agents are heard."""
        self._set_service(self._connections.map.topology.link_index)

    def react(self, now: float) -> None:
        """Act on all the reports of a turn together, so that a duct's fibres fail as one where they can."""
        # An end may switch while a slow working lightpath is being set up. That is adopted once the set-up is complete.
        if not (self.switched or self.failed_links or self._links.damped_until):
            return
        switched = [each for each in self.switched if not (each.released or each.setting_up)]
        switched = list(filter(self._states.end_on_other_path, switched))
        self.switched.clear()
        if self.failed_links or switched:
            records, self.failed_links = (
                list(dict.fromkeys([*self._connections.on_links(self.failed_links), *switched])),
                [],
            )
            for record in records:
                if record.setting_up:
                    self._answers.roll_back(record, BlockReason.SEARCH_FAILED, now)
            self._scheduler.switch_over([record for record in records if not record.released], now)
        if back := self._links.return_to_service(now):
            for link in back:
                self._events.add(now, EventKind.LINK_UP, link, "both its ends report light")
            self._links_changed(back)

    def check_agents(self) -> None:
        """Stop waiting for the agents once each is online or has had its time."""
        agents = self._nodes.agents
        if self.waiting_for_agents and all(agents[node].lost_at is not None for node in self._nodes.offline):
            self.waiting_for_agents = False
            self._connections.touched.update(dict.fromkeys(self._connections.by_id.values()))

    def set_drained(self, links: list[str], drained: bool, now: float) -> None:
        for link in [each for each in links if drained != (each in self._links.drained)]:
            self._links.drained ^= {link}
            self._links.note_change()
            kind = EventKind.LINK_DRAINED if drained else EventKind.LINK_UNDRAINED
            self._events.add(now, kind, link, "closed for maintenance" if drained else "back in service")
        self._links_changed(links)

    def agent_up(self, agent: Agent, now: float) -> None:
        self._events.add(now, EventKind.AGENT_UP, agent.name, "in sync")
        self._links_changed(agent.ports)

    def agent_down(self, agent: Agent, why: str, now: float) -> None:
        self._events.add(now, EventKind.AGENT_DOWN, agent.name, why)
        self._answers.roll_back_at(agent.name, now)
        self._links_changed(agent.ports)

    def agent_given_up(self, agent: Agent, now: float) -> None:
        self._answers.roll_back_at(agent.name, now)
        self._connections.touched.update(dict.fromkeys(self._connections.at_node(agent.name)))

    def table_emptied(self, agent: Agent) -> None:
        for record in self._connections.at_node(agent.name):
            self._connections.unconfirm(record, agent.name)

    def table_in_doubt(self, agent: Agent) -> None:
        """Its device may still pass light, so nothing is moved; but nothing through it reads lit."""
        self._nodes.unconfirmed.add(agent.name)
        self._connections.touched.update(dict.fromkeys(self._connections.at_node(agent.name)))

    def selectors_moved(self, numbers: Iterable[int]) -> None:
        for record in filter(None, map(self._connections.by_number.get, sorted(numbers))):
            self.switched[record] = self._connections.touched[record] = None

    def light_reported(self, agent: Agent, dark: set[str], trust_light: bool, now: float) -> None:
        if not dark and not self._links.dark_at:
            return
        for link in agent.ports:
            known = agent.name in self._links.dark_at.get(link, ())
            if link in dark and link in self._links.damped_until:  # A restoration may have been waiting for it.
                self._connections.touched.update(dict.fromkeys(self._connections.on_links([link])))
            if link in dark and not known and self._links.lose_light(link, agent.name, now):
                self._events.add(now, EventKind.LINK_DOWN, link, f"{agent.name} reports loss of light")
                self._set_service([link])
                self.failed_links.append(link)
            elif known and link not in dark and trust_light:
                self._links.see_light(link, agent.name, now)

    def _links_changed(self, links: Iterable[str]) -> None:
        self._set_service(links)
        if not self.waiting_for_agents:
            self._connections.touched.update(dict.fromkeys(self._connections.on_links(links)))
            self._scheduler.retry_all()

    def _set_service(self, links: Iterable[str]) -> None:
        wavelength_map, offline = self._connections.map, self._nodes.offline
        for link in map(wavelength_map.topology.link, links):
            out = link.id in self._links.down or link.id in self._links.drained
            end_offline = link.a in offline or link.b in offline
            wavelength_map.set_service(link.id, closed=out or end_offline, offline=end_offline and not out)

"""Hears of links and agents that fail or come back, closes or opens their channels, and starts recovery."""

from collections.abc import Iterable

from twinpath.sdk.model import BlockReason, EventKind
from twinpath_controller.control.connections.record import ConnectionRecord
from twinpath_controller.control.connections.state import ConnectionStates
from twinpath_controller.control.nodes.agent import Agent
from twinpath_controller.control.recovery.devices import Devices
from twinpath_controller.control.recovery.scheduler import RecoveryScheduler
from twinpath_controller.control.requests.answers import Answers


class Failures:
    def __init__(
        self, states: ConnectionStates, answers: Answers, scheduler: RecoveryScheduler, devices: Devices
    ) -> None:
        self._devices = devices
        self._states, self._connections, self._links = states, states.connections, states.links
        self._nodes, self._on_links = states.connections.nodes, states.connections.reservations.on_links
        self._answers, self._scheduler, self._events = answers, scheduler, answers.events
        self.failed_links: list[str] = []
        """The links that have been reported dark in this turn."""
        self.switched: dict[ConnectionRecord, None] = {}
        """The connections whose ends have reported a selector that is not as commanded, in this turn or in a set-up."""
        self.waiting_for_agents = True
        """The controller or the broker has just started. Requests and recovery wait until the agents are heard."""
        self._set_service(self._connections.map.topology.link_index)

    def switch_over(self, now: float) -> bool:
        """Act on the failures reported in this turn, and return whether there were any.

        They are handled together, so that the fibres of one duct fail as one where they can.
        """
        # An end may switch while a slow working lightpath is being set up. That is adopted after the set-up.
        switched = [each for each in self.switched if each.is_visible and self._states.end_that_switched(each)]
        self.switched = {each: None for each in self.switched if each.setting_up}
        if not (self.failed_links or switched):
            return False
        records, self.failed_links = dict.fromkeys([*self._on_links(self.failed_links), *switched]), []
        for record in records:
            if record.setting_up:
                self._answers.roll_back(record, BlockReason.SEARCH_FAILED, now)
        self._scheduler.switch_over([record for record in records if not record.released], now)
        return True

    def return_links_to_service(self, now: float) -> None:
        if back := self._links.damped_until and self._links.return_to_service(now):
            for link in back:
                self._events.add(now, EventKind.LINK_UP, link, "both its ends report light")
            self._links_changed(back)

    def check_agents(self) -> None:
        """Stop waiting for the agents once each is online or has been given up."""
        agents = self._nodes.agents
        if self.waiting_for_agents and all(agents[node].lost_at is not None for node in self._nodes.offline):
            self.waiting_for_agents = False
            self._connections.mark_for_review(self._connections.by_id.values())

    def take_over(self) -> None:
        """After a reload, the agents have been heard already."""
        self.waiting_for_agents = False
        self._set_service(self._connections.map.topology.link_index)

    def set_drained(self, covers: list[tuple[str, str]], drained: bool, now: float) -> None:
        """Each cover is a link, and the node that is drained or `ITSELF`."""
        for link in [link for link, by in covers if self._links.set_drained(link, by, drained)]:
            kind = EventKind.LINK_DRAINED if drained else EventKind.LINK_UNDRAINED
            self._events.add(now, kind, link, "closed for maintenance" if drained else "back in service")
        self._links_changed(dict(covers))

    def agent_up(self, agent: Agent, now: float) -> None:
        self._events.add(now, EventKind.AGENT_UP, agent.name, "it has acknowledged its table")
        self._states.setbacks.note_change_at([agent.name])
        self._links_changed(agent.ports)

    def agent_down(self, agent: Agent, why: str, now: float) -> None:
        self._events.add(now, EventKind.AGENT_DOWN, agent.name, why)
        self._answers.roll_back_at(agent.name, now)
        self._links_changed(agent.ports)

    def agent_given_up(self, agent: Agent, now: float) -> None:
        self._answers.roll_back_at(agent.name, now)
        self._review_on(agent.ports)

    def table_emptied(self, agent: Agent) -> None:
        for record in self._on_links(agent.ports):
            self._connections.unconfirm(record, agent.name)

    def table_in_doubt(self, agent: Agent) -> None:
        """The node's device may still pass light, so nothing is moved. But no connection through it reads lit."""
        self._nodes.unconfirmed.add(agent.name)
        self._review_on(agent.ports)

    def selectors_moved(self, numbers: Iterable[int]) -> None:
        for record in filter(None, map(self._connections.by_number.get, sorted(numbers))):
            self.switched[record] = self._connections.unreviewed[record] = None

    def device_reported(self, agent: Agent, now: float) -> None:
        self._devices.read(agent, now)

    def light_reported(self, agent: Agent, dark: set[str], trust_light: bool, now: float) -> None:
        links = self._links
        if not (dark or links.dark_at or links.holding_off):
            return
        for link in agent.ports:
            known, is_new = agent.name in links.dark_at.get(link, ()), link not in links.down
            if link in dark and link in links.damped_until:  # A restoration may have waited for this link.
                self._review_on([link])
            if link in dark and is_new and self._nodes.hold_off:
                if agent.name not in links.holding_off.setdefault(link, {}):
                    links.holding_off[link][agent.name] = now + self._nodes.hold_off
                    self._review_on([link])
            elif link in dark and not known:
                self._lose_light(link, agent.name, now)
            elif known and link not in dark and trust_light:
                links.see_light(link, agent.name, now)
            elif trust_light and agent.name in links.holding_off.get(link, ()):
                del links.holding_off[link][agent.name]
                if not links.holding_off[link]:
                    del links.holding_off[link]
                    self._links_changed([link])

    def _lose_light(self, link: str, node: str, now: float) -> None:
        if self._links.lose_light(link, node, now):
            self._events.add(now, EventKind.LINK_DOWN, link, f"{node} reports loss of light")
            self._set_service([link])
            self.failed_links.append(link)

    def end_hold_offs(self, now: float) -> None:
        """Fail the links that have been dark for the whole hold-off time."""
        for link in [link for link, ends in self._links.holding_off.items() if min(ends.values()) <= now]:
            for node in self._links.holding_off.pop(link):
                self._lose_light(link, node, now)

    def _review_on(self, links: Iterable[str]) -> None:
        self._connections.mark_for_review(self._on_links(links))

    def _links_changed(self, links: Iterable[str]) -> None:
        self._set_service(links)
        if not self.waiting_for_agents:
            self._review_on(links)
            self._scheduler.retry_all()

    def _set_service(self, links: Iterable[str]) -> None:
        wavelength_map, offline = self._connections.map, self._nodes.offline
        for link in map(wavelength_map.topology.link, links):
            out = link.id in self._links.down or link.id in self._links.drained
            end_offline = link.a in offline or link.b in offline
            wavelength_map.set_service(link.id, closed=out or end_offline, offline=end_offline and not out)

"""What the driver has given the control core, and the core has not yet taken in: the time, reports, jobs and ticks."""

from collections import deque
from collections.abc import Callable, Iterator

from twinpath.sdk.errors import TwinpathError
from twinpath.v1.agent_pb2 import Report
from twinpath_controller.control.network_state import NetworkState
from twinpath_controller.control.steps import Progress

MAX_REPORTS = 100_000
STALL = 0.15
"""A longer gap between turns means that the controller stalled. That time does not count towards agents' timeouts."""
FROZEN_SECONDS, SILENT_HEARTBEATS, CATCH_UP_SECONDS = 0.5, 1.5, 0.05


class Inputs:
    def __init__(self, state: NetworkState, now: float) -> None:
        self._nodes, self._links, self._ports = state.nodes, state.links, state.topology.ports
        self._liveness, self._admissions, self._failures = state.liveness, state.admissions, state.failures
        self._queue = state.queue
        self.now = self._taken_at = self._reports_at = now
        self.jobs: deque[Callable[[], object]] = deque()
        self.reports: list[tuple[str, Report | None]] = []
        self.failure_pending = False
        """A queued report tells of a new failure, so the turn under way is cut short."""
        self.stopping = self.tick_due = False
        self.store_error: TwinpathError | None = None
        """Why the store is away. Another controller may lead meanwhile, so nothing is sent and requests are refused."""

    def add_report(self, node: str, report: Report | None) -> None:
        if len(self.reports) < MAX_REPORTS:  # A report holds the agent's whole state, so the next report will do.
            self.reports.append((node, report))
            for link in report.dark_links if report else ():
                is_news = link not in self._links.down and link not in self._links.holding_off
                if is_news and link in self._ports.get(node, ()):
                    self.failure_pending = True

    def were_delayed(self) -> bool:
        """Return whether the controller has been frozen, or reports have come after a silence from all agents."""
        silence = self.now - self._reports_at if self.reports else 0.0
        return self.now - self._taken_at > FROZEN_SECONDS or silence > SILENT_HEARTBEATS * self._nodes.heartbeat

    def catch_up(self) -> Iterator[Progress]:
        """Wait for the delayed reports, and keep only each agent's latest.

        Acting on the old reports one by one would undo what the nodes have done since.
        """
        until = self.now + CATCH_UP_SECONDS
        while self.now < until:
            yield Progress.IDLE
        last = {(node, each.boot, each.session): each for node, each in self.reports if each and not each.offline}
        self.reports = [
            (node, each)
            for node, each in self.reports
            if not each or each.offline or each.audit or each.number >= last[node, each.boot, each.session].number
        ]
        self.tick_due = True

    def take(self) -> None:
        if (stalled := self.now - self._taken_at - STALL) > 0:
            for agent in self._nodes.agents.values():
                agent.postpone(stalled, self.now)
        reports, self.reports, self.failure_pending, self._taken_at = self.reports, [], False, self.now
        if reports:
            self._reports_at = self.now
        while self.jobs:
            self.jobs.popleft()()
        for node, report in reports:
            self._liveness.receive(node, report, self.now)
        if self.tick_due:
            self.tick_due = False
            self._failures.end_hold_offs(self.now)
            self._liveness.tick(self.now)
            if not self._queue.is_holding:
                self._admissions.release_expired(self.now)

"""Takes in the agents' reports: who is online, what they have acknowledged, and which links have light."""

import math
from collections import Counter
from typing import Protocol

from google.protobuf.message import DecodeError

from twinpath.v1.agent_pb2 import Report
from twinpath_common.changes import unpack
from twinpath_controller.control.agent import Agent
from twinpath_controller.control.fabric import Fabric
from twinpath_controller.control.policy import Policy

MISSED_HEARTBEATS = 5
DROP_REASONS = ("garbled", "unknown_node", "late", "foreign_link", "other_epoch", "by_agent")


class Listener(Protocol):
    def agent_up(self, agent: Agent, now: float) -> None: ...
    def agent_down(self, agent: Agent, why: str, now: float) -> None: ...
    def agent_given_up(self, agent: Agent, now: float) -> None: ...
    def table_emptied(self, agent: Agent) -> None: ...
    def light_reported(self, agent: Agent, dark: set[str], trust_light: bool, now: float) -> None: ...
    def table_reported(self, agent: Agent, report: Report) -> None: ...


class RollCall:
    def __init__(self, fabric: Fabric, policy: Policy, listener: Listener) -> None:
        self._fabric, self._policy, self._listener = fabric, policy, listener
        self.dropped = Counter(dict.fromkeys(DROP_REASONS, 0))
        self.higher_epoch = 0
        """An epoch above ours that an agent was last heard to follow."""
        self.refusals: list[tuple[str, str]] = []

    def receive(self, node: str, report: Report | None, now: float) -> None:
        """Take in what `parse_report` made of a message."""
        agent = self._fabric.agents.get(node)
        if agent is None or report is None:
            self.dropped["garbled" if agent else "unknown_node"] += 1
            return
        if report.epoch > self._fabric.epoch:
            self.dropped["other_epoch"] += 1
            self.higher_epoch = report.epoch
            return
        if report.audit and report.epoch == self._fabric.epoch:
            self._listener.table_reported(agent, report)
        if agent.is_late(report, now):
            self.dropped["late"] += 1
            return
        met_before, restarted = agent.heard_at > -math.inf, agent.hear(report, now)
        # A process that we have not met before may have its table from the last controller.
        has_none = not (report.offline or report.epoch or agent.present)
        if has_none or (restarted and met_before):
            self._listener.table_emptied(agent)
        if report.offline:
            self._lose(agent, "it left the broker", now)
            agent.present = False
            return
        if restarted or not agent.present:
            self._greet(agent, now)
        self._read_state(agent, report, now)

    def _greet(self, agent: Agent, now: float) -> None:
        self._set_aside(agent, "it restarted", now)
        agent.present = agent.wants_table = True
        agent.lost_at, agent.overdue, agent.deadline = None, False, now + self._policy.ack_timeout
        self._fabric.attend(agent)

    def _read_state(self, agent: Agent, report: Report, now: float) -> None:
        dark = set(report.dark_links)
        if not dark <= agent.ports.keys():
            self.dropped["foreign_link"] += 1
            dark &= agent.ports.keys()
        # An agent that has never had a table has only just started, and may not have looked at its fibres yet.
        self._listener.light_reported(agent, dark, report.epoch != 0, now)
        self.dropped["by_agent"] += max(report.dropped - agent.dropped, 0)
        agent.dropped = report.dropped
        if report.epoch == self._fabric.epoch:
            self._fabric.answered(agent, agent.acknowledge(report.sequence, now))
        if report.epoch != self._fabric.epoch or report.out_of_step:
            agent.ask_for_table(now)
            self._fabric.attend(agent)
            if report.refusal and agent.wants_table:
                self.refusals.append((agent.name, report.refusal))
        elif not agent.ready and agent.has_table:
            agent.ready, agent.lost_at, agent.overdue = True, None, False
            self._fabric.offline.remove(agent.name)
            self._fabric.unconfirmed.discard(agent.name)
            self._listener.agent_up(agent, now)

    def _set_aside(self, agent: Agent, why: str, now: float) -> None:
        was_ready = agent.ready
        agent.start_over()
        if was_ready:
            self._fabric.offline.add(agent.name)
            self._fabric.answered(agent, agent.excuse())
            self._listener.agent_down(agent, why, now)

    def _lose(self, agent: Agent, why: str, now: float) -> None:
        self._set_aside(agent, why, now)
        if agent.lost_at is None:
            agent.lost_at = now
            self._listener.agent_given_up(agent, now)

    def expect_all(self, why: str, now: float) -> None:
        """The broker has gone or come back. No agent is at fault, and each gets its time to reappear."""
        for agent in self._fabric.agents.values():
            self._set_aside(agent, why, now)
            agent.present, agent.lost_at, agent.overdue = False, None, False
            agent.deadline = now + self._policy.ack_timeout

    def tick(self, now: float) -> None:
        policy = self._policy
        for agent in self._fabric.agents.values():
            if agent.present and now - agent.heard_at > MISSED_HEARTBEATS * self._fabric.heartbeat:
                self._lose(agent, "it fell silent", now)
                agent.present = False
            elif agent.ready and agent.stalled_for(now) > policy.ack_timeout:
                self._lose(agent, "it does not acknowledge", now)
            elif not agent.ready and agent.lost_at is None and now >= agent.deadline:
                agent.lost_at = now
                self._listener.agent_given_up(agent, now)
            elif agent.lost_at is not None and not agent.overdue and now - agent.lost_at >= policy.offline_grace:
                agent.overdue = True
                self._listener.agent_given_up(agent, now)
            if agent.present and (agent.is_due_a_resend(now) or not (agent.ready or agent.backlog)):
                agent.wants_table = True
                self._fabric.attend(agent)


def parse_report(payload: bytes) -> Report | None:
    """None if it is garbled."""
    try:
        report = Report.FromString(payload)
        if report.audit:
            list(unpack(report.table))
    except (DecodeError, ValueError):
        return None
    return report if report.boot and report.session and (report.number or report.offline) else None

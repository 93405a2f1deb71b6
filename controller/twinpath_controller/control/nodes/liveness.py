"""Takes in the agents' reports: who is online, what they have acknowledged, and which links have light.

An agent is present from its first report, and is then sent its table. It is ready, which users know as online, once it
has acknowledged that table. It is given up when it leaves the broker, falls silent, stops acknowledging or reports a
failed device. If it stays away for `Policy.offline_grace`, it is also overdue.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Protocol

from google.protobuf.message import DecodeError

from twinpath.v1.agent_pb2 import Report
from twinpath_common.changes import check_columns, unpack
from twinpath_controller.control.nodes.agent import Agent
from twinpath_controller.control.nodes.commands import NodeCommands
from twinpath_controller.control.policy import Policy

MAX_UNKNOWN_LINKS = 20
DROP_REASONS = ("garbled", "unknown_node", "late", "foreign_link", "other_epoch", "by_agent")


class Listener(Protocol):
    def agent_up(self, agent: Agent, now: float) -> None: ...
    def agent_down(self, agent: Agent, why: str, now: float) -> None: ...
    def agent_given_up(self, agent: Agent, now: float) -> None: ...
    def table_emptied(self, agent: Agent) -> None: ...
    def table_in_doubt(self, agent: Agent) -> None: ...
    def selectors_moved(self, numbers: Iterable[int]) -> None: ...
    def light_reported(self, agent: Agent, dark: set[str], trust_light: bool, now: float) -> None: ...
    def device_reported(self, agent: Agent, now: float) -> None: ...


class AgentLiveness:
    def __init__(
        self, nodes: NodeCommands, policy: Policy, listener: Listener, on_table: Callable[[str, Report], None]
    ) -> None:
        self._nodes, self._policy, self._listener, self._on_table = nodes, policy, listener, on_table
        self.dropped = Counter(dict.fromkeys(DROP_REASONS, 0))
        self.warnings: list[str] = []

    def receive(self, node: str, report: Report | None, now: float) -> None:
        """Take in a report from `parse_report`. None stands for a garbled message."""
        agent = self._nodes.agents.get(node)
        if agent is None or report is None:
            self.dropped["garbled" if agent else "unknown_node"] += 1
            return
        if max(report.epoch, report.received_epoch) > self._nodes.epoch:
            self.dropped["other_epoch"] += 1
            return
        if report.audit and report.epoch == self._nodes.epoch:
            self._on_table(node, report)
        if agent.is_late(report, now):
            self.dropped["late"] += 1
            if agent.is_second_process(report, now):
                self.warnings.append(f"two agents run as the node {node}, and only the newer is heard; stop one")
            return
        seen_before, restarted = agent.heard_at > -math.inf, agent.note_report(report, now)
        # A process that this controller has not seen before may have its table from the previous controller.
        has_none = not (report.offline or report.epoch or agent.present)
        if has_none or (restarted and seen_before):
            (self._listener.table_in_doubt if report.keeps_table else self._listener.table_emptied)(agent)
        if report.offline:
            self._give_up(agent, "it left the broker", now)
            agent.present = False
            return
        if restarted or not agent.present:
            self._agent_joined(agent, now)
        self._read_state(agent, report, now)

    def _agent_joined(self, agent: Agent, now: float) -> None:
        self._mark_offline(agent, "it restarted", now)
        agent.present, agent.device_fault = True, ""
        agent.lost_at, agent.overdue, agent.deadline = None, False, now + self._policy.ack_timeout
        self._nodes.send_table(agent)

    def _read_state(self, agent: Agent, report: Report, now: float) -> None:
        dark, epoch = set(report.dark_links[:]), self._nodes.epoch
        if dark and not dark <= agent.ports.keys():
            self._note_unknown_links(agent, dark)
            dark &= agent.ports.keys()
        # An agent that has never had a table has only just started, and may not have looked at its fibres yet.
        self._listener.light_reported(agent, dark, report.epoch != 0 and not report.device_fault, now)
        if report.dropped != agent.dropped:
            self.dropped["by_agent"] += max(report.dropped - agent.dropped, 0)
            agent.dropped = report.dropped
        if report.received_epoch == epoch:
            agent.note_received(report.received_sequence, now)
        if report.epoch == epoch and agent.backlog:
            self._nodes.acknowledged(agent, agent.acknowledge(report.sequence, now))
        if (agent.switched or report.HasField("switched")) and agent.uses_present_ports(report, epoch):
            before, agent.switched = agent.switched, {row[1]: (row[3], row[2]) for row in unpack(report.switched)}
            self._listener.selectors_moved({*before, *agent.switched})
        has_device_state = agent.device is not None or report.HasField("device")
        if has_device_state and report.epoch == epoch and agent.uses_present_ports(report, epoch):
            earlier, agent.device = agent.device, report.device if report.HasField("device") else None
            if agent.device != earlier or report.device.refusals:
                self._listener.device_reported(agent, now)
        if report.device_fault != agent.device_fault:
            self._device_changed(agent, report.device_fault, now)
        if not agent.ready and agent.backlog and not agent.is_owing:  # It has its table, and its device is slow.
            agent.deadline = now + self._policy.ack_timeout
        if epoch not in (report.epoch, report.received_epoch) or report.out_of_step:
            agent.ask_for_table(now)
            self._nodes.include(agent)
            if report.refusal and agent.wants_table:
                self.warnings.append(f"{agent.name} refused a command ({report.refusal!r}), and gets its whole table")
        elif not agent.ready and agent.has_table and not agent.device_fault:
            agent.ready, agent.lost_at, agent.overdue = True, None, False
            self._nodes.offline.remove(agent.name)
            self._nodes.unconfirmed.discard(agent.name)
            self._listener.agent_up(agent, now)

    def _note_unknown_links(self, agent: Agent, dark: set[str]) -> None:
        self.dropped["foreign_link"] += 1
        for link in sorted(dark - agent.ports.keys() - agent.unknown_links):
            if len(agent.unknown_links) < MAX_UNKNOWN_LINKS:
                agent.unknown_links.add(link)
                self.warnings.append(
                    f"{agent.name} reports no light on {link[:200]!r}, which is ignored: "
                    f"its links are {', '.join(agent.ports)}"
                )

    def _device_changed(self, agent: Agent, fault: str, now: float) -> None:
        agent.device_fault = fault
        if fault:
            why = f"its device has failed: {''.join(filter(str.isprintable, fault[:500]))}"
            if not agent.ready:  # The agent is offline already, so no event will tell of the fault.
                self.warnings.append(f"{agent.name}: {why}")
            self._listener.table_in_doubt(agent)
            self._give_up(agent, why, now)

    def _mark_offline(self, agent: Agent, why: str, now: float) -> None:
        was_ready = agent.ready
        agent.reset()
        if was_ready:
            self._nodes.offline.add(agent.name)
            self._nodes.acknowledged(agent, agent.drop_optional_acks())
            self._listener.agent_down(agent, why, now)

    def _give_up(self, agent: Agent, why: str, now: float) -> None:
        self._mark_offline(agent, why, now)
        if agent.lost_at is None:
            agent.lost_at = now
            self._listener.agent_given_up(agent, now)

    def expect_all(self, why: str, now: float) -> None:
        """Count every agent as offline through no fault of its own, as when the broker goes.

        Each gets time to return.
        """
        for agent in self._nodes.agents.values():
            self._mark_offline(agent, why, now)
            agent.present, agent.lost_at, agent.overdue = False, None, False
            agent.deadline = now + self._policy.ack_timeout

    def tick(self, now: float) -> None:
        policy, silent_since = self._policy, now - self._policy.missed_heartbeats * self._nodes.heartbeat
        agents = self._nodes.agents.values()
        for agent in [each for each in agents if each.is_owing or not each.ready or each.heard_at < silent_since]:
            if agent.present and agent.heard_at < silent_since:
                self._give_up(agent, "it missed its heartbeats", now)
                agent.present = False
            elif agent.ready and agent.stalled_for(now) > policy.ack_timeout:
                self._give_up(agent, "it does not acknowledge commands", now)
            elif not agent.ready and agent.lost_at is None and now >= agent.deadline:
                agent.lost_at = now
                self._listener.agent_given_up(agent, now)
            elif agent.lost_at is not None and not agent.overdue and now - agent.lost_at >= policy.offline_grace:
                agent.overdue = True
                self._listener.agent_given_up(agent, now)
            if agent.present and (agent.is_due_a_resend(now) or not (agent.ready or agent.backlog)):
                self._nodes.send_table(agent)


def parse_report(payload: bytes) -> Report | None:
    """Return the report in a message, or None if it is garbled."""
    try:
        report = Report.FromString(payload)
        if report.audit or report.HasField("switched"):
            check_columns(report.table)
            check_columns(report.switched)
        if report.HasField("device"):
            device = report.device
            check_columns(device.refused)
            check_columns(device.dark_receivers)
            if len(device.foreign_ports) != len(device.foreign_wavelengths):
                return None
    except (DecodeError, ValueError):
        return None
    return report if report.boot and report.session and (report.number or report.offline) else None

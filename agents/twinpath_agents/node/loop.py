"""Decides when a node agent reports, and when its device has taken too long. The host gives it a clock and the I/O.

An agent reports whenever its state changes, and once in each heartbeat. The same code runs in an agent's
process and in a virtual lab.
"""

import math
from collections.abc import Callable
from typing import Protocol

from twinpath_agents.node.device import Changes, DeviceTable, Light
from twinpath_agents.node.protocol import NodeAgent
from twinpath_agents.node.refusals import SplitCall
from twinpath_agents.node.sync import Call

BUSY_SECONDS = 0.1
"""If a command takes longer than this, the agent reports that it has arrived, so that it is not sent again."""
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 1.0
"""The pauses before a device that has failed is tried again."""
DEVICE_TIMEOUT = 10.0
RECEIVER_SECONDS = 0.9
"""How long a device may take to report a new receiver. The controller gives a dark receiver a little longer."""
POLL_SHARE = 0.05
"""Changes wait while a device is read, so a slow device is polled for no more than this share of the time."""


def time_limit(switch_seconds: float, timeout: float | None) -> float:
    """How long a call may take before the device counts as failed."""
    return timeout or DEVICE_TIMEOUT + 2 * switch_seconds


class NodeHost(Protocol):
    @property
    def switch_seconds(self) -> float:
        """How long the device usually takes over a change."""

    @property
    def control_delay(self) -> float:
        """The simulated time that a message takes between this node and the controller."""

    @property
    def poll_seconds(self) -> float | None:
        """How often the device is to be read while it is idle."""

    def now(self) -> float: ...

    def later(self, seconds: float, action: Callable[[], object]) -> None: ...

    def open_device(self) -> None:
        """Start the device for the first time, and give its light to `NodeLoop.light`."""

    def start_call(self, call: Call, changes: Changes | None) -> None:
        """Apply a call's changes or a part of them, or read the table. Then tell `NodeLoop.returned` or `refused`."""

    def warn(self, text: str) -> None: ...

    def publish(self, report: bytes) -> None: ...

    def fail(self, cause: str) -> None:
        """Cancel the device's calls, tell `NodeLoop.failed`, and start the device again after a pause."""


class NodeLoop:
    def __init__(self, agent: NodeAgent, host: NodeHost, timeout: float | None = None) -> None:
        self.agent, self._host, self._timeout = agent, host, timeout
        self._started: dict[Call | None, float] = {}
        """When each device call that is under way began. The key None stands for the wait for the device's first
        light."""
        self._reported, self._slowest = (0, 0), 0.0
        self._busy_since: float | None = None
        self._has_busy_timer = self._is_open = False
        self._split: dict[Call, SplitCall] = {}
        """The calls that the device has refused, and is now making in parts."""
        self._poll_at = math.inf

    @property
    def time_limit(self) -> float:
        return time_limit(self._host.switch_seconds, self._timeout)

    def keep_ticking(self, phase: float) -> None:
        """Report once in each heartbeat, and check the timers twice. `phase`, from 0 to 1, staggers the nodes."""
        now, period = self._host.now(), self.agent.heartbeat_seconds / 2
        number = round(now / period - 2 * phase) + 1
        self._host.later((number + 2 * phase) * period - now, lambda: self._tick(phase, number % 2 == 0))

    def _tick(self, phase: float, is_heartbeat: bool) -> None:
        agent = self.agent
        if self._started and self._host.now() - min(self._started.values()) > self.time_limit:
            self._host.fail(f"it did not answer within {self.time_limit:g} s")
        agent.wants_poll |= self._host.now() >= self._poll_at
        if is_retry := agent.sync.occupied.is_time_to_retry():
            agent.sync.retry_removals()
        if agent.switch.tick() or is_retry or agent.wants_poll:
            agent.report_due |= is_heartbeat
            self.act()
        elif is_heartbeat:
            self.send_report()
        self.keep_ticking(phase)

    def act(self) -> None:
        """Start the device calls that the agent wants, and send its report if one is due."""
        agent, host = self.agent, self._host
        while True:
            for call in agent.take_calls():
                self._started[call] = host.now()
                host.start_call(call, call.changes)
            while agent.warnings:
                host.warn(agent.warnings.pop(0))
            if agent.switch.refused and not agent.may_refuse:
                host.fail(next(iter(agent.switch.refused.values())))
            if not agent.report_due:
                break
            has_table = agent.has_audit_table
            self.send_report()
            # After an audit's report, go round again to take the commands that have waited for the audit.
            if not has_table:
                break
        if self._busy_since is None and agent.accepted > self._reported:
            self._busy_since = host.now()
            self._check_if_busy()

    def _check_if_busy(self) -> None:
        def wake() -> None:
            self._has_busy_timer = False
            self._check_if_busy()

        if self._busy_since is None or self._has_busy_timer:
            return
        if (left := self._busy_since + BUSY_SECONDS - self._host.now()) > 0.001:
            self._has_busy_timer = True
            self._host.later(left, wake)
        else:
            self.send_report()
            self.act()

    # The device.

    def await_light(self) -> None:
        self._started[None] = self._host.now()

    def light(self, light: Light) -> None:
        self._started.pop(None, None)
        self.agent.on_light(light)
        switch = self.agent.switch
        if switch.holding_off and (count := switch.light_count) in switch.holding_off.values():
            self._host.later(switch.hold_off, lambda: self._end_hold_off(count))
        self.act()

    def _end_hold_off(self, light_count: int) -> None:
        if self.agent.switch.holding_off:
            self.agent.switch.end_hold_off(light_count)
            self.act()

    def returned(self, call: Call, table: DeviceTable | None) -> None:
        host, now = self._host, self._host.now()
        seconds, split = now - self._started.pop(call), self._split.get(call)
        self._slowest = max(0.9 * self._slowest, seconds)
        if split and (part := split.next_part()):
            self._started[call] = now
            host.start_call(call, part)
            return
        if table and host.poll_seconds is not None:
            self._poll_at = now + max(host.poll_seconds, seconds / POLL_SHARE)
        self.agent.on_return(call, table, self._split.pop(call).refusals if split else None)
        if call in self.agent.unreported.values():
            host.later(RECEIVER_SECONDS, lambda: self._stop_expecting(call))
        self.act()

    def _stop_expecting(self, call: Call) -> None:
        if self.agent.unreported:
            self.agent.stop_expecting(call)
            self.act()

    def refused(self, call: Call, cause: str) -> None:
        assert call.changes
        if call not in self._split:
            self._split[call] = SplitCall(call.changes)
        self._split[call].refused(cause)
        self.returned(call, None)

    def failed(self, cause: str) -> None:
        self._started.clear()
        self._split.clear()
        self.agent.on_fault(cause[:500])
        self.act()

    # The broker.

    def received(self, handler: Callable[[bytes], None], payload: bytes) -> None:
        def handle() -> None:
            handler(payload)
            if self.agent.knows_network and not self._is_open:
                self._is_open = True
                self._host.open_device()
            self.act()

        self._after_control_delay(handle)

    def send_report(self) -> None:
        agent, host = self.agent, self._host
        self._reported, self._busy_since = agent.accepted, None
        agent.delay_seconds = 2 * host.control_delay + max(host.switch_seconds, self._slowest)
        payload = agent.report().SerializeToString()
        self._after_control_delay(lambda: host.publish(payload))

    def _after_control_delay(self, action: Callable[[], None]) -> None:
        if delay := self._host.control_delay:
            self._host.later(delay, action)
        else:
            action()

"""A virtual controller that dies at a commit, is interrupted between steps, and whose algorithm takes its time."""

import dataclasses

from tests.support.faulty.store import FaultyStore
from twinpath_controller.control.steps import Commit, Deliver
from twinpath_controller.lab.virtual.controller import VirtualController
from twinpath_controller.routing.router import AlgorithmError

SOLVER_TIME_LIMIT = 2.0
MOST_STEPS = 5_000


class FaultyController(VirtualController):
    def __init__(self, net, disk, standby):
        settings = dataclasses.replace(net.settings, standby=standby)
        super().__init__(net, net.broker, FaultyStore(disk, lambda: net.now), settings, net)
        self.net, self.standby, self.is_afresh, self.steps = net, standby, True, 0
        self.store_error = self.broker_error = ""

    def kill(self):
        if self.error:
            self.net.on_exit(self)
        super().kill()

    def thaw(self):
        """It goes through what has come meanwhile over several turns."""
        held, self._held, self.is_frozen = self._held, [], False
        for action, arguments in held:
            self.do(action, *arguments)
            self.work()

    async def _serve(self, leader):
        self.store_error = self.broker_error = ""
        try:
            await super()._serve(leader)
        finally:
            self.is_afresh = False

    def log(self, level, text):
        self.net.log.append(text)

    def standing_by(self, store_error, broker_error):
        super().standing_by(store_error, broker_error)
        self.store_error, self.broker_error, self.is_afresh = store_error, broker_error, False

    def work(self):
        self.steps = 0
        super().work()

    def _carry_out(self, leader, step):
        net, self.steps, crash_at = self.net, self.steps + 1, None
        assert self.steps < MOST_STEPS, "the control core never becomes idle"
        if isinstance(step, Commit):
            crash_at, net.crash_at = net.crash_at, None
        if crash_at != "before commit":
            super()._carry_out(leader, step)
        if crash_at:
            self.freeze() if crash_at == "frozen after commit" else self.kill()
        # On a real server a failure may be reported between any two steps, but not without end.
        may_interrupt = net.loss and self.steps < MOST_STEPS / 10 and not isinstance(step, Deliver)
        if may_interrupt and net.random.random() < min(net.loss, 0.2):
            leader.control._inputs.failure_pending = True

    def _solve(self, solve):
        seconds, (_, finish) = self.net.random.choice(self.net.solver_seconds), super()._solve(solve)
        if seconds > SOLVER_TIME_LIMIT:
            error = AlgorithmError("it took longer than its time limit")
            return SOLVER_TIME_LIMIT, lambda: setattr(solve, "result", error)
        return seconds, finish

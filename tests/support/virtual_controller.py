"""A controller's process in virtual time: the real `Candidate` and control core, driven as the server drives them."""

import pickle
import types

from tests.support.virtual_store import VirtualStore
from twinpath.sdk.errors import TwinpathError
from twinpath_controller.control.core import Control
from twinpath_controller.control.steps import Commit, Deliver, Progress, Send, Solve
from twinpath_controller.leadership.candidate import Candidate
from twinpath_controller.leadership.host import Place
from twinpath_controller.network.wavelength_map import WavelengthMap
from twinpath_controller.routing.router import AlgorithmError, Router

SOLVER_TIME_LIMIT = 2.0
MOST_STEPS = 5_000


def run_now(coroutine):
    """Run a coroutine that never sleeps."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("it slept")


class VirtualController:
    def __init__(self, net, disk, standby):
        self.net, self.standby = net, standby
        self.store = VirtualStore(disk, self.now)
        place = Place(net.topology, net.broker.topics, "the virtual broker", standby)
        self.candidate = Candidate(self, place, self.store, self._serve)
        self.leader = self.error = self._solver = None
        self.is_alive, self.is_afresh, self.is_ready = True, True, False
        self.store_error = self.broker_error = ""
        self._held = None
        """While it is frozen, what has come due."""
        self._life = self._live()

    @property
    def is_frozen(self):
        return self._held is not None

    async def _live(self):
        await self.candidate.start()
        await self.candidate.run()

    def proceed(self):
        """Run the candidate until it sleeps, or exits."""
        try:
            self.later(self._life.send(None), self.proceed)
        except TwinpathError as error:
            self.error = error
            self.net.on_exit(self)
            self.kill()

    def later(self, seconds, action):
        self.net.later(seconds, lambda: self.do(action))

    def do(self, action):
        if self.is_frozen:
            self._held.append(action)
        elif self.is_alive:
            action()

    def kill(self):
        self.is_alive, self.is_ready, self._held = False, False, None
        self._life.close()
        self.net.broker.leave(self)
        run_now(self.store.close())

    def freeze(self):
        self._held = self._held or []

    def thaw(self):
        """It goes through what has come meanwhile, in order, over a few turns."""
        held, self._held = self._held or (), None
        for action in held:
            self.do(action)
            self.work()

    async def _serve(self, leader):
        self.leader, self.is_ready = leader, False
        self.store_error = self.broker_error = ""
        self.net.terms, self.net.latest_leader = self.net.terms + 1, self
        self.net.on_term(self)
        try:
            await leader.run()
        finally:
            self.leader, self.is_afresh = None, False

    # The candidate's host.

    def now(self):
        return self.net.now

    @types.coroutine
    def sleep(self, seconds):
        yield seconds

    def log(self, level, text):
        self.net.log.append(text)

    def join_broker(self):
        self.net.broker.join(self)

    def publish(self, *messages):
        for message in messages:
            self.net.broker.publish(self, message)

    def publish_apart(self, message):
        self.net.broker.publish(self, message, apart=True)

    async def build(self, stored, epoch):
        return Control(self._router(), self.net.policy, stored, epoch, self.now())

    def _router(self):
        return Router(WavelengthMap(self.net.topology), self.net.routing)

    def wake(self):
        """The network lets every controller work after each event."""

    def standing_by(self, store_error, broker_error):
        self.store_error, self.broker_error = store_error, broker_error
        self.is_ready, self.is_afresh = not (store_error or broker_error), False

    # The control loop.

    def tick(self):
        if self.is_alive and not self.is_frozen and self.now() - self.store.answered_at > self.store.lease / 10:
            self.store.renew()
        if self.leader and not self.is_frozen:
            self.leader.control.tick()

    def work(self):
        """Drive the control core until it is idle. Return whether it did anything."""
        net, steps = self.net, 0
        while (
            (leader := self.leader)
            and not self.is_frozen
            and (step := leader.control.step(net.now)) is not Progress.IDLE
        ):
            steps += 1
            assert steps < MOST_STEPS, "the control core never becomes idle"
            if isinstance(step, Commit):
                self._commit(leader, step)
            elif isinstance(step, Send):
                run_now(leader.send(step.commands))
            elif isinstance(step, Solve):
                self._solve(step)
            elif isinstance(step, Deliver):
                net.delivered(self, step)
            # On a real server a failure may be reported between any two steps, but not without end.
            if (
                not isinstance(step, Deliver)
                and steps < MOST_STEPS / 10
                and net.loss
                and net.random.random() < min(net.loss, 0.2)
            ):
                leader.control._turns.failure_pending = True
        return steps > 0

    def _commit(self, leader, commit):
        net = self.net
        crash_at, net.crash_at = net.crash_at, None
        if crash_at != "before commit":
            run_now(leader.commit(commit))
        if crash_at == "frozen after commit":
            self.freeze()
        elif crash_at:
            self.kill()

    def _solve(self, solve):
        """As in the server, the algorithm has a router of its own and a copy of the map."""
        self._solver = self._solver or self._router()
        self._solver.adopt(pickle.loads(pickle.dumps(solve.channels)))
        seconds, result = self.net.random.choice(self.net.solver_seconds), self._solver.route(solve.demand)
        if seconds > SOLVER_TIME_LIMIT:
            seconds, result = SOLVER_TIME_LIMIT, AlgorithmError("it took longer than its time limit")
        self.later(seconds, lambda: setattr(solve, "result", result))

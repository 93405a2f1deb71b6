"""The one task that drives the control core.

It calls `Control.step` over and over, and does what each step asks: it commits a transaction, sends commands, starts
the solver, or hands out answers and events. It yields to the event loop every `POLL` seconds, and sleeps while the core
is idle. Other tasks reach the core through `call` and `ask`, and do their long reads through `paced`.
"""

import asyncio
import dataclasses
import logging
import math
import pickle
import time
from collections.abc import AsyncIterator, Callable, Iterable
from typing import Any, TypeVar

from twinpath.sdk.errors import OverloadError, TwinpathError
from twinpath.sdk.limits import MAX_BATCH
from twinpath_common import garbage
from twinpath_common.clock import clock
from twinpath_common.topology.model import Topology
from twinpath_controller.control.policy import TICK
from twinpath_controller.control.steps import Commit, Deliver, Progress, Send, Solve, Step
from twinpath_controller.control.tickets import Create, Request, Ticket
from twinpath_controller.leadership.leader import Leader
from twinpath_controller.processes.helper import Helper
from twinpath_controller.server.metrics import MARKED, Metrics
from twinpath_controller.server.paths import path_writer
from twinpath_controller.server.solver import Solver
from twinpath_controller.store import cannot_write

T = TypeVar("T")
log = logging.getLogger(__name__)

POLL = 0.002
"""The longest that the core works before the event loop may read its sockets. It bounds the delay to hear of a cut."""
READ_SECONDS = 0.0005
HELPER_IDLE_SECONDS = 300
BUSY, DECIDED = Progress.BUSY, Progress.DECIDED
MAX_JOBS = 1_024


class ControlLoop:
    def __init__(self, leader: Leader, metrics: Metrics, solver: Solver | None) -> None:
        self.leader, self.metrics, self._solver = leader, metrics, solver
        self.control = control = leader.control
        self.store, self.stopping = leader.store, False
        self.helper = Helper("what-ifs and the console's layout", HELPER_IDLE_SECONDS)
        self.use(control.topology)
        self._woken, self._turn_ended = asyncio.Event(), asyncio.Event()
        self.now, self._timer_for = clock, math.inf
        self.wake: Callable[[], None] = self._woken.set
        """Call this after giving the core an input."""
        self._jobs = 0
        self._results: list[tuple[asyncio.Future[Any], Any]] = []
        self._calls: dict[Ticket, asyncio.Future[None]] = {}

    def use(self, topology: Topology) -> None:
        self.pickled_topology = pickle.dumps(dataclasses.replace(topology))
        """The topology, for the helper's process. Pickling it later would hold up the loop."""
        self.put_path = path_writer(topology)
        self.metrics.use(topology)
        if self._solver:
            self._solver.topology = topology

    async def ask(self, question: Callable[[], T]) -> T:
        """Run a function between turns, and return its result once its effects are stored and sent."""
        if self._jobs >= MAX_JOBS:
            raise OverloadError(f"{MAX_JOBS:,} calls are waiting already; try again after a pause")
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def job() -> None:
            self._jobs -= 1
            try:
                if not future.done():
                    self._results.append((future, question()))
            except TwinpathError as error:
                future.set_exception(error)

        self._jobs += 1
        self.control.between_turns(job)
        self.wake()
        return await future

    async def call(self, request: Request) -> Any:
        """Carry out one request, and return its answer or raise its error.

        A request is dropped if its caller gives up.
        """
        if len(self._calls) >= MAX_BATCH:
            raise OverloadError(f"{MAX_BATCH:,} requests are waiting already; try again after a pause, or use a stream")
        ticket = Ticket(request, received=self.now())
        self._calls[ticket] = answered = asyncio.get_running_loop().create_future()
        self.control.submit([ticket])
        self.wake()
        try:
            await answered
        except asyncio.CancelledError:
            self.control.withdraw(ticket)
            raise
        finally:
            del self._calls[ticket]
        if isinstance(ticket.answer, TwinpathError):
            raise ticket.answer
        return ticket.answer

    async def next_turn(self) -> None:
        await self._turn_ended.wait()

    async def after_switchovers(self) -> None:
        """Wait until any switchovers are done. Call this before a long piece of work."""
        while self.control.queries.is_switching_over():
            await self.next_turn()

    async def paced(self, items: Iterable[T]) -> AsyncIterator[T]:
        """Yield a reader's items, and pause for requests and recovery after every `READ_SECONDS`."""
        until = time.monotonic() + READ_SECONDS
        for item in items:
            yield item
            if time.monotonic() > until:
                await asyncio.sleep(0)
                await self.after_switchovers()
                garbage.collect_if_many_are_young()
                until = time.monotonic() + READ_SECONDS

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait until a condition holds, and return False if that takes too long. The condition must change nothing."""
        deadline = self.now() + seconds
        while not condition():
            if self.now() > deadline or self.stopping:
                return False
            await self.next_turn()
        return True

    async def run(self) -> None:
        ticker = asyncio.create_task(self._tick())
        try:
            while True:
                step = self._work()
                if step is Progress.IDLE:
                    self._woken.clear()
                    self._set_timer()
                    await self._woken.wait()
                elif isinstance(step, Commit):
                    await self.leader.commit(step)
                else:
                    if isinstance(step, Send):
                        await self.leader.send(step.commands)
                    elif isinstance(step, Deliver):
                        _log(step)
                        self.deliver(step)
                    elif isinstance(step, Solve) and self._solver:
                        self._solver.start(step, self.wake)
                    await asyncio.sleep(0)
        finally:
            ticker.cancel()

    def _work(self) -> Step:
        """Step the core until it needs I/O, or has run for `POLL` seconds."""
        started = now = clock()
        while True:
            step = self.control.step(before := now)
            now = clock()
            if step is DECIDED:
                self.metrics.decided(now - before)
            if (step is not DECIDED and step is not BUSY) or now - started > POLL:
                return step

    def check_lock(self) -> None:
        """Raise `UnavailableError` while the store is away."""
        if not self.leader.holds_lock:
            raise cannot_write(self.store.error)

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            self._tick_now()

    def _tick_now(self) -> None:
        self.control.tick()
        self.wake()

    def _set_timer(self) -> None:
        """Schedule an extra tick for the core's next timer. Add a little, as the event loop's timers can fire early."""
        if (due := self.control.next_timer()) != self._timer_for and due < clock() + TICK:
            self._timer_for = due
            asyncio.get_running_loop().call_later(due - clock() + 0.001, self._tick_now)

    def deliver(self, output: Deliver) -> None:
        for event in output.events:
            self.metrics.saw(event)
        for protection, seconds in output.outages:
            self.metrics.controller_outages.observe(protection, seconds)
        now = self.now()
        for ticket in output.answered:
            if isinstance(ticket.request, Create):
                self.metrics.answered(ticket.request, ticket.answer, now - ticket.received)
            if ticket.client:  # The request came on a stream, and its `client` is the event that wakes that stream.
                ticket.client.set()
            elif answered := self._calls.get(ticket):
                self._results.append((answered, None))
        results, self._results = self._results, []
        for future, result in results:
            if not future.done():
                future.set_result(result)
        self._turn_ended.set()
        self._turn_ended.clear()

    async def stop(self, seconds: float) -> None:
        """Refuse the requests that have not been started, and give the others some time to be answered."""
        self.stopping = True
        self.control.stop()
        self.wake()
        deadline = clock() + seconds
        while clock() < deadline and self.control.queries.has_unanswered():
            await self.next_turn()
        await self.ask(self.control.flush)


def _log(output: Deliver) -> None:
    for event in output.events:
        if event.kind in MARKED:
            log.info("%s %s: %s", event.kind, event.subject, event.description)
    for warning in output.warnings:
        log.warning("%s", warning)

"""The one task that owns the control core: it feeds it, commits, and sends what comes out."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

from twinpath.sdk.errors import OverloadError, TwinpathError, UnavailableError
from twinpath.sdk.limits import MAX_BATCH
from twinpath.sdk.model import Admission, EventKind
from twinpath.v1.agent_pb2 import Command, Report
from twinpath_controller.control.core import Control
from twinpath_controller.control.requests import Answer, Compute, Create, Release, Ticket
from twinpath_controller.control.roll_call import parse_report
from twinpath_controller.network.wavelength_map import RefusedError
from twinpath_controller.routing.router import Decision
from twinpath_controller.server.lane import Lane
from twinpath_controller.server.metrics import Metrics
from twinpath_controller.server.solver import Solver
from twinpath_controller.server.store import Store

T = TypeVar("T")
log = logging.getLogger(__name__)

TICK = 0.05
TURN, LOOK_UP = 0.04, 0.002
"""The longest that requests are decided for at a stretch, and how often the loop looks up to hear of a failure.

A turn costs a commit and a message to and from each node, so under load it pays to make it long.
"""
MAX_OPEN = 2_048
"""Requests that may be waiting for acknowledgements."""
MAX_REPORTS = 100_000
MAX_JOBS = 1_024
LOGGED = {
    EventKind.LINK_DOWN,
    EventKind.LINK_UP,
    EventKind.LINK_DRAINED,
    EventKind.LINK_UNDRAINED,
    EventKind.AGENT_DOWN,
}

_WALL_AT_ZERO = time.time() - time.monotonic()


class StoppingError(UnavailableError):
    def __init__(self) -> None:
        super().__init__("the controller is stopping")


def clock() -> float:
    """Seconds since 1970, on a clock that never steps."""
    return _WALL_AT_ZERO + time.monotonic()


class ControlLoop:
    def __init__(self, control: Control, store: Store, metrics: Metrics, solver: Solver | None) -> None:
        self.control, self.store, self.metrics, self._solver = control, store, metrics, solver
        self.send: Callable[[list[tuple[str, Command]]], None] = lambda commands: None
        self.stopping = False
        self._wake, self._turned = asyncio.Event(), asyncio.Event()
        self._news: list[Callable[[float], None]] = []
        self._reports: list[tuple[str, Report | None]] = []
        self._alarmed = False
        """One of those reports tells of a new failure."""
        self._results: list[tuple[asyncio.Future[Any], Any]] = []
        self._lanes: deque[Lane] = deque()
        self._calls = Lane()
        self._solving: tuple[Ticket, asyncio.Task[Decision]] | None = None
        self._tick_due = False

    # The ways in. All of them run on the event loop.

    def report(self, node: str, payload: bytes) -> None:
        if len(self._reports) < MAX_REPORTS:  # A report holds the agent's whole state, so the next makes up for it.
            report = parse_report(payload)
            self._reports.append((node, report))
            if report and report.dark_links and self.control.would_fail(node, report.dark_links):
                self._alarmed = True
            self._wake.set()

    def tell(self, news: Callable[[float], None]) -> None:
        self._news.append(news)
        self._wake.set()

    async def ask(self, question: Callable[[float], T]) -> T:
        """Run a function between turns, when nothing is half stored. It returns once its effects are sent."""
        if len(self._news) >= MAX_JOBS:
            raise OverloadError(f"{MAX_JOBS:,} calls are waiting already; try again after a pause")
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()

        def job(now: float) -> None:
            try:
                if not future.done():
                    self._results.append((future, question(now)))
            except TwinpathError as error:
                future.set_exception(error)

        self.tell(job)
        return await future

    async def next_turn(self) -> None:
        await self._turned.wait()

    async def give_way(self) -> None:
        """Let recovery from a failure go first. Call it before any long piece of work."""
        while self._alarmed or self.control.hushed:
            await self.next_turn()

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait for a condition that only reads. Return False if it took too long."""
        deadline = clock() + seconds
        while not condition():
            if clock() > deadline or self.stopping:
                return False
            await self.next_turn()
        return True

    def enqueue(self, lane: Lane, tickets: list[Ticket]) -> None:
        if tickets and lane not in self._lanes:
            self._lanes.append(lane)
        lane.waiting.extend(tickets)
        self._wake.set()

    def withdraw(self, lane: Lane) -> None:
        """Forget the requests of a client that has gone, unless they are already under way."""
        lane.waiting.clear()
        if self._solving and self._solving[0].sender is lane:
            self._solving[0].answer = UnavailableError("the stream has ended")

    async def call(self, request: Create | Release | Compute) -> Answer:
        """Carry out one request. If the caller gives up before its turn, it is not carried out."""
        if len(self._calls.waiting) >= MAX_BATCH:
            raise OverloadError(
                f"{MAX_BATCH:,} requests are waiting already; try again after a pause, or use the stream"
            )
        future: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()
        self.enqueue(self._calls, [Ticket(request, future, received=clock())])
        return await future

    # The loop.

    async def run(self) -> None:
        control = self.control
        ticker = asyncio.create_task(self._tick())
        try:
            while True:
                self._wake.clear()
                worked = False
                if self._reports or self._news or self._tick_due or control.has_leftovers:
                    self._take_news()
                    await self._end_turn()
                    worked = True
                if control.has_mending and not self._alarmed:
                    await self._mend()
                    await self._end_turn()
                    worked = True
                if self._may_take_requests() and await self._take_requests():
                    if self._alarmed:
                        control.admissions.make_way()
                    else:
                        await self._end_turn()
                    worked = True
                await (asyncio.sleep(0) if worked else self._wake.wait())
        finally:
            ticker.cancel()

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK)
            self._tick_due = True
            self._wake.set()

    def _take_news(self) -> None:
        control, now = self.control, clock()
        control.wake(now)
        news, self._news = self._news, []
        reports, self._reports, self._alarmed = self._reports, [], False
        for item in news:
            item(now)
        for node, report in reports:
            control.roll_call.receive(node, report, now)
        if self._tick_due:
            self._tick_due = False
            control.tick(now)

    async def _mend(self) -> None:
        looked_up = time.perf_counter()
        for _ in self.control.mend(clock()):
            if time.perf_counter() - looked_up > LOOK_UP:
                await asyncio.sleep(0)
                looked_up = time.perf_counter()
            if self._alarmed:
                return

    def _may_take_requests(self) -> bool:
        control = self.control
        if self.stopping:
            return not (control.has_leftovers or control.hushed)
        return control.may_take_requests and len(control.admissions.open) < MAX_OPEN and not self._alarmed

    async def _take_requests(self) -> bool:
        admissions, now = self.control.admissions, clock()
        if self._solving:
            return self._finish_solving(now)
        started = looked_up = last = time.perf_counter()
        taken = False
        # While recovery has work waiting, it gets as much of the time as requests do.
        turn = LOOK_UP if self.control.has_mending else TURN
        while last - started < turn and not self._alarmed and (ticket := self._next_ticket()):
            taken = True
            if self.stopping:
                admissions.finish(ticket, StoppingError())
            elif self._solver and admissions.needs_decision(ticket):
                self._start_solving(ticket)
                break
            else:
                admissions.submit(ticket, now)
            before, last = last, time.perf_counter()
            if isinstance(ticket.request, Create):
                self.metrics.decided(last - before)
            if last - looked_up > LOOK_UP:
                await asyncio.sleep(0)
                looked_up = last = time.perf_counter()
        return taken

    def _next_ticket(self) -> Ticket | None:
        if again := self.control.admissions.again:
            return again.popleft()
        while self._lanes:
            lane = self._lanes[0]
            if not lane.waiting:
                self._lanes.popleft()
                continue
            self._lanes.rotate(-1)
            ticket = lane.waiting.popleft()
            if ticket.sender is lane or not ticket.sender.done():
                return ticket
        return None

    def _start_solving(self, ticket: Ticket) -> None:
        """Requests wait for the solver, to keep their order. News and mending go on."""
        assert self._solver and not isinstance(ticket.request, Release)
        task = self._solver.start(ticket.request.demand, self.control.router.map)
        task.add_done_callback(lambda _: self._wake.set())
        self._solving = ticket, task

    def _finish_solving(self, now: float) -> bool:
        assert self._solving
        (ticket, task), admissions = self._solving, self.control.admissions
        if not task.done():
            return False
        self._solving = None
        try:
            decision = task.result()
            if ticket.answer is None and not (isinstance(ticket.sender, asyncio.Future) and ticket.sender.done()):
                admissions.submit(ticket, now, decision)
        except RefusedError:  # The network changed while the solver ran.
            ticket.attempts += 1
            if ticket.attempts < 10:
                admissions.retries.appendleft(ticket)
            else:
                admissions.finish(ticket, UnavailableError("the network kept changing under the solver; try again"))
        except TwinpathError as error:
            admissions.finish(ticket, error)
        return True

    async def _end_turn(self) -> None:
        control = self.control
        await self._commit()
        now = clock()
        # After an alarm each node gets one command, with the switchovers in it.
        if not self._alarmed and (commands := control.commands(now)):
            self.send(commands)
        output = control.review(now)
        for event in output.events:
            self.metrics.saw(event)
            if event.kind in LOGGED:
                log.info("%s %s: %s", event.kind, event.subject, event.description)
        while control.roll_call.refusals:
            log.warning("%s refused a command (%r), and gets its whole table again", *control.roll_call.refusals.pop())
        self._answer(output.answered, now)
        self._turned.set()
        self._turned.clear()

    async def _commit(self) -> None:
        control, was_failing = self.control, self.store.error
        if unsaved := control.unsaved(clock()):
            try:
                await self.store.write(unsaved, urgent=self._alarmed or control.hushed)
                control.saved(unsaved, clock())
            except UnavailableError as error:
                control.not_saved(error, clock())
        if self.store.error != was_failing:
            log.error("the store %s", f"cannot be written: {self.store.error}" if self.store.error else "works again")

    def _answer(self, tickets: list[Ticket], now: float) -> None:
        for ticket in tickets:
            self._deliver(ticket, now)
        results, self._results = self._results, []
        for future, result in results:
            if not future.done():
                future.set_result(result)

    def _deliver(self, ticket: Ticket, now: float) -> None:
        request, answer, sender = ticket.request, ticket.answer, ticket.sender
        if isinstance(request, Create):
            self.metrics.answered(request, answer, now - ticket.received)
        if isinstance(sender, Lane):
            sender.answered.set()
        elif not sender.done():
            sender.set_result(answer)
        elif isinstance(request, Create) and isinstance(answer, Admission) and (connection := answer.connection):
            nameless = not (request.connection_id or request.request_id)
            if nameless:  # Its caller has gone, and no one could ever ask for it again.
                self.tell(lambda now: self.control.abandon(connection.id, now))

    async def wind_down(self, seconds: float) -> None:
        """Refuse what has not been started, and give what has some time to be answered."""
        self.stopping = True
        self._wake.set()
        deadline, admissions = clock() + seconds, self.control.admissions
        while clock() < deadline and (admissions.open or admissions.again or self._lanes):
            await self.next_turn()
        await self.ask(lambda now: self.control.save_everything())

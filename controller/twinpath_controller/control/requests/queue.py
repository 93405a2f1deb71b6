"""The requests that wait to be carried out.

Each client has a line of its own, and the lines are served in turn, so that a busy client cannot starve another.
Requests that have been tried once, and must be tried again, go before all the lines.

A request is in doubt if its commit was cut off by the loss of the store: the store may hold the request, or may not.
Its client must not be told that nothing was changed. So the request is held until a later commit has overwritten what
the lost commit may have left, and is then carried out again.
"""

import itertools
from collections import deque
from collections.abc import Callable

from twinpath_controller.control.tickets import Create, Ticket


class RequestQueue:
    def __init__(self) -> None:
        self.retries: deque[Ticket] = deque()
        """Set-ups that were rolled back. They go first."""
        self.interrupted: deque[Ticket] = deque()
        """Requests whose batch was undone. They go next."""
        self.by_client: dict[object, deque[Ticket]] = {}
        self._held: deque[Ticket] = deque()
        self._ids_in_doubt: set[str] = set()
        self._places = itertools.count(1)

    def __bool__(self) -> bool:
        return bool(self.retries or self.interrupted or self.by_client)

    def add(self, tickets: list[Ticket]) -> None:
        """Queue requests of one client."""
        if tickets:
            self.by_client.setdefault(tickets[0].client, deque()).extend(tickets)

    def pop(self, only_again: bool) -> Ticket | None:
        """Take the next request. With `only_again`, take only a request that has been tried before."""
        while again := self.retries or self.interrupted:
            if not (ticket := again.popleft()).withdrawn:
                return ticket
        while self.by_client and not only_again:
            waiting = self.by_client.pop(next(iter(self.by_client)))
            ticket = waiting.popleft()
            if waiting:
                self.by_client[ticket.client] = waiting
            if not ticket.withdrawn:
                ticket.place = next(self._places)
                return ticket
        return None

    def pop_past(self, must_wait: Callable[[Ticket], bool]) -> Ticket | None:
        """Take the first request that neither has to wait, nor has to follow a request that waits."""
        waiting: set[object] = set()
        for line in (self.retries, self.interrupted, *self.by_client.values()):
            for ticket in (each for each in line if not each.withdrawn):
                keys, is_own_line = ticket.order_keys(), line is self.by_client.get(ticket.client)
                if waiting.isdisjoint(keys) and not must_wait(ticket):
                    line.remove(ticket)
                    if is_own_line and self.by_client.pop(ticket.client):
                        self.by_client[ticket.client] = line
                    ticket.place = ticket.place or next(self._places)
                    return ticket
                waiting |= keys
                if is_own_line and ticket.client is not None:
                    break
        return None

    def put_back(self, tickets: list[Ticket]) -> None:
        """Queue the requests of a batch that was undone, in the order in which they first left the queue."""
        self.interrupted = deque(sorted([*tickets, *self.interrupted], key=lambda ticket: ticket.place))

    def put_in_doubt(self, tickets: list[Ticket]) -> None:
        for ticket in tickets:
            ticket.in_doubt = True
        self._ids_in_doubt.update(each.request.request_id for each in tickets if each.request.request_id)

    def hold_if_in_doubt(self, ticket: Ticket) -> bool:
        """Hold a request that is in doubt, or a repeat of such a request. Return whether it is held."""
        if held := ticket.in_doubt or ticket.request.request_id in self._ids_in_doubt:
            self._held.append(ticket)
        return held

    def hold_if_behind(self, ticket: Ticket) -> bool:
        """Hold a request that names the same connection as a held request. Return whether it is held."""
        name = ticket.request.connection_id
        if is_behind := bool(name and self._held) and any(each.request.connection_id == name for each in self._held):
            self._held.append(ticket)
        return is_behind

    def resume_held(self) -> None:
        self.retries.extendleft(reversed(self._held))
        self._held.clear()

    def end_doubt(self) -> None:
        """A write has succeeded, so the store no longer holds what the commits in doubt may have left."""
        self.resume_held()
        self._ids_in_doubt.clear()

    def drop_stream(self, stream: int) -> list[Ticket]:
        """Remove and return an ended stream's set-ups that wait for another try, and its client's later requests."""
        clients, dropped = set(), []
        for waiting in (self._held, self.retries, self.interrupted):
            for ticket in list(waiting):
                if isinstance(ticket.request, Create) and ticket.request.stream == stream:
                    clients.add(ticket.client)
                if ticket.client in clients:
                    waiting.remove(ticket)
                    dropped.append(ticket)
        return dropped

"""The requests that wait to be carried out.

Each client has a line of its own, and the lines are served in turn, so that a busy client cannot starve another.
Requests that have been tried once, and must be tried again, go before all the lines, in their first order.

A request is in doubt if its commit was cut off by the loss of the store: the store may hold the request, or may not.
Its client must not be told that nothing was changed. So the request is held until a later commit has overwritten what
the lost commit may have left, and is then carried out again.
"""

import itertools
from collections import deque
from collections.abc import Callable, Collection

from twinpath_controller.control.tickets import Create, Ticket


def _in_order(*lines: Collection[Ticket]) -> deque[Ticket]:
    return deque(sorted(itertools.chain(*lines), key=lambda ticket: ticket.place))


class RequestQueue:
    def __init__(self) -> None:
        self.retries: deque[Ticket] = deque()
        """Set-ups that were rolled back, and requests that were held."""
        self.interrupted: deque[Ticket] = deque()
        """Requests whose batch was undone."""
        self.by_client: dict[object, deque[Ticket]] = {}
        self.is_holding = False
        """New requests wait, because the topology is being reloaded."""
        self._held: deque[Ticket] = deque()
        self._ids_in_doubt: set[str] = set()
        self._places = itertools.count(1)

    def __bool__(self) -> bool:
        return bool(self.retries or self.interrupted or (self.by_client and not self.is_holding))

    def add(self, tickets: list[Ticket]) -> None:
        """Queue requests of one client."""
        if tickets:
            self.by_client.setdefault(tickets[0].client, deque()).extend(tickets)

    def pop(self, only_again: bool) -> Ticket | None:
        """Take the next request. With `only_again`, take only a request that has been tried before."""
        while self.retries or self.interrupted:
            again = min(filter(None, (self.retries, self.interrupted)), key=lambda line: line[0].place)
            if not (ticket := again.popleft()).withdrawn:
                return ticket
        while self.by_client and not (only_again or self.is_holding):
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

        def may_go(ticket: Ticket) -> bool:
            is_free = waiting.isdisjoint(keys := ticket.order_keys()) and not must_wait(ticket)
            waiting.update(keys)
            return is_free

        for ticket in _in_order(self.retries, self.interrupted):
            if not ticket.withdrawn and may_go(ticket):
                (self.retries if ticket in self.retries else self.interrupted).remove(ticket)
                return ticket
        for client, line in () if self.is_holding else self.by_client.items():
            for ticket in (each for each in line if not each.withdrawn):
                if may_go(ticket):
                    line.remove(ticket)
                    if self.by_client.pop(client):
                        self.by_client[client] = line
                    ticket.place = next(self._places)
                    return ticket
                if client is not None:
                    break
        return None

    def put_back(self, tickets: list[Ticket]) -> None:
        """Queue the requests of a batch that was undone."""
        self.interrupted = _in_order(tickets, self.interrupted)

    def retry(self, tickets: Collection[Ticket]) -> None:
        """Queue requests for another try."""
        if tickets:
            self.retries = _in_order(self.retries, tickets)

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
        self.retry(self._held)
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

"""The requests that wait to be carried out."""

from collections import deque

from twinpath_controller.control.connections.requests import Create, Ticket


class RequestQueue:
    """Clients are served in turn, so that a busy one cannot starve another."""

    def __init__(self) -> None:
        self.retries: deque[Ticket] = deque()
        """Set-ups that were rolled back. They go first."""
        self.interrupted: deque[Ticket] = deque()
        """Requests whose batch was undone for a recovery. They go next."""
        self.by_client: dict[object, deque[Ticket]] = {}

    def __bool__(self) -> bool:
        return bool(self.retries or self.interrupted or self.by_client)

    def add(self, tickets: list[Ticket]) -> None:
        """Queue requests of one client."""
        if tickets:
            self.by_client.setdefault(tickets[0].client, deque()).extend(tickets)

    def pop(self) -> Ticket | None:
        while again := self.retries or self.interrupted:
            if not (ticket := again.popleft()).withdrawn:
                return ticket
        while self.by_client:
            waiting = self.by_client.pop(next(iter(self.by_client)))
            ticket = waiting.popleft()
            if waiting:
                self.by_client[ticket.client] = waiting
            if not ticket.withdrawn:
                return ticket
        return None

    def drop_stream(self, stream: int) -> list[Ticket]:
        """Remove an ended stream's set-ups that wait for another try, and what followed them from the same client."""
        clients, dropped = set(), []
        for waiting in (self.retries, self.interrupted):
            for ticket in list(waiting):
                if isinstance(ticket.request, Create) and ticket.request.stream == stream:
                    clients.add(ticket.client)
                if ticket.client in clients:
                    waiting.remove(ticket)
                    dropped.append(ticket)
        return dropped

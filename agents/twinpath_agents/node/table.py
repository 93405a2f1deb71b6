"""A simulated ROADM's table of cross-connects."""

from collections.abc import Iterable, Iterator

from twinpath_common.changes import ADD_DROP, CONNECT, DISCONNECT, SELECT, Change


class ClashError(Exception):
    """A change does not fit the table."""


class Table:
    def __init__(self, ports: Iterable[str] = ()) -> None:
        self.ports = list(ports)
        self.joins: dict[tuple[int, int], tuple[int, int]] = {}
        """For each port and wavelength in use, the connection and the port it is joined to."""
        self.selectors: dict[int, tuple[int, int]] = {}
        """For each connection that ends here, the port and wavelength that its traffic is taken from."""

    def apply(self, changes: Iterable[Change]) -> None:
        """Apply changes in order, up to the first that clashes."""
        joins, selectors, ports = self.joins, self.selectors, len(self.ports)
        for action, connection, wavelength, port, other in changes:
            near, far = (port, wavelength), (other, wavelength)
            if action == CONNECT:
                if not 0 < port <= ports or other > ports or other == port:
                    raise ClashError(f"cannot join port {port} to port {other}; there are {ports}")
                if near in joins or far in joins:
                    raise ClashError(f"wavelength {wavelength} is in use on port {port if near in joins else other}")
                joins[near] = connection, other
                if other != ADD_DROP:
                    joins[far] = connection, port
            elif joins.get(near) != (connection, other):
                raise ClashError(f"connection {connection} has no such join on port {port}, wavelength {wavelength}")
            elif action == DISCONNECT:
                del joins[near]
                if other != ADD_DROP:
                    del joins[far]
                elif selectors.get(connection) == near:
                    del selectors[connection]
            elif action == SELECT and other == ADD_DROP:
                selectors[connection] = near
            else:
                raise ClashError(f"action {action} cannot be applied to ports {port} and {other}")

    def as_changes(self) -> Iterator[Change]:
        for (port, wavelength), (connection, other) in self.joins.items():
            if port > other:
                yield CONNECT, connection, wavelength, port, other
        for connection, (port, wavelength) in self.selectors.items():
            yield SELECT, connection, wavelength, port, ADD_DROP

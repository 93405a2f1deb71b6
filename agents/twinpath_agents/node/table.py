"""A table of cross-connects that refuses what a ROADM could not do."""

from twinpath_agents.node.device import Changes, CrossConnect, DeviceTable


class ClashError(Exception):
    """A change does not fit the table."""


class Table:
    def __init__(self) -> None:
        self.joins: dict[tuple[str, int], CrossConnect] = {}
        """The cross-connect on each link and wavelength in use."""
        self.selectors: dict[int, CrossConnect | None] = {}

    def __contains__(self, join: CrossConnect) -> bool:
        return self.joins.get((join.link, join.wavelength)) == join

    def connect(self, join: CrossConnect) -> None:
        _, wavelength, link, other = join
        if link == other:
            raise ClashError(f"cannot join {link} to itself")
        if (link, wavelength) in self.joins or (other, wavelength) in self.joins:
            raise ClashError(
                f"wavelength {wavelength} is in use on {link if (link, wavelength) in self.joins else other}"
            )
        self.joins[link, wavelength] = join
        if other is not None:
            self.joins[other, wavelength] = join

    def disconnect(self, join: CrossConnect) -> None:
        self.require(join)
        connection, wavelength, link, other = join
        del self.joins[link, wavelength]
        if other is not None:
            del self.joins[other, wavelength]
        elif self.selectors.get(connection) == join:
            self.selectors[connection] = None

    def select(self, join: CrossConnect) -> None:
        self.require(join, add_drop=True)
        self.selectors[join.connection] = join

    def require(self, join: CrossConnect, add_drop: bool = False) -> None:
        connection, wavelength, link, other = join
        if self.joins.get((link, wavelength)) != join or (add_drop and other is not None):
            raise ClashError(f"connection {connection} has no such cross-connect on {link}, wavelength {wavelength}")

    def apply(self, changes: Changes) -> None:
        for connection in changes.release:
            self.selectors.pop(connection, None)
        for join in changes.disconnect:
            self.disconnect(join)
        for join in changes.connect:
            self.connect(join)
        for join in changes.select:
            self.select(join)

    def read(self) -> DeviceTable:
        return DeviceTable(list(dict.fromkeys(self.joins.values())), dict(self.selectors))


def ordered(join: CrossConnect) -> CrossConnect:
    """A cross-connect has no direction, so the agent always names its links in one order."""
    connection, wavelength, link, other = join
    return CrossConnect(connection, wavelength, *((link, other) if other is None or link < other else (other, link)))

"""A table of cross-connects that refuses what a ROADM could not do."""

from twinpath_agents.node.device import Changes, Channel, CrossConnect, DeviceTable


class ClashError(Exception):
    """A change does not fit the table."""


class Table:
    def __init__(self) -> None:
        self.by_channel: dict[tuple[str, int], CrossConnect] = {}
        """The cross-connect on each link and wavelength in use."""
        self.selectors: dict[int, CrossConnect | None] = {}

    def __contains__(self, cross_connect: CrossConnect) -> bool:
        return self.by_channel.get((cross_connect.link, cross_connect.wavelength)) == cross_connect

    def connect(self, cross_connect: CrossConnect) -> None:
        _, wavelength, link, other = cross_connect
        if link == other:
            raise ClashError(f"cannot cross-connect {link} to itself")
        if (link, wavelength) in self.by_channel or (other, wavelength) in self.by_channel:
            raise ClashError(
                f"wavelength {wavelength} is in use on {link if (link, wavelength) in self.by_channel else other}"
            )
        self.by_channel[link, wavelength] = cross_connect
        if other is not None:
            self.by_channel[other, wavelength] = cross_connect

    def disconnect(self, cross_connect: CrossConnect) -> None:
        self.require(cross_connect)
        connection, wavelength, link, other = cross_connect
        del self.by_channel[link, wavelength]
        if other is not None:
            del self.by_channel[other, wavelength]
        elif self.selectors.get(connection) == cross_connect:
            self.selectors[connection] = None

    def select(self, cross_connect: CrossConnect) -> None:
        self.require(cross_connect, add_drop=True)
        self.selectors[cross_connect.connection] = cross_connect

    def require(self, cross_connect: CrossConnect, add_drop: bool = False) -> None:
        connection, wavelength, link, other = cross_connect
        if self.by_channel.get((link, wavelength)) != cross_connect or (add_drop and other is not None):
            raise ClashError(f"connection {connection} has no such cross-connect on {link}, wavelength {wavelength}")

    def apply(self, changes: Changes) -> None:
        for connection in changes.release:
            self.selectors.pop(connection, None)
        for cross_connect in changes.disconnect:
            self.disconnect(cross_connect)
        for cross_connect in changes.connect:
            self.connect(cross_connect)
        for cross_connect in changes.select:
            self.select(cross_connect)

    def read(self) -> DeviceTable:
        return DeviceTable(list(dict.fromkeys(self.by_channel.values())), dict(self.selectors))


def channels_of(cross_connect: CrossConnect) -> list[Channel]:
    _, wavelength, link, other = cross_connect
    return [(link, wavelength)] if other is None else [(link, wavelength), (other, wavelength)]


def describe(cross_connect: CrossConnect) -> str:
    number, wavelength, link, other = cross_connect
    return f"wavelength {wavelength} from {link} to {other or 'add/drop'}, for connection number {number}"


def ordered(cross_connect: CrossConnect) -> CrossConnect:
    """Return a cross-connect with its links in a fixed order. It has no direction, so both orders mean the same."""
    connection, wavelength, link, other = cross_connect
    return CrossConnect(connection, wavelength, *((link, other) if other is None or link < other else (other, link)))
